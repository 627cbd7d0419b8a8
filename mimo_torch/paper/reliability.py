"""How far a data carrier's decision can be trusted (section V)."""

import math

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY
from mimo_torch.ofdm.qam import Qam

_LOWEST_EXPONENT = -60.0  # far below rounding, and above the slow subnormal numbers


def decide(y: Tensor, cfr: Tensor, distortion_var: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """Zero-forcing decisions as int16 labels, and the logarithm of their reliability.

    All are ``[..., carriers]``. ``distortion_var`` is noise plus channel error before equalising.
    The ratio factors over the two axes: ``1 / R = a + b + a b``, where a and b are the summed
    likelihoods of each axis's wrong levels, relative to its nearest level.
    """
    received, channel = _planes(y), _planes(cfr)
    planes = received * channel[0]  # becomes y conj(cfr)
    planes[0].addcmul_(received[1], channel[1])
    planes[1].addcmul_(received[0], channel[1], value=-1)
    if qam.order == 4:  # one wrong level an axis, and no need to equalise
        level = planes.sign().clamp_min_(0)
        margin = planes.abs_().div_(distortion_var).mul_(2 * qam.step)
    else:
        gain = channel.square_().sum(0).clamp_min_(TINY)
        level, margin = _axis_margin(planes.div_(gain), gain.div_(distortion_var), qam)
    low, high = torch.minimum(margin[0], margin[1]), torch.maximum(margin[0], margin[1])
    rest = (low - high).clamp_min_(_LOWEST_EXPONENT).exp_()
    rest += high.neg_().clamp_min_(_LOWEST_EXPONENT).exp_()
    labels = torch.add(level[1], level[0], alpha=qam.side).to(torch.int16)
    return labels, low.sub_(rest.add_(1).log_())


def _planes(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag])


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
    worst = ranked.topk(min(carriers, math.ceil((1 - fraction) * carriers) + 2), largest=False)
    place = dropped.clamp_max(carriers - 1).expand(*ranked.shape[:-1], 1)
    return (ranked >= worst.values.gather(-1, place)) & is_data
