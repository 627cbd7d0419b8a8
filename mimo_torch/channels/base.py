"""What a channel source gives."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True)
class Channel:
    """One realisation.

    Attributes:
        cfr: complex ``[antennas, carriers]``, zero on unused carriers.
        used: bool ``[carriers]``.
        cir: complex ``[antennas, num_taps]`` if the channel is exactly sparse, else None.
        snr_offset: the factor by which its SNR exceeds the link's.
    """

    cfr: Tensor
    used: Tensor
    cir: Tensor | None = None
    snr_offset: float = 1.0

    @staticmethod
    def from_taps(cir: Tensor, window: DelayWindow) -> "Channel":
        return Channel(window.to_cfr(cir), torch.ones(window.carriers, dtype=torch.bool), cir)


class ChannelSource(Protocol):
    @property
    def sparsity(self) -> int | None:
        """The number of active taps that an estimator may be told, if there is one."""

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        """A complex128 realisation on the CPU. All randomness comes from ``generator``."""
