"""The plain estimate of a slot, which assumes nothing about delays or directions.

It is least squares on each CDM group, straight lines across carriers and then across symbols, and
each symbol's common phase from whatever pilots it has.
"""

import torch
from torch import Tensor

from mimo_torch.drift.cdm_groups import cdm_estimates
from mimo_torch.drift.interpolation import straight_lines
from mimo_torch.drift.readings import pilot_drift
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.slot import Slot


def plain_estimate(slot: Slot, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """``cfr``, and its noise gain ``[trials, users]``. ``noise_var [trials]`` is a guess."""
    cdm, (symbols, carriers) = cdm_estimates(slot), slot.y.shape[2:]
    present, like = cdm.noise_gain > 0, cdm.centres
    carrier, symbol = (torch.arange(n, device=like.device).to(like) for n in (carriers, symbols))
    cfr = straight_lines(cdm.cfr, cdm.centres[:, :, None], present[:, :, None], carrier)

    # Without their common phases, so that a line between two does not pass near zero.
    has_pilots = present.any(-1)
    first = cfr.take_along_dim(has_pilots.byte().argmax(-1)[..., None, None, None], 3)
    common_phase = (
        (cfr * first.conj() * slot.is_sent.any(2)[:, :, None, None]).sum((2, 4), keepdim=True).sgn()
    )
    times = like.new_tensor([sum(group) / len(group) for group in cdm.symbol_groups]).expand_as(
        has_pilots
    )
    each = torch.eye(len(cdm.symbol_groups), device=like.device, dtype=like.dtype)
    lines = straight_lines(each, times[:, :, None], has_pilots[:, :, None], symbol).mT
    cfr = lines[:, :, None].to(cfr.dtype) @ (cfr * common_phase.conj())
    noise_gain = cdm.noise_gain.sum((2, 3)) / present.sum((2, 3)).clamp_min(1)
    distortion = noise_var.maximum(1e-6 * power(slot.y).mean((1, 2, 3))).clamp_min(TINY)
    return cfr * pilot_drift(slot, cfr, distortion)[0][:, :, None], noise_gain
