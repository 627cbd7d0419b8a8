"""The self-check of a slot: the residual of all users together, matched to each one's symbols."""

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening import verdict
from mimo_torch.screening.aliasing import separation
from mimo_torch.screening.self_check import (
    LOCKED,
    WRONG_NOISE,
    Measured,
    decisions,
    structured_power,
)
from mimo_torch.screening.slot_sample import Sample, fit_symbols, fourth_power
from mimo_torch.screening.statistics import is_correlated, masked_mean
from mimo_torch.screening.verdict import Cause, Traits, Verdict

_FEW_ANTENNAS = 4
_SURE = 3.0  # wrong decisions would pass for an error of the channel


def judge_slot(slot: Slot, estimate: Estimate[Tensor], traits: Traits, explain: bool) -> Verdict:
    """For slots of about unit size."""
    sample = Sample(slot)
    found, by_symbol = _measure(sample, estimate)
    wrong_noise = torch.zeros_like(found.vouched)
    if slot.noise_var is not None:
        told = slot.noise_var.amin(-1, keepdim=True)
        wrong_noise = (told > WRONG_NOISE * found.noise_var) & (found.noise_var > 0)
        wrong_noise &= told > 1e-4 * found.signal.sum(1, keepdim=True)
    aliased = torch.zeros_like(wrong_noise)
    if slot.num_taps is not None and not traits.resolves_aliases:
        aliased = separation(slot.clear_pilots).period < slot.num_taps
    swamped = _is_swamped(estimate, found.signal)
    failing = found.overconfident | found.useless | wrong_noise | aliased | swamped
    if not explain or not holds(failing):
        return Verdict(failing.any(1), [])
    trial, user = failing.nonzero()[0].tolist()
    period = float(separation(slot.clear_pilots[trial, None]).period[0, user])
    if aliased[trial, user]:
        cause = verdict.aliased(period, slot.num_taps or 0)
    elif wrong_noise[trial, user]:
        cause = verdict.wrong_noise(float(told[trial]), float(found.noise_var[trial, user]))
    elif swamped[trial, user]:
        cause = verdict.SWAMPED
    elif found.useless[trial, user]:
        cause = verdict.LOW_SNR
    else:
        has_pilots = (sample.slot.pilots[trial, user] != 0).any(-1)
        cause = _cause(slot, by_symbol[trial, user], has_pilots, period, traits)
    return Verdict(failing.any(1), [Cause(cause.kind, f"for user {user}, {cause.text}")])


def _is_swamped(estimate: Estimate[Tensor], signal: Tensor) -> Tensor:
    """bool ``[trials, users]``. An interferer leaves few antennas no direction to measure in."""
    covariance = estimate.noise_covariance
    if covariance is None or covariance.shape[-1] > _FEW_ANTENNAS:
        return torch.zeros_like(signal, dtype=torch.bool)
    shared = covariance.triu(1).abs().amax((1, 2))
    least = torch.linalg.eigvalsh(covariance)[:, 0]
    return (shared > least)[:, None] & (shared[:, None] > 0.03 * signal)


def _cause(slot: Slot, errors: Tensor, has_pilots: Tensor, period: float, traits: Traits) -> Cause:
    """From the error that each sampled symbol shows."""
    if traits.whole_samples:
        return verdict.FRACTIONAL
    elsewhere = errors[~has_pilots]
    if len(elsewhere) > 1 and elsewhere.max() > 4 * elsewhere.min():
        return verdict.MOTION
    if slot.num_taps is not None:
        return verdict.told_window((slot.first_tap or 0, slot.num_taps))
    return verdict.beyond_period(period) if period < slot.y.shape[-1] else verdict.FEW_PILOTS


