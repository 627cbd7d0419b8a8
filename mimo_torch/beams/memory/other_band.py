"""From the carriers that were heard to those that never were, as in FDD.

A channel's rays share a few delays, which all antennas and snapshots show together far more finely
than one over the bandwidth. Their powers p are learned on a fine grid by the likelihood of the
snapshots, with the covariance ``C = A diag(p) A^H + noise``; a Wiener filter then carries each
snapshot over. What the delays leave open stays in the filter's variance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.numerics.inverses import hermitian_inverse
from mimo_torch.numerics.statistics import RARE, chance_level

_STEPS = 6  # delays for each resolution cell of both bands together
_MOST_DELAYS = 2400
_DYNAMIC_RANGE = 1e-4
_ROUNDS = 100
_LEAST_NOISE = 1e-5  # of the power
_MOST_HEARD, _REACH = 384, 4  # carriers; and how many times as far they are carried


class Carried(NamedTuple):
    """``cfr [snapshots, wanted, antennas]``, and its ``error [wanted]``, which has ``noise``.

    That noise lies in so many ``dimensions``.
    """

    cfr: Tensor
    error: Tensor
    noise: Tensor
    dimensions: float


def unheard_runs(covered: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each run of carriers outside bool ``covered [snapshots, carriers]``, and each side of it.

    Yields bool ``[snapshots]``, those that border on it; the carriers that all these cover next to
    it; and the carriers of the run that are nearer to this side.
    """
    edges = pad((~covered.any(0)).int(), (1, 1)).diff().nonzero()[:, 0].tolist()
    index = torch.arange(covered.shape[1], device=covered.device)
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        middle = start if start == 0 else end if end == len(index) else (start + end) // 2
        for border, wanted in ((start - 1, index[start:middle]), (end, index[middle:end])):
            if len(wanted) and 0 <= border < len(index):
                snapshots = covered[:, border]
                heard = index[covered[snapshots].all(0) & ((index - border).abs() < _MOST_HEARD)]
                yield snapshots, heard, wanted[(wanted - border).abs() <= _REACH * len(heard)]


def carried(ls: Tensor, noise_var: float, heard: Tensor, wanted: Tensor) -> Carried:
    """``ls [snapshots, heard, antennas]``; ``heard`` are adjacent carriers."""
    samples = ls.transpose(0, 1).flatten(1).to(torch.complex128)
    noise_var = max(noise_var, _LEAST_NOISE * float(power(samples).mean()), 1e-30)
    span = float(torch.cat([heard, wanted]).max() - torch.cat([heard, wanted]).min() + 1)
    delays = _delays(samples, noise_var, span)
    seen, unseen = (phasor(-2 * math.pi * x[:, None] * delays) for x in (heard, wanted))
    values, basis = torch.linalg.eigh(seen @ seen.mH)
    basis = basis[:, values > 1e-7 * values[-1]]
    seen, reduced = basis.mH @ seen, basis.mH @ samples
    powers = _powers(seen, reduced @ reduced.mH / reduced.shape[1], noise_var)
    identity = torch.eye(len(seen)).to(seen)
    kept = powers > 1e-7 * powers.max()
    seen, unseen, powers = seen[:, kept], unseen[:, kept], powers[kept]
    cross = (unseen * powers) @ seen.mH
    wiener = cross @ hermitian_inverse((seen * powers) @ seen.mH + noise_var * identity)
    error = (powers.sum() - (wiener * cross.conj()).real.sum(1)).clamp_min(0)
    cfr = (wiener @ reduced).view(len(wanted), len(ls), -1).transpose(0, 1)
    return Carried(cfr.to(ls.dtype), error, noise_var * power(wiener).sum(1), len(seen))


def _delays(samples: Tensor, noise_var: float, span: float) -> Tensor:
    """In turns a carrier: a fine grid over where a windowed spectrum shows power."""
    carriers = len(samples)
    window = torch.hann_window(carriers + 2, False).to(samples.real)[1:-1, None]
    profile = power(torch.fft.ifft(samples * window, 2 * carriers, 0, "forward")).mean(1)
    floor = noise_var * window.square().sum() * chance_level(samples.shape[1], RARE)
    is_active = profile >= floor.maximum(_DYNAMIC_RANGE * profile.max()).minimum(profile.max())
    wrapped = torch.cat([is_active[-1:], is_active, is_active[:1]]).double()
    bins = max_pool1d(wrapped[None], 3, 1)[0].nonzero()[:, 0]
    parts = max(1, min(math.ceil(_STEPS * span / (2 * carriers)), _MOST_DELAYS // len(bins)))
    within = (torch.arange(parts, device=bins.device) + 0.5) / parts - 0.5
    return (bins[:, None].double() + within).flatten() / (2 * carriers)


def _powers(seen: Tensor, covariance: Tensor, noise_var: float) -> Tensor:
    identity = torch.eye(len(seen)).to(seen)
    level = covariance.diagonal().real.sum() / power(seen).sum()
    powers, alive = level.repeat(seen.shape[1]), torch.arange(seen.shape[1], device=seen.device)
    for _ in range(_ROUNDS):
        own = seen[:, alive]
        weighed = hermitian_inverse((own * powers[alive]) @ own.mH + noise_var * identity) @ own
        found = (weighed.conj() * (covariance @ weighed)).real.sum(0)
        expected = (own.conj() * weighed).real.sum(0)
        powers[alive] *= (found / expected).clamp_min(0)
        alive = alive[powers[alive] * expected > 1e-5]
    return powers
