"""Soft decisions, and the weight that a carrier with an uncertain symbol deserves."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.modulation import qam_posterior
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import Qam


class Symbols(NamedTuple):
    """The posterior ``mean`` and ``variance`` of what was sent, ``[trials, groups, carriers]``."""

    mean: Tensor
    variance: Tensor

    def trust(self, snr: Tensor) -> Tensor:
        """Each carrier's weight, at most 1. A symbol's variance acts as more noise.

        ``snr [trials, groups]`` is the channel's power over the noise variance.
        """
        return (self.mean != 0) / (1 + self.variance * snr[..., None])


def pilots_only(observation: Observation) -> Symbols:
    grid = observation.pilot_grid[:, None]
    return Symbols(grid, torch.zeros_like(grid.real))


def with_pilots(symbols: Symbols, observation: Observation) -> Symbols:
    """``symbols`` on the data carriers, the pilots on theirs and zero on unused ones."""
    is_data = observation.is_data[:, None]
    return Symbols(
        symbols.mean.where(is_data, observation.pilot_grid[:, None]), symbols.variance * is_data
    )


def hard_decisions(symbols: Symbols, observation: Observation) -> Tensor:
    """The nearest QAM points, with the pilots in place, ``[trials, groups, carriers]``."""
    decided = symbols._replace(mean=observation.qam.decide(symbols.mean))
    return with_pilots(decided, observation).mean


def soft_decisions(equalised: Tensor, variance: Tensor, qam: Qam) -> Symbols:
    """The posterior of a QAM symbol seen as ``equalised``, in circular noise of ``variance``."""
    return Symbols(*qam_posterior(equalised, variance, qam)[:2])
