"""Least squares on CDM groups: the narrowest runs of carriers whose pilots separate the users."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.drift.motion import pilot_groups
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.statistics import in_span
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_WIDTHS = (1, 2, 3, 4, 6, 12, 24, 48)
_MOST_NOISE_GAIN = 4.0  # over that of a user alone in the CDM group
_RIDGE = 1e-4
_WIDEST_FULL = 12  # carriers: one resource block


class CdmGroups(NamedTuple):
    """One estimate for each CDM group and group of pilot symbols.

    Attributes:
        cfr: complex ``[trials, users, antennas, groups, bins]``.
        noise_gain: ``[trials, users, groups, bins]``, its variance over the noise; 0 for none.
        centres: of the same shape, the mean carrier of the user's pilots.
        starts: int64 ``[bins]``, each one's first carrier.
        symbol_groups: the symbols of each group.
        is_full: whether every user has pilots in every CDM group of its band.
    """

    cfr: Tensor
    noise_gain: Tensor
    centres: Tensor
    starts: Tensor
    symbol_groups: list[list[int]]
    width: int
    is_full: bool


def cdm_estimates(slot: Slot) -> CdmGroups:
    """For slots with one layout."""
    pilots = slot.dense_pilots
    groups = pilot_groups(pilots.any(-1).any(1).any(0))
    used = slot.is_sent.any(2).any(1).any(0).nonzero()[:, 0]

    def by_cdm_group(values: Tensor, width: int) -> Tensor:
        """``[trials, n, symbols, carriers]`` to ``[trials, groups, bins, n, elements]``."""
        pairs = [
            pad(values[:, :, times][..., used], (0, -len(used) % width, 0, 2 - len(times)))
            for times in groups
        ]
        return (
            torch.stack(pairs, 1).unflatten(-1, (-1, width)).permute(0, 1, 4, 2, 3, 5).flatten(-2)
        )

    def separates(width: int) -> tuple[bool, bool]:
        sent = by_cdm_group(pilots[:1], width)
        energy = power(sent).sum(-1)
        inside = in_span((energy > 0).mT).mT
        apart = not holds(
            _inverse(sent).diagonal(dim1=-2, dim2=-1).real * energy > _MOST_NOISE_GAIN
        )
        return apart, not holds(inside & (energy == 0))

    narrowest, width, is_full = None, _WIDTHS[-1], False
    for each in _WIDTHS:
        apart, full = separates(each)
        narrowest = narrowest or (each if apart else None)
        if apart and full and each <= _WIDEST_FULL:
            width, is_full = each, True
            break
    width = width if is_full else narrowest or width
    sent = by_cdm_group(pilots, width)
    inverse, energy = _inverse(sent), power(sent).sum(-1)
    cfr = inverse @ sent.conj() @ by_cdm_group(slot.y, width).mT
    carrier = (
        torch.arange(pilots.shape[-1], device=used.device).to(energy).expand_as(pilots[:1, :1])
    )
    centres = (power(sent) * by_cdm_group(carrier, width)).sum(-1) / energy.clamp_min(TINY)
    noise_gain = inverse.diagonal(dim1=-2, dim2=-1).real * (energy > 0)
    parts = cfr.permute(0, 3, 4, 1, 2), noise_gain.permute(0, 3, 1, 2), centres.permute(0, 3, 1, 2)
    return CdmGroups(*parts, used[::width], groups, width, is_full)


def _inverse(sent: Tensor) -> Tensor:
    gram = sent.conj() @ sent.mT
    own = gram.diagonal(dim1=-2, dim2=-1)
    if not holds(gram.triu(1) != 0):
        return (1 / own.real.where(own.real > 0, 1)).to(gram.dtype).diag_embed()
    own += _RIDGE * own + (own == 0)
    return inverted(gram)
