"""The channel error that a residual shows.

Noise is white across carriers and a channel's error is not. So the part of the residual that
gathers at some delays is error, whatever the noise variance and the modulation.
"""

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import (
    RARE,
    UNLIKELY,
    chance_level,
    circular_mean,
    masked_mean,
    median,
)

_NARROW_RUN = 64  # a run of delays that stand out together spans one in so many, to either side


def structured_power(
    matched: Tensor, weights: Tensor, expected: Tensor, noise_var: Tensor, independent: Tensor
) -> tuple[Tensor, Tensor]:
    """The power of the channel error, and that of the white rest, both ``[problems]``.

    Args:
        matched: the residual times the conjugate symbols, ``[problems, runs, antennas, carriers]``.
        weights: the symbols' power, ``[problems, runs, carriers]``.
        expected: bool ``[problems, carriers]``, the delays at which errors are likeliest.
        noise_var: ``[problems]``, as the estimator saw it.
        independent: ``[problems]``, the share of the antennas whose noise is independent.
    """
    gathered, white = _gathered(matched, weights, expected, independent)
    error = gathered.maximum(_smooth(matched, weights, independent))
    # Other signals on the carriers are mostly white, but a small part of them gathers too.
    return error * (3 * error > gathered + white - 2 * noise_var), white


def independent_share(residual: Tensor) -> Tensor:
    """``[trials]``, of the antennas of ``[trials, antennas, ...]``; below 1 in interference."""
    flat = residual.flatten(2)
    covariance = flat @ flat.mH
    total = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    spread = power(covariance / total.clamp_min(TINY)[:, None, None]).sum((1, 2))
    return (1 / (spread * flat.shape[1]).clamp_min(TINY)).clamp_max(1)


def _smooth(matched: Tensor, weights: Tensor, independent: Tensor) -> Tensor:
    """The correlation of adjacent carriers. It shows an error that keeps to the band's edges."""
    products = (matched[..., 1:] * matched[..., :-1].conj()).flatten(1)
    excess = products.sum(-1).abs() - UNLIKELY * (energy(products) / independent).sqrt()
    pairs = (weights[..., 1:] * weights[..., :-1]).sum((1, 2)) * matched.shape[2]
    return excess.clamp_min(0) / pairs.clamp_min(TINY)


def _gathered(
    matched: Tensor, weights: Tensor, expected: Tensor, independent: Tensor
) -> tuple[Tensor, Tensor]:
    """The delay spectrum's excess at the ``expected`` delays and in peaks, and its floor."""
    bins, of_run = matched.shape[-1], weights.sum(-1)
    total = of_run.sum(-1).clamp_min(TINY)
    spectrum = power(torch.fft.ifft(matched, norm="forward")).mean(2).sum(1) / total[:, None]
    square = of_run.square().sum(-1).clamp_min(TINY)
    samples = (independent * matched.shape[2] * total**2 / square).clamp_min(1)[:, None]

    floor = median(spectrum, -1, keepdim=True) / chance_level(samples, 0)
    reach = max(1, bins // _NARROW_RUN)
    peaks = spectrum > floor * chance_level(samples, RARE)
    peaks |= circular_mean(spectrum, reach) > floor * chance_level(samples * (2 * reach + 1), RARE)
    suspect = peaks | (expected & (expected.sum(-1, keepdim=True) <= bins // 2))
    white = masked_mean(spectrum, ~suspect).where(~suspect.all(-1), floor[:, 0])
    count = suspect.sum(-1)
    scatter = white * (count * bins / (bins - count).clamp_min(1) / samples[:, 0]).sqrt()
    excess = ((spectrum - white[:, None]) * suspect).sum(-1) - 2 * scatter
    return excess.clamp_min(0) * total / square, white
