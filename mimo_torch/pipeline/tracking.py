"""The pipeline for a slot with a past.

While the memory helps all users of a slot, a quick fit without directions is enough to feed it.
Otherwise, or if that ends in doubt, the slot gets its whole fit, and the memory has to beat it.
Paths need the whole fit.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.estimator import Beams
from mimo_torch.beams.memory.recall import Memory, Recalled, best_of, recall_slot, where_it_helps
from mimo_torch.beams.memory.storage import holds_nan
from mimo_torch.beams.model.panel import Panel
from mimo_torch.check.causes import Cause
from mimo_torch.check.self_check import FellBack, self_check
from mimo_torch.detection.detector import with_soft_bits
from mimo_torch.detection.sample import with_symbols
from mimo_torch.drift.motion import with_unfollowed_error
from mimo_torch.numerics.batches import update_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.report import report_of
from mimo_torch.pipeline.slots import fit_slot

_NOTICEABLE = 0.1  # of the noise: with more error in the channel, the data are detected again


class _Outcome(NamedTuple):
    """bool ``is_open [trials]`` marks the slots that still need their whole fit."""

    memory: Memory
    estimate: Estimate[Tensor] | None
    is_open: Tensor


class Tracking:
    """One slot time, for blocks of about unit size in which every user is scheduled.

    Attributes:
        causes: of the doubtful slots so far.
    """

    def __init__(
        self, family: Beams, algo: str, topology: Topology, panel: Panel, time: float
    ) -> None:
        self.family, self.algo, self.time = family, algo, time
        self.topology, self.panel = topology, panel
        self.causes: list[Cause] = []

    def __call__(
        self, memory: Memory, slot: Slot, scale: Tensor
    ) -> tuple[Memory, Estimate[Tensor]]:
        """``scale [trials]`` is what the ``slot`` was divided by."""
        is_easy = memory.users.helps.all(1) & (not self.family.traits.finds_paths)
        outcome, context = (
            _Outcome(memory, None, torch.ones_like(is_easy)),
            (memory, slot, scale.double().log()),
        )
        outcome = update_trials(is_easy, self._quick, outcome, *context)
        memory, estimate, _ = update_trials(outcome.is_open, self._whole, outcome, *context)
        assert estimate is not None
        report = report_of(slot, estimate, self.topology)
        return memory, replace(estimate, report=report, antenna_gain=None)

    def _quick(self, last: _Outcome, memory: Memory, slot: Slot, log_scale: Tensor) -> _Outcome:
        slot, _, own, failed, behind, _ = fit_slot(
            self.family, slot, self.topology, SymbolOptions(), is_quick=True
        )
        recall = self._recalled(memory, slot, own, ~(failed | behind), log_scale, is_quick=True)
        is_open = ~recall.helps.all(1)
        if not holds(~is_open):
            return _Outcome(memory, None, is_open)
        estimate = self._completed(slot, own, recall)
        doubtful = self_check(slot, estimate, self.family.traits, self.algo, False, None).doubtful
        return _Outcome(recall.memory, replace(estimate, doubtful=doubtful), is_open | doubtful)

    def _whole(self, _: _Outcome, memory: Memory, slot: Slot, log_scale: Tensor) -> _Outcome:
        slot, own, estimate, *fell_back, paths = fit_slot(
            self.family, slot, self.topology, SymbolOptions()
        )
        verdict = self_check(
            slot, own, self.family.traits, self.algo, not self.causes, None, FellBack(*fell_back)
        )
        self.causes.extend(verdict.causes)
        recall = self._recalled(
            memory, slot, estimate, ~verdict.doubtful, log_scale, is_quick=False
        )
        if holds(recall.helps) or holds(recall.extends):
            estimate = self._completed(slot, estimate, recall)
        estimate = replace(estimate, doubtful=verdict.doubtful, paths=paths)
        return _Outcome(recall.memory, estimate, torch.zeros_like(verdict.doubtful))

    def _recalled(
        self,
        memory: Memory,
        slot: Slot,
        own: Estimate[Tensor],
        usable: Tensor,
        log_scale: Tensor,
        is_quick: bool,
    ) -> Recalled:
        """A numerical failure costs the slot its gain, and leaves the memory as it was."""
        shared = self.time, self.family, self.panel, is_quick
        with suppress(torch.linalg.LinAlgError):
            recall = recall_slot(memory, slot, own, usable, log_scale, *shared)
            if not holds_nan(recall.memory):
                return recall
        nobody = torch.zeros_like(memory.users.helps)
        return Recalled(memory, own, nobody, nobody[..., None])

    def _completed(self, slot: Slot, own: Estimate[Tensor], recall: Recalled) -> Estimate[Tensor]:
        """With what the data show under the tracked channel."""
        tracked = best_of(own, recall)
        if own.symbols is not None:
            error = (own.error_var.mean((2, 3, 4)) * recall.helps).sum(1)
            blurred = error > _NOTICEABLE * own.noise_var.mean(1)
            return update_trials(blurred, lambda x, slot: with_soft_bits(slot, x), tracked, slot)
        tracked = with_unfollowed_error(slot, with_symbols(slot, tracked, detect=False))
        return replace(tracked, error_var=where_it_helps(recall, tracked.error_var, own.error_var))
