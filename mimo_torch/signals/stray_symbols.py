"""A symbol whose data lie far off their points, while other symbols' are clear, may have jumped.

Dense QAM on few carriers hides a jump from the blind readings, and from a search over the phase
or the gain alone. So both are searched together. Shapes are as in ``radio_readings``.
"""

import math

import torch
from torch import Tensor

from mimo_torch.blocks import block_rows, even_slices
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.qam import ORDERS, Qam
from mimo_torch.signals.modulation import Modulation, nearest_points
from mimo_torch.signals.radio import GAIN, PHASE, Readings
from mimo_torch.signals.statistics import masked_mean

_ORDERS = ORDERS[1:]  # QPSK shows its phase to the blind readings
_CLEAR = 0.2  # the squared distance to the nearest point, in cells, that shows a constellation
_STRAY = 0.3  # likewise, from which a symbol is searched
_ELEMENTS = 32  # of a symbol
_STEP, _LARGEST_JUMP = 0.2, 0.45  # in steps of the constellation, and in nepers
_FALSE_LOCK = 1e-3  # the chance that data which ignore the points pass


def jump_readings(seen: Tensor, variance: Tensor, used: Tensor, gain: Tensor) -> Readings:
    """The gain and phase that put each stray symbol on its points, if any do.

    The constellation is that of the clear symbols, since the stray ones may have misled the
    modulation's fit. Its scale is 1, or that fit's ``gain [trials, users]``.
    """
    values, precision = variance.new_zeros(2, *seen.shape[:3], 3)
    if holds(is_sharp := (masked_mean(variance, used) < _CLEAR / (_ORDERS[0] - 1)) & used.any(-1)):
        seen, used = _some(seen, used)
        clearest, miss = _clearest_modulation(seen, used, gain)
        is_clear = (miss.where(used.any(-1), 1).amin(-1) < _CLEAR) & is_sharp.any(-1)
        stray, scale = (miss > _STRAY) & is_clear[..., None], clearest.gain[..., None]
        for order in clearest.order[stray.any(-1)].unique().tolist():
            rows = stray & (clearest.order == order)[..., None]
            factor, known = _best_factor((seen / scale[..., None])[rows], used[rows], Qam(order))
            values[..., GAIN][rows] = (factor.abs() * scale.expand_as(rows)[rows]).log()
            values[..., PHASE][rows] = factor.angle()
            precision[..., GAIN][rows] = precision[..., PHASE][rows] = known
    return Readings(values.mT.cpu().double(), precision.mT.cpu().double())


def _some(seen: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """A few elements of each symbol, evenly spread over those that are ``used``."""
    count, width = used.sum(-1, keepdim=True), min(_ELEMENTS, seen.shape[-1])
    rank = torch.arange(width, device=seen.device)
    first = used.byte().argsort(dim=-1, descending=True, stable=True)
    return seen.gather(-1, first.gather(-1, rank * count.clamp_min(width) // width)), rank < count


def _clearest_modulation(seen: Tensor, used: Tensor, gain: Tensor) -> tuple[Modulation, Tensor]:
    """With each symbol's squared distance to its points, in cells."""
    gains = torch.stack([torch.ones_like(gain), gain], -1).repeat_interleave(len(_ORDERS), -1)
    orders = torch.tensor(2 * _ORDERS, device=gain.device).expand_as(gains)
    every, seen = Modulation(orders, gains, 0 * gains), seen[:, :, None]
    miss = masked_mean(power(seen - nearest_points(seen, every)), used[:, :, None])
    miss = miss / every.cell[..., None]
    best = ((_CLEAR - miss).clamp_min(0) * used.any(-1)[:, :, None]).sum(-1).argmax(-1, True)
    clearest = Modulation(*(part.gather(-1, best)[..., 0] for part in every))
    return clearest, miss.take_along_dim(best[..., None], 2)[:, :, 0]


def _best_factor(seen: Tensor, used: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """For ``[symbols, elements]``; with the precision of its gain and phase, or 0 if by chance."""
    one, step = seen.real.new_ones(()), _STEP * qam.step
    unit = Modulation(qam.order * one, one, 0 * one)
    gain, phase = (
        step * torch.arange(-round(reach / step), round(reach / step) + 1, device=seen.device)
        for reach in (_LARGEST_JUMP, math.pi / 4)
    )
    undo = (-gain[:, None] - 1j * phase).exp().flatten().to(seen.dtype)
    places = []
    for rows in even_slices(len(seen), block_rows(len(undo) * seen.shape[-1], seen.device)):
        moved = seen[rows, None] * undo[:, None]
        distance = power(moved - nearest_points(moved, unit))
        places.append(masked_mean(distance, used[rows, None]).argmin(-1))
    points = nearest_points(seen * undo[torch.cat(places), None], unit) * used
    factor = torch.linalg.vecdot(points, seen) / power(points).sum(-1).clamp_min(TINY)
    miss = masked_mean(power(seen / factor[:, None] - points), used).clamp_min(TINY)

    # A point that repeats proves no more: any QPSK symbol fits a denser constellation somewhere.
    fourth = points.square().square()
    repeats = ((power(fourth[:, None] - fourth[..., None]) < qam.step**8) & used[:, None]).sum(-1)
    count = (used / repeats.clamp_min(1)).sum(-1).to(miss)
    # The volume of a ball of this miss over that of the points' squares, in so many dimensions.
    chance = count * (math.pi * count * miss / qam.step**2).log() - (count + 1).lgamma()
    is_real = chance < math.log(_FALSE_LOCK / len(undo))
    return factor.where(is_real, 1), 2 * used.sum(-1) / miss * is_real
