"""The paper's rules for space invariance (section II-C) and the number of rounds (IV-A)."""

import math

import numpy as np

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import InputError, positive

SPEED_OF_LIGHT = 299_792_458.0  # m/s


def resolvable_distance(bandwidth: float) -> float:
    """The distance in metres beyond which two antennas may see different taps."""
    return SPEED_OF_LIGHT / (10 * positive("bandwidth", bandwidth))


def is_space_invariant(topology: Topology, bandwidth: float, spacing: float) -> bool:
    """Whether the array is an SIA, for a ``bandwidth`` in Hz and a ``spacing`` in metres.

    As in the paper's table, the array's size is its longest side, not its diagonal.

    Example:
        >>> import mimo_torch
        >>> array = mimo_torch.Topology.grid(20, 20)
        >>> [mimo_torch.is_space_invariant(array, 20e6, metres) for metres in (0.0577, 0.7)]
        [True, False]
    """
    if topology.positions is None:
        raise InputError("a topology given as edges has no geometry; give rounds as a number")
    size = float(np.ptp(topology.positions, axis=0).max()) * positive("spacing", spacing)
    return size <= resolvable_distance(bandwidth)


def fewest_rounds(sparsity: float, pilots: int) -> int:
    """The smallest D with ``2 D (D + 1) + 1 > 2 sparsity - pilots``."""
    radicand = sparsity - pilots / 2 - 0.25
    return 0 if radicand < 0 else math.floor(math.sqrt(radicand) - 0.5) + 1


def most_rounds(bandwidth: float, spacing: float) -> int:
    """The largest D whose antennas still share one support."""
    return math.floor(resolvable_distance(bandwidth) / (2 * positive("spacing", spacing)))


def auto_rounds(
    topology: Topology, bandwidth: float, spacing: float, sparsity: float | None, pilots: int
) -> int:
    """The array's longest side for an SIA, else ``most_rounds``; at least ``fewest_rounds``.

    Example:
        >>> import mimo_torch
        >>> array = mimo_torch.Topology.grid(20, 20)
        >>> mimo_torch.auto_rounds(array, 20e6, 0.0577, 3, 16)
        20
    """
    rounds = max(topology.one_stream().shape)
    if not is_space_invariant(topology, bandwidth, spacing):
        rounds = most_rounds(bandwidth, spacing)
    return max(rounds, 0 if sparsity is None else fewest_rounds(sparsity, pilots))
