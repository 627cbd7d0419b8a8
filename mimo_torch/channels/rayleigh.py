"""Sparse taps that fade independently at every antenna."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.errors import InputError, number, one_of, whole
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True)
class SparseRayleigh:
    """``sparsity`` taps of equal mean power, at random places in the window.

    Attributes:
        distribution: ``gaussian``, ``constant`` (modulus) or ``laplace`` (heavy tails).
        drift: 0 gives every antenna the same support. Otherwise each tap moves by about this many
            samples across the array, in a direction of its own.
    """

    sparsity: int
    distribution: str = "gaussian"
    drift: float = 0.0

    def __post_init__(self) -> None:
        whole("sparsity", self.sparsity, 1)
        one_of("distribution", self.distribution, ("gaussian", "constant", "laplace"))
        number("drift", self.drift, 0)

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        whole("sparsity", self.sparsity, 1, window.num_taps)
        taps = torch.randperm(window.num_taps, generator=generator)[: self.sparsity]
        shape = (topology.antennas, self.sparsity)
        gains = torch.randn(shape, dtype=torch.complex128, generator=generator)
        if self.distribution == "constant":
            gains = gains.sgn()
        elif self.distribution == "laplace":
            gains *= torch.empty(shape).exponential_(generator=generator).sqrt()
        if self.drift:
            taps = (taps + self._shifts(topology, generator)).clamp(0, window.num_taps - 1)
        cir = gains.new_zeros(topology.antennas, window.num_taps)
        cir.scatter_add_(-1, taps.expand(shape), gains / math.sqrt(self.sparsity))
        return Channel.from_taps(cir, window)

    def _shifts(self, topology: Topology, generator: torch.Generator) -> Tensor:
        """int64 ``[antennas, sparsity]``."""
        if topology.positions is None:
            raise InputError("drift needs an array with a geometry, not one given as edges")
        direction = torch.randn(3, self.sparsity, dtype=torch.float64, generator=generator)
        along = torch.from_numpy(topology.positions) @ direction
        along = (along - along.mean(0)) / (along.amax(0) - along.amin(0)).clamp_min(1e-12)
        return (self.drift * along + torch.rand(self.sparsity, generator=generator)).floor().long()
