"""Measure an estimate's error with the pilots, for when the data cannot vouch for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check.by_data import symbol_errors
from mimo_torch.check.residual import independent_share
from mimo_torch.delays.aliasing import separation
from mimo_torch.delays.circle_model import CircleModel
from mimo_torch.delays.scan import FEW_PILOTS, delay_range, scan
from mimo_torch.delays.window import FEWEST_PILOTS, antenna_sample
from mimo_torch.detection.sample import combined, residual_of
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import RARE, UNLIKELY, chance_level, masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

_NOISE_MARGIN = 1.5  # the noise is itself a measurement
_SCALE_DEVIATIONS = 2.5
_PROBES = 48  # carriers on which two fits are compared
_PEAK = 16.0  # times the mean of a spectrum; chance reaches it in one bin of ten million


class AtPilots(NamedTuple):
    """The elements that hold a pilot, in any order. Trials with fewer have zeros at the end.

    Attributes:
        places: int64 ``[trials, elements]``, on the flattened grid.
        sent: complex ``[trials, users, elements]``.
        fitted: complex ``[trials, users, antennas, elements]``.
        residual: complex ``[trials, antennas, elements]``.
    """

    places: Tensor
    sent: Tensor
    fitted: Tensor
    residual: Tensor

    @property
    def present(self) -> Tensor:
        return (self.sent != 0).any(1)


def at_pilots(slot: Slot, cfr: Tensor) -> AtPilots:
    """On a sample of the antennas."""
    known = (slot.clear_pilots != 0).any(1).flatten(1)
    places = known.byte().argsort(dim=-1, descending=True, stable=True)
    places = places[:, : int(known.sum(-1).max())]

    def there(grid: Tensor) -> Tensor:
        index = places.view(len(places), *[1] * (grid.ndim - 3), -1)
        return grid.flatten(-2).gather(-1, index.expand(*grid.shape[:-2], -1))

    sent, y = there(slot.clear_pilots), there(antenna_sample(slot.y))
    fitted = there(antenna_sample(cfr, 2)) * sent[:, :, None]
    return AtPilots(places, sent, fitted, (y - fitted.sum(1)) * (sent != 0).any(1, keepdim=True))


def pilot_misfit(
    pilots: AtPilots, noise_var: Tensor, counts_along: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """What the residual shows beyond ``noise_var [trials, 1]``, each ``[trials, users]``.

    That is the error in all, the error that is one factor on the channel, and the residual's power.
    """
    own, antennas = pilots.sent != 0, pilots.residual.shape[1]
    count = own.sum(-1).clamp_min(1).to(noise_var)
    boost = masked_mean(power(pilots.sent).sum(1, keepdim=True), own).clamp_min(TINY)
    misfit = masked_mean(power(pilots.residual).mean(1, keepdim=True), own)
    overall = misfit - _NOISE_MARGIN * noise_var * chance_level(antennas * count, RARE)
    products = (pilots.residual[:, None] * pilots.fitted.conj()).sum(2)
    strength = power(pilots.fitted).sum(2).clamp_min(TINY)
    along = masked_mean(power(products) / strength, own)
    along = (along - _NOISE_MARGIN * noise_var * chance_level(count, RARE)) / antennas
    # Data of another power leave one factor on the whole estimate, which all pilots show together.
    factor = products.sum(-1).abs() / strength.sum(-1).sqrt() - _SCALE_DEVIATIONS * noise_var.sqrt()
    factor = factor.clamp_min(0) ** 2 / (antennas * power(pilots.sent).sum(-1)).clamp_min(TINY)
    # A transmitter's own distortion lies along its channel too, and a slot has other witnesses.
    return (overall.maximum(along) if counts_along else overall) / boost, factor, misfit


def hidden_paths(slot: Slot, cfr: Tensor, noise_var: Tensor) -> Tensor:
    """``[trials, users]``. A missed path passes for an interferer, but it follows the pilots."""
    pilots = slot.clear_pilots
    residual = antenna_sample(residual_of(slot, cfr, pilots)) * (pilots != 0).any(1, keepdim=True)
    nowhere = torch.zeros_like(slot.is_data[:, :, 0])
    errors = symbol_errors(residual, pilots, 1, nowhere, noise_var, independent_share(residual))[0]
    return masked_mean(errors, (pilots != 0).sum(-1))


def alone(slot: Slot, estimate: Estimate[Tensor]) -> tuple[Slot, Tensor]:
    """Each user on its densest pilot symbol, less the others, and the ``cfr`` there.

    The slot has ``trials x users`` problems of one user and one symbol.
    """
    if slot.pilots.shape[1:3] == (1, 1):
        return slot, estimate.cfr
    trials, users = slot.pilots.shape[:2]
    trial, user = (torch.arange(count, device=slot.y.device) for count in (trials, users))
    own = trial[:, None], user, (slot.clear_pilots != 0).sum(-1).argmax(-1)
    pilots, is_data = slot.clear_pilots[own], (slot.is_data & (slot.is_sent.sum(1, True) == 1))[own]
    cfr = estimate.cfr.transpose(2, 3)[own]
    y = residual_of(slot, estimate.cfr, slot.clear_pilots).transpose(1, 2)[own[0], own[2]]
    y = (y + cfr * pilots[:, :, None]) * ((pilots != 0) | is_data)[:, :, None]
    told = None if slot.noise_var is None else slot.noise_var.repeat_interleave(users, 0)
    pilots, is_data, cfr = (
        part.flatten(0, 1)[:, None, ..., None, :] for part in (pilots, is_data, cfr)
    )
    return Slot(y.flatten(0, 1)[:, :, None], pilots, is_data, told), cfr


def second_opinion(slot: Slot, estimate: Estimate[Tensor], predicted: Tensor) -> Tensor:
    """``[trials, users]``: the error, by a fit of the pilots that may use any delay."""
    assert estimate.first_tap is not None and estimate.num_taps is not None
    first, length = estimate.first_tap.flatten(), estimate.num_taps.flatten()
    (one, cfr), period = alone(slot, estimate), separation(slot.dense_pilots).period.flatten()
    y, pilots, cfr = (
        antenna_sample(one.y)[:, :, 0],
        one.pilots[:, 0, 0],
        antenna_sample(cfr[:, 0, :, 0]),
    )
    matched, weights, carriers = y * pilots.conj()[:, None], power(pilots), y.shape[-1]
    count = (weights > 0).sum(-1)
    period = period.where(count >= FEWEST_PILOTS, period.minimum(length))
    allowed = delay_range(first + (length - 1 - period) / 2, period, carriers)
    if int(count.max()) > FEW_PILOTS:
        error = scan(matched - cfr * weights[:, None], weights, allowed, stages=1).power.sum(-1)
        return error.view_as(predicted)
    probes = torch.linspace(0, carriers - 1, min(carriers, _PROBES), device=y.device).long()
    other, variance = CircleModel(matched, weights, allowed).predict(probes)
    used = slot.is_sent.any(2).flatten(0, 1)[:, probes]
    distance = masked_mean(power(other - cfr[..., probes]).mean(1), used).view_as(predicted)
    # An estimate from the pilots alone is at least as uncertain as that fit. One that claims far
    # better has used the data, and the fit's own error is then no evidence against it.
    other_var = masked_mean(variance, used).view_as(predicted)
    return distance - (
        chance_level(3 * y.shape[1], UNLIKELY) * other_var - 2 * predicted
    ).clamp_min(0)


def rotates_with_carrier(slot: Slot, cfr: Tensor) -> Tensor:
    """bool ``[trials, users]``: the data are QAM that turns from carrier to carrier.

    A whole alias does that. The fourth power of square QAM has a negative mean, so its spectrum
    has a peak at the turn.
    """
    cfr = antenna_sample(cfr, 2)
    matched, strength = combined(antenna_sample(slot.y), cfr)
    matched = matched * slot.is_data
    fourth = matched.sgn().square().square() * (power(matched) / strength.clamp_min(TINY))
    spectrum = power(torch.fft.fft(fourth, 2 * fourth.shape[-1])).mean(2)
    peak = spectrum.amax(-1)
    return (peak > _PEAK * spectrum.mean(-1)) & (peak > 4 * spectrum[..., 0])
