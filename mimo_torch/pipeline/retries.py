"""A family's fit of one slot, and the other fits that it may call for."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.detection.sample import with_symbols
from mimo_torch.drift.motion import with_unfollowed_error
from mimo_torch.family import Family, SlotFamily, SlotFit, SymbolFamily, Variant
from mimo_torch.joint.joint_data import JointData
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.statistics import in_span
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import by_layout
from mimo_torch.pipeline.by_symbols import SymbolOptions, by_symbols
from mimo_torch.pipeline.cancellation import without_interferer
from mimo_torch.pipeline.judge import Scorer, mixture, rival_chance
from mimo_torch.pipeline.ls_fallback import has_failed


def fallback_of(family: SlotFamily) -> SymbolFamily:
    """It takes over the problems that the family declines."""
    return JointData() if family.traits.decodes_data else JointPilot()


def fit_family(
    family: Family, topology: Topology, options: SymbolOptions, variant: Variant, slot: Slot
) -> Estimate[Tensor]:
    if isinstance(family, SymbolFamily):
        estimate = by_symbols(family, slot, topology, options)
        return _completed(slot, estimate, family.traits.decodes_data)
    assert isinstance(family, SlotFamily)

    def taken_over(declined: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
        fit = partial(fit_family, fallback_of(family), topology, SymbolOptions(), variant)
        return replace(by_layout(fit, slot), noise_covariance=declined.noise_covariance)

    def in_fast_fading(slot: Slot) -> Estimate[Tensor]:
        return _best_fit(family, topology, variant._replace(fast_fading=True), slot)[0]

    def or_fast_fading(usual: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
        rival = in_fast_fading(slot)
        # Beyond the outer pilots a drift can turn whole symbols onto other points, which no
        # likelihood sees. So the fit without one also wins if it is the likelier between them.
        inner = slot.is_data.any(1) & in_span(slot.dense_pilots.any(-1).any(1))[..., None]
        scorer = Scorer(slot, usual, inner, other_orders=rival.qam)
        is_enough = scorer.score(rival.cfr) > scorer.score(usual.cfr)
        chance = rival_chance(slot, usual, rival).masked_fill(is_enough[:, None], 1)
        return mixture(slot, usual, rival, chance)

    # A fit runs away where its drift chases the fading. It then raises, or ends in NaN.
    try:
        estimate, declined, is_fast = _best_fit(family, topology, variant, slot)
    except torch.linalg.LinAlgError:
        if len(slot.y) > 1:  # `without_failures` halves the batch until it has the trial
            raise
        return in_fast_fading(slot)
    ran_away = has_failed(estimate)
    estimate = update_trials(ran_away, lambda _, slot: in_fast_fading(slot), estimate, slot)
    estimate = update_trials(is_fast & ~ran_away, or_fast_fading, estimate, slot)
    return update_trials(declined, taken_over, estimate, slot)


def _best_fit(
    family: SlotFamily, topology: Topology, variant: Variant, slot: Slot
) -> tuple[Estimate[Tensor], Tensor, Tensor]:
    """With or without the data and an interferer; and its ``declined`` and ``is_fast``."""
    decodes = family.traits.decodes_data

    def run(variant: Variant, slot: Slot) -> Estimate[Tensor]:
        estimate = family.estimate(slot, topology, variant._replace(may_decline=False)).estimate
        return _completed(slot, estimate, decodes and variant.reads_data)

    fit = family.estimate(slot, topology, variant)
    estimate = _completed(slot, fit.estimate, decodes)
    estimate = without_interferer(partial(run, variant), slot, estimate, ~fit.declined)
    if fit.pilots_only is None:
        return estimate, fit.declined, fit.is_fast

    def or_pilots_only(
        aided: Estimate[Tensor], fit: SlotFit, slot: Slot, is_cleared: Tensor
    ) -> Estimate[Tensor]:
        assert fit.pilots_only is not None and fit.is_misled is not None
        # Data that an interferer drowns cannot show it, where the pilots still may.
        on_pilots, alone = partial(run, variant._replace(reads_data=False)), fit.pilots_only
        alone = without_interferer(on_pilots, slot, replace(alone, qam=aided.qam), ~is_cleared)
        chance = rival_chance(slot, aided, alone) * fit.unproven
        chance = chance.masked_fill(fit.is_misled & ~is_cleared[:, None], 1)
        return mixture(slot, aided, alone, chance)

    is_cleared = (estimate.error_var != fit.estimate.error_var).flatten(1).any(-1)
    estimate = update_trials(fit.unproven.any(1), or_pilots_only, estimate, fit, slot, is_cleared)
    return estimate, fit.declined, fit.is_fast


def _completed(slot: Slot, estimate: Estimate[Tensor], detect: bool) -> Estimate[Tensor]:
    """With what the data show, if the family has not read them."""
    if estimate.symbols is not None:
        return estimate
    return with_unfollowed_error(slot, with_symbols(slot, estimate, detect))
