"""Symbols that a short burst of interference has hit."""

import torch
from torch import Tensor

from mimo_torch.check import causes
from mimo_torch.check.causes import Cause
from mimo_torch.check.local_error import Residual, residual_after, white_level
from mimo_torch.delays.window import antenna_sample
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import RARE, chance_level, masked_mean, masked_quantile
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

_LOUDER = 2.2  # times the usual received power; a step of the gain is smaller
_NOISIER = 4.0  # times the usual residual
_MOST_HIT = 0.25  # of the symbols; more are the noise itself
_WHITE = 0.7  # of a symbol's residual; with less, the channel is wrong there


def loud_symbols(slot: Slot, against_data: bool = False) -> Tensor:
    """bool ``[trials, symbols]``: far more arrives than on the others, for what was sent."""
    used, has_data = slot.is_sent.any(1), slot.is_data.any(1).any(-1)
    sent = (slot.is_data + power(slot.pilots)).sum(-1).amax(1)
    level = (power(antenna_sample(slot.y)).mean(1) * used).sum(-1) / sent.clamp_min(TINY)
    # Data may be weaker than pilots, and a user who has a symbol to itself weaker than all.
    usual, of_pilots = (
        masked_quantile(level, kind & (sent > 0), 0.5) for kind in (has_data, ~has_data)
    )
    usual = usual.where(has_data | (against_data & (usual > 0)), usual.maximum(of_pilots))
    return _stands_out(level, usual, used.sum(-1).to(level), _LOUDER)


def noisy_symbols(residual: Residual, loud: Tensor) -> Tensor:
    """bool ``[trials, symbols]``: far more is left than of the others, and it is mostly noise.

    Of a symbol that is known to be ``loud``, half as much noise is enough, or a residual above its
    signal. Loud ones that reach an end of the slot do not count: they may be a step of the gain.
    """
    free, freedom = residual.free, residual.free.sum(-1).clamp_min(1)
    level = power(residual.values).sum((1, 3)) / freedom
    usual = masked_quantile(level, free.any(-1), 0.5).maximum(residual.noise_var[:, None])
    is_white = white_level(residual) > _WHITE * (level / 2).where(loud, level)
    signal = (power(residual.cfr).mean(2) * power(residual.symbols).clamp_max(1)).sum(1)
    is_white |= loud & (level > masked_mean(signal, free > 0))
    is_noisy = _stands_out(level * is_white, usual, (free > 0).sum(-1).to(level), _NOISIER)
    at_an_end = loud.cummin(-1).values | loud.flip(-1).cummin(-1).values.flip(-1)
    return (is_noisy | (loud & ~free.any(-1))) & ~at_an_end


def interference(slot: Slot, estimate: Estimate[Tensor]) -> Cause | None:
    """Of one slot: a burst on some symbols, or a jammer on some carriers, if either is plain."""
    loud = loud_symbols(slot)
    residual = residual_after(slot, estimate, loud, prefers_fitted=True)
    # The only pilot symbol has no others to stand out from, so here the data are the measure.
    on_pilots = loud_symbols(slot, against_data=True) & ~slot.is_data.any(1).any(-1)
    hit = noisy_symbols(residual, loud) | on_pilots
    if hit.any():
        return causes.burst(hit[0].nonzero()[:, 0].tolist())
    across = Residual(*(part.mT if part.ndim > 1 else part for part in residual))
    hit = noisy_symbols(across, slot.is_data[:, 0, 0] & False)
    return causes.jammer(hit[0].nonzero()[:, 0].tolist()) if hit.any() else None


def _stands_out(level: Tensor, usual: Tensor, samples: Tensor, factor: float) -> Tensor:
    hit = level > usual * chance_level(samples.clamp_min(1), RARE).clamp_min(factor)
    return hit & (
        hit.sum(-1, keepdim=True) <= _MOST_HIT * torch.count_nonzero(samples, -1)[:, None]
    )
