"""The channels of the paper's section II: delays from a geometry, taps that fade at each antenna.

Each scatterer gives one tap, at the sample nearest to its delay. The tap is Rayleigh, independent
between antennas, and its mean power falls with the square of the path's length.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.rules import SPEED_OF_LIGHT
from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.channels.scatterers import PointScatterers
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True)
class SpaceVariant(PointScatterers):
    """Each antenna has the delays of its own place, so the support drifts across a wide array."""

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        length = self._seen(self._resolvable_paths(topology, window, generator))
        fading = torch.randn(length.shape, dtype=torch.complex128, generator=generator)
        cir = fading.new_zeros(topology.antennas, window.num_taps)
        cir.scatter_add_(-1, self._taps(length, window), fading * self.distance / length)
        return Channel.from_taps(cir / power(cir).sum(-1).mean().sqrt(), window)

    def _seen(self, length: Tensor) -> Tensor:
        return length

    def _taps(self, length: Tensor, window: DelayWindow) -> Tensor:
        delay = (length - self.distance) * self.bandwidth / SPEED_OF_LIGHT
        return delay.round().long().clamp(0, window.num_taps - 1)

    def _resolvable_paths(
        self, topology: Topology, window: DelayWindow, generator: torch.Generator
    ) -> Tensor:
        """Path lengths, drawn anew while two of them share a tap at the array's centre."""
        for _ in range(100):
            length = self.path_lengths(topology, window, generator)
            if len(self._taps(length.mean(0), window).unique()) == self.sparsity:
                break
        return length


@dataclass(frozen=True)
class SpaceInvariant(SpaceVariant):
    """Every antenna has the delays of the array's centre, so the support is fixed."""

    def _seen(self, length: Tensor) -> Tensor:
        return length.mean(0).expand_as(length)
