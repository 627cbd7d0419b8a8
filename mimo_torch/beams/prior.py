"""The prior on a delay's gains across the antennas: a map of powers, and its finer detail."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.panel import Panel
from mimo_torch.numerics.complexmath import power


class Prior(NamedTuple):
    """The power in each bin ``[..., delays, *beams]``, and ``[..., delays]`` in no direction."""

    bins: Tensor
    white: Tensor

    @property
    def power(self) -> Tensor:
        return self.bins.sum((-2, -1)) + self.white


class Detail(NamedTuple):
    """Refines a ``Prior``, and changes nothing where it is zero.

    A polarisation is a Stokes vector s, of length below 1. The covariance between the two sets of
    antennas is then ``[[1 + s_0, s_1 + j s_2], [s_1 - j s_2, 1 - s_0]]``.

    Attributes:
        shifts: ``[..., delays, 2, *beams]``, each bin's direction less its beam's, in beams.
        stokes: ``[..., delays, 3, *beams]``, each bin's polarisation. The axis of 3 is empty if
            the array has one polarisation.
        white_stokes: ``[..., delays, 3]``, likewise for the part in no direction.
    """

    shifts: Tensor
    stokes: Tensor
    white_stokes: Tensor


def covariance(prior: Prior, detail: Detail | None, panel: Panel) -> Tensor:
    """``[entries, n, n]`` on a tile: n is its places, or twice that if there is a polarisation."""
    identity = torch.eye(panel.places, device=prior.white.device, dtype=torch.float64)
    if detail is None:
        return panel.covariance(prior.bins) + prior.white[:, None, None] * identity
    bins, white = prior.bins.double()[:, None], prior.white.double()[:, None]
    bins = torch.cat([bins, bins * detail.stokes], 1)
    white = torch.cat([white, white * detail.white_stokes], 1)
    parts = panel.shifted_covariance(bins, detail.shifts) + white[..., None, None] * identity
    if panel.polarisations == 1:
        return parts[:, 0]
    mean, difference, real, imag = parts.unbind(1)
    upper = torch.cat([mean + difference, real + 1j * imag], -1)
    return torch.cat([upper, torch.cat([real - 1j * imag, mean - difference], -1)], -2)


def stokes_energy(beams: Tensor) -> Tensor:
    """``[entries, 3 or 0, *beams]`` of ``[entries, tiles, 2 or 1, *beams]``."""
    if beams.shape[2] == 1:
        return beams.real[:, 0, :0]
    first, second = beams.unbind(2)
    cross = first * second.conj()
    return torch.stack([(power(first) - power(second)) / 2, cross.real, cross.imag], 2).mean(1)