def _measure(sample: Sample, estimate: Estimate[Tensor]) -> tuple[Measured, Tensor]:
    """For each user ``[trials, users]``, and the error on each symbol."""
    assert estimate.qam is not None
    slot, runs, noise_var = sample.slot, sample.runs, estimate.noise_var[:, sample.places]
    cfr, error_var = sample.of(estimate.cfr), sample.of(estimate.error_var)
    trials, users, antennas = cfr.shape[:3]
    usual = noise_var.median(-1, keepdim=True).values.clamp_min(TINY)
    weight = (usual / noise_var.maximum(usual)).sqrt()[:, :, None, None]
    y, cfr = slot.y * weight, cfr * weight[:, None]
    hidden, strength = torch.zeros_like(usual), power(cfr)  # error_var is not whitened either
    if (covariance := estimate.noise_covariance) is not None and holds(is_correlated(covariance)):
        hidden = _pilot_error(Slot(y, slot.pilots, slot.is_data), cfr, runs, usual)
        covariance = covariance[:, sample.places][:, :, sample.places]
        whitening, usual = _whitening(covariance * weight[..., 0] * weight[..., 0].mT)
        y = torch.einsum("bac,bctk->batk", whitening, y)
        cfr = torch.einsum("bac,buctk->buatk", whitening, cfr)
    slot = Slot(y, slot.pilots, slot.is_data)
    fitted, gain = fit_symbols(slot, cfr), power(cfr).sum(2)
    weights = (gain * slot.is_data).flatten(0, 1)
    decided, cell = decisions(fitted.seen.flatten(0, 1), weights, estimate.qam.flatten())
    decided, cell = decided.view_as(fitted.seen), cell.view(trials, users)
    miss = power(fitted.seen - decided)
    locked = masked_mean(miss.flatten(2), weights.view(trials, users, -1)) < LOCKED * cell
    # Decisions show the error along the channel too; they count where all users' are sure.
    apart = cell[..., None, None] > _SURE * usual[..., None, None] * fitted.noise_gain
    sure = ((locked[..., None, None] & apart) | ~slot.is_data).all(1)
    sent = decided.where(sure[:, None] & slot.is_data, fitted.seen)
    free = fitted.free.where(~sure, antennas * slot.is_sent.any(1))
    residual = (slot.y - (cfr * sent[:, :, None]).sum(1)) * (free > 0)[:, None]
    left = masked_mean((power(residual).sum(1) / free.clamp_min(1)).flatten(1), free.flatten(1))

    errors = _errors(residual, sent * (free > 0)[:, None], runs, left.maximum(usual[:, 0]))
    share = slot.is_sent.sum(-1).to(errors)
    predicted, signal = (
        masked_mean(x.mean(2).flatten(2), slot.is_sent.flatten(2))
        for x in (error_var * weight[:, None] ** 2, strength)
    )
    error = masked_mean(errors, share).maximum(_turn_error(fitted.seen, slot.is_data) * signal)
    error = error.maximum(hidden)
    return Measured(error, predicted, signal, left[:, None].expand_as(error), locked), errors


def _errors(residual: Tensor, sent: Tensor, runs: int, noise_var: Tensor) -> Tensor:
    """``[trials, users, symbols]``: the channel error that shows when matched to each user."""
    trials, users, symbols, _ = sent.shape
    matched = (residual[:, None] * sent.conj()[:, :, None]).unflatten(-1, (runs, -1))
    weights = power(sent).unflatten(-1, (runs, -1)).flatten(0, 2)
    errors, _ = structured_power(
        matched.permute(0, 1, 3, 4, 2, 5).flatten(0, 2),
        weights,
        torch.zeros_like(weights[:, 0], dtype=torch.bool),
        noise_var.repeat_interleave(users * symbols),
        _rank(residual).repeat_interleave(users * symbols),
    )
    return errors.view(trials, users, symbols)


def _pilot_error(slot: Slot, cfr: Tensor, runs: int, noise_var: Tensor) -> Tensor:
    """``[trials, users]``. A missed path passes for an interferer, but it follows the pilots."""
    pilots = slot.clear_pilots
    known = (pilots != 0).any(1, keepdim=True)
    residual = (slot.y - (cfr * pilots[:, :, None]).sum(1)) * known
    return masked_mean(_errors(residual, pilots, runs, noise_var[:, 0]), (pilots != 0).sum(-1))


def _whitening(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that lowers the interference to the usual noise, and that noise ``[trials, 1]``.

    Otherwise an interferer enters the fitted symbols, and passes for an error of the channel.
    """
    values, directions = torch.linalg.eigh(covariance)
    usual = values.median(-1, keepdim=True).values.clamp_min(TINY)
    return (directions * (usual / values.maximum(usual)).sqrt()[:, None]) @ directions.mH, usual


def _rank(residual: Tensor) -> Tensor:
    """``[trials]``: the share of the antennas that are independent; below 1 in interference."""
    flat = residual.flatten(2)
    covariance = flat @ flat.mH
    total = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    spread = power(covariance / total.clamp_min(TINY)[:, None, None]).sum((1, 2))
    return (1 / (spread * flat.shape[1]).clamp_min(TINY)).clamp_max(1)


def _turn_error(seen: Tensor, is_data: Tensor) -> Tensor:
    """``[trials, users]``: the squared angle by which whole symbols have plainly turned."""
    fourth = fourth_power(seen) * is_data
    total, scatter = fourth.sum(-1), power(fourth).sum(-1).sqrt()
    turn = (total.angle().abs() - 3 * scatter / total.abs().clamp_min(TINY)).clamp_min(0) / 4
    return masked_mean(turn**2 * (total.abs() > 5 * scatter), is_data.any(-1))
