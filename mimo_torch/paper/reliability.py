"""How far a data carrier's decision can be trusted (section V)."""

import math

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, as_planes, power
from mimo_torch.ofdm.qam import Qam

_LOWEST_EXPONENT = -60.0  # far below rounding, and above the slow subnormal numbers
_GROUP = 4  # carriers; the fastest of 2, 4 and 8


def decide(y: Tensor, cfr: Tensor, distortion_var: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """Zero-forcing decisions as integer labels, and the logarithm of their reliability.

    All are ``[..., carriers]``. ``distortion_var`` is noise plus channel error before equalising.
    The ratio factors over the two axes: ``1 / R = a + b + a b``, where a and b are the summed
    likelihoods of each axis's wrong levels, relative to its nearest level.
    """
    planes = as_planes(y * cfr.conj()).contiguous()
    if qam.order == 4:  # one wrong level an axis, and no need to equalise
        level = torch.gt(planes, 0, out=torch.empty_like(planes))
        margin = planes.abs_().div_(distortion_var / (2 * qam.step))
    else:
        gain = power(cfr).clamp_min_(TINY)
        level, margin = _axis_margin(planes.div_(gain), gain.div_(distortion_var), qam)
    low, high = torch.minimum(margin[0], margin[1]), torch.maximum(margin[0], margin[1])
    rest = (low - high).clamp_min_(_LOWEST_EXPONENT).exp_()
    rest += high.neg_().clamp_min_(_LOWEST_EXPONENT).exp_()
    labels = level[1].add_(level[0], alpha=qam.side)
    return labels.to(torch.int8 if qam.order < 128 else torch.int16), low.sub_(rest.add_(1).log_())


def _axis_margin(coordinate: Tensor, precision: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """The nearest level, and minus the log of the other levels' relative likelihood."""
    level = qam.nearest_level(coordinate)
    offset = coordinate.div_(qam.step).add_((qam.side - 1) / 2).sub_(level)
    precision = precision * qam.step**2

    def excess(wrong: int) -> Tensor:
        """How much larger the squared distance is to the ``wrong``-th of the other levels."""
        jump = (wrong + 0.5 - level).sign_().mul_(0.5).add_(wrong + 0.5).sub_(level)
        return jump.mul_(torch.add(jump, offset, alpha=-2)).mul_(precision)

    margin = excess(0)
    for wrong in range(1, qam.side - 1):
        other = excess(wrong)
        gap = (margin - other).abs_().neg_().clamp_min_(_LOWEST_EXPONENT)
        margin = torch.minimum(margin, other).sub_(gap.exp_().add_(1).log_())
    return level, margin


def most_reliable(log_reliability: Tensor, is_data: Tensor, fraction: float) -> Tensor:
    """bool ``[..., carriers]``: the top ``fraction`` of the carriers that ``is_data`` marks."""
    carriers = is_data.shape[-1]
    count = is_data.sum(-1, keepdim=True)
    dropped = count - (count * fraction).round().long()
    ranked = log_reliability + torch.where(is_data, 0.0, math.inf)
    # Finding the few worst is much faster than finding the many best.
    worst = _smallest(ranked, min(carriers, math.ceil((1 - fraction) * carriers) + 1))
    place = dropped.clamp_max(carriers - 1).expand(*ranked.shape[:-1], 1)
    return (ranked >= worst.gather(-1, place)) & (is_data & (dropped < count))


def _smallest(values: Tensor, count: int) -> Tensor:
    """``values.sort()[..., :count]``. They all lie in the groups with the smallest minima."""
    if values.shape[-1] % _GROUP == 0 and 3 * _GROUP * count < values.shape[-1]:
        groups = values.unflatten(-1, (_GROUP, -1))
        chosen = groups.amin(-2, keepdim=True).topk(count, largest=False, sorted=False).indices
        values = groups.gather(-1, chosen.expand(*groups.shape[:-1], count)).flatten(-2)
    return values.topk(count, largest=False).values
