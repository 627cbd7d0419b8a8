"""Where a scan looks: a grid of sources, on subarrays small enough to keep that grid affordable."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mimo_torch.paths.aperture import Aperture, far, lengths, wave
from mimo_torch.paths.fit import NEAR_COST

OVERSAMPLING = 2
RING_STEP = 1.3  # radians rms across the array, from one curvature to the next
_MOST_ENTRIES = 2**22  # sources x places
_FEWEST_PLACES = 8  # in a subarray; rather than have fewer, search the far field only
_FOR_SPARSE = 6  # times as many sources are then allowed
_MOST_SQUINT = 2.0  # cells of delay across a subarray
UNPHYSICAL = 3.0  # nats against a direction longer than 1, which only wrong positions give


class Grid(NamedTuple):
    """Each source's ``table [sources, places]`` has the conjugate of its response.

    Attributes:
        subarrays: the places of each.
        log_prior: ``[sources]``.
        centre_way: ``[subarrays, sources]``.
    """

    subarrays: list[Tensor]
    sources: Tensor
    log_prior: Tensor
    table: Tensor
    centre_way: Tensor


def split(places: Tensor, is_small: Callable[[Tensor, int], bool]) -> list[Tensor]:
    """Halve the longest side until ``is_small(longest sides [rank], most places)``."""
    parts = [torch.arange(len(places), device=places.device)]
    while True:
        sides = torch.stack([lengths(places[part]) for part in parts])
        most = max(map(len, parts))
        if most == 1 or is_small(sides.amax(0), most):
            return parts
        axis, halves = int(sides.amax(0).argmax()), []
        for part, side in zip(parts, sides[:, axis].tolist(), strict=True):
            along = places[part, axis]
            if side > 0.6 * float(sides[:, axis].max()):
                is_low = along <= (along.min() + along.max()) / 2
                halves += [part[is_low], part[~is_low]]
            else:
                halves.append(part)
        parts = halves


@lru_cache(maxsize=16)
def patches(aperture: Aperture, count: int) -> list[Tensor]:
    """The array in about ``count`` parts."""
    return split(aperture.places, lambda _, most: most * (count - 0.5) <= aperture.size)


def longest_sides(places: Tensor, parts: list[Tensor]) -> Tensor:
    return torch.stack([lengths(places[part]) for part in parts]).amax(0)


def direction_count(sides: Tensor, oversampling: int) -> int:
    counts = sorted(_steps(sides, oversampling), reverse=True)
    return math.prod(counts[:2]) * (2 if len(counts) == 3 else 1)


def directions(sides: Tensor, oversampling: int) -> Tensor:
    """``[count, rank]``: all of ``-1 ... 1`` on each axis of a line or a plane, else the sphere."""
    counts = _steps(sides, oversampling)
    axes = [(torch.arange(n).to(sides) - n // 2) * (2 / n) for n in counts]
    if len(axes) < 3:
        return torch.cartesian_prod(*axes).view(-1, len(axes)) if axes else sides.new_zeros(1, 0)
    faces = []
    for order in permutations(range(3)):
        plane = torch.cartesian_prod(axes[order[0]], axes[order[1]])
        plane = plane[plane.norm(dim=-1) <= 1]
        height = (1 - plane.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
        sign = 1 if order[0] < order[1] else -1
        faces.append(torch.cat([plane, sign * height], -1)[:, [order.index(n) for n in range(3)]])
    points = torch.cat(faces)
    cell = (points * sides.new_tensor(counts) / 2).round().unique(dim=0, return_inverse=True)[1]
    return normalize(points.new_zeros(int(cell.max()) + 1, 3).index_add_(0, cell, points), dim=-1)


def spread_within(values: Tensor, parts: list[Tensor]) -> Tensor:
    """The rms of ``values [..., places]`` around each part's own mean."""
    total = sum(values[..., part].var(-1, correction=0) * len(part) for part in parts)
    return (torch.as_tensor(total) / values.shape[-1]).sqrt()


def search_grid(aperture: Aperture, squint: float, dtype: torch.dtype) -> Grid:
    """``squint`` is the band's width over its frequency."""
    longest = 2.0 ** math.floor(math.log2(_MOST_SQUINT / squint)) if squint else math.inf
    return _search_grid(aperture, longest if longest < 2 * aperture.radius else math.inf, dtype)


@lru_cache(maxsize=4)
def _search_grid(aperture: Aperture, longest: float, dtype: torch.dtype) -> Grid:
    most_sources = max(_MOST_ENTRIES // aperture.size, 2048)

    def is_small(sides: Tensor, _: int, with_rings: bool = True) -> bool:
        side = float(sides.max())
        # Across a subarray off the centre, curvature mostly tilts the wave.
        tilt = max(side, 3 * (aperture.radius - side / 2)) * side * aperture.most_curvature / 4
        rings = 1 + 0.6 * tilt if with_rings else 1 / _FOR_SPARSE
        return side <= longest and direction_count(sides, OVERSAMPLING) * rings <= most_sources

    parts = split(aperture.places, is_small)
    if len(parts) > 1 and aperture.size < _FEWEST_PLACES * len(parts):
        parts = split(aperture.places, partial(is_small, with_rings=False))
    sources = far(directions(longest_sides(aperture.places, parts), OVERSAMPLING))
    log_prior = -UNPHYSICAL * (sources.norm(dim=-1) > 1 + 1e-9).double()
    if aperture.rank:
        by_curvature = aperture.slopes(sources, aperture.way(sources))[:, -1]
        step = RING_STEP / (2 * math.pi * spread_within(by_curvature, parts)).clamp_min(1e-9)
        rings = (aperture.most_curvature / step).long() * (log_prior == 0)
        rings = rings.clamp_max(max(0, 2 * most_sources // len(sources) - 1))
        of = torch.repeat_interleave(rings + 1)
        ring = torch.arange(len(of), device=of.device) - ((rings + 1).cumsum(0) - rings - 1)[of]
        sources, log_prior = sources[of], log_prior[of] - NEAR_COST * (ring > 0)
        sources[:, -1] = ring * step[of]
    way = aperture.way(sources)
    centres = torch.stack([way[:, part].mean(-1) for part in parts])
    return Grid(parts, sources, log_prior, wave(-way, dtype), centres)


def _steps(sides: Tensor, oversampling: int) -> list[int]:
    return [max(2, math.ceil(2 * oversampling * side - 1e-6)) for side in sides.tolist()]
