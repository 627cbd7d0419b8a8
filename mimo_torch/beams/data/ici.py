"""Inter-carrier interference (ICI) from a phase that moves within a symbol.

A phase that rises by b over the FFT sends ``-b x[k - m] / (2 pi m)`` into carrier k. That is most
of the ICI of a frequency offset, and over half of that of phase noise. It travels through the
user's own channel, so it is a known addition to the symbols once their neighbours are decided.
"""

import math

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import RARE, masked_mean

_STEEPEST = 1.5  # radians; with more, the ICI is no longer linear in it


def ici_of(symbols: Tensor, miss: Tensor, weights: Tensor, slope: Tensor) -> Tensor:
    """The ICI that explains the ``miss`` of equalised data from the decided ``symbols``.

    All are ``[trials, users, symbols, carriers]``, but for ``slope [trials, users]``, the channel's
    step of phase from carrier to carrier. It is 0 unless the data show it.
    """
    carriers = symbols.shape[-1]
    place = torch.arange(2 * carriers, device=weights.device, dtype=weights.dtype)
    lag = place.where(place < carriers, place - 2 * carriers)
    kernel = phasor(-slope[..., None] * lag) * (-1 / (2 * math.pi * lag)).where(lag != 0, 0)
    unit = torch.fft.ifft(torch.fft.fft(symbols, 2 * carriers) * torch.fft.fft(kernel)[:, :, None])[
        ..., :carriers
    ]

    products, leverage = (miss * unit.conj()).real * weights, (power(unit) * weights).sum(-1)
    rise, heard = (
        (products.sum(-1) / leverage.clamp_min(TINY)).clamp(-_STEEPEST, _STEEPEST),
        leverage > 0,
    )
    noise = masked_mean(power(miss).flatten(2) * weights.flatten(2), weights.flatten(2) > 0) / 2
    rise_var = noise[..., None] / leverage.clamp_min(TINY)
    mean = masked_mean(rise, leverage)
    mean = mean * (mean**2 * leverage.sum(-1) > RARE**2 * noise)
    # Each symbol has a rise of its own as far as they scatter beyond their noise.
    own = rise - mean[..., None]
    scatter = masked_mean(own**2 / rise_var.clamp_min(TINY), heard)
    plain = scatter > 1 + RARE * (2 / heard.sum(-1).clamp_min(1).to(scatter)).sqrt()
    kept = (1 - 1 / scatter.clamp_min(1)) * plain
    return unit * (mean[..., None] + own * kept[..., None] * heard)[..., None]
