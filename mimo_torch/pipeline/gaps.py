"""Samples that some antennas lack. The fits need all antennas alike, so the gaps are filled."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from mimo_torch.detection.sample import fit_symbols, residual_of
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import update_trials, with_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import circular_mean, masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms, kept_error
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.switching import merged_pilots

_LEAST_KEPT = 0.45  # of each user's pilots, for a start without the damaged elements
_MOST_PASSES = 6
_NEARBY = 6  # carriers to either side


class _Pass(NamedTuple):
    """``passes [trials]`` counts the fits so far."""

    estimate: Estimate[Tensor]
    unsettled: Tensor
    passes: Tensor


def across_gaps(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """Expectation maximisation: fill each gap with the last estimate's prediction, and fit again.

    It starts without the damaged elements if enough pilots are left; else from pilots that are
    merged over time, if those reach enough carriers; and else from zeros.
    """
    if slot.missing is None:
        return fit(slot)
    missing, pilots = slot.missing, slot.dense_pilots != 0
    damaged = (missing & ~missing.flatten(2).all(-1)[..., None, None]).any(1)
    kept = (pilots & ~damaged[:, None]).sum((2, 3)) >= _LEAST_KEPT * pilots.sum((2, 3))
    start = replace(slot.without(damaged & kept.all(1)[:, None, None]), missing=None)
    from_zeros = ~kept.all(1)
    if holds(from_zeros):
        merged = merged_pilots(slot)
        covered = (merged.pilots != 0).any(2).sum(-1) >= _LEAST_KEPT * pilots.any(2).sum(-1)
        merges = from_zeros & covered.all(1)
        start, from_zeros = with_trials(start, merges, merged.select(merges)), from_zeros & ~merges
    first = fit(start)

    def again(last: _Pass, slot: Slot) -> _Pass:
        estimate = fit(fill_gaps(slot, last.estimate))
        change = power(estimate.cfr - last.estimate.cfr).flatten(1).mean(1)
        errors = (estimate.error_var + last.estimate.error_var).flatten(1).mean(1)
        return _Pass(estimate, change > errors, last.passes + 1)

    now = _Pass(first, missing.flatten(1).any(-1), kept[:, 0].long() * 0 + 1)
    for _ in range(_MOST_PASSES):
        now = update_trials(now.unsettled, again, now, slot)

    # A filled sample only repeats the estimate, so a damaged antenna keeps some earlier error.
    estimate, known = now.estimate, pilots.to(first.error_var)
    lost = missing[:, None] & pilots[:, :, None]
    share = circular_mean(lost.sum(3).to(known), _NEARBY) / circular_mean(known.sum(2), _NEARBY)[
        :, :, None
    ].clamp_min(TINY)
    level = masked_mean(power(estimate.cfr).flatten(3), slot.is_sent.flatten(2)[:, :, None]).amax(2)
    unfitted = level[..., None, None] * share ** (2 * now.passes[:, None, None, None])
    from_zeros = from_zeros[:, None, None, None]
    unfitted = unfitted * (from_zeros | (share >= 1))
    share = share[:, :, :, None]
    before = first.error_var.where(
        ~from_zeros[..., None], estimate.error_var / (1 - share).clamp_min(_LEAST_KEPT)
    )
    undecided = kept_error(before, estimate.error_var, (2 * share).clamp_max(1))
    terms = ErrorTerms(estimate.error_var, undecided=undecided, unseen=unfitted[:, :, :, None])
    return replace(estimate, error_var=terms.total())


def fill_gaps(slot: Slot, estimate: Estimate[Tensor]) -> Slot:
    """With the samples that the estimate predicts from what the other antennas heard."""
    if slot.missing is None:
        return slot
    symbols = fit_symbols(slot, estimate.cfr * ~slot.missing[:, None]).equalised
    predicted = slot.y - residual_of(slot, estimate.cfr, symbols)
    return replace(slot, y=predicted.where(slot.missing, slot.y), missing=None)
