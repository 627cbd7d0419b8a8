"""From a peak of the subarrays' summed powers to that of the whole array's coherent sum."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.aperture import Aperture, wave
from mimo_torch.paths.fit import NEAR_COST
from mimo_torch.paths.grids import RING_STEP, longest_sides, search_grid, split, spread_within
from mimo_torch.paths.measurement import Measurement
from mimo_torch.paths.model import MOST_ENTRIES, PathSet, steering

_ANGLE_STEP = 0.9  # radians rms across the array, as on a grid that is oversampled twice
_MOST_STEPS = 24  # to each side of the peak, on each axis


def by_antenna(measurement: Measurement, back: Tensor, paths: PathSet, end: int) -> Tensor:
    """``back`` matched to each path, but not summed over the places of one ``end``.

    Returns ``[paths, its polarisations, the other's, the other's places, its places]``.
    """
    band, dtype = measurement.band, back.dtype
    own, other = measurement.apertures[:: -1 if end else 1]
    back = back.transpose(0, 1) if end else back
    back = back.reshape(own.polarisations, own.size, other.polarisations, other.size, -1)
    parts, width = [], back.numel()
    for some in even_slices(paths.size, max(1, MOST_ENTRIES // width)):
        near, opposite = of_trials(paths, some).sides[:: -1 if end else 1]
        a = steering(own, near, band.ratios, dtype, everywhere=True).mT.conj()
        b = steering(other, opposite, band.ratios, dtype).mT
        rest = (b * band.responses(paths.delays[some], dtype)[:, None]).conj()
        matched = back * (rest[:, None, None, None] * a[:, None, :, None, None])
        parts.append(matched.sum(-1).permute(0, 1, 3, 4, 2))
    return torch.cat(parts)


def focused(
    measurement: Measurement, back: Tensor, paths: PathSet, noise_var: float, near: bool = True
) -> PathSet:
    grids = [search_grid(x, measurement.band.squint, back.dtype) for x in measurement.apertures]
    others = [grid.subarrays for grid in grids]
    for end, aperture in enumerate(measurement.apertures):
        if len(grids[end].subarrays) == 1:
            continue
        matched = by_antenna(measurement, back, paths, end)
        copies = torch.stack([matched[..., part, :].sum(-2) for part in others[1 - end]], 1)
        copies = copies.flatten(1, 3)
        unit = noise_var * measurement.heard_count / copies.shape[1]
        side = paths.sides[end]
        sources = [
            _sharpest(aperture, grids[end].subarrays, source, own / unit**0.5, near)
            for source, own in zip(side.sources, copies, strict=True)
        ]
        paths = paths.with_side(end, side._replace(sources=torch.stack(sources)))
        others[end] = [torch.cat(others[end])]
    return paths


def _sharpest(
    aperture: Aperture, subarrays: list[Tensor], source: Tensor, matched: Tensor, near: bool
) -> Tensor:
    """The best source within one step of the coarse grid, for ``matched [copies, places]``."""
    way = aperture.way(source)
    slopes = 2 * math.pi * aperture.slopes(source, way)
    sizes = source.new_tensor([_ANGLE_STEP] * aperture.angles + [RING_STEP])
    limits = source.new_tensor([1.0] * aperture.angles + [aperture.most_curvature * near])
    reach = (sizes / spread_within(slopes, subarrays)).minimum(limits)
    fine = sizes / slopes.std(-1).clamp_min(1e-9)
    counts = (reach / fine).round().clamp(0, _MOST_STEPS if aperture.rank > 1 else 8 * _MOST_STEPS)
    *angles, rings = (
        torch.arange(-int(count), int(count) + 1).to(step) * step
        for count, step in zip(counts.tolist(), fine, strict=True)
    )
    rings = (source[-1] + rings).clamp(0, aperture.most_curvature).unique()
    sources = torch.cat([source[:-1].expand(len(rings), -1), rings[:, None]], 1)

    # The remaining phases are smooth, so neighbouring places can be summed first.
    cell, centres = _cells(aperture, tuple(longest_sides(aperture.places, subarrays).tolist()))
    sums = matched.new_zeros(len(matched), len(centres)).index_add_(1, cell, matched)
    ways = aperture.way(sources, centres)
    tilts = aperture.slopes(sources, ways, centres)
    sums = sums[:, None] * wave(aperture.way(source, centres) - ways, sums.dtype)
    first, *second = (
        wave(-steps[:, None] * tilts[:, axis, None], sums.dtype)
        for axis, steps in enumerate(angles)
    )
    beams = sums[:, :, None] * first
    heights = power(beams @ second[0].mT if second else beams.sum(-1)).sum(0)
    heights = heights - NEAR_COST * (rings > 0).view(-1, *[1] * len(angles))
    ring, *best = torch.unravel_index(heights.argmax(), heights.shape)
    step = [steps[index] for steps, index in zip(angles, best, strict=True)]
    return aperture.moved(sources[ring], torch.stack([*step, 0 * step[0]]))


@lru_cache(maxsize=4)
def _cells(aperture: Aperture, sides: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Each place's cell, of about a quarter of a subarray's ``sides``, and the cells' centres."""
    parts = split(aperture.places, lambda own, _: float(own.max()) <= 0.3 * max(sides))
    cell = torch.empty_like(aperture.places[:, 0], dtype=torch.long)
    for number, part in enumerate(parts):
        cell[part] = number
    return cell, torch.stack([aperture.places[part].mean(0) for part in parts])
