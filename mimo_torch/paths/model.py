"""The channel of a set of paths, and its derivatives.

    cfr[r, t, k] = sum over paths of  gain  a[r, k]  b[t, k]  exp(-2 pi j delay offset[k])
    a[r, k] = visible[r] exp(-2 pi j (ratio[k] w[r] - mean(w)))

w is the way of ``aperture.py``, and b is like a. Without the mean, a change of curvature would
also turn the gain, which a linear step follows badly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.paths.aperture import Aperture, wave
from mimo_torch.paths.band import Band
from mimo_torch.paths.measurement import End, Measurement

MOST_ENTRIES = 2**22  # of a working tensor
_SLOPE = -2j * math.pi


class Side(NamedTuple):
    """At one end: ``sources [paths, rank + 1]``, and bool ``visible [paths, places]``."""

    sources: Tensor
    visible: Tensor

    @staticmethod
    def in_full_view(aperture: Aperture, sources: Tensor) -> "Side":
        return Side(sources, sources.new_ones(len(sources), aperture.size, dtype=torch.bool))

    @property
    def is_near(self) -> Tensor:
        """bool ``[paths]``: its curvature is fitted."""
        return self.sources[:, -1] > 0

    def mean(self, values: Tensor) -> Tensor:
        """Of ``[paths, ..., places]``, over the places that see each path."""
        if self.visible.all():
            return values.mean(-1, keepdim=True)
        weights = self.visible[:, *[None] * (values.ndim - 2)].to(values)
        return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)


class PathSet(NamedTuple):
    """complex128 ``gains [paths, polarisations, polarisations]``, and ``delays`` in cells."""

    gains: Tensor
    delays: Tensor
    arrival: Side
    departure: Side

    @staticmethod
    def at(
        measurement: Measurement, delays: Tensor, arrival: Tensor, departure: Tensor
    ) -> "PathSet":
        """With gains of zero."""
        first, second = measurement.apertures
        shape = len(delays), first.polarisations, second.polarisations
        sides = Side.in_full_view(first, arrival), Side.in_full_view(second, departure)
        return PathSet(delays.new_zeros(shape, dtype=torch.complex128), delays, *sides)

    @staticmethod
    def none(measurement: Measurement) -> "PathSet":
        empty = measurement.band.offsets.new_zeros
        return PathSet.at(
            measurement, empty(0), *(empty(0, x.rank + 1) for x in measurement.apertures)
        )

    @property
    def size(self) -> int:
        return len(self.delays)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.arrival, self.departure

    def with_side(self, end: int, side: Side) -> "PathSet":
        return self._replace(departure=side) if end else self._replace(arrival=side)


def joined(*sets: PathSet) -> PathSet:
    return map_tensors(lambda *parts: torch.cat(parts), *sets)


class Unknowns(NamedTuple):
    """Where a path's real unknowns lie among its ``size``. ``gains`` has real parts first."""

    gains: slice
    delay: slice
    ends: tuple[slice, slice]
    size: int

    @staticmethod
    def of(measurement: Measurement) -> "Unknowns":
        gains = 2 * measurement.links
        delay = gains + measurement.band.has_delays
        arrival = delay + measurement.receiver.aperture.unknowns
        size = arrival + measurement.transmitter.aperture.unknowns
        ends = slice(delay, arrival), slice(arrival, size)
        return Unknowns(slice(gains), slice(gains, delay), ends, size)

    def curvatures(self) -> list[tuple[int, int]]:
        """Each end that has one, and its place."""
        return [(end, own.stop - 1) for end, own in enumerate(self.ends) if own.stop > own.start]

    def are_free(self, paths: PathSet) -> Tensor:
        """bool ``[paths, size]``: all but the curvature of a far path."""
        free = paths.delays.new_ones(paths.size, self.size, dtype=torch.bool)
        for end, place in self.curvatures():
            free[:, place] = paths.sides[end].is_near
        return free


def as_real(gains: Tensor) -> Tensor:
    """``[paths, :, :]`` in the order of ``Unknowns.gains``."""
    return torch.cat([gains.real.flatten(1), gains.imag.flatten(1)], 1)


def moved(measurement: Measurement, paths: PathSet, step: Tensor) -> PathSet:
    """By ``step [paths, unknowns]``."""
    unknowns = Unknowns.of(measurement)
    sides = [
        side._replace(sources=aperture.moved(side.sources, step[:, own]))
        for aperture, side, own in zip(
            measurement.apertures, paths.sides, unknowns.ends, strict=True
        )
    ]
    gains = torch.complex(*step[:, unknowns.gains].chunk(2, 1)).view_as(paths.gains)
    return PathSet(paths.gains + gains, paths.delays + step[:, unknowns.delay].sum(1), *sides)


