"""Which constellation equalised data lie on, and at what gain. Shapes are as in ``modulation``."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.modulation import (
    JUNK_SHARE,
    LEAST_GAIN,
    OTHER_POWER,
    SLIGHT,
    Modulation,
    decisions,
    in_empty_runs,
    other_densities,
    qam_posterior,
)
from mimo_torch.numerics.batches import map_tensors, update_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_mean, spread_sample
from mimo_torch.ofdm.qam import ORDERS, Qam

_SAMPLE = 768
_STEPS, _FREE_STEPS = 2, 4  # of EM, at a gain of 1 and with a free one
_LEAST_NOISE = 0.75  # of that predicted
_LARGEST_SLACK = 0.04  # a gain this near 1 may be the channel estimate's own
# In nats: how much better a departure from what is usual has to fit.
_OTHER_GAIN, _OTHER_ORDER = 6.0, 6.0
_FIRST_BLUR = 1 / 40  # of the squared step between two points


class _Fit(NamedTuple):
    """A ``Modulation`` and its log likelihood."""

    score: Tensor
    gain: Tensor
    blur: Tensor
    order: Tensor


class _Data(NamedTuple):
    """A sample, ``[problems, 1, elements]``: its weights, and its log density if it is no QAM."""

    equalised: Tensor
    variance: Tensor
    present: Tensor
    clear: Tensor
    others: Tensor


def fit_modulation(
    equalised: Tensor, variance: Tensor, is_data: Tensor, told: Tensor | None = None
) -> Modulation:
    """The likeliest order and gain. An order that is ``told [problems]`` wins unless refuted."""
    is_data = is_data & ~in_empty_runs(equalised, variance, is_data)
    places, present = spread_sample(variance, is_data, _SAMPLE)
    equalised, variance = equalised.gather(-1, places), variance.gather(-1, places).clamp_min(TINY)
    # Noise that is overrated favours the lowest order, whose own power scatters least.
    weights = present / (1 + variance) ** 2
    share = (masked_mean(power(equalised), weights) - 1) / masked_mean(variance, weights).clamp_min(
        TINY
    )
    variance = variance * share.clamp(_LEAST_NOISE, 1)[:, None]
    noise, open_ = masked_mean(variance, present), torch.ones_like(present[:, 0])
    best = _Fit(
        noise - math.inf, torch.ones_like(noise), torch.zeros_like(noise), open_ * ORDERS[0]
    )
    for order in ORDERS:  # a higher order is tried only while it could be told from the last
        tried = open_ if told is None else open_ | (told == order)
        nothing = best._replace(score=noise - math.inf)
        candidate = update_trials(
            tried, partial(_fit_order, Qam(order)), nothing, equalised, variance, present
        )
        score = candidate.score.nan_to_num(-math.inf) + (
            0 if told is None else _OTHER_ORDER * (told == order)
        )
        decision_mse, is_clean = candidate.gain**2 / (order - 1), candidate.blur == 0
        is_sharp, is_past = noise < SLIGHT * decision_mse, score < best.score - _OTHER_ORDER
        open_ = (
            open_ & ~(is_clean & (is_sharp | is_past)) & ((order < 64) | (noise < 3 * decision_mse))
        )
        best = map_tensors(
            partial(torch.where, score > best.score), candidate._replace(score=score), best
        )
    usual = (best.gain - 1).abs() < (3 * noise).sqrt().clamp_max(_LARGEST_SLACK)
    return Modulation(best.order, best.gain.where(~usual, 1), best.blur)


def users_modulation(
    equalised: Tensor, variance: Tensor, is_data: Tensor, told: Tensor | None
) -> Modulation:
    """``fit_modulation`` for ``[trials, users, symbols, carriers]``, giving ``[trials, users]``."""
    shape = equalised.shape[:2]
    equalised, variance, is_data = (
        part.flatten(2).flatten(0, 1) for part in (equalised, variance, is_data)
    )
    modulation = fit_modulation(
        equalised, variance, is_data, None if told is None else told.flatten()
    )
    return Modulation(*(part.view(shape) for part in modulation))


def plainest_order(equalised: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For ``[trials, users, ...]``: the order that fits best, and its EVM over decision MSE."""
    equalised, weights = (
        part.flatten(2)[..., :: -(-part[0, 0].numel() // _SAMPLE) | 1]
        for part in (equalised, weights)
    )
    orders = torch.tensor(ORDERS, device=equalised.device)
    equalised, weights = (
        part[:, :, None].expand(-1, -1, len(ORDERS), -1) for part in (equalised, weights)
    )
    points, decision_mse = decisions(equalised, weights, orders.expand(equalised.shape[:3]))
    distance, best = (masked_mean(power(equalised - points), weights) / decision_mse).min(-1)
    return orders[best], distance


def _fit_order(qam: Qam, _: _Fit, equalised: Tensor, variance: Tensor, present: Tensor) -> _Fit:
    """At a gain of 1; and from two measured gains, unless the data agree with that."""
    level = power(equalised) - variance
    clear = present / (variance + masked_mean(variance, present)[:, None])
    loud = clear * (level > 4 * variance)
    overall = masked_mean(level, clear).clamp_min(1e-6)
    occupied = masked_mean(level, loud).where(loud.any(-1), overall).clamp_min(1e-6)
    gains = torch.stack([overall, occupied], -1).sqrt()
    others = torch.logaddexp(*other_densities(equalised, variance, gains[:, 1:])) + math.log(
        5 * JUNK_SHARE
    )
    data = _Data(*(part[:, None] for part in (equalised, variance, present, clear, others)))

    def freed(fixed: _Fit, data: _Data, gains: Tensor) -> _Fit:
        free = _maximised(qam, data, gains, is_free=True)[0]
        return map_tensors(
            partial(torch.where, free.score - _OTHER_GAIN > fixed.score),
            free._replace(score=free.score - _OTHER_GAIN),
            fixed,
        )

    fixed, promise = _maximised(qam, data, torch.ones_like(gains[:, :1]), is_free=False)
    # Blurred points may be sharp at a gain so far off that no slope leads there.
    is_off = (
        ((overall - 1).abs() > 2 * OTHER_POWER) | (fixed.blur > 0) | (promise > _OTHER_GAIN / 2)
    )
    return update_trials(is_off, freed, fixed, data, gains)


def _maximised(qam: Qam, data: _Data, gains: Tensor, is_free: bool) -> tuple[_Fit, Tensor]:
    """The best of EM from each of ``gains [problems, starts]``; and what a free gain would add."""
    equalised, variance, present, clear, others = data
    gain, blur = gains[..., None], gains[..., None] ** 2 * qam.step**2 * _FIRST_BLUR
    steps = _FREE_STEPS if is_free else _STEPS
    for step in range(steps + 1):
        total = variance + blur
        point, spread, density = qam_posterior(equalised / gain, total / gain**2, qam)
        density = density - 2 * gain.log()
        either = torch.logaddexp(density, others)
        weight = (density - either).exp() * present / total
        along, size = (
            (x * weight).sum(-1) for x in ((equalised * point.conj()).real, power(point) + spread)
        )
        fitted = (along / size.clamp_min(TINY)).clamp_min(LEAST_GAIN)
        if step == steps:
            break
        gain = fitted[..., None] if is_free else gain
        miss = power(equalised - gain * point) + gain**2 * spread - variance
        blur = masked_mean(miss, weight * (blur / total).clamp_min(1e-6)).clamp_min(0)[..., None]
    score, best = (either * present).sum(-1).nan_to_num(-math.inf).max(-1, keepdim=True)
    # A blur no larger than the noise says only that the noise was underrated.
    blur = (blur[..., 0] - masked_mean(variance, clear)).clamp_min(0)
    gain, blur, promise = (
        x.gather(1, best)[:, 0] for x in (gain[..., 0], blur, (fitted - gain[..., 0]) ** 2 * size)
    )
    return _Fit(score[:, 0], gain, blur, torch.full_like(best[:, 0], qam.order)), promise
