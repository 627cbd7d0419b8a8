"""Pooling evidence by neighbour exchanges."""

from dataclasses import dataclass

from torch import Tensor

from mimo_torch.arrays.topology import Topology


@dataclass(frozen=True)
class Neighbourhood:
    """Calling it averages ``[trials, antennas, ...]`` over ``rounds`` neighbour exchanges."""

    topology: Topology
    rounds: int

    def __call__(self, values: Tensor) -> Tensor:
        return self.topology.average(values, self.rounds)

    def members(self, like: Tensor) -> Tensor:
        """About how many equal antennas such an average is worth, ``[antennas, 1, ...]``."""
        return (1 + self.rounds * self.topology.degree(like)).clamp_max(self.topology.antennas)
