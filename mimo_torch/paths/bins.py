"""The bins of a map of powers along one axis: an end's beams, or the delays.

The axis is cut into tiles that share the powers and fade independently, so its cost stays linear.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.blocks import even_slices
from mimo_torch.paths.aperture import Aperture, lengths, wave
from mimo_torch.paths.band import Band
from mimo_torch.paths.grids import direction_count, directions, longest_sides, split
from mimo_torch.paths.whitening import Whitened
from mimo_torch.paths.wiener import Block

_OVERSAMPLING = 3
_SHARING = 0.7  # resolution cells
_MOST_BINS = 1200
_MOST_CARRIERS = 160  # measured ones in a tile


class Spectrum(NamedTuple):
    """The power in each of the ``bins [bins]``, and ``white``, that in none of them."""

    bins: Tensor
    white: Tensor


@dataclass(frozen=True, eq=False)
class Bins:
    """Of one axis.

    Attributes:
        tiles: the entries of each.
        responses: for each tile, complex128 ``[its entries, bins]``.
        centres: ``[bins, dimensions]``, in resolution cells.
        periods: ``[dimensions]``, after which the bins wrap around.
    """

    tiles: list[Tensor]
    responses: list[Tensor]
    centres: Tensor
    periods: Tensor

    @property
    def size(self) -> int:
        return len(self.centres)

    def flat(self) -> Spectrum:
        """Of unit power."""
        white = 0.1 if self.size > 1 else 0.0
        bins = self.periods.new_full((self.size,), (1 - white) / self.size)
        return Spectrum(bins, bins.new_tensor(white))

    def white(self) -> Spectrum:
        return Spectrum(self.periods.new_zeros(self.size), self.periods.new_ones(()))

    def covariance(self, spectrum: Spectrum) -> list[Block]:
        """``white I + sum_b bins_b a_b a_b^H``."""
        blocks = []
        for tile, own in zip(self.tiles, self.responses, strict=True):
            identity = torch.eye(len(tile), dtype=own.dtype, device=own.device)
            blocks.append(Block(tile, (own * spectrum.bins) @ own.mH + spectrum.white * identity))
        return blocks

    def forms(self, matrices: list[Tensor]) -> Spectrum:
        """``a_b^H M a_b`` and the trace, summed over the tiles."""
        pairs = zip(self.responses, matrices, strict=True)
        bins = torch.stack([(own.conj() * (matrix @ own)).real.sum(0) for own, matrix in pairs])
        white = torch.stack([matrix.diagonal().real.sum() for matrix in matrices])
        return Spectrum(bins.sum(0).clamp_min(0), white.sum().clamp_min(0))


@lru_cache(maxsize=12)
def neighbours(bins: Bins) -> Tensor:
    """``[bins, bins]``: a Gaussian of their distance."""
    apart = (bins.centres[:, None] - bins.centres).abs()
    apart = apart.minimum(bins.periods - apart)
    return (apart.square().sum(-1) / (-2 * _SHARING**2)).exp()


def bins_of(problem: Whitened, for_any_gaps: bool = False) -> list[Bins]:
    """Of the receiver, the transmitter and the carriers; the last by those that were measured."""
    band, carriers = problem.band, problem.carriers
    if for_any_gaps:
        band = Band(band.offsets, band.ratios, band.width)
        carriers = torch.arange(band.size, device=carriers.device)
    return [*map(_beams, problem.measurement.apertures), _delays(band, carriers)]


@lru_cache(maxsize=8)
def _beams(aperture: Aperture) -> Bins:
    places, oversampling = aperture.places, _OVERSAMPLING if aperture.rank < 2 else 2
    parts = split(places, lambda sides, _: direction_count(sides, oversampling) <= _MOST_BINS)
    sides = longest_sides(places, parts)
    towards = directions(sides, oversampling)
    responses = [wave(-places[part] @ towards.T, torch.complex128) for part in parts]
    tiles = [
        part + copy * aperture.size for copy in range(aperture.polarisations) for part in parts
    ]
    periods = 2 * sides if aperture.rank < 3 else torch.full_like(sides, math.inf)
    return Bins(tiles, responses * aperture.polarisations, towards * sides, periods)


def _delays(band: Band, measured: Tensor) -> Bins:
    """Each carrier belongs to the tile of the nearest measured one."""
    offsets = band.offsets[measured].sort().values
    pieces = [offsets[some] for some in even_slices(len(offsets), _MOST_CARRIERS)]
    edges = offsets.new_tensor([float(a[-1] + b[0]) / 2 for a, b in pairwise(pieces)])
    tile = torch.bucketize(band.offsets, edges)
    tiles = [(tile == number).nonzero()[:, 0] for number in range(len(pieces))]
    width, span = max(float(lengths(own[:, None])) for own in pieces), band.part(measured).cells
    count = min(math.ceil(2 * width * span), _MOST_BINS) if band.has_delays else 1
    delays = band.part(measured).evenly(count)
    responses = [band.part(own).responses(delays, torch.complex128).T for own in tiles]
    return Bins(tiles, responses, delays[:, None] * width, delays.new_tensor([span * width]))
