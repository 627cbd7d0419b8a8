"""Rank two estimates of a slot by how much of it they leave unexplained."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.detection.modulation import LOCKED, decisions
from mimo_torch.detection.modulation_fit import plainest_order
from mimo_torch.detection.sample import Sample, fit_symbols, residual_of, spare_antennas, whitening
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import UNLIKELY, is_correlated, masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_CLEARLY = 0.05  # of the misfit


def data_misfits(
    sample: Sample, estimates: tuple[Estimate[Tensor], Estimate[Tensor]]
) -> tuple[Tensor, Tensor]:
    """Each one's residual ``[2, trials, elements]`` on the data, and its degrees of freedom.

    The symbols are fitted. Where the second estimate shows its constellation they are decided,
    which brings in the error along the channels.
    """
    slot = sample.slot
    channels = [sample.of(estimate.cfr) for estimate in estimates]
    covariance = estimates[0].noise_covariance
    if covariance is not None and holds(is_correlated(covariance)):
        whiten = whitening(sample, covariance)[0]
        slot, channels = replace(slot, y=whiten(slot.y)), [whiten(cfr) for cfr in channels]
    fits = [fit_symbols(slot, cfr) for cfr in channels]
    weights = fits[1].strength * slot.is_data
    order, distance = plainest_order(fits[1].equalised, weights)
    points = [decisions(fit.equalised, weights, order) for fit in fits]
    decided = (distance < LOCKED)[..., None, None] & slot.is_data
    decided &= (decided == slot.is_data).all(1, keepdim=True)
    has_data = slot.is_data.any(1)
    left = [
        power(residual_of(slot, cfr, own[0].where(decided, fit.equalised))).sum(1) * has_data
        for cfr, fit, own in zip(channels, fits, points, strict=True)
    ]
    free = (spare_antennas(slot) + decided.sum(1)) * has_data
    return (torch.stack(left) * (free > 0)).flatten(2), free.flatten(1)


def second_is_better(left: Tensor, free: Tensor) -> Tensor:
    """bool ``[trials]``, by a paired test on ``data_misfits``."""
    gain = left[0] - left[1]
    scatter = (gain - masked_mean(gain, free > 0)[:, None] * (free > 0)).square().sum(-1).sqrt()
    return gain.sum(-1) > (UNLIKELY * scatter).maximum(_CLEARLY * left[1].sum(-1))


def expected_misfit(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """``[trials]``: the noise, and the errors of all users, as the estimate predicts them."""
    errors = masked_mean(estimate.error_var.mean(2).flatten(2), slot.is_sent.flatten(2))
    return estimate.noise_var.mean(1) + errors.sum(1)
