"""A *snapshot* is one user's least-squares channel on one slot, with the noise still on it.

Snapshots are averaged, not estimates: an estimate has dropped the weak paths, which add up over
slots.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.detector import Detector
from mimo_torch.detection.modulation import Reading
from mimo_torch.detection.sample import residual_of
from mimo_torch.drift.readings import efficiency
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import in_span, masked_mean
from mimo_torch.ofdm.bits import symbols_of_users
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_PRIOR_WEIGHT = 100.0  # of no correction, in units of the noise
_FINE = 4  # delays a sample, among which a shift is first looked for
_FEWEST_CARRIERS = 6  # that two responses share, for an alignment


class Snapshot(NamedTuple):
    """The first axis is the users of all trials.

    Attributes:
        ls: complex ``[users, carriers, antennas]``; between the pilots, the estimate.
        weights: ``[users, carriers]``, its precision.
        estimate: like ``ls``, the slot's own.
        error: ``[users, carriers]``, the variance of that estimate.
        symbol: ``[users]``, the time in the slot that it stands for.
        trajectory: complex ``[users, symbols, carriers]``, each symbol's common factor on it.
        echo: ``[users]``, the precision over that along the users' channels, where undecided
            symbols only repeat the estimate. It is 1 for pilots and for sure decisions.
    """

    ls: Tensor
    weights: Tensor
    estimate: Tensor
    error: Tensor
    symbol: Tensor
    trajectory: Tensor
    echo: Tensor

    @property
    def band(self) -> Tensor:
        """bool ``[users, carriers]``."""
        return in_span(self.weights > 0)

    def divided(self, factor: Tensor) -> "Snapshot":
        """By complex ``factor [users, carriers]``, which moves into the ``trajectory``."""
        inverse, level = factor.reciprocal()[..., None], power(factor)
        parts = self.ls * inverse, self.weights * level, self.estimate * inverse
        trajectory = self.trajectory * factor[:, None]
        return Snapshot(*parts, self.error / level, self.symbol, trajectory, self.echo)


def snapshot_of(slot: Slot, estimate: Estimate[Tensor]) -> Snapshot:
    """The estimate's mean over the slot, plus what its residual shows of each user."""
    (known, symbol_covariance, efficient), cfr = _known(slot, estimate), estimate.cfr
    times = known.any(-1).any(1).any(0).nonzero()[:, 0].tolist()
    energy, noise_var = power(known), estimate.noise_var.mean(1)[:, None, None].clamp_min(TINY)
    shares = energy.sum(-1) / energy.sum((2, 3))[..., None].clamp_min(TINY)
    symbol = (shares.double() * torch.arange(shares.shape[-1], device=cfr.device)).sum(-1)
    middle = cfr.take_along_dim(symbol.round().long()[..., None, None, None], 3)
    level = power(middle).sum(2) * in_span((known != 0).any(2))[:, :, None]
    noise = noise_var / (energy * level).sum((2, 3))[..., None].clamp_min(TINY)
    trajectory = _trajectory((cfr * middle.conj()).sum(2), level, shares, noise)

    cfr, sent = cfr[:, :, :, times], (known * trajectory)[:, :, times]
    own = torch.einsum("butk,buatk->buka", (shares[..., None] / trajectory)[:, :, times], cfr)
    residual = residual_of(slot.on_symbols(times), cfr, known[:, :, times])
    gradient = torch.einsum("butk,batk->buka", sent.conj(), residual)
    if symbol_covariance is not None:
        # Soft symbols lean towards the noise, and EM's correction takes that back out.
        symbol_covariance = (
            symbol_covariance * trajectory.conj()[:, :, None] * trajectory[:, None]
        ).sum(3)
        gradient = gradient - torch.einsum("buvk,bvka->buka", symbol_covariance, own)
    total = power(sent).sum(2)
    ls = own + gradient / total.clamp_min(TINY)[..., None]
    error = torch.einsum("but,butk->buk", shares, estimate.error_var.mean(2))
    along = energy.where(~slot.is_data, energy * efficient).sum((2, 3))
    echo = (energy.sum((2, 3)) / along.clamp_min(TINY)).clamp_min(1)
    parts = ls, total / noise_var, own, error, symbol, trajectory, echo
    return Snapshot(*(part.flatten(0, 1) for part in parts))


def _known(slot: Slot, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor | None, Tensor | float]:
    """The pilots with any soft symbols; their covariance, by two users; and their efficiency."""
    if estimate.llr is None or estimate.qam is None or not holds(slot.is_data):
        return slot.clear_pilots, None, 1.0
    mean, variance = symbols_of_users(estimate.llr, estimate.qam)
    linear = Detector.of(slot, estimate).with_soft_symbols(mean, variance)
    reading = Reading(mean, variance, torch.ones_like(variance))
    efficient = efficiency(linear.equalised, linear.variance, reading, slot.is_data)
    covariance = linear.regression * (variance * slot.is_data)[:, :, None]
    return mean.where(slot.is_data, slot.pilots), covariance, efficient[..., None, None]


