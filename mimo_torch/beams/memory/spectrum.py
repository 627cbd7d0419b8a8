"""Learn a channel's power over delay, beam and Doppler shift from its past, and extrapolate it.

A delay's gains over snapshots t and places a are Gaussian, with the covariance

    R[t a, t' a'] = sum over bins of power beam[a] conj(beam[a']) exp(j shift (t - t')) w(t - t')

Each round measures every bin's evidence under the last powers, and the sharing updates them.
The prediction is the Wiener filter of the last ones. The lag window w gives a bin a width.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import WIDTHS, DopplerGraph, FixedDopplerSharing
from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import phasor
from mimo_torch.numerics.inverses import hermitian_inverse

ROUNDS = 5
SHIFTS = 48  # bins of Doppler, from minus to plus half a turn in one usual gap between snapshots
_LEAST_NOISE = 3e-5  # of a delay's power; it bounds the condition number
_ALIAS_EDGE = 0.15  # radians a gap: so near to half a turn, a shift may as well be its alias


class Past(NamedTuple):
    """What was seen of one or several channels, at times that are counted in usual gaps.

    Attributes:
        gains: complex ``[delays, copies, snapshots, places]``, each delay of unit power.
        noise: ``[delays, snapshots]``, their variance.
        times: ``[snapshots]``.
        pools: ``[2, delays, delays]``: how near two delays are, and whether of the same channel.
    """

    gains: Tensor
    noise: Tensor
    times: Tensor
    pools: Tensor


def learned_spectrum(
    past: Past, panel: Panel, sharing: FixedDopplerSharing, rounds: int = ROUNDS
) -> Tensor:
    """The powers, ``[delays, widths, SHIFTS, *beams]``. Training unrolls this."""
    shape = len(past.gains), SHIFTS, *panel.beams
    bins = past.noise.new_full(shape, 1 / math.prod(shape[1:]), dtype=torch.float32)
    kernel = _kernel(past.times[:, None] - past.times, WIDTHS[:1])
    for number in range(rounds):
        blocks = [_evidence(part, bins[rows], kernel, panel) for rows, part in _blocks(past)]
        graph = DopplerGraph(past.pools, past.gains.shape[1:], number, rounds)
        bins = sharing(bins, torch.cat(blocks, 1), graph)
    return bins


def extrapolated(
    past: Past, spectrum: Tensor, panel: Panel, times: Tensor
) -> tuple[Tensor, Tensor]:
    """The gains ``[delays, copies, times, places]``, and their variance ``[delays, times]``."""
    own = _kernel(past.times[:, None] - past.times, WIDTHS)
    across = _kernel(times[:, None] - past.times, WIDTHS) * _unless_aliased(times - past.times[-1])
    spectrum, means, variances = spectrum.flatten(1, 2), [], []
    for rows, part in _blocks(past):
        inverse = _inverse(part, spectrum[rows], own, panel)
        weighed, parts = part.gains.flatten(2).to(inverse.dtype) @ inverse.mT, []
        for some in even_slices(len(times), len(past.times)):
            cross = _covariance(spectrum[rows], across[:, some], panel)
            known = ((cross @ inverse) * cross.conj()).real.unflatten(1, (-1, panel.places))
            parts.append((weighed @ cross.mT, known.sum(-1).mean(-1)))
        mean, known = (torch.cat(column, -1) for column in zip(*parts, strict=True))
        means.append(mean.unflatten(-1, (-1, panel.places)))
        variances.append(1 - known / spectrum[rows].double().sum((1, 2, 3))[:, None])
    return torch.cat(means), torch.cat(variances).clamp_min(_LEAST_NOISE / len(past.times))


def _blocks(past: Past) -> list[tuple[slice, Past]]:
    width = past.gains[0, 0].numel() ** 2 // 8 + 1
    return [
        (rows, past._replace(gains=past.gains[rows], noise=past.noise[rows]))
        for rows in even_slices(len(past.gains), block_rows(width, past.gains.device))
    ]


def _shifts(like: Tensor) -> Tensor:
    return (torch.arange(SHIFTS, device=like.device).to(like) / SHIFTS - 0.5) * (2 * math.pi)


def _kernel(lags: Tensor, widths: tuple[float, ...]) -> Tensor:
    """complex ``[widths x SHIFTS, *lags.shape]``: each bin's correlation over time."""
    spread = lags.new_tensor(widths)[:, None, None, None] * (2 * math.pi / SHIFTS)
    turning = phasor(_shifts(lags)[:, None, None] * lags)
    return (turning * (-0.5 * (spread * lags) ** 2).exp()).flatten(0, 1)


def _unless_aliased(ahead: Tensor) -> Tensor:
    """A factor on a kernel. A shift and its alias agree only at whole gaps."""
    shifts = _shifts(ahead).repeat(len(WIDTHS))[:, None]
    chance = ((shifts.abs() - math.pi) / _ALIAS_EDGE).sigmoid()
    return (1 - chance + chance * phasor(-2 * math.pi * shifts.sign() * ahead))[..., None]


def _covariance(bins: Tensor, kernel: Tensor, panel: Panel) -> Tensor:
    """``[delays, times x places, snapshots x places]`` of ``bins [delays, shifts, *beams]``."""
    distinct, pair = panel.lags().unique(return_inverse=True)
    lags = torch.fft.fft2(bins.double()).flatten(-2)[..., distinct]
    by_pair = (lags.mT @ kernel.flatten(1)).index_select(1, pair)
    by_pair = by_pair.view(-1, panel.places, panel.places, *kernel.shape[1:])
    return by_pair.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)


def _inverse(past: Past, bins: Tensor, kernel: Tensor, panel: Panel) -> Tensor:
    noise = (past.noise + _LEAST_NOISE).repeat_interleave(panel.places, -1)
    return hermitian_inverse(_covariance(bins, kernel, panel) + noise.diag_embed())


def _evidence(past: Past, bins: Tensor, kernel: Tensor, panel: Panel) -> Tensor:
    """``[2, *bins.shape]``: the energy found in each bin and that expected, times its power."""
    inverse, snapshots = _inverse(past, bins, kernel, panel), len(past.times)
    weighed = inverse @ past.gains.flatten(2).mT.to(inverse.dtype)
    distinct, pair = panel.lags().unique(return_inverse=True)
    sums = []
    for matrix in (weighed @ (weighed.mH / weighed.shape[-1]), inverse):
        by_pair = matrix.reshape(-1, snapshots, panel.places, snapshots, panel.places).permute(
            2, 4, 0, 1, 3
        )
        by_pair = by_pair.reshape(len(pair), -1)
        sums.append(by_pair.new_zeros(len(distinct), by_pair.shape[1]).index_add(0, pair, by_pair))
    by_lag = (torch.stack(sums).unflatten(2, (-1, snapshots**2)) @ kernel.flatten(1).mH).movedim(
        1, -1
    )
    grid = by_lag.new_zeros(*by_lag.shape[:-1], math.prod(panel.beams))
    grid = grid.index_copy(-1, distinct, by_lag).unflatten(-1, panel.beams)
    return torch.fft.ifft2(grid, norm="forward").real.clamp_min(0).float() * bins
