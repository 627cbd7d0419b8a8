"""Call either kind of family on either kind of problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.window import window_taps
from mimo_torch.detection.detector import with_soft_bits
from mimo_torch.detection.sample import with_symbols
from mimo_torch.drift.motion import with_unfollowed_error
from mimo_torch.family import Family, SlotFamily, SymbolFamily
from mimo_torch.numerics.batches import merge_trials, of_trials, update_trials
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.ofdm.estimate import Estimate, as_symbol, side_by_side
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.by_symbols import SymbolOptions, by_symbols, check_streams
from mimo_torch.pipeline.gaps import across_gaps, fill_gaps
from mimo_torch.pipeline.hops import by_hops
from mimo_torch.pipeline.ls_fallback import as_plain, is_behind_plain, without_failures
from mimo_torch.pipeline.oscillators import across_oscillators
from mimo_torch.pipeline.pieces import by_pieces
from mimo_torch.pipeline.repair import repaired_estimate

Result = TypeVar("Result")


class Fitted(NamedTuple):
    """A slot with its gaps filled, the family's estimate, and the one to return.

    That one is the plain estimate where bool ``failed`` or ``behind``, both ``[trials]``.
    """

    slot: Slot
    own: Estimate[Tensor]
    estimate: Estimate[Tensor]
    failed: Tensor
    behind: Tensor


def fit_symbol(family: Family, observation: Observation, topology: Topology) -> Estimate[Tensor]:
    """To a slot family, each data stream is a slot of one user and one symbol."""
    if isinstance(family, SlotFamily) and not has_values(observation.y):
        family = family.fallback  # every step of a slot family depends on the values
    if isinstance(family, SymbolFamily):
        return repaired_estimate(family, observation, topology)
    array = topology.one_stream()
    fit = partial(_call, family, array, SymbolOptions())
    streams = (observation.of_antennas(s) for s in even_slices(topology.antennas, array.antennas))
    parts = [as_symbol(without_failures(fit, Slot.of_symbol(stream))[0]) for stream in streams]
    first, length = parts[0].first_tap, parts[0].num_taps
    assert first is not None and length is not None
    parts[1:] = [replace(part, cir=window_taps(part.cfr, first, length)) for part in parts[1:]]
    return side_by_side(parts)


def fit_slot(family: Family, slot: Slot, topology: Topology, options: SymbolOptions) -> Fitted:
    """For slots of about unit size. The references get no pieces and no LS fallback."""
    check_streams(family, slot)
    adapts = family.traits.adapts and slot.y.shape[2] > 1 and not options.static
    fit = partial(by_layout, partial(by_hops, partial(_call, family, topology, options)))
    if adapts:
        fit = partial(by_layout, partial(across_oscillators, partial(by_pieces, fit)))
    own, failed = without_failures(partial(across_gaps, fit), slot)
    slot, behind = fill_gaps(slot, own), torch.zeros_like(failed)
    if adapts and holds(slot.is_data):
        behind = by_layout(is_behind_plain, slot, own) & ~failed

    def plain(own: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
        return by_layout(
            lambda slot, own: as_plain(own, slot, family.traits.decodes_data), slot, own
        )

    estimate = update_trials(failed | behind, plain, own, slot)
    if isinstance(family, SlotFamily) and family.traits.decodes_data:
        # The plain estimate and the fallback have no soft bits of their own.
        lacks = (
            torch.ones_like(failed) if estimate.llr is None else ~estimate.llr.flatten(1).any(-1)
        )
        estimate = update_trials(lacks, lambda own, slot: with_soft_bits(slot, own), estimate, slot)
    return Fitted(slot, own, estimate, failed, behind)


def by_layout(run: Callable[..., Result], slot: Slot, *context: Estimate[Tensor]) -> Result:
    """``run`` on the trials that have their pilots and data in the same places."""
    layouts = (slot.is_data.byte() + 2 * (slot.pilots != 0)).flatten(1)
    if len(layouts) == 1 or not holds(layouts != layouts[:1]):
        return run(slot, *context)
    groups = layouts.cpu().unique(dim=0, return_inverse=True)[1].to(layouts.device)
    masks = [groups == number for number in range(int(groups.max()) + 1)]
    return merge_trials(
        len(groups),
        [(rows, run(*(of_trials(x, rows) for x in (slot, *context)))) for rows in masks],
    )


def _call(
    family: Family, topology: Topology, options: SymbolOptions, slot: Slot
) -> Estimate[Tensor]:
    if isinstance(family, SymbolFamily):
        return _completed(family, slot, by_symbols(family, slot, topology, options))
    assert isinstance(family, SlotFamily)

    def taken_over(declined: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
        estimate = by_layout(partial(_call, family.fallback, topology, SymbolOptions()), slot)
        return replace(estimate, noise_covariance=declined.noise_covariance)

    estimate, declined = family.estimate(slot, topology)
    return update_trials(declined, taken_over, _completed(family, slot, estimate), slot)


def _completed(family: Family, slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """With what the data show, if the family has not read them."""
    if estimate.symbols is not None:
        return estimate
    return with_unfollowed_error(slot, with_symbols(slot, estimate, family.traits.decodes_data))
