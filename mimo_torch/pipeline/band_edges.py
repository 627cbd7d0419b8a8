"""Where a channel jumps from one carrier to the next, as under precoding."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.delays.window import antenna_sample
from mimo_torch.drift.cdm_groups import cdm_estimates
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import masked_quantile
from mimo_torch.ofdm.slot import Slot

_BLOCK = 12  # carriers of a resource block
_GROUPS = (1, 2, 3, 4, 6, 8, 16)  # resource blocks that may share a precoder
_NATS = 25.0  # the evidence that a set of jumps needs
_LEAST_RATIO = 2.0  # of a jump over the steps beside it; a channel's own steps differ less
_ROUNDING = 1e-5  # of the channel's power
_FEWEST_GROUPS = 2  # of a piece
_REACH = 2  # carriers to either side, over which a smooth fit spreads a jump
_STEEPER = 6.0  # times a fit's usual squared step


def find_jumps(slot: Slot) -> Tensor:
    """bool ``[trials, carriers]``: the first carrier of each piece but the first.

    The step between adjacent CDM groups is compared with the steps beside it. The likeliest regular
    set of jumps counts, and any single one that is plain by itself.
    """
    cdm = cdm_estimates(replace(slot, y=antenna_sample(slot.y)))
    jumps = torch.zeros_like(slot.is_data[:, 0, 0])
    count = len(cdm.starts) - 1
    if not cdm.is_full or count < 2 * _FEWEST_GROUPS - 1:
        return jumps
    both = (cdm.noise_gain[..., 1:] > 0) & (cdm.noise_gain[..., :-1] > 0)
    early, late = (part * both[:, :, None] for part in (cdm.cfr[..., :-1], cdm.cfr[..., 1:]))
    mean_step = (late * early.conj()).sum((2, 3, 4), keepdim=True).sgn()  # the mean delay
    samples = both.sum((1, 2)) * early.shape[2]
    step = power(late - early * mean_step).sum((1, 2, 3)) / samples.clamp_min(1)
    beside = step.roll(1, -1).maximum(step.roll(-1, -1))
    beside = beside + _ROUNDING * power(early).mean((1, 2, 3, 4))[:, None]

    edge = torch.arange(1, count + 1, device=step.device)
    inner = (edge >= _FEWEST_GROUPS) & (edge <= count + 1 - _FEWEST_GROUPS)
    place = edge * cdm.width
    sets = [
        place % (n * _BLOCK) == first * _BLOCK
        for n in _GROUPS
        for first in range(n)
        if n * _BLOCK >= _FEWEST_GROUPS * cdm.width
    ]
    regular = (torch.stack(sets) & inner).to(step)

    def evidence(step: Tensor, beside: Tensor, samples: Tensor) -> Tensor:
        """The log likelihood ratio of two variances against one."""
        ratio = (step / beside.clamp_min(TINY)).clamp_min(1)
        return samples * ((1 + ratio) ** 2 / (4 * ratio)).log() * (ratio > _LEAST_RATIO)

    total, others, number = (x.to(step) @ regular.T for x in (step, beside, samples))
    # Among the plain sets, the likeliest is the one that holds all jumps and nothing else.
    own = (step / beside.clamp_min(TINY)).clamp_min(1).log() - math.log(_LEAST_RATIO) / 2
    score, best = (own @ regular.T * (evidence(total, others, number) > _NATS)).max(-1)
    is_jump = (regular[best] > 0) & (score > 0)[:, None]
    is_jump |= (evidence(step, beside, samples) > _NATS) & (step > _LEAST_RATIO**3 * beside) & inner
    jumps[:, cdm.starts[1:]] = is_jump
    return jumps


def steepest_edge(slot: Slot, cfr: Tensor) -> Tensor:
    """Likewise, one edge of a resource block, where the smooth fit ``cfr`` is far steeper.

    A fit has pooled all symbols and the data, so it shows jumps that noise hides from the pilots.
    """
    cfr = antenna_sample(cfr[:, :, :, cfr.shape[3] // 2], 2)
    carrier, jumps = torch.arange(cfr.shape[-1], device=cfr.device), slot.is_data[:, 0, 0] & False
    if len(carrier) < 2 * _BLOCK:
        return jumps
    mean_step = (cfr[..., 1:] * cfr[..., :-1].conj()).sum((2, 3), keepdim=True).angle()
    cfr = cfr * phasor(-mean_step * carrier)
    step = power(cfr.roll(1 - _REACH, -1) - cfr.roll(_REACH, -1)).mean((1, 2))
    has_pilots = slot.dense_pilots.any(2).cumsum(-1)
    # Each user keeps some pilots to either side.
    inner = (has_pilots.roll(1, -1) >= 2) & (has_pilots[..., -1:] - has_pilots.roll(1, -1) >= 2)
    inner = inner.all(1) & (carrier >= _REACH) & (carrier <= len(carrier) - _REACH)
    usual = masked_quantile(step, inner, 0.5) + _ROUNDING * power(cfr).mean((1, 2, 3))[:, None]
    step = step * (inner & (carrier % _BLOCK == 0))
    steepest, edge = step.max(-1, keepdim=True)
    return jumps.scatter(-1, edge, steepest > _STEEPER * usual)
