"""Antennas on separate radios have oscillators of their own, so each one's phase wanders."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.batches import updated
from mimo_torch.complexmath import TINY, energy, phasor, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.signals.error_terms import ErrorTerms
from mimo_torch.signals.sample import residual_of, thinned
from mimo_torch.signals.statistics import RARE, chance_level, masked_mean

_MOST_PASSES = 3
_WORTHWHILE = 1.5  # times the scatter that noise gives the phases
_LEAST_NOISE = 0.05  # of the residual; the rest may be distortion that all antennas share

Fit = Callable[[Slot], Estimate[Tensor]]


class _Wander(NamedTuple):
    """Each antenna's ``phase`` and its ``variance``, both ``[trials, antennas, symbols]``.

    Bool ``stands_out [trials]`` is where the estimate at hand has missed some of it.
    """

    phase: Tensor
    variance: Tensor
    stands_out: Tensor


class _Pass(NamedTuple):
    estimate: Estimate[Tensor]
    wander: _Wander


def across_oscillators(fit: Fit, slot: Slot) -> Estimate[Tensor]:
    """Where the decided symbols show such phases, divide them out and fit again."""
    estimate = fit(slot)
    if estimate.symbols is None or slot.y.shape[1] == 1:
        return estimate

    def again(last: _Pass, slot: Slot) -> _Pass:
        turn = phasor(last.wander.phase)[..., None]
        steady = replace(slot, y=slot.y * turn.conj())
        found = fit(steady)
        wander = _wander(steady, found, last.wander.phase)
        error = power(found.cfr) * last.wander.variance[:, None, :, :, None]
        found = replace(
            found,
            cfr=found.cfr * turn[:, None],
            cir=found.cir * turn[:, None],
            error_var=ErrorTerms(found.error_var, radio=error).total(),
        )
        return _Pass(found, wander)

    now = _Pass(estimate, _wander(slot, estimate, torch.zeros_like(slot.y.real[..., 0])))
    for _ in range(_MOST_PASSES):
        now = updated(now.wander.stands_out, again, now, slot)
    return now.estimate


def _wander(slot: Slot, estimate: Estimate[Tensor], removed: Tensor) -> _Wander:
    """From each antenna's best factor on each symbol, after the phases already ``removed``.

    Motion and wrong decisions scatter that factor's size as much as its phase. Oscillators do not.
    """
    slot, estimate = thinned(slot, estimate)
    assert estimate.symbols is not None
    sent = slot.is_sent.any(1, keepdim=True)
    residual = residual_of(slot, estimate.cfr, estimate.symbols)
    fitted = slot.y - residual
    level, count = energy(fitted).clamp_min(TINY), sent.sum(-1).clamp_min(2)
    factor = torch.linalg.vecdot(fitted, residual) / level
    left = (energy(residual * sent) - power(factor) * level).clamp_min(TINY)
    precision = (2 * level * (count - 1) / left) * (level > TINY)
    common = (factor * precision).sum(1, True) / precision.sum(1, True).clamp_min(TINY)
    factor = factor - common  # that belongs to the users' radios
    heard = (precision > 0).flatten(1)
    noise, scatter = (
        masked_mean((part**2 * precision).flatten(1), heard) for part in (factor.real, factor.imag)
    )
    noise = noise.clamp_min(_LEAST_NOISE)
    chance = chance_level(heard.sum(1).clamp_min(1).to(level) / 4, RARE)
    stands_out = scatter > noise * chance.clamp_min(_WORTHWHILE)
    phase = removed + (1 + factor).angle()
    doubt = noise[:, None, None] / precision.clamp_min(TINY)
    prior = (masked_mean(phase**2 - doubt, precision)).clamp_min(0)[..., None]
    share = prior / (prior + doubt)
    return _Wander(phase * share, prior * (1 - share), stands_out)