def steering(
    aperture: Aperture, side: Side, ratios: Tensor, dtype: torch.dtype, everywhere: bool = False
) -> Tensor:
    """a, as ``[paths, ratios, places]``; ``everywhere`` as if all places saw each path."""
    if not aperture.rank:
        return ratios.new_ones(len(side.sources), len(ratios), 1, dtype=dtype)
    way = aperture.way(side.sources)[:, None]
    waves = wave(ratios[:, None] * way - side.mean(way), dtype)
    return waves if everywhere or side.visible.all() else waves * side.visible[:, None]


def channel(
    apertures: Sequence[Aperture], band: Band, paths: PathSet, dtype: torch.dtype
) -> Tensor:
    """``[receive antennas, transmit antennas, carriers]``."""
    first, second = apertures
    shape = first.antennas, second.antennas, band.size
    if not paths.size:
        return paths.gains.new_zeros(shape, dtype=dtype)
    width = paths.size * max(first.size, measured_links(paths) * second.size)
    parts = []
    for carriers in even_slices(band.size, max(1, MOST_ENTRIES // width)):
        part = band.part(carriers)
        a, b = (
            steering(*end, part.ratios, dtype) for end in zip(apertures, paths.sides, strict=True)
        )
        rest = (b * part.responses(paths.delays, dtype)[..., None])[:, :, None, None]
        rest = rest * paths.gains.to(dtype)[:, None, :, :, None]  # [paths, carriers, :, :, places]
        if len(part.ratios) == 1:
            parts.append(torch.einsum("lr,lkpqt->prqtk", a[:, 0], rest))
        else:
            parts.append(torch.einsum("lkr,lkpqt->prqtk", a, rest))
    return torch.cat(parts, -1).reshape(shape)


def measured_links(paths: PathSet) -> int:
    return paths.gains.shape[1] * paths.gains.shape[2]


def spatial_columns(
    ends: Sequence[End],
    is_paired: bool,
    band: Band,
    paths: PathSet,
    ratios: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """``[ratios, paths, columns, rows]``: the derivatives of what is measured, but for the delay.

    The columns are each gain's, then the delay's, the arrival's and the departure's.
    """
    left, right = (
        end.seen(_with_slopes(end.aperture, side, ratios, dtype))
        for end, side in zip(ends, paths.sides, strict=True)
    )

    def pair(first: Tensor, second: Tensor) -> Tensor:
        return (
            first * second if is_paired else (first[..., None] * second[..., None, :]).flatten(-2)
        )

    gains, (a, b) = paths.gains.to(dtype), (left[:, :, 0], right[:, :, 0])
    of_gains = pair(a[:, :, :, None], b[:, :, None]).flatten(2, 3)
    sent, received = (gains @ b)[:, :, None], (gains.mT @ a)[:, :, None]
    columns = [
        of_gains,
        pair(left[:, :, 0 if band.has_delays else 1 :], sent).sum(3),
        pair(received, right[:, :, 1:]).sum(3),
    ]
    return torch.cat(columns, 2)


def spectral_columns(band: Band, paths: PathSet, columns: int, has_delays: bool) -> Tensor:
    """complex128 ``[paths, columns, carriers]``: the other factor of each column."""
    factors = band.responses(paths.delays, torch.complex128)[:, None].repeat(1, columns, 1)
    if has_delays:
        factors[:, measured_links(paths)] *= _SLOPE * band.offsets
    return factors


def _with_slopes(aperture: Aperture, side: Side, ratios: Tensor, dtype: torch.dtype) -> Tensor:
    """``[ratios, paths, 1 + unknowns, places]``: a and its derivatives."""
    if not aperture.rank:
        return ratios.new_ones(len(ratios), len(side.sources), 1, 1, dtype=dtype)
    a = steering(aperture, side, ratios, dtype).transpose(0, 1)[:, :, None]
    slopes = aperture.slopes(side.sources, aperture.way(side.sources))
    mean, real = side.mean(slopes), dtype.to_real()
    phases = (slopes - mean).to(real) + (ratios - 1).to(real)[:, None, None, None] * slopes.to(real)
    return torch.cat([a, (a * _SLOPE) * phases], 2)
