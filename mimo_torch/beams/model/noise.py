"""The noise's level and its spatial shape. An interferer is noise with a direction."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import (
    RARE,
    chance_level,
    is_correlated,
    masked_quantile,
    median,
)
from mimo_torch.ofdm.inputs import holds

_MARGIN = 1.35  # over the largest eigenvalue that white noise gives
_FEWEST_ROWS = 30  # with fewer, a path that the fit has missed passes for an interferer
_INTERFERED = 1.25  # an antenna's noise over the white part of it
_LOUD = 1.5  # times the usual noise, beyond chance: such an antenna gets a level of its own
_DEAD = 1e6  # the noise that stands for an antenna which hears nothing


class Noise(NamedTuple):
    """The covariance of a tile's antennas is ``level [trials]`` times ``shape``.

    Attributes:
        excess: complex ``[trials, tiles, n, n]``, the ``shape`` less the identity; None for white.
        damping: likewise, of the shape's inverse square root.
    """

    level: Tensor
    excess: Tensor | None = None
    damping: Tensor | None = None

    @property
    def shape(self) -> Tensor | None:
        return None if self.excess is None else self.excess + _identity(self.excess)

    @property
    def is_coloured(self) -> Tensor:
        """bool ``[trials]``."""
        if self.excess is None:
            return self.level < 0
        return (self.excess != 0).flatten(1).any(-1)

    @property
    def is_interfered(self) -> Tensor:
        """bool ``[trials]``: a fifth of the noise or more has a direction across the antennas."""
        if self.shape is None:
            return self.level < 0
        return (self.as_white().level > _INTERFERED * self.level) & is_correlated(self.shape)

    @property
    def directed_power(self) -> Tensor:
        """``[trials]``: what the median antenna hears beyond the white level."""
        return self.as_white().level - self.level

    def as_white(self) -> "Noise":
        """White noise that is as strong as this is at the median antenna."""
        if self.shape is None:
            return self
        return Noise(self.level * median(self.shape.diagonal(dim1=-2, dim2=-1).real.flatten(1), -1))

    def whitened(self, values: Tensor) -> Tensor:
        """``values [trials, ..., antennas]``."""
        if self.damping is None:
            return values
        trials, tiles, size, _ = self.damping.shape
        flat = values.reshape(trials, -1, tiles, size).transpose(1, 2)
        whitening = self.damping + _identity(self.damping)
        return (flat @ whitening.mT.to(values.dtype)).transpose(1, 2).reshape(values.shape)


def learned_noise(
    residual: Tensor, free: Tensor, tiles: int, noise_floor: Tensor, alive: Tensor
) -> Noise:
    """From ``residual [trials, rows, antennas]``, which has ``free [trials]`` degrees of freedom.

    ``noise_floor [trials, antennas]`` is the least variance at each antenna that is ``alive``.
    """
    noise_floor, free = noise_floor.double(), free.double().clamp_min(0.5)
    least = masked_quantile(noise_floor, alive, 0.5).clamp_min(TINY)
    variance = power(residual).sum(1).double() / free[:, None]
    usual = masked_quantile(variance, alive, 0.5).maximum(least)
    # Single antennas first: a diagonal needs far fewer samples than a direction.
    loud = variance > _LOUD * usual * chance_level(free[:, None], RARE)
    ratio = (
        (variance / usual)
        .where(loud, 1)
        .maximum((noise_floor / usual).where(noise_floor > 2 * least, 1))
    )
    scaled = residual * ratio.rsqrt().to(residual.real)[:, None]
    by_tile = scaled.unflatten(-1, (tiles, -1)).transpose(1, 2)
    covariance = (by_tile.mT @ by_tile.conj()).to(torch.complex128) / free[:, None, None, None]
    strengths, directions, level = spiked(covariance, free, alive.double().mean(-1), least[:, 0])
    ratio = ratio.where(alive | ~alive.any(-1, keepdim=True), _DEAD)
    if not holds((strengths > 1).flatten(1).any(-1) | (ratio > 1).any(-1)):
        return Noise(level)
    root = ratio.sqrt().view(*strengths.shape, 1)
    half = root * directions * strengths.sqrt()[..., None, :]
    whitening = (directions * strengths.rsqrt()[..., None, :]) @ (directions / root).mH
    coloured = ((strengths > 1).flatten(1).any(-1) | (ratio > 1).any(-1))[:, None, None, None]
    return Noise(
        level, *((part - _identity(part)) * coloured for part in (half @ half.mH, whitening))
    )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def spiked(
    covariance: Tensor, free: Tensor, alive_share: Tensor, least: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues over the white level, eigenvectors, and that level ``[trials]``.

    Eigenvalues within the Marchenko-Pastur edge of the white level count as white.
    """
    values, directions = torch.linalg.eigh(covariance)
    size, strong = values.shape[-1], torch.zeros_like(values, dtype=torch.bool)
    edge = _MARGIN * (1 + (size / free).sqrt() + free.rsqrt()) ** 2
    possible = (
        torch.arange(size, 0, -1, device=values.device)
        <= (free.clamp_max(1.5 * size) / 2)[:, None, None]
    )
    possible &= (free >= _FEWEST_ROWS)[:, None, None]
    for _ in range(6):
        count = strong.sum(-1).double().mean(-1)
        rest = (values * ~strong).sum(-1).mean(-1) / (size * alive_share - count).clamp_min(1)
        level = (rest / (1 - count / free)).maximum(least)
        strong = (values > (edge * level)[:, None, None]) & possible
    return (values / level[:, None, None]).where(strong, 1), directions, level
