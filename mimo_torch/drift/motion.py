"""How fast a channel changes: from its pilot symbols, and from the data."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.modulation import Modulation, decisions
from mimo_torch.detection.sample import (
    Sample,
    equalise_sample,
    residual_of,
    spare_antennas,
    thin_carriers,
)
from mimo_torch.drift.model import (
    Readings,
    band_position,
    band_width,
    smooth_drift,
    time_correlation,
)
from mimo_torch.drift.readings import blind_readings, decided_readings
from mimo_torch.drift.unwrapping import unwrap_phases
from mimo_torch.numerics.blocks import allocate
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_FASTEST = 0.32  # radians a symbol
_HIDDEN = 1.5  # a part of the change lies along the channels, where fitted symbols absorb it
_EXACT = 1e6  # the precision of an estimate's own drift on its pilot symbols


class Unfollowed(NamedTuple):
    """What the data show of a change that an estimate has not followed.

    Attributes:
        spread: ``[trials, users]``, the Doppler spread; 0 for a user with several pilot symbols.
        drift: ``[trials, users, symbols]``, the squared error of each symbol's common factor.
    """

    spread: Tensor
    drift: Tensor


def since_pilots(slot: Slot) -> Tensor:
    """``[trials, users, symbols]``: the time from the centre of each user's dense pilots."""
    time = torch.arange(slot.y.shape[2], device=slot.y.device, dtype=slot.y.real.dtype)
    return time - masked_mean(time, power(slot.dense_pilots).sum(-1))[..., None]


def starts_group(has_pilots: Tensor) -> Tensor:
    """bool, like ``[..., symbols]``. Adjacent pilot symbols pair up, as for a cover code."""
    time = torch.arange(has_pilots.shape[-1], device=has_pilots.device)
    run_start = ((time + 1) * ~has_pilots).cummax(-1).values
    return has_pilots & ((time - run_start) % 2 == 0)


def pilot_groups(has_pilots: Tensor) -> list[list[int]]:
    """The numbers of the symbols in each group, for bool ``[symbols]``."""
    follows = (has_pilots & ~starts_group(has_pilots)).tolist()
    starts = starts_group(has_pilots).nonzero()[:, 0].tolist()
    return [[time, time + 1] if [*follows, False][time + 1] else [time] for time in starts]


def change_of(spread: Tensor, lag: Tensor, rate: Tensor | float = 0.0) -> Tensor:
    """``E|H(t + lag) - H(t)|^2`` over ``E|H|^2``."""
    return 2 * (1 - time_correlation(spread, lag) * (rate * lag).cos())


