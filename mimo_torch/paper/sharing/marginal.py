"""Algorithm 1's exchange: average the marginals."""

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS
from mimo_torch.paper.sharing.base import FirstSearch, Sharing


class MarginalSharing(Sharing):
    """A tap that no antenna within reach detected ends at 0; the search lifts it to its floor."""

    needs_marginals = True

    def forward(self, first: FirstSearch, topology: Topology) -> list[Tensor]:
        beliefs = [first.on_all_taps(first.posterior.marginals)]
        for _ in range(self.rounds):
            beliefs.append(topology.average(beliefs[-1]))
        return beliefs

    def bits_sent(self, num_taps: int, depth: int) -> int:
        return self.rounds * num_taps * FLOAT_BITS


class PrintedMarginalSharing(MarginalSharing):
    """Every round gives ``small``, the paper's lambda_small, to the taps that nobody has named.

    After a round, an antenna's set T is the union of the sets that it has averaged.
    """

    def __init__(self, rounds: int, small: float) -> None:
        super().__init__(rounds)
        self.small = small

    def forward(self, first: FirstSearch, topology: Topology) -> list[Tensor]:
        marginals, own_depth = first.posterior.marginals, first.prior.own_depth
        detected = torch.ones_like(marginals)
        if own_depth is not None:
            detected *= (
                torch.arange(first.prior.depth, device=own_depth.device) < own_depth[..., None]
            )
        beliefs, named = [first.on_all_taps(marginals * detected)], first.on_all_taps(detected)
        for _ in range(self.rounds):
            named = topology.average(named).sign()
            beliefs.append(topology.average(beliefs[-1]).where(named > 0, self.small))
        return beliefs
