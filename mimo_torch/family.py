"""What the pipeline asks of an algorithm. A family knows nothing of the pipeline or the check."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot

Fitter = Callable[[Slot], Estimate[Tensor]]


class Traits(NamedTuple):
    """What a family assumes and needs, and so what can go wrong with it."""

    needs_double: bool = False  # it solves its small systems in complex128
    whole_samples: bool = False  # its taps are whole samples
    decodes_data: bool = False
    trusts_data: bool = False  # it takes every other carrier for QAM of the told order
    resolves_aliases: bool = False  # it does not choose its delays by the pilots alone
    scans_delays: bool = False  # it searches the whole circle of delays itself
    adapts: bool = False  # to outliers, pieces and plain LS; references stay as defined
    is_local: bool = False  # it works by neighbour exchanges, so a far antenna must not steer it
    interpolates: bool = False  # across carriers, which is best for delays near zero
    fits_told_sparsity: bool = False  # it fits that many taps, if the pilots allow
    finds_paths: bool = False  # the pipeline tries paths off the grid on top of its fit
    window_margin: float | None = 0.25  # the share of spare taps; None needs no window


class Family(nn.Module, ABC):
    """An algorithm. It gets a few problems at a time, scaled to about unit size."""

    traits = Traits()

    def bits_sent(self, observation: Observation) -> int:
        """What one antenna transmits for one estimate; a broadcast counts once."""
        return 0


class SymbolFamily(Family):
    """It estimates one user on one symbol, in a given delay window."""

    @abstractmethod
    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]: ...

    def rough(self, observation: Observation, topology: Topology) -> Estimate[Tensor] | None:
        """An estimate that needs no modulation, if ``estimate`` has to be told one."""
        return None


class Variant(NamedTuple):
    """What the pipeline may ask of a slot family, beside its usual fit."""

    reads_data: bool = True
    may_decline: bool = True
    fast_fading: bool = False  # the channel's own motion explains every change, and no drift does
    is_quick: bool = False  # a tracker's memory has the directions, delays and calibration


class SlotFit(NamedTuple):
    """A slot family's estimate, and what the pipeline may have to try beside it.

    Attributes:
        declined: bool ``[trials]``, the problems that it leaves to the joint estimators.
        is_fast: bool ``[trials]``, where ``fast_fading`` may fit better.
        unproven: bool ``[trials, users]``, for whom ``pilots_only`` may be better.
        pilots_only: None if there is no such user.
        is_misled: with it, those of them whose data an interferer has drowned.
    """

    estimate: Estimate[Tensor]
    declined: Tensor
    is_fast: Tensor
    unproven: Tensor
    pilots_only: Estimate[Tensor] | None = None
    is_misled: Tensor | None = None


class SlotFamily(Family):
    """It estimates all users of a slot together, and finds its own settings."""

    @abstractmethod
    def estimate(self, slot: Slot, topology: Topology, variant: Variant) -> SlotFit: ...
