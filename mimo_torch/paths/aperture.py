"""One end of the link, and the spherical wave that it sees.

A source lies in direction u and at distance r = 1 / c from the centroid; c is its curvature.
To place p its way is longer than to the centroid by

    w = |r u - p| - r = (c |p|^2 - 2 u.p) / (1 + s),    s = sqrt(1 - 2 c u.p + c^2 |p|^2)

wavelengths. The second form also holds in the far field, where c is 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from mimo_torch.arrays.topology import Topology, nearest_neighbours

_FLAT = 1e-3  # wavelengths; an array that is thinner has one dimension less
_LEAST_DIAMETER = 2.0  # wavelengths; nearer than that, waves are not spherical


@dataclass(frozen=True, eq=False)
class Aperture:
    """A source is ``[..., rank + 1]``: u along the ``axes``, and then c.

    Attributes:
        places: float64 ``[places, rank]``, from the centroid. The rank is 0 for one antenna, 1 for
            a line and 2 for a plane.
        axes: ``[rank, 3]``, orthonormal, in the user's coordinates.
        graph: the neighbours of each place.
        polarisations: the antennas are the places of each in turn.
    """

    places: Tensor
    axes: Tensor
    graph: Topology
    polarisations: int = 1

    @staticmethod
    def of(topology: Topology | None, device: torch.device) -> "Aperture":
        """None is one antenna. Equal arrays give the same object, and so share their grids."""
        topology = topology or Topology.grid(1)
        return _aperture(topology.wavelengths().tobytes(), topology.polarisations, device)

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def antennas(self) -> int:
        return self.size * self.polarisations

    @property
    def rank(self) -> int:
        return self.places.shape[1]

    @property
    def angles(self) -> int:
        """How many numbers of a direction it can show."""
        return min(self.rank, 2)

    @property
    def unknowns(self) -> int:
        """The angles and the curvature."""
        return self.angles + (self.rank > 0)

    @cached_property
    def radius(self) -> float:
        return float(self.places.norm(dim=-1).max())

    @property
    def most_curvature(self) -> float:
        """Sources are searched for from one diameter outwards."""
        return 1 / max(2 * self.radius, _LEAST_DIAMETER)

    @cached_property
    def beams(self) -> float:
        """About how many directions it tells apart."""
        widest = lengths(self.places).sort(descending=True).values[:2]
        return float((2 * widest).clamp_min(1).prod()) * (2 if self.rank == 3 else 1)

    @cached_property
    def rings(self) -> float:
        """About how many distances it tells apart."""
        bend = self.places.square().sum(-1).std(correction=0)
        return float(bend) * 2 * self.most_curvature

    def way(self, sources: Tensor, places: Tensor | None = None) -> Tensor:
        """w, as ``[..., places]``."""
        places = self.places if places is None else places
        curvature = sources[..., -1:]
        if not curvature.any():
            return -sources[..., :-1] @ places.T
        excess = curvature * places.square().sum(-1) - 2 * sources[..., :-1] @ places.T
        return excess / (1 + (1 + curvature * excess).clamp_min(1e-6).sqrt())

    def slopes(self, sources: Tensor, way: Tensor, places: Tensor | None = None) -> Tensor:
        """``[..., unknowns, places]``: dw/du = -p / s, and dw/dc = (|p|^2 - w^2) / (2 s)."""
        places = self.places if places is None else places
        by_angle = -self.tangents(sources) @ places.T
        by_curvature = (places.square().sum(-1) - way.square())[..., None, :] / 2
        both = torch.cat([by_angle, by_curvature], -2)[..., : self.unknowns, :]
        return both / (1 + sources[..., -1:] * way).clamp_min(1e-3)[..., None, :]

    def tangents(self, sources: Tensor) -> Tensor:
        """``[..., angles, rank]``: how u moves with each angle.

        A line or a plane shows u's own components, which unlike angles stay regular at endfire.
        """
        identity = torch.eye(self.rank, dtype=sources.dtype, device=sources.device)
        if self.rank < 3:
            return identity.expand(*sources.shape[:-1], -1, -1)
        towards = sources[..., :3]
        start = identity[(towards[..., 0].abs() > 0.99).long()]
        first = normalize(start - (start * towards).sum(-1, keepdim=True) * towards, dim=-1)
        return torch.stack([first, torch.linalg.cross(towards, first)], -2)

    def moved(self, sources: Tensor, step: Tensor) -> Tensor:
        """By ``step [..., unknowns]``. The source stays outside the array."""
        if not self.rank:
            return sources
        towards = sources[..., :-1] + (step[..., None, :-1] @ self.tangents(sources))[..., 0, :]
        towards = normalize(towards, dim=-1) if self.rank == 3 else towards
        curvature = (sources[..., -1:] + step[..., -1:]).clamp(0, 1.8 * self.most_curvature)
        return torch.cat([towards, curvature], -1)


def lengths(places: Tensor) -> Tensor:
    """``[axes]``: the sides of an evenly filled box that resolves as much as ``places`` do."""
    return (places - places.mean(0)).square().mean(0).sqrt() * math.sqrt(12)


def far(directions: Tensor) -> Tensor:
    """``[..., rank]`` as sources without curvature."""
    return pad(directions, (0, 1))


def wave(cycles: Tensor, dtype: torch.dtype) -> Tensor:
    """``exp(-2 pi j cycles)``. Whole turns go first, so single precision loses nothing."""
    angle = (cycles - cycles.round()).to(dtype.to_real()).mul_(-2 * math.pi)
    return torch.complex(angle.cos(), angle.sin())


@lru_cache(maxsize=8)
def _aperture(positions: bytes, polarisations: int, device: torch.device) -> Aperture:
    given = np.frombuffer(positions).reshape(-1, 3)
    centred = given - given.mean(0)
    axes = _principal_axes(centred)
    with torch.inference_mode(False):  # training uses them too
        tensors = [torch.tensor(part, device=device) for part in (centred @ axes.T, axes)]
    return Aperture(tensors[0], tensors[1], nearest_neighbours(given), polarisations)


def _principal_axes(centred: np.ndarray) -> np.ndarray:
    """Of the smallest box among a few: the moments of a square do not show where its sides are."""
    by_moments = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    axes = by_moments[np.ptp(centred @ by_moments.T, axis=0) > _FLAT]
    if len(axes) > 1:
        steps = (centred[1:] - centred[0]) @ axes.T
        nearest = steps[np.argsort(np.linalg.norm(steps, axis=1), kind="stable")[:3]]
        by_lattice = np.linalg.qr(np.vstack([nearest, np.eye(len(axes))]).T)[0].T @ axes
        volumes = [np.ptp(centred @ each.T, axis=0).prod() for each in (axes, by_lattice)]
        axes = by_lattice if volumes[1] < 1.001 * volumes[0] else axes
    return axes[np.argsort(-np.ptp(centred @ axes.T, axis=0), kind="stable")].copy()
