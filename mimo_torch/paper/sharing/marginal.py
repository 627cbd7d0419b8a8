"""Algorithm 1's exchange: average the marginals."""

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
