"""The parts of a topology that no edge joins, such as the access points of a distributed array."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mimo_torch.arrays.topology import Topology


class Panels(NamedTuple):
    """Parts with the same ``topology``, and their int64 ``antennas [parts, members]``."""

    topology: Topology
    antennas: np.ndarray


@lru_cache(maxsize=8)
def separate_panels(topology: Topology) -> list[Panels]:
    """Empty for a connected array. A part that is linked like a line or a rectangle is one."""
    if topology.positions is not None:
        return []
    from scipy.sparse import coo_array, csgraph  # it takes a tenth of a second to load

    places = topology.antennas // topology.polarisations
    table = topology.neighbours[:places] % places
    ends = np.repeat(np.arange(places), table.shape[1]), table.ravel()
    graph = coo_array((np.ones(table.size), ends), shape=(places, places)).tocsr()
    count, part_of = csgraph.connected_components(graph, directed=False)
    by_edges: dict[tuple[int, frozenset[tuple[int, int]]], list[np.ndarray]] = {}
    for part in range(count if count > 1 else 0):
        members = np.flatnonzero(part_of == part)
        edges = _edges(np.searchsorted(members, table[members]))
        copies = members + places * np.arange(topology.polarisations)[:, None]
        by_edges.setdefault((len(members), edges), []).append(copies.ravel())
    return [
        Panels(_linked(*kind).with_polarisations(topology.polarisations), np.stack(parts))
        for kind, parts in by_edges.items()
    ]


def _edges(table: np.ndarray) -> frozenset[tuple[int, int]]:
    return frozenset((a, b) for a, row in enumerate(table.tolist()) for b in row if a < b)


def _linked(antennas: int, edges: frozenset[tuple[int, int]]) -> Topology:
    cols = max([b for a, b in edges if a == 0], default=1)
    if antennas % cols == 0:
        grid = Topology.grid(antennas // cols, cols) if cols > 1 else Topology.grid(1, antennas)
        if _edges(grid.neighbours) == edges:
            return grid
    return Topology.from_edges(antennas, sorted(edges))
