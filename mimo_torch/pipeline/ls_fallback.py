"""Where a fit fails, or does worse than the plain estimate, return the plain one."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.baselines.plain import plain_estimate
from mimo_torch.delays.presence import presence, with_data_of
from mimo_torch.delays.window import window_taps
from mimo_torch.detection.sample import Sample, with_symbols
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import map_tensors, merge_trials, update_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.judge import Scorer, mixture, rival_chance, scored_antennas
from mimo_torch.pipeline.misfit import data_misfit

_LEAST_NOISE = 1e-6  # of the received power
_SCREENED = 128  # elements on which the two are first compared


class OrPlain(NamedTuple):
    """bool ``is_behind [trials]`` is where some user has mostly the plain estimate."""

    estimate: Estimate[Tensor]
    is_behind: Tensor


def without_failures(fit: Fitter, slot: Slot) -> tuple[Estimate[Tensor], Tensor]:
    """``fit(slot)``, and bool ``[trials]`` where it failed: those get zeros, and harm no other."""
    try:
        estimate = fit(slot)
    except torch.linalg.LinAlgError:
        if len(slot.y) == 1:
            return _nothing(slot), slot.is_data.new_ones(1)
        halves = slice(len(slot.y) // 2), slice(len(slot.y) // 2, None)
        parts = [(half, without_failures(fit, slot.select(half))) for half in halves]
        estimate = merge_trials(len(slot.y), [(half, part[0]) for half, part in parts])
        return estimate, torch.cat([part[1] for _, part in parts])
    failed = has_failed(estimate)
    return update_trials(failed, lambda _, slot: _nothing(slot), estimate, slot), failed


def has_failed(estimate: Estimate[Tensor]) -> Tensor:
    """bool ``[trials]``: it holds a NaN or an infinity."""
    sums = (x.flatten(1).sum(1) for x in (estimate.cfr, estimate.error_var, estimate.noise_var))
    return ~torch.stack([total.isfinite() for total in sums]).all(0)


def or_plain(slot: Slot, estimate: Estimate[Tensor]) -> OrPlain:
    """A few elements and antennas show whether the judge is needed at all."""
    slot, few = with_data_of(slot, presence(slot, estimate)[0]), scored_antennas(slot)
    thin, covariance = replace(slot, y=slot.y[:, few], noise_var=None), estimate.noise_covariance
    own = replace(
        estimate,
        cfr=estimate.cfr[:, :, few],
        noise_var=estimate.noise_var[:, few],
        noise_covariance=None if covariance is None else covariance[:, few, few],
    )
    scorer = Scorer(thin, own, slot.is_data.any(1), _SCREENED)
    leads = scorer.score(plain_estimate(thin, own.noise_var.mean(1))[0]) > scorer.score(own.cfr)

    def judged(first: OrPlain, slot: Slot) -> OrPlain:
        plain = as_plain(slot, first.estimate, first.estimate.symbols is not None)
        # No fit assumes less noise than this, so its predicted error never falls further.
        least = _LEAST_NOISE * power(slot.y).mean((1, 2, 3))
        alike = _plain(slot, least)[0].error_var.maximum(plain.error_var)
        chance = rival_chance(slot, first.estimate, replace(plain, error_var=alike, symbols=None))
        return OrPlain(mixture(slot, first.estimate, plain, chance), (chance > 0.5).any(1))

    return update_trials(leads, judged, OrPlain(estimate, torch.zeros_like(leads)), slot)


def as_plain(slot: Slot, estimate: Estimate[Tensor], detect: bool) -> Estimate[Tensor]:
    """In place of ``estimate``. Its error is what it leaves of the data beyond the noise."""
    guess = estimate.noise_var.mean(1)
    plain, noise_gain = _plain(slot, guess)
    left, free = data_misfit(Sample(slot), plain)
    misfit = (left / free.clamp_min(1)).where(free > 0, guess)
    noise_var = (misfit / (1 + noise_gain.sum(1))).minimum(guess)
    passed = noise_gain * noise_var[:, None]
    # The residual cannot tell a rough channel from noise, so at least half of it counts.
    level = masked_mean(power(plain.cfr).mean(2).flatten(2), slot.is_sent.flatten(2))
    share = level / level.sum(1, keepdim=True).clamp_min(torch.finfo(level.dtype).tiny)
    rough = ((misfit - noise_var).maximum(misfit / 2) - passed.sum(1)).clamp_min(0)[:, None] * share
    error = ErrorTerms(passed, unseen=rough).total()[..., None, None, None]
    first, length = (
        torch.full_like(level, -(slot.y.shape[-1] // 2)).long(),
        torch.full_like(level, slot.y.shape[-1]).long(),
    )
    if slot.num_taps is not None:
        first, length = (
            torch.full_like(first, slot.first_tap or 0),
            torch.full_like(first, slot.num_taps),
        )
    plain = replace(
        plain,
        cir=window_taps(plain.cfr, first, length),
        error_var=error.expand_as(plain.cfr),
        noise_var=noise_var[:, None].expand_as(estimate.noise_var),
        first_tap=first,
        num_taps=length,
    )
    if estimate.noise_covariance is not None:
        plain = replace(plain, noise_covariance=plain.noise_var.to(plain.cfr.dtype).diag_embed())
    return map_tensors(Tensor.contiguous, with_symbols(slot, plain, detect))


def _plain(slot: Slot, noise_var: Tensor) -> tuple[Estimate[Tensor], Tensor]:
    """With ``noise_var [trials]`` taken on trust; and its noise gain."""
    cfr, noise_gain = plain_estimate(slot, noise_var)
    error_var = (noise_gain * noise_var[:, None])[..., None, None, None].expand_as(cfr)
    estimate = Estimate(cfr, cfr[..., :1], error_var, noise_var[:, None].expand(slot.y.shape[:2]))
    return estimate, noise_gain


def _nothing(slot: Slot) -> Estimate[Tensor]:
    cfr = slot.y.new_zeros(*slot.pilots.shape[:2], *slot.y.shape[1:])
    ones, received = torch.ones_like(slot.is_data[:, :, 0, 0]).long(), power(slot.y).mean((2, 3))
    error_var = received[:, None, :, None, None].expand_as(cfr)
    return Estimate(
        cfr, cfr[..., :1], error_var, received, first_tap=0 * ones, num_taps=ones, qam=4 * ones
    )
