"""A user's own estimator in place of a pipeline. Nothing is retried, and no fallback hides it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.own import Own, evaluating
from mimo_torch.check.self_check import self_check
from mimo_torch.check.verdict import Verdict
from mimo_torch.delays.aliasing import separation
from mimo_torch.delays.window import antenna_sample, search_users, window_taps
from mimo_torch.detection.sample import with_symbols
from mimo_torch.errors import InputError
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.estimate import Estimate, as_symbol, side_by_side
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import by_layout, joined, rescaled, slot_width, unit_blocks
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.module import Pipeline
from mimo_torch.pipeline.report import report_of


class OwnPipeline(Pipeline):
    """Its ``error_var`` is NaN where the estimator gives none, and it is then never doubtful."""

    family: Own

    @isolated
    def forward(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        self._validate(observation.y, topology)
        array = topology.one_stream()
        streams = map(observation.of_antennas, even_slices(topology.antennas, array.antennas))
        slots = (self._fitted(Slot.of_symbol(one), array, None) for one in streams)
        return side_by_side([replace(as_symbol(estimate), doubtful=None) for estimate in slots])

    def check(
        self,
        observation: Observation,
        estimate: Estimate[Tensor],
        topology: Topology,
        explain: bool = True,
    ) -> Verdict:
        if holds(estimate.error_var.isnan()):
            return Verdict(observation.used.new_zeros(len(observation.y)), [])
        return super().check(observation, estimate, topology, explain)

    @isolated
    def on_slots(
        self, slot: Slot, topology: Topology, options: SymbolOptions, checks: bool = True
    ) -> tuple[Estimate[Tensor], Verdict]:
        self.validate_slot(slot, topology)
        if options.static:
            raise InputError(f"static is for the built-in estimators; {self.algo} gets all symbols")
        verdicts: list[Verdict] = []
        estimate = self._fitted(slot, topology, verdicts, checks)
        assert estimate.doubtful is not None
        return estimate, Verdict(estimate.doubtful, [c for one in verdicts for c in one.causes])

    def _fitted(
        self, slot: Slot, topology: Topology, verdicts: list[Verdict] | None, checks: bool = False
    ) -> Estimate[Tensor]:
        """With ``verdicts`` to add to, it has a report too."""

        def of_block(block: slice, unit: Slot, scale: Tensor) -> Estimate[Tensor]:
            with evaluating(self.family):
                cfr, error_var = self.family(slot.select(block), topology)
            cfr, known = cfr.detach(), 0 * cfr.real if error_var is None else error_var.detach()
            estimate = rescaled(Estimate(cfr, cfr[..., :1], known, known[:, 0, :, 0, 0]), 1 / scale)
            estimate = by_layout(_completed, unit, estimate)
            verdict = Verdict(torch.zeros_like(scale, dtype=torch.bool), [])
            if verdicts is not None:
                if checks and error_var is not None:
                    explain = not any(one.causes for one in verdicts)
                    verdict = self_check(unit, estimate, self.traits, self.algo, explain, None)
                verdicts.append(verdict)
                estimate = replace(estimate, report=report_of(unit, estimate, topology))
            unknown = math.nan if error_var is None else 0
            estimate = replace(estimate, error_var=estimate.error_var + unknown)
            return rescaled(replace(estimate, doubtful=verdict.doubtful), scale)

        blocks = unit_blocks(slot, slot_width(slot))
        return joined(len(slot.y), ((block[0], of_block(*block)) for block in blocks))


def _completed(slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """With the noise, the window, its taps and the QAM orders, each as told or as found."""
    ones, carriers = torch.ones_like(slot.is_data[:, :, 0, 0]).long(), slot.y.shape[-1]
    first, length = (-(carriers // 2), carriers)
    if slot.num_taps is not None:
        first, length = slot.first_tap or 0, slot.num_taps
    estimate = replace(
        estimate,
        cir=window_taps(estimate.cfr, first * ones, length * ones),
        noise_var=_noise_of(slot) if slot.noise_var is None else slot.noise_var,
        first_tap=first * ones,
        num_taps=length * ones,
    )
    return with_symbols(slot, estimate, detect=False)


def _noise_of(slot: Slot) -> Tensor:
    """``[trials, antennas]``: what a scan of the delays leaves of each user's densest pilots."""
    densest = (slot.clear_pilots != 0).sum(-1).argmax(-1)[..., None, None]
    pilots = slot.clear_pilots.take_along_dim(densest, 2)
    y = antenna_sample(slot.y)[:, None].take_along_dim(densest[..., None], 3)[:, :, :, 0]
    matched, weights = (y * pilots.conj()).flatten(0, 1), power(pilots).flatten(0, 2)
    scanned = search_users(slot, matched, weights, separation(slot.dense_pilots))
    noise_var = scanned.noise_var.view(len(y), -1).amin(1, keepdim=True).clamp_min(TINY)
    return noise_var.to(slot.y.real).expand(slot.y.shape[:2])
