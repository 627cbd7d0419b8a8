"""The interface of the paper's sharing step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import whole
from mimo_torch.paper.equations import Equations
from mimo_torch.paper.posterior import Posterior, Prior

ROUNDS = 3


class FirstSearch(NamedTuple):
    """What each antenna knows before it talks to its neighbours."""

    equations: Equations
    prior: Prior
    posterior: Posterior

    def on_all_taps(self, values: Tensor) -> Tensor:
        return self.posterior.on_all_taps(values, self.equations.correlation.shape[-1])


class Sharing(nn.Module, ABC):
    """Turns each antenna's first search into beliefs, by ``rounds`` exchanges with neighbours."""

    needs_marginals: bool

    def __init__(self, rounds: int = ROUNDS) -> None:
        super().__init__()
        self.rounds = whole("rounds", rounds, 0)

    @abstractmethod
    def forward(self, first: FirstSearch, topology: Topology) -> list[Tensor]:
        """Beliefs ``[trials, antennas, num_taps]``: before sharing, then after each round."""

    @abstractmethod
    def bits_sent(self, num_taps: int, depth: int) -> int:
        """What one antenna broadcasts to its neighbours over all rounds."""