def _trajectory(products: Tensor, levels: Tensor, shares: Tensor, noise: Tensor) -> Tensor:
    """The gain, phase and small slope of each symbol that fit ``products = trajectory levels``.

    Each of the three is dropped as far as ``noise`` explains its change over the symbols.
    """
    place, products = _position(products), products * (levels > 0)
    lever = place - masked_mean(place, levels)[..., None]
    along = products * products.sum(-1, keepdim=True).sgn().conj()
    slope = (along.imag * lever).sum(-1) / (along.real * lever**2).sum(-1).abs().clamp_min(TINY)
    slope = slope.clamp(-math.pi, math.pi)
    factor = (products * phasor(-slope[..., None] * lever)).sum(-1) / levels.sum(-1).clamp_min(TINY)
    factor = factor.where(factor != 0, 1)
    values = torch.stack([factor.abs().log(), factor.angle(), slope])
    values = values - (values * shares).sum(-1, keepdim=True)
    size = (values**2 * shares).sum(-1, keepdim=True)
    size[2] *= masked_mean(lever**2, levels)
    gain, phase, slope = (values * (1 - noise / size.clamp_min(TINY)).clamp_min(0))[..., None]
    return gain.exp() * phasor(phase + slope * lever)


def drift_factor(drift: Tensor, like: Tensor) -> Tensor:
    """complex ``[..., carriers]`` of ``drift [..., 3]``: a log gain, a phase and a slope.

    ``like`` is complex, with the carriers last.
    """
    gain, phase, slope = drift[..., None].unbind(-2)
    return (gain.exp() * phasor(phase + slope * _position(like).double())).to(like.dtype)


class Alignment(NamedTuple):
    """``drift [users, 3]`` takes one response to another; ``apart [users]`` is what it leaves.

    That is relative to their power. Where they do not ``overlap [users]``, both are 0.
    """

    drift: Tensor
    apart: Tensor
    overlap: Tensor


def aligned(earlier: Tensor, later: Tensor, band: Tensor) -> Alignment:
    """For complex ``[users, carriers, antennas]``, on the bool ``band [users, carriers]``."""
    products = ((later * earlier.conj()).sum(-1) * band).to(torch.complex128)
    before, after = ((power(x).sum(-1) * band).sum(-1).double() for x in (earlier, later))
    size, place = _FINE * band.shape[-1], _position(products)
    peak = power(torch.fft.fft(products, size)).argmax(-1)
    slope = ((peak + size // 2) % size - size // 2).double() * (2 * math.pi / _FINE)
    lever = place - masked_mean(place, products.abs())[:, None]
    for _ in range(2):  # Newton's steps
        along = products * phasor(-slope[:, None] * place)
        along = along * along.sum(-1, keepdim=True).sgn().conj()
        step = (along.imag * lever).sum(-1) / (along.real * lever**2).sum(-1).clamp_min(TINY)
        slope = slope + step.clamp(-1, 1)
    total = (products * phasor(-slope[:, None] * place)).sum(-1)
    overlap = (band.sum(-1) >= min(_FEWEST_CARRIERS, band.shape[-1])) & (before * after > 0)
    drift = torch.stack([(after / before).log() / 2, total.angle(), slope], -1)
    apart = 2 * (1 - total.abs() / (before * after).sqrt()).clamp_min(0)
    return Alignment(drift.where(overlap[:, None], 0), apart.where(overlap, 0), overlap)


def corrections(ls: Tensor, fitted: Tensor, weights: Tensor) -> Tensor:
    """``[users, snapshots, 3]``: the small drift from each ``fitted`` snapshot to its ``ls``.

    Both are complex ``[users, snapshots, carriers, antennas]``.
    """
    level = power(fitted).sum(-1) * weights
    miss, place = (ls * fitted.conj()).sum(-1) * weights - level, _position(level)
    centre = masked_mean(place, level)
    lever = place - centre[..., None]
    common = miss.sum(-1) / (level.sum(-1) + _PRIOR_WEIGHT)
    slope = (miss.imag * lever).sum(-1) / ((level * lever**2).sum(-1) + _PRIOR_WEIGHT)
    return torch.stack([common.real, common.imag - slope * centre, slope], -1).clamp(-1, 1).double()


def _position(like: Tensor) -> Tensor:
    """Each carrier of the last axis, from -1/2 to 1/2."""
    carriers = like.shape[-1]
    return torch.arange(carriers, device=like.device, dtype=like.real.dtype) / carriers - 0.5
