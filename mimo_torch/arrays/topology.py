"""Which antennas can talk to each other."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.places import checked_places, lattice_shape, nearest_pairs, usual_spacing
from mimo_torch.errors import InputError, whole, within_limit

_LEAST_SPACING = 0.15  # wavelengths; half a wavelength is fewer metres from 1 GHz up


@dataclass(frozen=True, eq=False)
class Topology:
    """An undirected neighbour graph. Build one with the static methods.

    Attributes:
        neighbours: int64 ``[antennas, largest degree]``; spare slots hold the antenna itself.
        shape: the antenna axes, which flatten in row-major order.
        positions: ``[antennas, 3]`` in units of the antenna spacing, or None when unknown.
        streams: the terminal's antennas. Above 1, "antennas" are links, terminal antenna first.
        polarisations: above 1, "antennas" are the elements of each in turn.
        places: ``[places, 3]`` in wavelengths, as given to ``from_positions``; else None.

    Example:
        >>> import mimo_torch
        >>> mimo_torch.Topology.grid(4, 8).with_polarisations(2).antennas
        64
    """

    neighbours: np.ndarray
    shape: tuple[int, ...]
    positions: np.ndarray | None = None
    streams: int = 1
    polarisations: int = 1
    places: np.ndarray | None = None
    _on_device: dict[torch.device, tuple[Tensor, Tensor]] = field(
        default_factory=dict, init=False, repr=False
    )

    @staticmethod
    def grid(*shape: int) -> "Topology":
        """A line, a rectangle or a 3-D grid, from one, two or three sizes."""
        if not 1 <= len(shape) <= 3:
            raise InputError(f"a grid has one, two or three axes, not {len(shape)}")
        return _lattice(_checked_shape(shape), False)

    @staticmethod
    def cylinder(rows: int, cols: int) -> "Topology":
        """``rows`` rings of ``cols`` antennas."""
        return _lattice(_checked_shape((rows, cols)), True)

    @staticmethod
    def from_edges(antennas: int, edges: Any) -> "Topology":
        """Any graph, from ``edges [count, 2]`` between antennas numbered from 0."""
        antennas = whole("antennas", antennas, 1)
        try:
            pairs = np.asarray(edges) if len(edges) else np.zeros((0, 2), np.int64)
        except (TypeError, ValueError):
            pairs = np.zeros(0)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
            raise InputError("edges must be a list of pairs of antenna numbers")
        if ((pairs < 0) | (pairs >= antennas)).any():
            raise InputError(f"edges must join antennas 0 ... {antennas - 1}")
        return Topology(_neighbour_table(antennas, pairs.astype(np.int64)), (antennas,))

    @staticmethod
    def from_positions(places: Any) -> "Topology":
        """Any array, from ``places [antennas, 3]`` in wavelengths. Nearest neighbours are linked.

        Example:
            >>> import mimo_torch
            >>> mimo_torch.Topology.from_positions([[0, 0, 0], [0, 0.5, 0], [0, 2, 0]]).shape
            (3,)
        """
        places = checked_places(places)
        spacing = usual_spacing(places)
        if spacing < _LEAST_SPACING:
            warnings.warn(
                f"neighbouring antennas are only {spacing:.3g} wavelengths apart; if the positions "
                "are in metres, divide them by the wavelength",
                stacklevel=2,
            )
        return replace(nearest_neighbours(places), positions=places / spacing, places=places)

    def wavelengths(self) -> np.ndarray:
        """``[places, 3]``. A grid stands at half a wavelength, with columns on y and rows on z."""
        if self.positions is None or self.streams > 1:
            raise InputError(
                "this topology has no positions of one array; use Topology.from_positions or grid"
            )
        if self.places is not None:
            return self.places
        own = self.positions[: self.antennas // self.polarisations] / 2
        is_line = len(self.shape[self.polarisations > 1 :]) == 1
        return np.ascontiguousarray(own[:, [2, 0, 1] if is_line else [2, 1, 0]])

    def with_terminal(self, streams: int) -> "Topology":
        """The graph of the links to a terminal with ``streams`` antennas.

        A link neighbours every link of its own and of the adjacent receive antennas.
        """
        if whole("terminal antennas", streams, 1) == 1:
            return self
        if self.streams > 1:
            raise InputError("this topology already has a multi-antenna terminal")
        return replace(self._repeated(streams), streams=streams)

    def with_polarisations(self, count: int) -> "Topology":
        """The graph of an array that has an element of each polarisation at every place."""
        if whole("polarisations", count, 1, 2) == 1:
            return self
        if self.streams > 1 or self.polarisations > 1:
            raise InputError("polarisations need an array that has one, and one terminal antenna")
        return replace(self._repeated(count), polarisations=count)

    def panel(self) -> tuple[int, int] | None:
        """The rows and columns of a flat, regular array of one stream; None for any other."""
        if self.positions is None:
            return None
        if self.places is not None:
            return lattice_shape(self.places) if self.streams == 1 else None
        shape = self.shape[self.polarisations > 1 :]
        sides = [size for size in shape if size > 1]
        regular = np.indices(shape).reshape(len(shape), -1).T
        if len(sides) > 2 or not np.array_equal(
            self.positions[: len(regular), : len(shape)], regular
        ):
            return None
        rows, cols = [1, 1, *sides][-2:]
        return rows, cols

    def _repeated(self, copies: int) -> "Topology":
        """Each copy of an antenna neighbours every copy of itself and of its neighbours."""
        links = copies * self.antennas
        within_limit("antennas", links)
        within_limit("neighbour slots", links * copies * (self.neighbours.shape[1] + 1))
        closed = np.column_stack([np.arange(self.antennas), self.neighbours])
        reached = np.hstack([closed + copy * self.antennas for copy in range(copies)])
        return Topology(
            _neighbour_table(links, _edges_of(np.tile(reached, (copies, 1)))),
            (copies, *self.shape),
            None if self.positions is None else np.tile(self.positions, (copies, 1)),
            polarisations=self.polarisations,
            places=self.places,
        )

    def one_stream(self) -> "Topology":
        """The receive array alone, whose antennas all hear the same data."""
        if self.streams == 1:
            return self
        antennas = self.antennas // self.streams
        edges = _edges_of(self.neighbours[:antennas])
        return replace(
            self,
            neighbours=_neighbour_table(antennas, edges[edges[:, 1] < antennas]),
            shape=self.shape[1:],
            positions=None if self.positions is None else self.positions[:antennas],
            streams=1,
        )

    @property
    def antennas(self) -> int:
        return len(self.neighbours)

    def from_neighbours(self, values: Tensor) -> Iterator[Tensor]:
        """``values [trials, antennas, ...]`` as held by the neighbour in each slot in turn."""
        # Along the first axis, torch copies whole rows, which is several times faster.
        rows = values.flatten(0, 1)
        starts = torch.arange(0, len(rows), self.antennas, device=values.device)
        slots = (self._tables(values)[0][:, None] + starts[:, None]).flatten(1)
        return (rows.index_select(0, slot).view(values.shape) for slot in slots)

    def degree(self, like: Tensor) -> Tensor:
        """Neighbours per antenna, made to combine with ``like [trials, antennas, ...]``."""
        return _per_antenna(self._tables(like)[1].sum(0), like)

    def neighbour_sum(self, values: Tensor) -> Tensor:
        """``values [trials, antennas, ...]`` summed over each antenna's neighbours."""
        total = torch.zeros_like(values)
        for present, received in zip(
            self._tables(values)[1], self.from_neighbours(values), strict=True
        ):
            total.addcmul_(received, _per_antenna(present, values))
        return total

    def average(self, values: Tensor, rounds: int = 1) -> Tensor:
        """The mean of ``values`` over each antenna and its neighbours, taken ``rounds`` times."""
        if values.is_complex():
            return torch.view_as_complex(self.average(torch.view_as_real(values), rounds))
        members = self.degree(values) + 1
        for _ in range(rounds):
            values = (self.neighbour_sum(values) + values) / members
        return values

    def _tables(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """``[slots, antennas]``: each slot's neighbour, and whether it has one.

        They are kept on each device, so that no round waits for a copy from the host.
        """
        real = type(like) is Tensor  # fake tensors must not outlive their mode
        if real and like.device in self._on_device:
            return self._on_device[like.device]
        table = self.neighbours.T.copy()
        with torch.inference_mode(False):  # training uses them too
            slots = torch.as_tensor(table, device=like.device)
            tables = slots, torch.as_tensor(table != np.arange(self.antennas), device=like.device)
        if real:
            self._on_device[like.device] = tables
        return tables


def nearest_neighbours(places: np.ndarray) -> Topology:
    return Topology(_neighbour_table(len(places), nearest_pairs(places)), (len(places),))


def _per_antenna(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).reshape(-1, *[1] * (like.ndim - 2))


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(whole("an array size", size, 1) for size in shape)
    within_limit("antennas", math.prod(sizes))
    return sizes


@lru_cache(maxsize=8)
def _lattice(shape: tuple[int, ...], ring: bool) -> Topology:
    number = np.arange(math.prod(shape)).reshape(shape)
    lines = [np.moveaxis(number, axis, 0) for axis in range(len(shape))]
    pairs = [np.column_stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines]
    positions = np.zeros((number.size, 3))
    positions[:, : len(shape)] = np.indices(shape).reshape(len(shape), -1).T
    if ring and shape[1] > 2:
        pairs.append(number[:, [0, -1]])
        radius = 0.5 / math.sin(math.pi / shape[1])
        angle = positions[:, 1] * 2 * math.pi / shape[1]
        positions[:, 1], positions[:, 2] = radius * np.cos(angle), radius * np.sin(angle)
    return Topology(_neighbour_table(number.size, np.vstack(pairs)), shape, positions)


def _edges_of(table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.repeat(np.arange(len(table)), table.shape[1]), table.ravel()])


def _neighbour_table(antennas: int, edges: np.ndarray) -> np.ndarray:
    edges = edges[edges[:, 0] != edges[:, 1]]
    directed = np.vstack([edges, edges[:, ::-1]])
    pairs = np.sort(directed[:, 0] * antennas + directed[:, 1])  # np.unique is ten times slower
    source, target = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], antennas)
    degree = np.bincount(source, minlength=antennas)
    within_limit("neighbour slots", antennas * int(degree.max()))
    table = np.repeat(np.arange(antennas)[:, None], degree.max(), axis=1)
    table[source, np.arange(len(source)) - (degree.cumsum() - degree)[source]] = target
    return table
