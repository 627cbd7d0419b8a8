"""Clusters of plane waves at fractional delays, from a single ray to rich scattering."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.errors import InputError, number, one_of, whole
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True)
class Clusters:
    """Each cluster has a delay in the window and a direction; its rays share the delay.

    Attributes:
        spread: of a cluster's rays, as the phase step between antennas in radians; None gives
            each ray a direction of its own.
        elevation: the share of all elevations that the paths come from.
        decay: by how many dB the mean power falls across the window.
        calibrated: False gives each antenna an unknown phase.
    """

    clusters: int = 3
    rays: int = 4
    spread: float | None = None
    elevation: float = 1.0
    decay: float = 0.0
    calibrated: bool = True
    sparsity: int | None = None

    def __post_init__(self) -> None:
        whole("clusters", self.clusters, 1, 1000)
        whole("rays", self.rays, 1, 1000)
        number("spread", self.spread or 0, 0)
        number("elevation", self.elevation, 0, 1)
        number("decay", self.decay, 0)
        one_of("calibrated", self.calibrated, (True, False))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        if topology.positions is None:
            raise InputError("plane waves need an array with a geometry, not one given as edges")

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, dtype=torch.float64, generator=generator)

        place = uniform(self.clusters)
        steps = 2 * math.pi * uniform(self.clusters, 1 if self.spread is not None else self.rays, 3)
        scatter = torch.randn(self.clusters, self.rays, 3, dtype=steps.dtype, generator=generator)
        steps = steps + (self.spread or 0) * scatter
        if len(topology.shape) - (topology.polarisations > 1) > 1:
            steps[..., 0] = 2 * math.pi * uniform(1) + self.elevation * steps[..., 0]
        waves = phasor(steps @ torch.from_numpy(topology.positions).T)

        sets = topology.polarisations * topology.streams  # each has gains of its own
        gains = torch.randn(self.clusters, self.rays, sets, dtype=waves.dtype, generator=generator)
        gains = (waves * gains.repeat_interleave(topology.antennas // sets, -1)).sum(1).T
        gains = gains * 10 ** (-self.decay * place / 20)
        if not self.calibrated:
            gains = gains * phasor(2 * math.pi * uniform(topology.antennas, 1))
        delays = window.first_tap + place * (window.num_taps - 1)
        cfr = gains @ window.steering(torch.arange(window.carriers), delays, gains.dtype).T
        return Channel(
            cfr / power(cfr).mean().sqrt(), torch.ones(window.carriers, dtype=torch.bool)
        )
