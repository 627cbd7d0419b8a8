"""Where the next paths may be: the peaks of the residual's matched filter.

No dictionary spans all parameters. The strongest delays are chosen first, then the strongest pairs
of delay and source at the smaller end, and only these meet the grid of the larger end. Subarrays
and polarisations add in power. A small problem passes each stage whole.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.paths.band import Band
from mimo_torch.paths.grids import OVERSAMPLING, Grid, patches, search_grid
from mimo_torch.paths.measurement import End, Measurement
from mimo_torch.paths.model import PathSet

_PRODUCTS = 2**26  # that one stage may take
_FEWEST_KEPT = 24  # delays, and pairs, whatever they cost
_LOOKED_AT = 600  # of the highest cells
_SAME_PEAK = 0.15  # the squared coherence of two cells


class Scanned(NamedTuple):
    """An end's ``grid``, and the ``energies [polarisations, subarrays, sources]`` that reach y."""

    grid: Grid
    energies: Tensor
    quarters: list[Tensor]

    def far(self) -> "Scanned":
        """For the sources without curvature."""
        parts, sources, log_prior, table, way = self.grid
        is_far = sources[:, -1] == 0
        grid = Grid(parts, sources[is_far], log_prior[is_far], table[is_far], way[:, is_far])
        return self._replace(grid=grid, energies=self.energies[..., is_far])

    def matched(self, values: Tensor) -> Tensor:
        """``[antennas, n]`` to ``[polarisations, subarrays, sources, n]``; noise has unit power."""
        table, values = self.grid.table, values.unflatten(0, (len(self.energies), -1))
        if len(self.grid.subarrays) == 1:
            sums = (table @ values)[:, None]
        else:
            sums = torch.stack(
                [table[:, part] @ values[:, part] for part in self.grid.subarrays], 1
            )
        return sums * self.energies.rsqrt()[..., None]


@lru_cache(maxsize=4)
def scanned(end: End, squint: float, dtype: torch.dtype) -> Scanned:
    aperture = end.aperture
    grid = search_grid(aperture, squint, dtype)
    quarters = patches(aperture, 4 if aperture.size >= 16 else 1)
    if end.weights is None:
        sizes = grid.table.real.new_tensor([len(part) for part in grid.subarrays])
        each = sizes[:, None].expand(aperture.polarisations, -1, len(grid.sources))
        return Scanned(grid, each, quarters)
    energies = []
    for weights in end.weights.unflatten(1, (aperture.polarisations, -1)).unbind(1):
        own = [weights[:, part] for part in grid.subarrays]
        own = [each[each.any(1)].mH for each in own]  # a chain may serve one subarray only
        pairs = zip(grid.subarrays, own, strict=True)
        energies.append(torch.stack([energy(grid.table[:, part] @ each) for part, each in pairs]))
    stacked = torch.stack(energies)
    return Scanned(grid, stacked.clamp_min(1e-4 * float(stacked.mean())), quarters)


def peaks(
    measurement: Measurement,
    back: Tensor,
    noise_var: float,
    most: int,
    drop: float,
    near: bool = True,
) -> PathSet:
    """Up to ``most`` distinct peaks that reach the share ``drop`` of the highest, without gains.

    ``back [receive antennas, transmit antennas, carriers]`` is the adjoint of the residual.
    """
    band = measurement.band
    large, small = (scanned(end, band.squint, back.dtype) for end in measurement.ends)
    large, small = (large, small) if near else (large.far(), small.far())
    is_swapped = small.grid.table.numel() > large.grid.table.numel()
    if is_swapped:
        large, small, back = small, large, back.transpose(0, 1)
    cost = large.grid.table.numel() * len(large.energies) * small.energies[..., 0].numel()
    delays, kept = band.delays(OVERSAMPLING), max(_FEWEST_KEPT, _PRODUCTS // cost)
    per_delay = len(back) * max(small.grid.table.numel(), back[0].numel())
    chosen = _strongest_delays(band, back, min(kept, max(_FEWEST_KEPT, _PRODUCTS // per_delay)))

    by_delay = back.flatten(0, 1) @ band.responses(delays[chosen], back.dtype).mH
    by_delay = by_delay.unflatten(0, back.shape[:2])
    by_pair = small.matched(by_delay.transpose(0, 1).flatten(1)).flatten(0, 1)
    by_pair = by_pair.unflatten(-1, (len(back), -1)).permute(2, 0, 1, 3).flatten(2)
    pairs = power(by_pair).sum((0, 1)).topk(min(kept, by_pair.shape[-1])).indices
    source, delay = pairs // len(chosen), chosen[pairs % len(chosen)]
    heights = power(large.matched(by_pair[..., pairs].flatten(1)))
    heights = heights.unflatten(-1, (-1, len(pairs))).sum((0, 3))
    shifts = (large.grid.centre_way * (band.squint * len(delays) / band.cells)).round().long()
    heights = (
        _aligned(heights, shifts, source, delay, len(delays)) if shifts.any() else heights.sum(0)
    )

    unit = noise_var * band.size * measurement.heard_count / measurement.y.numel()
    scores = heights / unit + large.grid.log_prior[:, None] + small.grid.log_prior[source]
    scores = scores - large.energies[..., 0].numel() * small.energies[..., 0].numel()
    scores, cells = scores.flatten().topk(min(_LOOKED_AT, scores.numel()))
    own, pair = cells // len(pairs), cells % len(pairs)
    responses = [
        [end.grid.table[cells][:, part] for part in end.quarters]
        for end, cells in ((large, own), (small, source[pair]))
    ]
    responses.append([band.responses(delays[delay[pair]], back.dtype)])
    best = _distinct(scores, responses, most, drop)
    sources = large.grid.sources[own[best]], small.grid.sources[source[pair[best]]]
    return PathSet.at(measurement, delays[delay[pair[best]]], *sources[:: -1 if is_swapped else 1])


def _strongest_delays(band: Band, back: Tensor, most: int) -> Tensor:
    count = len(band.delays(OVERSAMPLING))
    if count <= most:
        return torch.arange(count, device=back.device)
    return band.profile(back.flatten(0, 1), OVERSAMPLING).topk(most).indices


def _aligned(heights: Tensor, shifts: Tensor, source: Tensor, delay: Tensor, delays: int) -> Tensor:
    """The sum of ``heights [subarrays, sources, pairs]``, each subarray at its own later delay."""
    place = source.new_full((int(source.max()) + 1, delays), len(source))
    place[source, delay] = torch.arange(len(source), device=source.device)
    later = place[source, (delay + shifts[..., None]) % delays]
    return pad(heights, (0, 1), value=float(heights.median())).gather(-1, later).sum(0)


def _distinct(scores: Tensor, responses: list[list[Tensor]], most: int, drop: float) -> list[int]:
    """Of cells in falling order, the first of each peak.

    Two that look alike on any part of each axis may be one path, if only that part sees it.
    """

    def coherence(parts: list[Tensor]) -> Tensor:
        each = [power(x @ x[best[-1]].conj()) / x.shape[1] ** 2 for x in parts]
        return torch.stack(each).amax(0)

    is_open, best = scores >= drop * scores[0], [0]
    for _ in range(most - 1):
        is_open &= torch.stack([coherence(parts) for parts in responses]).prod(0) < _SAME_PEAK
        if not is_open.any():
            break
        best.append(int(is_open.byte().argmax()))
    return best
