"""Which delays a set of pilots cannot tell apart."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power

STEPS = 4  # a delay scan has this many delays a sample, all around the circle
_ALIAS, _EXACT, _PAST_LOBE = 0.5, 0.94, 0.3  # squared coherences
_BY_CHANCE = 14.0  # one shift in a million reaches this over the number of random pilots


def alias_period(weights: Tensor) -> Tensor:
    """``[...]``: the least shift in samples that pilots of power ``weights [..., carriers]`` miss.

    It is the number of carriers if there is none.
    """
    carriers = weights.shape[-1]
    coherence = power(torch.fft.rfft(weights, STEPS * carriers))
    coherence = coherence / coherence[..., :1].clamp_min(TINY)
    past_main_lobe = (coherence < _PAST_LOBE).cumsum(-1) > 0
    level = _alias_level(weights > 0)
    peak = (coherence > level) & past_main_lobe & is_peak(coherence)
    return torch.where(peak.any(-1), peak.byte().argmax(-1) / STEPS, carriers).to(weights.dtype)


def _alias_level(heard: Tensor) -> Tensor:
    """``[..., 1]``: the squared coherence of an alias of bool ``[..., carriers]``, at the least.

    Random pilots reach c at one shift with a chance of ``exp(-c pilots)``, so the fewer there are,
    the more exact an alias has to be. A pattern that repeats owes no coherence to chance.
    """
    level = (_BY_CHANCE / heard.sum(-1, keepdim=True).float()).clamp(_ALIAS, _EXACT)
    return level.where(~repeats(heard)[..., None], _ALIAS)


def repeats(heard: Tensor) -> Tensor:
    """bool ``[...]``: some shift maps at least half the marked ``[..., carriers]`` onto others."""
    ones = heard.float()
    overlap = torch.fft.irfft(power(torch.fft.rfft(ones, 2 * heard.shape[-1])))
    return overlap[..., 1:].amax(-1) > (ones.sum(-1) / 2).clamp_min(2) - 0.25


def exact_period(pilots: Tensor) -> Tensor:
    """``[trials, users]``: that of a comb or cover code in ``pilots``, shaped as in a slot."""
    heard, carriers = (pilots != 0).any(2), pilots.shape[-1]
    place = torch.arange(carriers, device=pilots.device)
    step = (place - heard.byte().argmax(-1, keepdim=True)) * heard
    while step.shape[-1] > 1:
        half = (step.shape[-1] + 1) // 2
        step = torch.gcd(step[..., :half], step[..., -half:])
    period = carriers / step[..., 0].where(step[..., 0] != 0, carriers).to(pilots.real.dtype)
    if pilots.shape[1] == 1:
        return period
    apart = separation(pilots)
    return apart.period.where(apart.shares_aliases, period)


def is_peak(values: Tensor) -> Tensor:
    """The local maxima along the last axis. Its two ends count as neighbours of themselves."""
    padded = torch.cat([values[..., :1], values, values[..., -1:]], -1)
    return (values >= padded[..., :-2]) & (values >= padded[..., 2:])


class Separation(NamedTuple):
    """How far the pilots of a slot tell delays and users apart.

    Attributes:
        period: ``[trials, users]``, the least shift that makes a user look like itself or another.
        shares_aliases: bool ``[trials, users]``, whether some shift makes it look like another.
    """

    period: Tensor
    shares_aliases: Tensor


def separation(pilots: Tensor) -> Separation:
    """Of ``pilots [trials, users, symbols, carriers]``. A cover code is a shift in delay."""
    users, carriers = pilots.shape[1], pilots.shape[-1]
    weights = power(pilots).sum(2)
    period, heard = alias_period(weights), (weights > 0).to(weights)
    if users == 1:
        return Separation(period, period < 0)
    products = torch.einsum("butk,bvtk->buvk", pilots.conj(), pilots)
    products = products * ~torch.eye(users, dtype=torch.bool, device=pilots.device)[..., None]
    shared = weights @ heard.mT  # each user's energy on the other's carriers
    coherence = (
        power(torch.fft.fft(products, 2 * carriers))
        / (shared * shared.mT).clamp_min(TINY)[..., None]
    )
    shift = torch.fft.fftfreq(2 * carriers, 1 / carriers, device=pilots.device).abs().to(weights)
    level = _alias_level((weights > 0)[:, None] & (weights > 0)[:, :, None])
    alias = (coherence > level) & (shift >= 1) & is_peak(coherence)
    nearest = shift.where(alias, carriers).amin((2, 3))
    return Separation(period.minimum(nearest), nearest < carriers)
