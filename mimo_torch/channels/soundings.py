"""Simulated soundings: a channel between two arrays, seen through a combiner and a precoder.

Lengths are in wavelengths. Each row of the weights has unit energy, and the channel unit power.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.tr38901 import ON_CPU, seeded

MODELS = ("paths", "terahertz", "clusters", *(f"cdl_{letter}" for letter in "abcde"))
WEIGHTS = ("phases", "signs", "qpsk", "dft", "switches")
_RAYS = 2000  # of a Laplacian cluster


class Array(NamedTuple):
    """``subarrays`` x ``subarrays`` panels of ``rows`` x ``cols``, ``pitch`` from each other."""

    rows: int
    cols: int
    spacing: float = 0.5
    subarrays: int = 1
    pitch: float = 0.0

    def places(self) -> np.ndarray:
        """``[antennas, 3]``, panel by panel."""
        down, across, row, col = np.indices((self.subarrays,) * 2 + self[:2]).reshape(4, -1)
        y, z = across * self.pitch + col * self.spacing, down * self.pitch + row * self.spacing
        return np.stack([0 * y, y, z], 1)


class Drawn(NamedTuple):
    """One sounding, with the axes of ``estimate_sounding``.

    Attributes:
        signatures: ``[paths, *cfr.shape]``, if the channel is a sum of a few paths.
        covariances: of the receiver and the transmitter, if this draw has its own.
    """

    cfr: np.ndarray
    y: np.ndarray
    combiner: np.ndarray | None
    precoder: np.ndarray
    signatures: np.ndarray | None = None
    covariances: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class SoundingLink:
    """The settings are those of ``conf/scenario/sounding.yaml``."""

    model: str
    receiver: Array
    transmitter: Array
    chains: int | None
    symbols: int
    combiner: str
    precoder: str
    noise_at: str
    frequency: float
    bandwidth: float
    carriers: int
    paths: int
    nearest: float
    visible: float
    delay_spread: float
    noise_var: float
    seed: int

    @cached_property
    def topologies(self) -> tuple[Topology, Topology]:
        first, second = (
            Topology.from_positions(x.places()) for x in (self.receiver, self.transmitter)
        )
        return first, second

    @property
    def frequencies(self) -> np.ndarray:
        half = self.bandwidth / 2 * (self.carriers > 1)
        return self.frequency + np.linspace(-half, half, self.carriers)

    def draw(self, trial: int, split: str = "test") -> Drawn:
        for_channel, for_weights, for_noise = (
            np.random.default_rng(generator_of(self.seed, split, trial, stream).initial_seed())
            for stream in ("channel", "pilots", "noise")
        )
        cfr, signatures, covariances = self.channel(for_channel)
        receiving, sending = cfr.shape[:2]
        combiner = None if self.chains is None else self._combiner(for_weights, self.chains)
        precoder = _weights(for_weights, self.precoder, self.symbols, sending)
        precoder = precoder if sending > 1 else np.ones_like(precoder)
        y, deviation = measured(cfr, combiner, precoder), self.noise_var**0.5
        if self.noise_at == "antennas" and combiner is not None:
            noise = combiner @ _gaussian(for_noise, self.symbols, receiving, self.carriers)
            y = y + deviation * noise.swapaxes(0, 1)
        else:
            y = y + deviation * _gaussian(for_noise, *y.shape)
        return Drawn(cfr, y, combiner, precoder, signatures, covariances)

    def channel(self, rng: np.random.Generator) -> tuple[np.ndarray, Any, Any]:
        """``cfr``, and what ``Drawn`` has of its making."""
        if self.model.startswith("cdl"):
            return self._cdl(int(rng.integers(2**31)), 1)[0] / self._cdl_level, None, None
        if self.model == "clusters":
            powers = rng.random(3)
            ends = ((self.receiver, 35.0), (self.transmitter, 2.0))
            first, second = (_laplacian(rng, x.places(), powers, spread) for x, spread in ends)
            roots = [
                vectors * values.clip(0) ** 0.5
                for values, vectors in map(np.linalg.eigh, (first, second))
            ]
            white = _gaussian(rng, self.carriers, len(first), len(second))
            return np.moveaxis(roots[0] @ white @ roots[1].T, 0, -1), None, (first, second)
        gains, signatures = self._terahertz(rng) if self.model == "terahertz" else self._paths(rng)
        cfr = np.tensordot(gains, signatures, 1)
        return cfr / np.mean(abs(cfr) ** 2) ** 0.5, signatures, None

    def _paths(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Within a radian of broadside, and eight delay cells; each seen by a run of antennas."""
        ends = []
        for array in (self.receiver, self.transmitter):
            azimuth, elevation = (rng.uniform(-x, x, self.paths) for x in (1, 0.3))
            flat = np.cos(elevation)
            towards = np.stack(
                [np.cos(azimuth) * flat, np.sin(azimuth) * flat, np.sin(elevation)], 1
            )
            ends.append(self._waves(array, towards, rng.uniform(1, 5, self.paths) * self.nearest))
        place = np.arange(ends[0].shape[1]) / ends[0].shape[1]
        place = place - rng.uniform(0, 1 - self.visible, (self.paths, 1))
        ends[0] = ends[0] * ((place >= 0) & (place < self.visible))[..., None]
        return _gaussian(rng, self.paths), self._signatures(rng, *ends)

    def _terahertz(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A line of sight, and reflections off rough plaster at 300 GHz."""
        tilt, turn = (
            rng.uniform(-np.pi / 2, np.pi / 2, self.paths),
            rng.uniform(-np.pi, np.pi, self.paths),
        )
        towards = np.stack(
            [np.cos(tilt), np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn)], 1
        )
        incidence, distance = (
            rng.uniform(0, np.pi / 2, self.paths),
            rng.uniform(1e4, 2.5e4, self.paths),
        )
        outer, inner = np.cos(incidence), np.sqrt((2.24 - 0.025j) ** 2 - np.sin(incidence) ** 2)
        sizes = abs((outer - inner) / (outer + inner)) * np.exp(-8 * (0.088 * np.pi * outer) ** 2)
        sizes[0], distance[0] = 1, 3e4
        distance[distance > 15_376] = 1e9  # the task's waves are plane beyond its Rayleigh distance
        ends = (self._waves(x, towards, distance) for x in (self.receiver, self.transmitter))
        return sizes * np.exp(2j * np.pi * rng.random(self.paths)), self._signatures(rng, *ends)

    def _waves(self, array: Array, towards: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """``[paths, antennas, carriers]``."""
        places = array.places() - array.places().mean(0)
        way = (
            np.linalg.norm((distance[:, None] * towards)[:, None] - places, axis=-1)
            - distance[:, None]
        )
        return np.exp(-2j * np.pi * way[..., None] * self.frequencies / self.frequency)

    def _signatures(
        self, rng: np.random.Generator, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        delays = rng.uniform(0, 8 / self.bandwidth, (self.paths, 1, 1, 1))
        tones = np.exp(-2j * np.pi * delays * (self.frequencies - self.frequency))
        return first[:, :, None] * second[:, None] * tones

    def _cdl(self, seed: int, draws: int) -> np.ndarray:
        """``[draws, *cfr.shape]``, in the downlink."""
        with seeded(torch.Generator().manual_seed(seed)):
            gains, delays = _cdl_model(self)(draws, 1, 1e3)
        shape = (
            draws,
            self.receiver.cols,
            self.receiver.rows,
            self.transmitter.cols,
            self.transmitter.rows,
            -1,
        )
        gains = gains.numpy().reshape(shape).transpose(0, 2, 1, 4, 3, 5)  # Sionna counts by columns
        tones = np.exp(
            -2j * np.pi * delays.numpy().reshape(draws, -1, 1) * (self.frequencies - self.frequency)
        )
        flat = gains.reshape(draws, -1, gains.shape[-1]) @ tones
        return flat.reshape(draws, math.prod(self.receiver[:2]), -1, self.carriers)

    @cached_property
    def _cdl_level(self) -> float:
        return float(np.mean([np.mean(abs(self._cdl(seed, 8)) ** 2) for seed in range(16)]) ** 0.5)

    def _combiner(self, rng: np.random.Generator, chains: int) -> np.ndarray:
        """With several subarrays, each chain is wired to one of them, in turn."""
        panels, size = self.receiver.subarrays**2, math.prod(self.receiver[:2])
        combiner = np.zeros((self.symbols * chains, panels, size), complex)
        for panel in range(panels):
            own = combiner[panel::panels, panel]
            own[:] = _weights(rng, self.combiner, len(own), size)
        return combiner.reshape(self.symbols, chains, -1)


def measured(cfr: np.ndarray, combiner: np.ndarray | None, precoder: np.ndarray) -> np.ndarray:
    """``[..., *cfr.shape]`` to ``[..., chains, symbols, carriers]``."""
    if combiner is None:
        return precoder @ cfr
    if precoder.shape[1] > 1:
        return np.einsum("scr,...rsk->...csk", combiner, precoder @ cfr, optimize=True)
    return np.einsum(
        "scr,...rk->...csk", combiner * precoder[..., None], cfr[..., 0, :], optimize=True
    )


def _weights(rng: np.random.Generator, kind: str, rows: int, antennas: int) -> np.ndarray:
    if kind in ("dft", "switches"):
        every = (
            np.eye(antennas) + 0j
            if kind == "switches"
            else np.fft.fft(np.eye(antennas), norm="ortho")
        )
        return every[np.resize(rng.permutation(antennas), rows)]
    turns = rng.random((rows, antennas))
    turns = {"phases": turns, "signs": (2 * turns // 1) / 2, "qpsk": (4 * turns // 1 + 0.5) / 4}[
        kind
    ]
    weights = np.exp(2j * np.pi * turns)
    return (weights.real + 0j if kind == "signs" else weights) / antennas**0.5


def _laplacian(
    rng: np.random.Generator, places: np.ndarray, powers: np.ndarray, spread: float
) -> np.ndarray:
    """The covariance of clusters in azimuth, each ``spread`` degrees rms wide."""
    angles = rng.uniform(-90, 90, (len(powers), 1)) + rng.laplace(
        0, spread / 2**0.5, (len(powers), _RAYS)
    )
    rays = np.exp(2j * np.pi * places[:, 1, None] * np.sin(np.radians(angles)).ravel())
    return (rays * np.repeat(powers / powers.sum() / _RAYS, _RAYS)) @ rays.conj().T


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


@lru_cache(maxsize=2)
def _cdl_model(link: SoundingLink) -> Any:
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    phone, mast = (
        AntennaArray(
            x.rows, x.cols, "single", "V", pattern, link.frequency, x.spacing, x.spacing, **ON_CPU
        )
        for x, pattern in ((link.receiver, "omni"), (link.transmitter, "38.901"))
    )
    return CDL(
        link.model[-1].upper(), link.delay_spread, link.frequency, phone, mast, "downlink", **ON_CPU
    )
