"""Measure an estimate's error with the data: equalise, decide, and look at what is left."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check.residual import independent_share, structured_power
from mimo_torch.detection.modulation import LOCKED, decisions, fourth_power
from mimo_torch.detection.sample import Sample, fit_symbols, residual_of, spare_antennas, whitening
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import UNLIKELY, is_correlated, masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_FEWEST_DATA = 16  # elements; fewer fall near some constellation by chance
_SURE = 3.0  # the noise that several users' decisions stand clear of; wrong ones pass for error
_DECIDABLE = 8.0  # the same, from which the data must fall on their points
_LOUD = 4.0  # times the noise
_FOREIGN = 0.1  # the share of loud elements from which they are another user's
_CLEAR_ROTATION = 5.0  # deviations by which a symbol's fourth power has to stand out


class ByData(NamedTuple):
    """Mean powers at one antenna and element, ``[trials, users]`` unless stated.

    Attributes:
        by_symbol: ``[trials, users, symbols]``, the error that gathers at some delays.
        error: its mean over what was sent.
        common: the error that lies in one factor on each whole symbol.
        predicted, signal: the estimate's ``error_var``, and its own power.
        noise_var: ``[trials, 1]``, at most what the residual shows.
        locked: bool. The data fall on their constellation, so the residual shows every error.
        refuted: bool. They do not, although the noise would let them.
    """

    by_symbol: Tensor
    error: Tensor
    common: Tensor
    predicted: Tensor
    signal: Tensor
    noise_var: Tensor
    locked: Tensor
    refuted: Tensor


def measure_by_data(whole: Slot, estimate: Estimate[Tensor], stands_for: Tensor | float) -> ByData:
    """Each symbol ``stands_for [trials, users, symbols]`` so many of the slot."""
    assert estimate.qam is not None
    sample, claimed = Sample(whole), estimate.noise_var.mean(1)
    slot, cfr = sample.slot, sample.of(estimate.cfr)
    users, members = cfr.shape[1:3]
    predicted, signal = (
        masked_mean(part.mean(2).flatten(2), slot.is_sent.flatten(2))
        for part in (sample.of(estimate.error_var), power(cfr))
    )
    covariance = estimate.noise_covariance
    coloured = covariance is not None and holds(is_correlated(covariance))
    if covariance is not None and coloured:
        whiten, claimed = whitening(sample, covariance)
        slot, cfr = replace(slot, y=whiten(slot.y)), whiten(cfr)
    noise = claimed[:, None, None, None]

    fitted = fit_symbols(slot, cfr)
    weights = fitted.strength * slot.is_data
    decided, decision_mse = decisions(fitted.equalised, weights, estimate.qam)
    distance = masked_mean(power(fitted.equalised - decided).flatten(2), weights.flatten(2))
    enough = slot.is_data.sum((2, 3)) >= _FEWEST_DATA
    locked = (distance < LOCKED * decision_mse) & enough
    # Elsewhere the symbols are fitted, which hides the error that lies along the users' channels.
    apart = decision_mse[..., None, None] > (_SURE if users > 1 else 1) * noise * fitted.noise_gain
    sure = ((locked[..., None, None] & apart) | ~slot.is_data).all(1)
    symbols = decided.where(sure[:, None] & slot.is_data, fitted.equalised)
    residual, used = residual_of(slot, cfr, symbols), slot.is_sent.any(1)
    left, free = power(residual).sum(1), spare_antennas(slot).where(~sure, members * used)
    own = (fitted.strength * power(symbols)).sum(1)
    foreign = slot.is_data.any(1) & (left > _LOUD * free * noise[:, 0]) & (left > own)
    foreign &= (foreign.sum((1, 2)) > _FOREIGN * used.sum((1, 2)))[:, None, None]
    free = free * ~foreign
    symbols = symbols * (free > 0)[:, None]

    share = independent_share(residual) if coloured or users > 1 else torch.ones_like(claimed)
    expected = _in_window(estimate, sample.length, whole.y.shape[-1])
    by_symbol, white = symbol_errors(residual, symbols, sample.runs, expected, claimed, share)
    sent = sample.by_symbol(slot.is_sent).sum(-1)
    error = masked_mean(by_symbol, sent * stands_for)
    noise_var = masked_mean((left / free.clamp_min(1)).flatten(1), free.flatten(1))
    white = masked_mean(white.flatten(1), sent.flatten(1)).minimum(noise_var)
    noise_var = (noise_var - error.sum(1)).maximum(white / 2)[:, None]

    common = torch.zeros_like(signal)
    if len(sample.times) > 1:
        parts = fitted.equalised, decided, weights * locked[..., None, None], slot.is_data
        common = _common_error(*map(sample.by_symbol, parts)) * signal
    decidable = signal * members * decision_mse > _DECIDABLE * noise_var
    refuted = decidable & enough & ~locked
    return ByData(by_symbol, error, common, predicted, signal, noise_var, locked, refuted)


def symbol_errors(
    residual: Tensor, sent: Tensor, runs: int, expected: Tensor, noise_var: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """``structured_power`` for each user and symbol of a sample, ``[trials, users, symbols]``."""
    matched = (residual[:, None] * sent.conj()[:, :, None]).unflatten(3, (runs, -1))
    weights = power(sent).unflatten(2, (runs, -1)).transpose(2, 3)
    shape = weights.shape[:3]
    powers = structured_power(
        matched.permute(0, 1, 4, 3, 2, 5).flatten(0, 2),
        weights.flatten(0, 2),
        expected[:, :, None].expand(*shape, -1).flatten(0, 2),
        *(part[:, None, None].expand(shape).flatten() for part in (noise_var, share)),
    )
    return powers[0].view(shape), powers[1].view(shape)


def _in_window(estimate: Estimate[Tensor], length: int, carriers: int) -> Tensor:
    """bool ``[trials, users, length]``: the bins of a run's delay spectrum that a window covers."""
    assert estimate.first_tap is not None and estimate.num_taps is not None
    width = carriers / length
    delays = torch.arange(length, device=estimate.cfr.device) * width
    late = (delays - estimate.first_tap[..., None] + width) % carriers
    return late < estimate.num_taps[..., None] + 2 * width


def _common_error(equalised: Tensor, decided: Tensor, weights: Tensor, is_data: Tensor) -> Tensor:
    """``[trials, users]``: by how much whole symbols have plainly turned or grown, squared."""
    fourth = fourth_power(equalised) * is_data
    total, scatter = fourth.sum(-1), power(fourth).sum(-1).sqrt()
    angle = total.angle().abs() - UNLIKELY * scatter / total.abs().clamp_min(TINY)
    angle = angle.clamp_min(0) / 4 * (total.abs() > _CLEAR_ROTATION * scatter)
    misses = (equalised - decided) * decided.conj() * weights
    factor = (misses.sum(-1).abs() - UNLIKELY * power(misses).sum(-1).sqrt()).clamp_min(0)
    factor = factor / (power(decided) * weights).sum(-1).clamp_min(TINY)
    return masked_mean(angle.maximum(factor) ** 2, is_data.any(-1))
