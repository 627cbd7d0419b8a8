"""How a channel changes over a slot."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, phasor, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.slot_sample import Sample, fit_symbols, fourth_power
from mimo_torch.screening.statistics import masked_mean

_FASTEST = 0.32  # radians a symbol
_HIDDEN = 1.5  # a part of the change lies along the channels, where fitted symbols absorb it


def time_correlation(spread: Tensor, lag: Tensor) -> Tensor:
    """Over ``lag`` symbols, for Gaussian Doppler shifts with an rms ``spread`` in radians."""
    return (-0.5 * (spread * lag) ** 2).exp()


def since_pilots(slot: Slot) -> Tensor:
    """``[trials, users, symbols]``: the time from the centre of each user's pilots."""
    time = torch.arange(slot.y.shape[2], device=slot.y.device, dtype=slot.y.real.dtype)
    return time - masked_mean(time, power(slot.pilots).sum(-1))[..., None]


def pilot_groups(has_pilots: Tensor) -> Tensor:
    """How many modes bool ``[..., symbols]`` can show. A double symbol may hold a cover code."""
    time = torch.arange(has_pilots.shape[-1], device=has_pilots.device)
    run_start = ((time + 1) * ~has_pilots).cummax(-1).values
    return (has_pilots & ((time - run_start) % 2 == 0)).sum(-1)


def turning_rate(seen: Tensor, is_data: Tensor, since: Tensor) -> Tensor:
    """``[...]``: the radians a symbol by which equalised QAM ``[..., symbols, carriers]`` turns.

    The fourth power of square QAM has a negative mean, whatever the order. ``since [..., symbols]``
    is the time from the pilots, where the turn is 0. The rate is 0 unless it is significant.
    """
    fourth = fourth_power(seen) * is_data
    rates = torch.linspace(-_FASTEST, _FASTEST, 321, device=seen.device, dtype=fourth.real.dtype)
    turns = phasor(-4 * since[..., None].to(rates) * rates)
    match = (fourth.sum(-1)[..., None, :] @ turns)[..., 0, :].real
    match = match / (power(fourth).sum((-2, -1))[..., None] / 2).sqrt().clamp_min(TINY)
    best, place = match.max(-1)
    return rates[place] * (
        (best > 4) & (best**2 - match[..., len(rates) // 2].clamp_min(0) ** 2 > 6)
    )


def measured_drift(slot: Slot, cfr: Tensor) -> tuple[Tensor, Tensor]:
    """What the data show of the change from a single pilot symbol, both ``[trials, users]``.

    Returns the Doppler spread, taken to be common to the users, and each one's turning rate. They
    are 0 for a user with more pilot symbols. ``cfr`` is the estimate of the whole slot.
    """
    single = pilot_groups((slot.pilots != 0).any(-1)) == 1
    if slot.y.shape[2] < 3 or not holds(single & slot.is_data.flatten(2).any(-1)):
        return (slot.y.real.new_zeros(single.shape),) * 2
    since, sample = since_pilots(slot), Sample(slot, every_symbol=True)
    slot, cfr = sample.slot, sample.of(cfr)
    found = fit_symbols(slot, cfr)
    per_symbol = masked_mean(power(found.residual).sum(1) / found.free.clamp_min(1), found.free)
    counted = (found.free > 0).any(-1).to(per_symbol)
    strength = masked_mean(power(cfr).mean(2), slot.is_sent) * slot.is_sent.any(-1)
    change = (strength * since.to(strength) ** 2).sum(1)
    # The residual is a constant plus the squared spread times that change.
    centred = change - masked_mean(change, counted)[:, None]
    scatter = masked_mean(per_symbol, counted) / found.free.sum((1, 2)).clamp_min(1).sqrt()
    slope = masked_mean(centred * per_symbol, counted) / masked_mean(centred**2, counted).clamp_min(
        TINY
    )
    slope = slope - scatter / masked_mean(centred**2, counted).sqrt().clamp_min(TINY)
    spread = (
        (_HIDDEN * slope.clamp_min(0)).sqrt().clamp_max(_FASTEST)[:, None].expand(since.shape[:2])
    )
    return spread * single, turning_rate(found.seen, slot.is_data, since) * single


def change_of(spread: Tensor, rate: Tensor, lag: Tensor) -> Tensor:
    """``E|H(t + lag) - H(t)|^2`` over ``E|H|^2``."""
    return 2 * (1 - time_correlation(spread, lag) * (rate * lag).cos())


def with_drift(slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """Add to ``error_var`` the change that a single pilot symbol cannot follow."""
    spread, rate = measured_drift(slot, estimate.cfr)
    if not holds(spread + rate.abs() > 0):
        return estimate
    change = change_of(spread[..., None], rate[..., None], since_pilots(slot))
    has_pilots = (slot.pilots != 0).any(2, keepdim=True)
    strength = masked_mean(power(estimate.cfr[:, :, :, 0]), has_pilots)
    return replace(
        estimate,
        error_var=estimate.error_var + strength[..., None, None] * change[:, :, None, :, None],
    )
