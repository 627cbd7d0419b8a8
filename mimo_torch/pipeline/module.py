"""The pipeline as a torch module: ``build_estimator`` returns one around each family."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.check.self_check import FellBack, self_check
from mimo_torch.check.verdict import Verdict
from mimo_torch.errors import InputError
from mimo_torch.family import Family
from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.precision import has_double, isolated
from mimo_torch.ofdm.estimate import Estimate, as_slot, of_antennas
from mimo_torch.ofdm.inputs import has_values
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import in_blocks, rescaled, slot_width, unit_blocks
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.report import report_of
from mimo_torch.pipeline.slots import fit_slot, fit_symbol

_EXPLAINED = 3  # doubtful problems of one call whose cause is looked for
_CHECKED_ANTENNAS = 32  # about so many of each carrier's antennas are in the check's sample


class Estimator(nn.Module, ABC):
    """``estimator(observation, topology)`` gives an ``Estimate``, on the observation's device.

    A subclass implements ``_estimate``. It gets a few trials at a time, scaled to about unit
    size, and its result is scaled back.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> seen = mimo_torch.observe(np.ones((4, 32), complex), [0, 5, 9], [1, 1, 1], num_taps=4)
        >>> mimo_torch.build_estimator("ib_p")(seen, mimo_torch.Topology.grid(2, 2)).cfr.shape
        torch.Size([1, 4, 32])
    """

    @isolated
    def forward(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        self._validate(observation.y, topology)
        estimate = partial(self._estimate_block, topology=topology)
        return in_blocks(estimate, observation, observation.y[0].numel() // 4)

    def check_device(self, device: torch.device) -> None:
        if getattr(self, "needs_double", False) and not has_double(device):
            raise InputError(
                f"this estimator needs double precision, which the {device.type} device lacks; "
                "pass y.cpu(), or choose one of the paper's estimators"
            )

    def bits_sent(self, observation: Observation) -> int:
        """What one antenna transmits for one estimate; a broadcast counts once."""
        return 0

    @abstractmethod
    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]: ...

    def _estimate_block(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if observation.find_window or observation.find_qam:
            raise InputError(f"{type(self).__name__} must be told num_taps and qam")
        return self._estimate(observation, topology)

    def _validate(self, y: Tensor, topology: Topology) -> None:
        if y.shape[1] != topology.antennas:
            raise InputError(f"y has {y.shape[1]} antennas but the array has {topology.antennas}")
        self.check_device(y.device)


class Pipeline(Estimator):
    """Runs the ``family`` called ``algo`` on symbols or slots, and checks the result.

    The family's settings and submodules appear as its own, in ``state_dict`` too.
    """

    family: Family
    algo: str

    def __init__(self, family: Family, algo: str) -> None:
        super().__init__()
        vars(self).update(family=family, algo=algo, _modules=family._modules)

    def __getattr__(self, name: str) -> Any:
        family = vars(self).get("family")
        if family is not None and name in family.traits._fields:
            return getattr(family.traits, name)
        return super().__getattr__(name) if family is None else getattr(family, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in vars(self) and name in vars(vars(self).get("family", self)):
            setattr(self.family, name, value)
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return self.algo

    def bits_sent(self, observation: Observation) -> int:
        return self.family.bits_sent(observation)

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        return fit_symbol(self.family, observation, topology)

    _estimate_block = _estimate

    @isolated
    def check(
        self,
        observation: Observation,
        estimate: Estimate[Tensor],
        topology: Topology,
        explain: bool = True,
    ) -> Verdict:
        """Which trials are doubtful; with ``explain``, also the likeliest cause."""
        trials, antennas, carriers = observation.y.shape
        verdict = Verdict(observation.used.new_zeros(trials), [])
        if not has_values(observation.y):
            return verdict
        width = min(antennas, _CHECKED_ANTENNAS) * carriers // 2
        for block, unit, scale in unit_blocks(observation, width):
            scaled = (
                estimate if unit is observation else rescaled(of_trials(estimate, block), 1 / scale)
            )
            for links in even_slices(antennas, antennas // topology.streams):
                stream = (
                    Slot.of_symbol(unit.of_antennas(links)),
                    as_slot(of_antennas(scaled, links)),
                )
                wanted = explain and len(verdict.causes) < _EXPLAINED
                part = self_check(*stream, self.family.traits, self.algo, wanted, unit.sparsity)
                verdict.doubtful[block] |= part.doubtful
                verdict.causes.extend(part.causes)
        return verdict

    def validate_slot(self, slot: Slot, topology: Topology) -> None:
        self._validate(slot.y, topology)
        if topology.streams > 1:
            raise InputError("in a slot, a terminal's antennas are users; leave out with_terminal")
        if not has_values(slot.y):
            raise InputError(
                "a slot is estimated from its values, which meta and fake tensors lack"
            )

    @isolated
    def on_slots(
        self, slot: Slot, topology: Topology, options: SymbolOptions, checks: bool = True
    ) -> tuple[Estimate[Tensor], Verdict]:
        """Estimate and check whole slots."""
        self.validate_slot(slot, topology)
        causes: list[Any] = []

        def of_block(part: Slot) -> Estimate[Tensor]:
            fitted = fit_slot(self.family, part, topology, options)
            verdict = Verdict(fitted.failed | fitted.behind, [])
            if checks:
                explain, plain = len(causes) < _EXPLAINED, FellBack(fitted.failed, fitted.behind)
                verdict = self_check(
                    fitted.slot,
                    fitted.own,
                    self.traits,
                    self.algo,
                    explain,
                    options.sparsity,
                    plain,
                )
            causes.extend(verdict.causes)
            report = report_of(fitted.slot, fitted.estimate, topology)
            return replace(
                fitted.estimate,
                doubtful=verdict.doubtful,
                report=report,
                antenna_gain=None,
                paths=fitted.paths,
            )

        estimate = in_blocks(of_block, slot, slot_width(slot))
        assert estimate.doubtful is not None
        return estimate, Verdict(estimate.doubtful, causes)
