"""Sionna's antenna arrays as topologies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import InputError

_DIGITS = 4  # to which two coordinates agree, relative to the array's size, if they are the same


def layout_of(array: Any) -> tuple[Topology | None, Tensor | None]:
    """The topology, and Sionna's number of each of its antennas where the two orders differ.

    Sionna numbers a panel's antennas column by column, so a column is a row of the topology.
    """
    if array is None or isinstance(array, Topology):
        return array, None
    if isinstance(array, tuple | list):
        return Topology.grid(*array[::-1]), None
    places, second = _elements(array)
    places = (places / max(np.ptp(places, axis=0).max(), 1e-30)).round(_DIGITS)
    depth, cols, rows = (len(np.unique(axis)) for axis in places.T)
    count = 1 + int(second.any())
    if depth == 1 and cols * rows * count == len(places):
        topology, order = (
            Topology.grid(cols, rows),
            np.lexsort((-places[:, 2], places[:, 1], second)),
        )
    else:  # no panel, so it has no beams
        sites, order = len(places) // count, np.argsort(second, kind="stable")
        topology = Topology.from_edges(sites, [(n, n + 1) for n in range(sites - 1)])
    in_order = (order == np.arange(len(order))).all()
    return topology.with_polarisations(count), None if in_order else torch.from_numpy(order)


def _elements(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each antenna's place ``[antennas, 3]``, and whether it has the second polarisation."""
    if hasattr(array, "ant_pos"):
        places = array.ant_pos.cpu().numpy()
        second = array.ant_ind_pol2.cpu().numpy() if array.polarization == "dual" else []
        return places, np.isin(range(len(places)), second)
    if hasattr(array, "normalized_positions"):  # Sionna RT has one polarisation after the other
        sites, count = np.array(array.normalized_positions).T, len(array.antenna_pattern.patterns)
        return np.tile(sites, (count, 1)), np.arange(count * len(sites)) >= len(sites)
    raise InputError(f"array must be a Sionna array, (rows, cols) or a Topology, not {array!r}")
