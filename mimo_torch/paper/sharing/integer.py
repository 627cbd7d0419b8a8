"""Algorithm 2's exchange: average integer scores."""

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.numerics.complexmath import power
from mimo_torch.paper.sharing.base import FirstSearch, Sharing


class IntegerSharing(Sharing):
    """Only int32 tensors cross between antennas."""

    needs_marginals = False

    def forward(self, first: FirstSearch, topology: Topology) -> list[Tensor]:
        prior, real = first.prior, first.posterior.weights.dtype
        depth = prior.depth if prior.own_depth is None else prior.own_depth[..., None]
        scores = first.on_all_taps(rank_scores(first.posterior.gains, depth))
        beliefs = [scores.to(real) / depth]
        members = topology.degree(beliefs[0]) + 1
        for round_ in range(1, self.rounds + 1):
            mean = (topology.neighbour_sum(scores) + scores).to(real).div_(members)
            if round_ < self.rounds:  # nothing is sent after the last round, so it is not rounded
                scores = mean.ceil_().to(torch.int32)
            beliefs.append(mean.div_(depth))
        return beliefs

    def bits_sent(self, num_taps: int, depth: int) -> int:
        return self.rounds * num_taps * depth.bit_length()


def rank_scores(gains: Tensor, depth: int | Tensor) -> Tensor:
    """int32 ``[..., steps]``: ``depth`` for the largest of ``gains``, one less for each next."""
    ranked = power(gains).contiguous().sort(descending=True, stable=True)
    scores = (depth - torch.arange(gains.shape[-1], device=gains.device)).clamp_min(0)
    scores = (scores * (ranked.values[..., :1] > 0)).int()  # a dead antenna has no opinion
    return torch.empty_like(scores).scatter_(-1, ranked.indices, scores)
