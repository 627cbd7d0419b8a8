"""Call either kind of family on either kind of problem."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.check.local_error import with_local_error
from mimo_torch.check.uneven_noise import with_uneven_noise
from mimo_torch.delays.window import window_taps
from mimo_torch.detection.detector import with_soft_bits
from mimo_torch.family import Family, Fitter, SlotFamily, SymbolFamily, Variant
from mimo_torch.numerics.batches import map_tensors, update_trials
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.ofdm.estimate import Estimate, as_symbol, side_by_side
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.paths import Paths
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import by_layout
from mimo_torch.pipeline.bursts import across_bursts
from mimo_torch.pipeline.by_symbols import SymbolOptions, check_streams
from mimo_torch.pipeline.gaps import across_gaps, fill_gaps
from mimo_torch.pipeline.hops import by_hops
from mimo_torch.pipeline.ls_fallback import as_plain, or_plain, without_failures
from mimo_torch.pipeline.oscillators import across_oscillators
from mimo_torch.pipeline.panels import by_panels
from mimo_torch.pipeline.paths import with_paths
from mimo_torch.pipeline.pieces import by_pieces
from mimo_torch.pipeline.repair import repaired_estimate
from mimo_torch.pipeline.retries import fallback_of, fit_family


class Fitted(NamedTuple):
    """A slot with its gaps filled and its bursts left out, and its estimates.

    Attributes:
        own: the family's.
        estimate: the one to return. It is the plain one where bool ``failed`` or ``behind``.
        paths: if the family finds them.
    """

    slot: Slot
    own: Estimate[Tensor]
    estimate: Estimate[Tensor]
    failed: Tensor
    behind: Tensor
    paths: Paths[Tensor] | None


def fit_symbol(family: Family, observation: Observation, topology: Topology) -> Estimate[Tensor]:
    """To a slot family, each data stream is a slot of one user and one symbol."""
    if isinstance(family, SlotFamily) and not has_values(observation.y):
        family = fallback_of(family)  # every step of a slot family depends on the values
    if isinstance(family, SymbolFamily):
        return repaired_estimate(family, observation, topology)
    array = topology.one_stream()
    fit = partial(fit_family, family, array, SymbolOptions(), Variant())
    streams = (observation.of_antennas(s) for s in even_slices(topology.antennas, array.antennas))
    slots = [Slot.of_symbol(stream) for stream in streams]
    each = [_or_paths(family, slot, without_failures(fit, slot)[0], array) for slot in slots]
    parts, paths = [as_symbol(own) for own, _ in each], map_tensors(lambda x: x[:, 0], each[0][1])
    first, length = parts[0].first_tap, parts[0].num_taps
    assert first is not None and length is not None
    parts[1:] = [replace(part, cir=window_taps(part.cfr, first, length)) for part in parts[1:]]
    return replace(side_by_side(parts), paths=paths)


def fit_slot(
    family: Family, slot: Slot, topology: Topology, options: SymbolOptions, is_quick: bool = False
) -> Fitted:
    """For slots of about unit size. The references get no pieces and no LS fallback."""
    check_streams(family, slot)
    adapts = family.traits.adapts and slot.y.shape[2] > 1 and not options.static

    def fit_on(array: Topology) -> Fitter:
        fit: Fitter = partial(fit_family, family, array, options, Variant(is_quick=is_quick))
        fit = partial(by_layout, partial(by_hops, fit))
        if not adapts:
            return fit
        return partial(by_layout, partial(across_oscillators, partial(by_pieces, fit)))

    fit = (
        partial(by_panels, fit_on, topology) if isinstance(family, SlotFamily) else fit_on(topology)
    )
    fit, detect = partial(across_gaps, fit), family.traits.decodes_data
    if adapts:
        own, failed, left_out, residual = across_bursts(fit, slot)
        slot = fill_gaps(slot, own)
        own, paths = _or_paths(family, slot.without(left_out[..., None]), own, topology)
        estimate = with_local_error(slot, with_uneven_noise(own, residual), residual, left_out)
        # A window that was told may be the cause, and its cure is worth a warning.
        own = estimate if slot.num_taps is None else own
    else:
        own, failed = without_failures(fit, slot)
        slot, left_out = fill_gaps(slot, own), torch.zeros_like(slot.is_data[:, 0, :, 0])
        own, paths = _or_paths(family, slot, own, topology)
        estimate = own
    clean = slot.without(left_out[..., None]) if holds(left_out) else slot

    def plain(own: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
        return by_layout(partial(as_plain, detect=detect), slot, own)

    estimate, behind = update_trials(failed, plain, estimate, clean), torch.zeros_like(failed)
    if adapts and holds(slot.is_data):
        estimate, behind = by_layout(or_plain, clean, estimate)
    if isinstance(family, SlotFamily) and detect:
        # The plain estimate and the joint ones have no soft bits of their own.
        lacks = (
            torch.ones_like(failed) if estimate.llr is None else ~estimate.llr.flatten(1).any(-1)
        )
        estimate = update_trials(
            lacks, lambda own, slot: with_soft_bits(slot, own), estimate, clean
        )
    return Fitted(clean, own, estimate, failed, behind & ~failed, paths)


def _or_paths(
    family: Family, slot: Slot, estimate: Estimate[Tensor], topology: Topology
) -> tuple[Estimate[Tensor], Paths[Tensor] | None]:
    return with_paths(slot, estimate, topology) if family.traits.finds_paths else (estimate, None)
