"""From estimates on a user's pilot symbols to every symbol, along straight lines."""

import numpy as np
import torch
from torch import Tensor

from mimo_torch.drift.motion import change_of, motion_between
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms

_MUCH_WORSE = 8.0  # a pilot symbol with this many times another's error on a carrier is left out
_STEP_CHANCE = 0.4
_LAST_RESORT = 1e-9  # the weight of a far pilot symbol, for the carriers that only it covers


def across_time(
    cfr: Tensor, error_var: Tensor, times: list[int], is_sent: Tensor, static: bool = False
) -> tuple[Tensor, Tensor]:
    """Both from ``[trials, antennas, times, carriers]``, with the channel's change as error.

    ``is_sent`` is ``[trials, symbols, carriers]``. ``static`` takes the mean instead of lines.
    """
    every, typical = np.arange(is_sent.shape[1]), error_var.mean(1)
    straight = np.stack([np.interp(every, times, one) for one in np.eye(len(times))], -1)
    lines = np.ones_like(straight) if static else straight + _LAST_RESORT
    usable = typical <= _MUCH_WORSE * typical.amin(1, keepdim=True)
    weights = _like(lines, typical)[None, :, :, None] * usable[:, None]
    weights = weights / weights.sum(2, keepdim=True)  # [trials, symbols, times, carriers]

    at, now = _like(np.array(times), typical), _like(every, typical)
    doppler = motion_between(cfr, typical, usable & is_sent[:, times], at)
    strength, spread, rate = (part[:, None, None] for part in doppler)
    to_pilots, between = (change_of(spread, t[:, None] - at, rate) for t in (now, at))
    change = (weights * (to_pilots[..., None] - between[:, None] @ weights / 2)).sum(2)
    motion = (strength * change.clamp_min(0))[:, None]
    # A change of the power over all antennas may be a ramp, or a step at an unknown symbol.
    size = masked_mean(power(cfr).mean(1), usable).sqrt()[:, None, :, None]
    mean = (weights * size).sum(2, keepdim=True)
    step = (weights * (size - mean) ** 2).sum(2)[:, None] * (_STEP_CHANCE * (not static))
    return _mixed(weights, cfr), ErrorTerms(_mixed(weights**2, error_var), motion, step).total()


def _like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.dtype).to(like.device)


def _mixed(weights: Tensor, values: Tensor) -> Tensor:
    total = weights[:, None, :, 0] * values[:, :, :1]
    for time in range(1, values.shape[2]):
        total += weights[:, None, :, time] * values[:, :, time, None]
    return total


def straight_lines(values: Tensor, places: Tensor, present: Tensor, at: Tensor) -> Tensor:
    """``values [..., n]`` at the points ``at [m]``, with the end values held beyond.

    ``places``, in rising order, and bool ``present`` broadcast against the values.
    """
    places, order = places.where(present, torch.inf).sort()
    last = present.sum(-1, keepdim=True).clamp_min(1) - 1
    above = torch.searchsorted(places.contiguous(), at.expand(*places.shape[:-1], -1).contiguous())
    ends = (above - 1).clamp_min(0).minimum(last), above.minimum(last)
    start, end = (places.gather(-1, rank) for rank in ends)
    share = ((at - start) / (end - start)).nan_to_num(0, 0, 0)
    shape = torch.broadcast_shapes(values.shape[:-1], order.shape[:-1])
    values = values.expand(*shape, -1)
    low, high = (values.gather(-1, order.gather(-1, rank).expand(*shape, -1)) for rank in ends)
    return high.sub_(low).mul_(share).add_(low)
