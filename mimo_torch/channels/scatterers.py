"""Point scatterers with a blocked line of sight, in place of the paper's IlmProp."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.rules import SPEED_OF_LIGHT
from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.errors import InputError, positive, whole
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True)
class PointScatterers:
    """Single bounces off ``sparsity`` scatterers; each antenna keeps as many taps, its strongest.

    Paths are traced exactly to each antenna and sampled through a sinc pulse, so whether the
    support varies over the array follows from ``spacing`` and ``bandwidth`` alone.

    Attributes:
        bandwidth: in Hz; one tap is its inverse.
        spacing: between adjacent antennas, in metres.
        frequency: of the carrier, in Hz.
        distance: from the array to the terminal, in metres.
    """

    sparsity: int
    bandwidth: float
    spacing: float
    frequency: float = 2.6e9
    distance: float = 300.0

    def __post_init__(self) -> None:
        whole("sparsity", self.sparsity, 1)
        for name in ("bandwidth", "spacing", "frequency", "distance"):
            positive(name, getattr(self, name))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        length = self.path_lengths(topology, window, generator)
        wavelength, tap_length = SPEED_OF_LIGHT / self.frequency, SPEED_OF_LIGHT / self.bandwidth
        reflection = torch.randn(self.sparsity, dtype=torch.complex128, generator=generator)
        gains = reflection * phasor(-2 * math.pi * length / wavelength) * self.distance / length
        delay = (length - self.distance) / tap_length
        pulse = torch.sinc(torch.arange(window.num_taps) - delay[..., None])
        cir = (gains[..., None] * pulse).sum(1)

        kept = power(cir).topk(self.sparsity).indices
        cir = torch.zeros_like(cir).scatter_(-1, kept, cir.gather(-1, kept))
        return Channel.from_taps(cir / power(cir).sum(-1).mean().sqrt(), window)

    def path_lengths(
        self, topology: Topology, window: DelayWindow, generator: torch.Generator
    ) -> Tensor:
        """Place terminal and scatterers at random: metres ``[antennas, sparsity]``."""
        whole("sparsity", self.sparsity, 1, window.num_taps)
        if topology.positions is None:
            raise InputError("scatterers need an array with a geometry, not one given as edges")
        wavelength, tap_length = SPEED_OF_LIGHT / self.frequency, SPEED_OF_LIGHT / self.bandwidth
        antennas = torch.from_numpy(topology.positions) * self.spacing
        antennas -= antennas.mean(0)
        terminal = self.distance * _directions(1, generator)

        # A scatterer lies on the ellipse of its excess path, in a random direction from the array.
        # A blocked line of sight means that no path is shorter than half a tap beyond it.
        excess = torch.rand(self.sparsity, dtype=torch.float64, generator=generator)
        path = self.distance + (0.5 + excess * max(window.num_taps - 1.5, 0)) * tap_length
        towards = _directions(self.sparsity, generator)
        reach = (path**2 - self.distance**2) / (2 * (path - towards @ terminal[0]))
        scatterers = reach[:, None] * towards

        senders = terminal.repeat(topology.streams, 1)
        senders[:, 0] += torch.arange(topology.streams) * wavelength / 2
        senders = senders.repeat_interleave(topology.antennas // topology.streams, 0)
        outward, back = ((ends[:, None] - scatterers).norm(dim=-1) for ends in (senders, antennas))
        return outward + back


def _directions(count: int, generator: torch.Generator) -> Tensor:
    """Unit vectors ``[count, 3]`` within 15 degrees of the horizon. Axis 0 is the vertical."""
    azimuth, elevation = torch.rand(2, count, dtype=torch.float64, generator=generator)
    azimuth, elevation = 2 * math.pi * azimuth, math.radians(30) * (elevation - 0.5)
    level = elevation.cos()
    return torch.stack([elevation.sin(), level * azimuth.sin(), level * azimuth.cos()], -1)