def motion_between(
    cfr: Tensor, error_var: Tensor, usable: Tensor, times: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The channel's power, Doppler spread and turning rate, each ``[trials]``.

    They come from how the estimates ``cfr [trials, antennas, times, carriers]`` of consecutive
    pilot symbols differ beyond their errors. ``error_var`` and ``usable`` lack the antennas.
    """
    strength = masked_mean(power(cfr).mean(1).flatten(1), usable.flatten(1)).clamp_min(TINY)
    gaps, both = times.diff(), usable[:, 1:] & usable[:, :-1]
    early, late = cfr[:, :, :-1], cfr[:, :, 1:]
    product = ((late * early.conj()).mean(1) * both).sum(-1) / both.sum(-1).clamp_min(1)
    level = (power(early) + power(late)).mean(1) - error_var[:, 1:] - error_var[:, :-1]
    apart = (masked_mean(level, both) - 2 * product.abs()) / strength[:, None]
    weight = both.any(-1) * gaps**2 * (gaps > 1)
    spread = masked_mean(apart / gaps**2, weight).clamp_min(0).sqrt()
    return strength, spread, masked_mean(product.angle() / gaps, weight)


def measure_unfollowed(slot: Slot, estimate: Estimate[Tensor]) -> Unfollowed:
    """For an estimate from the pilots."""
    since, (thin, estimate) = since_pilots(slot), thin_carriers(slot, estimate)
    assert estimate.qam is not None
    if slot.y.shape[2] == 1 or not holds(slot.is_data):
        return Unfollowed(torch.zeros_like(since[..., 0]), torch.zeros_like(since))
    sample = Sample(thin)
    equalised, variance = equalise_sample(sample, estimate)
    is_data = sample.by_symbol(sample.slot.is_data)
    frequency = band_position(is_data, since.dtype)
    grids = sample.by_symbol(equalised), sample.by_symbol(variance)
    unit = torch.ones_like(since[..., 0])
    decided = decided_readings(
        *grids, is_data.to(unit), Modulation(estimate.qam, unit, 0 * unit), frequency, most_noise=0
    )
    read = decided.or_else(blind_readings(*grids, is_data, frequency))
    width = band_width(frequency, is_data)
    on_pilots = slot.dense_pilots.any(-1)[:, :, None].cpu() * torch.full_like(read.values, _EXACT)
    still = torch.zeros_like(read.values[..., 0, 0])
    total = smooth_drift(
        *unwrap_phases(Readings(0 * on_pilots, on_pilots), read)[:2],
        still,
        width.cpu().double(),
        slot.y.shape[-1],
    )[1]
    gain, phase, slope = total.to(since.dtype).to(since.device).unbind(2)
    factor = gain.exp() * phasor(phase)

    single = starts_group(slot.dense_pilots.any(-1)).sum(-1) == 1
    spread = torch.zeros_like(since[..., 0])
    if holds(single):
        common_factor = factor.repeat(1, 1, sample.runs)[..., None]
        spread = (
            _spread(sample, sample.of(estimate.cfr), equalised, common_factor, estimate.qam, since)
            * single
        )
    return Unfollowed(spread, power(factor - 1) + (slope * width[..., None]) ** 2)


def _spread(
    sample: Sample,
    cfr: Tensor,
    equalised: Tensor,
    common_factor: Tensor,
    qam: Tensor,
    since: Tensor,
) -> Tensor:
    """``[trials, 1]``. The residual is a constant plus the square of spread times time."""
    slot, level = sample.slot, power(cfr).mean(2)
    gain = sample.by_symbol((level * power(common_factor) * slot.is_data).sum(1)).sum(-1)
    free = spare_antennas(slot)
    # Without a spare antenna, only decisions leave a residual.
    decided = decisions(equalised / common_factor, level * slot.is_data, qam)[0] * common_factor
    crowded = (free == 0) & slot.is_data.any(1)
    left = power(
        residual_of(slot, cfr, decided.where(crowded[:, None] & slot.is_data, equalised))
    ).sum(1)
    free = (free + crowded * slot.y.shape[1]) * slot.is_data.any(1)
    left, free, level, is_sent = map(sample.by_symbol, (left, free, level, slot.is_sent))
    per_symbol, counted = masked_mean(left / free.clamp_min(1), free), (free > 0).any(-1)
    change = (masked_mean(level, is_sent) * since**2).sum(1)
    centred = change - masked_mean(change, counted)[:, None]
    lever = masked_mean(centred**2, counted).clamp_min(TINY)
    # A step of the receiver's gain raises the noise with it, and is no motion.
    gain = gain / sample.by_symbol(slot.is_data.any(1)).sum(-1).clamp_min(1)
    both = torch.stack(
        [per_symbol, per_symbol * masked_mean(gain, counted)[:, None] / gain.clamp_min(TINY)]
    )
    scatter = masked_mean(both, counted) / (free.sum((1, 2)).clamp_min(1) * lever).sqrt()
    slope = (masked_mean(centred * both, counted) / lever - 2 * scatter).amin(0)
    return (_HIDDEN * slope.clamp_min(0)).sqrt().clamp_max(_FASTEST)[:, None]


def with_unfollowed_error(slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """Raise ``error_var`` to the change that the data show, and the pilots could not follow."""
    unfollowed = measure_unfollowed(slot, estimate)
    motion = change_of(unfollowed.spread[..., None], since_pilots(slot))
    if not holds(motion + unfollowed.drift > 0):
        return estimate
    thin, own = thin_carriers(slot, estimate)
    strength = masked_mean(power(own.cfr).flatten(3), thin.is_sent.flatten(2)[:, :, None])
    motion, drift = (
        strength[..., None, None] * x[:, :, None, :, None] for x in (motion, unfollowed.drift)
    )
    # The estimate may have predicted this very change.
    least = estimate.error_var.amin(3, keepdim=True)
    error_var = torch.add(drift, least, out=allocate(least, estimate.error_var.shape))
    return replace(estimate, error_var=error_var.clamp_min_(estimate.error_var).add_(motion))
