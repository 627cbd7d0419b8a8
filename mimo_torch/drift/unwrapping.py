"""Put a drift's phases, which are read only up to whole or quarter turns, on one track."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.drift.model import PHASE, Readings
from mimo_torch.numerics.complexmath import TINY
from mimo_torch.numerics.statistics import circular_mean

_CANDIDATES = 256  # rates around the circle
_UNWRAPPING_WALKS = (2e-3, 2.5e-2)
_RATE_PRIOR = ((0.6, 0.05), (0.3, 0.4), (0.1, 2.5))  # weight and deviation, in radians a symbol
_OUTLIERS = 0.02
_SHARED = 0.5  # the chance that a user's rate is the one common to all
_SAME_RATE = 2  # candidates to either side: the users' own Doppler shifts
_OTHER_TRACK = 0.35  # radians a symbol; pilots that are nine symbols apart repeat at twice this
_RIVAL = 0.3  # the chance from which another track counts


class Unwrapped(NamedTuple):
    """``ambiguity``, shaped like the readings, is the squared error that a rival track means."""

    pilots: Readings
    data: Readings | None
    ambiguity: Tensor


def unwrap_phases(pilots: Readings, data: Readings | None) -> Unwrapped:
    """With the phases on one track: the pilots' up to whole turns, the data's up to quarter turns.

    A Kalman filter follows the phase for each candidate rate, and the likeliest one counts.
    """
    streams = [(pilots, 2 * math.pi), *([] if data is None else [(data, math.pi / 2)])]
    phase, precision = (part[:, :, PHASE] for part in pilots)
    rates = torch.arange(_CANDIDATES, device=phase.device, dtype=torch.float32) / _CANDIDATES
    rates = (2 * math.pi * rates - math.pi).repeat(len(_UNWRAPPING_WALKS))
    walk = rates.new_tensor(_UNWRAPPING_WALKS).repeat_interleave(_CANDIDATES)
    prior = torch.stack([w / s * (-0.5 * (rates / s) ** 2).exp() for w, s in _RATE_PRIOR]).sum(0)
    first = (precision >= precision.amax(-1, keepdim=True) / 4).byte().argmax(-1, keepdim=True)
    track = phase.gather(-1, first).float() - rates * first
    track_var = walk * first + 1 / precision.gather(-1, first).clamp_min(1).float()
    score, now, visits = torch.zeros_like(track), 0, []
    heard = torch.stack([(r.precision[:, :, PHASE] > 0).any(1).any(0) for r, _ in streams], -1)
    for time, number in heard.nonzero().tolist():
        readings, period = streams[number]
        value, weight = (part[:, :, PHASE, time, None].float() for part in readings)
        track, track_var, now = track + rates * (time - now), track_var + walk * (time - now), time
        miss = (value - track + period / 2) % period - period / 2
        visits.append((number, time, period, track + miss))
        total = track_var + 1 / weight.clamp_min(TINY)
        width = total.clamp_max(period**2 / (2 * math.pi))
        chance = (miss**2 / (-2 * width)).exp() * period / (2 * math.pi * width).sqrt()
        score = score + (chance + _OUTLIERS).log() * (weight > 0)
        track, track_var = track + miss * track_var / total, track_var - track_var**2 / total
    chance = _posterior(score, prior / prior.sum())
    best, results = chance.argmax(-1, keepdim=True), [r.values.clone() for r, _ in streams]
    for number, time, period, candidates in visits:
        own = results[number][:, :, PHASE, time]
        own += ((candidates.gather(-1, best)[..., 0] - own) / period).round() * period
    ambiguity = torch.zeros_like(pilots.values)
    since = torch.arange(phase.shape[-1], device=phase.device) - first
    if data is not None:  # until they are read, the data may yet settle it
        is_read = (precision > 0).sum(-1, keepdim=True) > 1  # one symbol leaves every rate open
        ambiguity[:, :, PHASE] = _ambiguity(chance, rates, best, since) * is_read
    return Unwrapped(
        pilots._replace(values=results[0]), data and data._replace(values=results[1]), ambiguity
    )


def _posterior(score: Tensor, prior: Tensor) -> Tensor:
    """``[trials, users, candidates]``, from the log likelihood ``score``.

    A rate is often the receiver's, so one user's tracking pilots can settle that of the others.
    """
    likelihood = (score - score.amax(-1, keepdim=True)).exp()
    if score.shape[1] > 1:
        by_rate = likelihood.unflatten(-1, (-1, _CANDIDATES)).mean(-2)
        by_rate = by_rate / (likelihood * prior).sum(-1, keepdim=True)
        votes = (1 - _SHARED + _SHARED * circular_mean(by_rate, _SAME_RATE)).log()
        common = (votes.sum(1, keepdim=True) - votes).repeat(1, 1, len(_UNWRAPPING_WALKS))
        prior = prior.lerp((common + prior.log()).softmax(-1), _SHARED)
    return likelihood * prior / (likelihood * prior).sum(-1, keepdim=True)


def _ambiguity(chance: Tensor, rates: Tensor, best: Tensor, since: Tensor) -> Tensor:
    """``[trials, users, symbols]``: from the likeliest rate far from the ``best``, if a rival.

    Some other track is nearly always possible. To count them all would inflate every error.
    """
    apart = rates - rates[best]
    is_far = apart.cos() < math.cos(_OTHER_TRACK)
    share, rival = (chance * is_far).sum(-1, keepdim=True), (chance * is_far).argmax(-1, True)
    return share * (share > _RIVAL) * 2 * (1 - (apart.gather(-1, rival) * since).cos())
