"""Algorithm 3's exchange: keep the carriers that all neighbours trust and decode alike."""

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.ofdm.qam import Qam


def agreed_votes(votes: Tensor, alive: Tensor, topology: Topology) -> Tensor:
    """The ``votes`` that are unanimous in an antenna's neighbourhood, and zero elsewhere.

    This is steps 2 to 5 of Algorithm 3 at once. A carrier is in every neighbour's reliable set,
    with the same decision, exactly when all their votes on it equal the antenna's own, which is
    not 0. A silent neighbour counts as agreeing.

    Args:
        votes: integer ``[trials, antennas, carriers]``: label + 1 on a reliable carrier, else 0.
        alive: bool ``[trials, antennas]``. An antenna that hears nothing does not vote.
    """
    # Links of different terminal antennas carry different data, so each set votes alone.
    array = topology.one_stream()
    own = votes.reshape(-1, array.antennas, votes.shape[-1])
    alive, dissent = alive.reshape(*own.shape[:2], 1).to(own.dtype), torch.zeros_like(own)
    for heard, counts in zip(array.from_neighbours(own), array.from_neighbours(alive), strict=True):
        dissent |= heard.bitwise_xor_(own).mul_(counts)
    return dissent.neg_().add_(1).clamp_min_(0).mul_(own).view_as(votes)  # faster than == 0


def agreement_bits(carriers: int, reliable_fraction: float, qam: Qam) -> int:
    """One broadcast: a flag for each data carrier and the decision on each reliable one."""
    return carriers + round(reliable_fraction * carriers) * qam.bits
