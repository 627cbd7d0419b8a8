"""The fits take the noise as steady, so symbols that a burst has hit are left out."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from mimo_torch.check.bursts import loud_symbols, noisy_symbols
from mimo_torch.check.local_error import Residual, residual_after
from mimo_torch.detection.detector import with_soft_bits
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import of_trials, update_trials, with_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.gaps import fill_gaps
from mimo_torch.pipeline.judge import rival_chance
from mimo_torch.pipeline.ls_fallback import without_failures


class Cleared(NamedTuple):
    """An ``estimate``, and what it leaves of the whole slot.

    Attributes:
        failed: bool ``[trials]``, as in ``without_failures``.
        left_out: bool ``[trials, symbols]``.
    """

    estimate: Estimate[Tensor]
    failed: Tensor
    left_out: Tensor
    residual: Residual


def across_bursts(fit: Fitter, slot: Slot) -> Cleared:
    """The first fit leaves out loud symbols. If its residual names others, the judge decides."""

    def without(hit: Tensor, slot: Slot) -> Cleared:
        estimate, failed = without_failures(
            fit, slot.without(hit[..., None]) if hit.any() else slot
        )
        whole = fill_gaps(slot, estimate)
        if estimate.symbols is not None:
            estimate = update_trials(hit.any(1) & ~failed, _decided, estimate, whole, hit)
        return Cleared(estimate, failed, hit, residual_after(whole, estimate, hit))

    def judged(first: Cleared, hit: Tensor, slot: Slot) -> Cleared:
        rival = without(hit, slot)
        # Both have read nearly the same data, so neither is flattered. The rival's noise is the
        # measure, since the first fit may have taken the burst for an interferer.
        pair = (replace(one.estimate, symbols=None) for one in (rival, first))
        quiet = fill_gaps(slot, first.estimate).without(hit[..., None])
        wins = rival_chance(quiet, *pair).mean(1) < 0.5
        wins = (wins | first.failed) & ~rival.failed
        return with_trials(first, wins, of_trials(rival, wins))

    first = without(_dispensable(slot, loud_symbols(slot)), slot)
    hit = noisy_symbols(first.residual, first.left_out)
    hit = _dispensable(slot, update_trials(hit.any(1), _confirmed, hit, first, slot))
    return update_trials((hit != first.left_out).any(1), judged, first, hit, slot)


def _confirmed(hit: Tensor, first: Cleared, slot: Slot) -> Tensor:
    """Wrong decisions under a wrong channel leave noise too, but fitted symbols do not."""
    whole = fill_gaps(slot, first.estimate)
    residual = residual_after(whole, first.estimate, first.left_out, prefers_fitted=True)
    return hit & noisy_symbols(residual, first.left_out)


def _dispensable(slot: Slot, hit: Tensor) -> Tensor:
    """Each user keeps a symbol of pilots, at each antenna."""
    heard = slot.dense_pilots[:, :, None] != 0
    if slot.missing is not None:
        heard = heard & ~slot.missing[:, None]
    has_pilots = heard.any(-1).flatten(1, 2)
    is_needed = has_pilots & ~(has_pilots & ~hit[:, None]).any(-1, keepdim=True)
    return hit & ~is_needed.any(1)


def _decided(estimate: Estimate[Tensor], slot: Slot, hit: Tensor) -> Estimate[Tensor]:
    """The symbols that were ``hit`` get their nearest points, and keep soft bits of 0."""
    assert estimate.symbols is not None and estimate.qam is not None
    symbols = with_soft_bits(slot, estimate).symbols
    assert symbols is not None
    return replace(estimate, symbols=symbols.where(hit[:, None, :, None], estimate.symbols))
