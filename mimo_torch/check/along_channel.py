"""An error along a user's own channel, which data that cannot be decided take up as their own.

It multiplies the equalised data by ``g exp(j t)``. Square QAM of any order shows that blindly: its
power by ``g^2``, and the mean of its fourth power by ``cos 4t``. A tile of the grid counts where
either is lower than in the usual tile, beyond chance. More power may be interference instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check.tiles import PRB, tiled, untiled
from mimo_torch.detection.modulation import fourth_power
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import RARE, masked_quantile

_SYMBOLS, _CARRIERS = (1, 2, 4), (PRB // 4, PRB)  # of tiles across the band, and along the slot
_QAM_SCATTER, _FOURTH_SCATTER = 0.4, 0.8  # the variances of a symbol's power and fourth power
_EMPTY = 0.1  # of the pilots' power; such a tile may hold no data at all
_SAME_POWER = 0.5, 1.6  # times the usual; beyond, the fourth power shows a gain or interference
_TURNED = 0.5  # of the usual fourth power; another QAM order changes it by less


class _Means(NamedTuple):
    """Of each tile: its ``own`` mean, that of the ``usual`` tile, and whether it is lower."""

    own: Tensor
    usual: Tensor
    is_lower: Tensor


def blind_error(equalised: Tensor, noise: Tensor, is_data: Tensor) -> Tensor:
    """``|g exp(j t) - 1|^2``, or 0. All are ``[trials, users, symbols, carriers]``.

    ``noise`` is the variance of the ``equalised`` data.
    """
    symbols, carriers = equalised.shape[2:]
    excess, of_level = power(equalised) - noise, is_data / (_QAM_SCATTER + noise * (2 + noise))
    blur = (1 + noise.clamp_max(1e2)) ** -3  # about what the noise leaves of the fourth power
    fourth = fourth_power(equalised).real / blur
    of_fourth = is_data * blur**2 / (_FOURTH_SCATTER * (1 + noise) ** 2)
    error = torch.zeros_like(noise)
    for tile in (*((n, carriers) for n in _SYMBOLS), *((symbols, n) for n in _CARRIERS)):
        level, turn = _means(excess, of_level, tile), _means(fourth, of_fourth, tile)
        gain, cosine = (x.own / x.usual.clamp_min(TINY) for x in (level, turn))
        is_weaker = level.is_lower & (level.own > _EMPTY)
        is_turned = turn.is_lower & (turn.usual > 0) & (cosine < _TURNED)
        is_turned &= (gain > _SAME_POWER[0]) & (gain < _SAME_POWER[1])
        of_gain = (gain.clamp(0, 1).sqrt() - 1).square() * is_weaker
        # Turns beyond an eighth fold back, so the angle that is read counts twice.
        of_phase = (cosine.clamp(-1, 1).acos() / 2).square() * is_turned
        error = error.maximum(untiled(of_gain + of_phase, tile, error))
    return error * is_data


def _means(values: Tensor, precision: Tensor, tile: tuple[int, int]) -> _Means:
    total = tiled(precision, tile)
    own = tiled(values * precision, tile) / total.clamp_min(TINY)
    usual = masked_quantile(own.flatten(2), (total > 0).flatten(2), 0.5)[..., None]
    return _Means(own, usual, (usual - own) * total.sqrt() > RARE * usual.clamp_min(1))
