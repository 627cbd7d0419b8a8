"""Algorithm 3's exchange: keep the carriers that all neighbours trust and decode alike."""

from collections.abc import Callable

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.ofdm.qam import Qam

_ABSTAIN = torch.iinfo(torch.int16).max


def agreed_votes(votes: Tensor, alive: Tensor, topology: Topology) -> Tensor:
    """The ``votes`` that are unanimous in an antenna's neighbourhood, and zero elsewhere.

    This is steps 2 to 5 of Algorithm 3 at once. A carrier is in every neighbour's reliable set,
    with the same decision, exactly when the lowest and the highest vote on it are equal and not 0.
    A silent antenna sends what changes neither.

    Args:
        votes: int16 ``[trials, antennas, carriers]``: label + 1 on a reliable carrier, else 0.
        alive: bool ``[trials, antennas]``. An antenna that hears nothing does not vote.
    """
    # Links of different terminal antennas carry different data, so each set votes alone.
    array, shape = topology.one_stream(), votes.shape
    votes = votes.reshape(-1, array.antennas, shape[-1])
    alive = alive.reshape(-1, array.antennas, 1).to(votes.dtype)
    lowest = _extreme(torch.minimum, votes, votes * alive + (1 - alive) * _ABSTAIN, array)
    highest = _extreme(torch.maximum, votes, votes * alive, array)
    unanimous = lowest.sub_(highest).add_(1).clamp_min_(0)  # lowest == highest, but faster
    return highest.mul_(unanimous).reshape(shape)


def _extreme(pick: Callable[..., Tensor], own: Tensor, sent: Tensor, array: Topology) -> Tensor:
    """``pick`` over an antenna's ``own`` vote and those that its neighbours ``sent``."""
    result = own.clone()
    for received in array.from_neighbours(sent):
        pick(result, received, out=result)
    return result


def agreement_bits(carriers: int, reliable_fraction: float, qam: Qam) -> int:
    """One broadcast: a flag for each data carrier and the decision on each reliable one."""
    return carriers + round(reliable_fraction * carriers) * qam.bits
