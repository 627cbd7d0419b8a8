"""The array as tiles, and the beams of one tile.

A large array is cut into equal tiles that share one prior, like the polarisations, so that the
cost stays linear in the antennas.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.numerics.complexmath import TINY, phasor, power

OVERSAMPLING = 3  # beams for each antenna of an axis
_UNSTRUCTURED_TILE = 64  # without a geometry, tiles only bound the noise covariance


@dataclass(frozen=True, eq=False)
class Panel:
    """Antennas are ordered by tile, polarisation, row and column. Tiles may overlap.

    Attributes:
        order: int64 ``[antennas here]``, each one's number in the topology.
        shape: the rows and columns of a tile.
        beams: the beams along those two axes; ``(1, 1)`` for an array without a geometry.
    """

    is_shared: ClassVar[bool] = True  # by all trials
    order: Tensor
    tiles: int
    polarisations: int
    shape: tuple[int, int]
    beams: tuple[int, int]

    @classmethod
    def of(cls, topology: Topology, most: int, device: torch.device) -> Self:
        """With at most ``most`` places a tile."""
        flat, polarisations = topology.panel(), topology.polarisations
        rows, cols = flat or (1, topology.antennas // polarisations)
        shape = _tile(rows, cols, most if flat else _UNSTRUCTURED_TILE)
        number = torch.arange(topology.antennas).view(polarisations, rows, cols)
        tiles = [
            number[:, row : row + shape[0], col : col + shape[1]].flatten()
            for row in _starts(rows, shape[0])
            for col in _starts(cols, shape[1])
        ]
        down, across = (OVERSAMPLING * side if flat and side > 1 else 1 for side in shape)
        return cls(torch.cat(tiles).to(device), len(tiles), polarisations, shape, (down, across))

    @property
    def places(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def copies(self) -> int:
        """How many samples of each bin the array gives."""
        return self.tiles * self.polarisations

    @property
    def has_beams(self) -> bool:
        return self.beams != (1, 1)

    def restore(self, values: Tensor, antennas: int) -> Tensor:
        """``[..., antennas here]`` to the topology's order; overlapping tiles are averaged."""
        total = values.new_zeros(*values.shape[:-1], antennas).index_add_(-1, self.order, values)
        if len(self.order) == antennas:
            return total
        ones = torch.ones_like(self.order)
        return total / ones.new_zeros(antennas).index_add_(0, self.order, ones)

    def covariance(self, bins: Tensor) -> Tensor:
        """``sum_b cells_b a_b a_b^H``: ``[..., *beams]`` to ``[..., places, places]``."""
        lags = torch.fft.fft2(bins.double()).flatten(-2)
        return lags.index_select(-1, self.lags()).unflatten(-1, (self.places, self.places))

    def shifted_covariance(self, bins: Tensor, shifts: Tensor) -> Tensor:
        """The same for each of ``bins [entries, maps, *beams]``, with beams off their grid.

        ``shifts [entries, 2, *beams]`` moves each one along the rows and the columns, in beams.
        """
        device, phases = bins.device, []
        for axis, (side, count) in enumerate(zip(self.shape, self.beams, strict=True)):
            beam = torch.arange(count, device=device).view(-1, *[1] * (1 - axis))
            angle = (beam + shifts[:, axis].double()).flatten(1) * (-2 * math.pi / count)
            phases.append(
                phasor(torch.arange(1 - side, side, device=device)[:, None] * angle[:, None])
            )
        down, across = phases[0][:, self.shape[0] - 1 :], phases[1]
        half = (down[:, None] * bins.flatten(2)[:, :, None]).flatten(1, 2) @ across.mT
        half = half.view(*bins.shape[:2], -1)[..., self.shape[1] - 1 :]
        # With the lags in reading order, the earlier ones mirror the later.
        lags = torch.cat([half[..., 1:].flip(-1).conj(), half], -1)
        place = torch.arange(self.places, device=device)
        order = place + place // self.shape[1] * (self.shape[1] - 1)
        return lags[..., order[:, None] - order + half.shape[-1] - 1]

    def beam_forms(self, matrix: Tensor) -> Tensor:
        """``a_b^H matrix a_b``: ``[..., places, places]`` to ``[..., *beams]``."""
        by_lag = matrix.new_zeros(*matrix.shape[:-2], self.beams[0] * self.beams[1])
        by_lag = by_lag.scatter_add(
            -1, self.lags().expand(*matrix.shape[:-2], -1), matrix.flatten(-2)
        )
        return torch.fft.ifft2(by_lag.unflatten(-1, self.beams), norm="forward").real

    def to_beams(self, values: Tensor) -> Tensor:
        """``a_b^H values``: ``[..., places]`` to ``[..., *beams]``."""
        return torch.fft.ifft2(values.unflatten(-1, self.shape), self.beams, norm="forward")

    def lags(self) -> Tensor:
        """``[places x places]``: where the offset of each pair lies in the beams' transform."""
        place = torch.arange(self.places, device=self.order.device)
        row, col = place // self.shape[1], place % self.shape[1]
        down, across = (row[:, None] - row) % self.beams[0], (col[:, None] - col) % self.beams[1]
        return (down * self.beams[1] + across).flatten()


def _tile(rows: int, cols: int, most: int) -> tuple[int, int]:
    """Split the longer side until a tile is small enough."""
    parts, shape = [1, 1], [rows, cols]
    while shape[0] * shape[1] > most:
        axis = int(shape[1] >= shape[0])
        parts[axis] += 1
        shape[axis] = -(-(rows, cols)[axis] // parts[axis])
    return shape[0], shape[1]


def _starts(size: int, tile: int) -> list[int]:
    return [min(start, size - tile) for start in range(0, size, tile)]


def directedness(gains: Tensor, determined: Tensor, overlap: Tensor, panel: Panel) -> Tensor:
    """``[...]``: by how many deviations the beams' powers differ more than under white fading.

    ``gains`` is ``[..., delays, antennas]``. Each delay counts as far as it is ``determined``,
    and those that ``overlap [..., delays, delays]`` scatter together.
    """
    beams = power(panel.to_beams(gains.unflatten(-1, (panel.copies, -1)))).mean(-3).flatten(-2)
    contrast = (beams / beams.mean(-1, keepdim=True).clamp_min(TINY)).square().mean(-1) - 1
    weight = determined * (overlap.double() @ determined[..., None])[..., 0]
    excess = (weight * (contrast * panel.copies - 1 + 1 / panel.places)).sum(-1)
    pairs = (weight * (overlap.double() @ weight[..., None])[..., 0]).sum(-1)
    return excess / (4 * pairs / panel.places).sqrt().clamp_min(TINY)
