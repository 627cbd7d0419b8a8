"""A symbol whose data lie far off their points, although the noise is low, may have jumped.

Dense QAM on few carriers hides a jump from the blind readings, which may even take it for a steady
rate and turn every symbol off its points. A search over the phase or the gain alone misses it too,
so both are searched together. Shapes are as in ``readings``.
"""

import math

import torch
from torch import Tensor

from mimo_torch.detection.modulation import Modulation, nearest_points
from mimo_torch.drift.model import GAIN, PHASE, Readings
from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_mean, spread_sample
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.qam import ORDERS, Qam

_ORDERS = ORDERS[1:]  # QPSK shows its phase to the blind readings
_SHARP = 0.2  # the noise, in decision MSEs, up to which a constellation can be searched for
_STRAY = 0.3  # the squared EVM, in decision MSEs, from which a symbol is searched
_ELEMENTS = 32  # of a symbol
_PROBES, _LOCKS = 4, 2  # symbols that try each order, and how many have to lock
_STEP = 0.2  # of the search, in steps of the constellation
_GAIN_REACH = 0.25  # nepers around a symbol's own rms, which scatters by 0.09 on one PRB
_FALSE_LOCK = 1e-3  # the chance that data which ignore the points pass


def jump_readings(
    equalised: Tensor, noise: Tensor, gain_var: Tensor, used: Tensor, modulation: Modulation
) -> Readings:
    """The gain and phase that put each stray symbol on its points, if any do.

    ``equalised`` has the variance ``noise + gain_var``. The latter is the error of a symbol's
    factor, which a search removes. The order is found afresh: stray symbols mislead the
    ``modulation``.
    """
    values, precision = noise.new_zeros(2, *equalised.shape[:3], 3)
    level, count = masked_mean(noise, used), used.sum(-1)
    if holds(is_sharp := (level < _SHARP / (_ORDERS[0] - 1)) & (count > 0)):
        rms = masked_mean(power(equalised), used).sqrt().clamp_min(TINY)
        factor_var = ((level + masked_mean(gain_var, used)) / count).where(is_sharp, math.inf)
        surest = factor_var.argsort(stable=True)[..., :_PROBES]
        places, used = spread_sample(noise, used, _ELEMENTS)
        equalised = equalised.gather(-1, places)
        miss = masked_mean(power(equalised - nearest_points(equalised, modulation)), used)
        stray = (miss > _STRAY * modulation.decision_mse[..., None]) & is_sharp
        equalised, is_open = equalised / rms[..., None], stray.any(-1)
        probes, probed = (part.take_along_dim(surest[..., None], 2) for part in (equalised, used))
        least = level.gather(-1, surest)[..., 0]
        for order in _ORDERS:  # the lowest first, since its points are among a denser one's too
            is_open = is_open & (least < _SHARP / (order - 1))
            if not holds(is_open):
                break
            locks = _shows(probes[is_open], probed[is_open], Qam(order))
            is_shown = is_open.masked_scatter(is_open, locks)
            rows = is_shown[..., None] & is_sharp & (stray | (modulation.order != order)[..., None])
            if holds(rows):
                factor, known = _best_factor(equalised[rows], used[rows], Qam(order))
                values[..., GAIN][rows] = (factor.abs() * rms[rows]).log()
                values[..., PHASE][rows] = factor.angle()
                precision[..., GAIN][rows] = precision[..., PHASE][rows] = known
            is_open = is_open & ~is_shown
    return Readings(values.mT.cpu().double(), precision.mT.cpu().double())


def _shows(equalised: Tensor, used: Tensor, qam: Qam) -> Tensor:
    """bool ``[users]``: enough of ``equalised [users, probes, elements]`` lock on this order."""
    locks = (
        _best_factor(equalised.flatten(0, 1), used.flatten(0, 1), qam)[1].view(equalised.shape[:2])
        > 0
    )
    return locks.sum(-1) >= used.any(-1).sum(-1).clamp_max(_LOCKS)


def _best_factor(equalised: Tensor, used: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """For ``[symbols, elements]``; with the precision of its gain and phase, or 0 if by chance."""
    one, step = equalised.real.new_ones(()), _STEP * qam.step
    unit = Modulation(qam.order * one, one, 0 * one)
    gain, phase = (
        step * torch.arange(-round(reach / step), round(reach / step) + 1, device=equalised.device)
        for reach in (_GAIN_REACH, math.pi / 4)
    )
    undo = (-gain[:, None] - 1j * phase).exp().flatten().to(equalised.dtype)
    places = []
    for rows in even_slices(
        len(equalised), block_rows(len(undo) * equalised.shape[-1], equalised.device)
    ):
        moved = equalised[rows, None] * undo[:, None]
        distance = power(moved - nearest_points(moved, unit))
        places.append(masked_mean(distance, used[rows, None]).argmin(-1))
    points = nearest_points(equalised * undo[torch.cat(places), None], unit) * used
    factor = torch.linalg.vecdot(points, equalised) / power(points).sum(-1).clamp_min(TINY)
    miss = masked_mean(power(equalised / factor[:, None] - points), used).clamp_min(TINY)

    # A point that repeats proves no more: any QPSK symbol fits a denser constellation somewhere.
    fourth = points.square().square()
    repeats = ((power(fourth[:, None] - fourth[..., None]) < qam.step**8) & used[:, None]).sum(-1)
    count = (used / repeats.clamp_min(1)).sum(-1).to(miss)
    # The volume of a ball of this miss over that of the points' squares, in so many dimensions.
    chance = count * (math.pi * count * miss / qam.step**2).log() - (count + 1).lgamma()
    is_real = chance < math.log(_FALSE_LOCK / len(undo))
    return factor.where(is_real, 1), 2 * used.sum(-1) / miss * is_real
