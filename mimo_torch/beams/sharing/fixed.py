"""The sharing between neighbouring bins of the beam-delay map: the update of the prior.

A bin has one sample, so its own evidence is mostly noise. Like the paper's antennas, it listens
to its neighbours: the adjacent beams, and the bins at any delay that share its direction, its
elevation or its azimuth.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mimo_torch.beams.messages import Evidence
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.physics import Steering
from mimo_torch.beams.prior import Detail, Prior

_SMALL = 1e-20
LARGEST_STEP = 4.0  # in the logarithm of a bin's power
_LEAST_WHITE = 1e-7  # of a delay's power; it bounds the condition number


class Neighbours(NamedTuple):
    """The map's graph.

    Attributes:
        overlap: ``[trials, users, delays, delays]``, the squared coherence of two delays.
        round: counted from 0, out of ``rounds``.
        memory: what the sharing kept from the last round.
    """

    overlap: Tensor
    steering: Steering
    panel: Panel
    round: int
    rounds: int
    memory: Tensor | None = None


class Steps(NamedTuple):
    """The changes in the log power of a ``Prior``'s parts, and what to keep for the next round."""

    bins: Tensor
    white: Tensor
    memory: Tensor | None = None
    detail: Detail | None = None


class Pools:
    """What each neighbourhood says of a bin, as the logarithm of found over expected energy.

    All broadcast to ``[trials, users, delays, *beams]``.
    """

    def __init__(self, prior: Prior, evidence: Evidence, graph: Neighbours) -> None:
        measured, expected = (
            evidence.measured.bins * prior.bins,
            evidence.expected.bins * prior.bins,
        )
        both = torch.stack([measured, expected])
        near = blurred(both)
        along = (graph.overlap @ near.flatten(-2)).view_as(near)
        direction = both.sum(-3, keepdim=True)
        self.own, self.beams = log_ratio(both), log_ratio(near)
        self.direction = log_ratio(direction)
        self.elevation = log_ratio(direction.sum(-1, keepdim=True))
        self.azimuth = log_ratio(direction.sum(-2, keepdim=True))
        self.white = log_ratio(torch.stack([evidence.measured.white, evidence.expected.white]))
        # How much of a resolution bin's content the data determine, from 0 to about 1.
        self.certainty = (along[1] * (expected[0, 0, 0].numel() / graph.panel.places)).clamp(0, 1)
        self.both, self.near, self.along = both, near, along
        self.stokes = evidence.stokes


def blurred(bins: Tensor) -> Tensor:
    """Each bin averaged with the adjacent beams. Beams wrap around."""
    for axis in (-2, -1):
        if bins.shape[axis] > 1:
            bins = (bins.roll(1, axis) + bins.roll(-1, axis)).add(bins, alpha=2) / 4
    return bins


class FixedSharing(nn.Module):
    """Moves each bin's log power by a fixed mix of what its neighbourhoods say.

    A bin that the data determine well trusts itself and the adjacent beams. A doubtful one
    follows the wider pools, discounts its own noise, and pays a price that chance alone does not
    meet. The weights were tuned on the training channels.
    """

    rounds_a_solve = 2  # the delays' view changes slowly, so the rounds between keep the last one
    negligible = 0.1  # the SNR in a single beam, below which a delay's motion is left out
    faded = 0.8  # likewise, below which the delay itself is dropped before the rounds
    reads_polarisation = False

    @property
    def overfit(self) -> float:
        """The real error exceeds the posterior variance by this power of the directions' gain."""
        return 0.13

    def forward(
        self, prior: Prior, evidence: Evidence, graph: Neighbours
    ) -> tuple[Prior, Tensor | None, Detail | None]:
        """The new prior, the next round's ``memory``, and any detail for this round's filter."""
        steps = self.steps(prior, Pools(prior, evidence, graph), graph)
        bins = prior.bins * steps.bins.clamp(-LARGEST_STEP, LARGEST_STEP).exp()
        white = prior.white * steps.white.clamp(-LARGEST_STEP, LARGEST_STEP).exp()
        white = white.maximum(_LEAST_WHITE * bins.sum((-2, -1)))
        return Prior(bins, white), steps.memory, steps.detail

    def steps(self, prior: Prior, pools: Pools, graph: Neighbours) -> Steps:
        chance = graph.panel.copies**-0.5
        wide = 0.3 * pools.direction + 0.8 * (pools.elevation + pools.azimuth)
        doubtful = 0.35 * pools.beams - 0.67 * pools.own + wide - (0.13 + 0.39 * chance)
        sure = 1.2 * pools.beams + 0.5 * wide - (0.06 + 0.45 * chance)
        return Steps(torch.lerp(doubtful, sure, pools.certainty), pools.white - 0.45)


def log_ratio(pair: Tensor) -> Tensor:
    return ((pair[0] + _SMALL) / (pair[1] + _SMALL)).clamp(1e-3, 1e3).log()
