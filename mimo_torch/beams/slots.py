"""Any estimator on any number of slots: blocks of bounded size, each scaled to about unit size."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.by_symbols import by_symbols
from mimo_torch.beams.estimator import Beams
from mimo_torch.blocks import block_rows, even_slices
from mimo_torch.checks import InputError
from mimo_torch.estimator import joined, rescaled, unit_scale
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.precision import full_precision
from mimo_torch.screening.drift import with_drift
from mimo_torch.screening.screened import Screened
from mimo_torch.screening.slot_check import judge_slot
from mimo_torch.screening.slot_sample import with_symbols
from mimo_torch.screening.verdict import Cause, Verdict


@torch.no_grad()
@full_precision()
def estimate_slots(
    estimator: Screened,
    slot: Slot,
    topology: Topology,
    *,
    checks: bool = True,
    static: bool = False,
    sparsity: float | None = None,
) -> tuple[Estimate[Tensor], Verdict]:
    """``static`` and ``sparsity`` concern the one-symbol estimators alone."""
    trials, antennas = slot.y.shape[:2]
    if antennas != topology.antennas:
        raise InputError(f"y has {antennas} antennas but the array has {topology.antennas}")
    if topology.streams > 1:
        raise InputError("in a slot, a terminal's antennas are users; leave out with_terminal")
    if not has_values(slot.y):
        raise InputError("a slot is estimated from its values, which meta and fake tensors lack")
    estimator.check_device(slot.y.device)
    causes: list[Cause] = []

    def of_block(part: Slot) -> Estimate[Tensor]:
        seen, scale = _normalised(part)
        if isinstance(estimator, Beams):
            estimate = estimator.of_slots(seen, topology)
        else:
            estimate = with_drift(seen, by_symbols(estimator, seen, topology, static, sparsity))
            estimate = with_symbols(seen, estimate, estimator.decodes_data)
        doubtful = torch.zeros_like(scale, dtype=torch.bool)
        if checks:
            doubtful, found = judge_slot(seen, estimate, estimator.traits, len(causes) < 3)
            causes.extend(found)
        estimate = replace(estimate, doubtful=doubtful)
        return estimate if seen is part else rescaled(estimate, scale)

    def blocks(at_once: int) -> Iterator[tuple[slice, Estimate[Tensor]]]:
        return ((block, of_block(slot.select(block))) for block in even_slices(trials, at_once))

    at_once = block_rows(2 * slot.y[0].numel(), slot.y.device)
    estimate = of_block(slot) if trials <= at_once else joined(trials, blocks(at_once))
    assert estimate.doubtful is not None
    return estimate, Verdict(estimate.doubtful, causes)


def _normalised(slot: Slot) -> tuple[Slot, Tensor]:
    planes = torch.view_as_real(slot.y).flatten(1)
    scale = unit_scale(planes.amax(1).maximum(-planes.amin(1)))
    if not holds(scale != 1):
        return slot, scale
    told = None if slot.noise_var is None else slot.noise_var / scale[:, None] / scale[:, None]
    return replace(slot, y=slot.y / scale[:, None, None, None], noise_var=told), scale
