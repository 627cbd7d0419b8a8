"""Algorithm 3's exchange: keep the carriers that all neighbours trust and decode alike."""

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.ofdm.qam import Qam

_ABSTAIN = torch.iinfo(torch.int16).max


def agreed_votes(votes: Tensor, alive: Tensor, topology: Topology) -> Tensor:
    """The ``votes`` that are unanimous in an antenna's neighbourhood, and zero elsewhere.

    Args:
        votes: int16 ``[trials, antennas, carriers]``: label + 1 on a reliable carrier, else 0.
        alive: bool ``[trials, antennas]``. An antenna that hears nothing does not vote.
    """
    # Links of different terminal antennas carry different data, so each set votes alone.
    array, shape = topology.one_stream(), votes.shape
    votes = votes.reshape(-1, array.antennas, shape[-1])
    alive = alive.reshape(-1, array.antennas, 1).to(votes.dtype)
    for_highest = votes * alive
    for_lowest = for_highest + (1 - alive) * _ABSTAIN
    lowest, highest = votes.clone(), votes.clone()
    for received in array.from_neighbours(for_lowest):
        torch.minimum(lowest, received, out=lowest)
    for received in array.from_neighbours(for_highest):
        torch.maximum(highest, received, out=highest)
    unanimous = lowest.sub_(highest).add_(1).clamp_min_(0)
    return highest.mul_(unanimous).reshape(shape)


def agreement_bits(carriers: int, reliable_fraction: float, qam: Qam) -> int:
    """One broadcast: a flag for each data carrier and the decision on each reliable one."""
    return carriers + round(reliable_fraction * carriers) * qam.bits
