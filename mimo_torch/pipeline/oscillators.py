"""Antennas on separate radios have oscillators of their own, so each one's phase wanders."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.sample import fit_symbols, residual_of, spare_antennas, thin_carriers
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import TINY, energy, phasor, power
from mimo_torch.numerics.statistics import RARE, chance_level, masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

_MOST_PASSES = 3
_WORTHWHILE = 1.5  # times the scatter that noise gives the phases
_SCREENED = 48  # carriers on which it is first looked for
_ROUNDING = 1e-9  # of the received power


class _Missed(NamedTuple):
    """The ``phase [trials, antennas, symbols]`` that an estimate lacks, with its ``precision``.

    Bool ``stands_out [trials]`` is where that is more than noise.
    """

    phase: Tensor
    precision: Tensor
    stands_out: Tensor


class _Pass(NamedTuple):
    """The ``estimate`` is of the slot with the antennas' ``phase`` divided out."""

    estimate: Estimate[Tensor]
    phase: Tensor
    variance: Tensor
    missed: _Missed


def across_oscillators(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """For a family that reads the data. Where they show such phases, fit again without them."""
    estimate = fit(slot)
    if estimate.symbols is None or slot.y.shape[1] == 1:
        return estimate
    return update_trials(
        _missed(*thin_carriers(slot, estimate, _SCREENED)).stands_out,
        _followed,
        estimate,
        slot,
        fit,
    )


def _followed(estimate: Estimate[Tensor], slot: Slot, fit: Fitter) -> Estimate[Tensor]:
    def again(last: _Pass, slot: Slot) -> _Pass:
        missed = last.missed
        phase, reading_var = last.phase + missed.phase, 1 / missed.precision.clamp_min(TINY)
        prior = masked_mean(phase**2 - reading_var, missed.precision).clamp_min(0)[..., None]
        share = prior / (prior + reading_var)
        steady = replace(slot, y=slot.y * phasor(-phase * share)[..., None])
        refit = fit(steady)
        return _Pass(refit, phase * share, prior * (1 - share), _missed(steady, refit))

    none = torch.zeros_like(slot.y.real[..., 0])
    now = _Pass(estimate, none, none, _missed(slot, estimate))
    for _ in range(_MOST_PASSES):
        now = update_trials(now.missed.stands_out, again, now, slot)
    refit, rotation = now.estimate, phasor(now.phase)[:, None, :, :, None]
    error = ErrorTerms(refit.error_var, drift=power(refit.cfr) * now.variance[:, None, :, :, None])
    return replace(
        refit, cfr=refit.cfr * rotation, cir=refit.cir * rotation, error_var=error.total()
    )


def _missed(slot: Slot, estimate: Estimate[Tensor]) -> _Missed:
    """From each antenna's best factor on each symbol.

    The symbols are fitted freely, so that nothing a transmitter does is left. Motion and noise
    scatter the factor's size as much as its phase, and oscillators do not.
    """
    free = Slot(slot.y, torch.zeros_like(slot.pilots), slot.is_sent)
    used = (spare_antennas(free) > 0)[:, None]
    residual = residual_of(free, estimate.cfr, fit_symbols(free, estimate.cfr).equalised) * used
    fitted = (slot.y - residual) * used
    level = energy(fitted).clamp_min(TINY)
    factor = torch.linalg.vecdot(fitted, residual) / level
    left = (energy(residual) - power(factor) * level).maximum(_ROUNDING * level)
    precision = 2 * level * (used.sum(-1) - 1).clamp_min(0) / left * (level > TINY)
    heard = (precision > 0).flatten(1)
    noise, scatter = (
        masked_mean((part**2 * precision).flatten(1), heard) for part in (factor.real, factor.imag)
    )
    noise = noise.clamp_min(1)
    # A ratio of two sums of real squares has a quarter as many complex samples.
    chance = chance_level(heard.sum(1).clamp_min(1).to(level) / 4, RARE)
    # The fitted symbols have taken up the users' share of the phases.
    visible = masked_mean(spare_antennas(free), used[:, 0])[:, None] / slot.y.shape[1]
    return _Missed(
        factor.imag / visible.clamp_min(TINY),
        precision * visible**2 / noise[:, None, None],
        scatter > noise * chance.clamp_min(_WORTHWHILE),
    )
