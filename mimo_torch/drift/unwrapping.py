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
_QUARTER = math.pi / 2
_JUMP_VAR = 0.4  # of a jump of the phase, as when a gain stage switches
_SHARED = 0.5  # the chance that a user's rate is the one common to all
_SAME_RATE = 2  # candidates to either side: the users' own Doppler shifts
_OTHER_TRACK = 0.35  # radians a symbol; pilots that are nine symbols apart repeat at twice this
_RIVAL = 0.3  # the chance from which another track counts


class Unwrapped(NamedTuple):
    """``ambiguity``, shaped like the readings, is the squared error that a rival track means."""

    pilots: Readings
    data: Readings | None
    ambiguity: Tensor


class _Slip(NamedTuple):
    """After a jump on the data, a track may be off by a ``quarter`` turn from that ``time`` on."""

    chance: Tensor
    quarter: Tensor
    time: Tensor

    def after(self, miss: Tensor, jumped: Tensor, time: int) -> "_Slip":
        """A reading that has ``jumped``, by this chance, may as well have gone the other way."""
        chance = jumped * ((miss.abs() - _QUARTER / 2) * (_QUARTER / _JUMP_VAR)).sigmoid()
        is_new = chance > self.chance
        quarter = (-_QUARTER * miss.sign()).where(is_new, self.quarter)
        return _Slip(chance.maximum(self.chance), quarter, self.time.masked_fill(is_new, time))


def unwrap_phases(pilots: Readings, data: Readings | None) -> Unwrapped:
    """With the phases on one track: the pilots' up to whole turns, the data's up to quarter turns.

    A Kalman filter follows the phase for each candidate rate, and the likeliest one counts. The
    next pilots settle which way a jump went.
    """
    streams = [(pilots, 2 * math.pi), *([] if data is None else [(data, _QUARTER)])]
    phase, precision = (part[:, :, PHASE] for part in pilots)
    rates = torch.arange(_CANDIDATES, device=phase.device, dtype=torch.float32) / _CANDIDATES
    rates = (2 * math.pi * rates - math.pi).repeat(len(_UNWRAPPING_WALKS))
    walk = rates.new_tensor(_UNWRAPPING_WALKS).repeat_interleave(_CANDIDATES)
    prior = torch.stack([w / s * (-0.5 * (rates / s) ** 2).exp() for w, s in _RATE_PRIOR]).sum(0)
    first = (precision >= precision.amax(-1, keepdim=True) / 4).byte().argmax(-1, keepdim=True)
    track = phase.gather(-1, first).float() - rates * first
    track_var = walk * first + 1 / precision.gather(-1, first).clamp_min(1).float()
    score, now, visits, settled = torch.zeros_like(track), 0, [], []
    slip = _Slip(score, score, score)
    heard = torch.stack([(r.precision[:, :, PHASE] > 0).any(1).any(0) for r, _ in streams], -1)
    for time, number in heard.nonzero().tolist():
        readings, period = streams[number]
        value, weight = (part[:, :, PHASE, time, None].float() for part in readings)
        track, track_var, now = track + rates * (time - now), track_var + walk * (time - now), time
        total = track_var + 1 / weight.clamp_min(TINY)
        miss, chance = _likelihood(value - track, total, period)
        if number:
            slip = slip.after(miss, _OUTLIERS / (chance + _OUTLIERS) * (weight > 0), time)
        elif data is not None:
            other_miss, other = _likelihood(value - track - slip.quarter, total, period)
            chance, other = (1 - slip.chance) * chance, slip.chance * other
            slipped = other > chance + _OUTLIERS
            settled.append((slip.quarter * slipped, slip.time, time))
            track, miss = track + settled[-1][0], other_miss.where(slipped, miss)
            chance, slip = chance + other, slip._replace(chance=slip.chance * (total > _QUARTER))
        visits.append((number, time, period, track + miss))
        score = score + (chance + _OUTLIERS).log() * (weight > 0)
        track, track_var = track + miss * track_var / total, track_var - track_var**2 / total
    chance = _posterior(score, prior / prior.sum())
    best, results = chance.argmax(-1, keepdim=True), [r.values.clone() for r, _ in streams]
    for number, time, period, candidates in visits:
        own = results[number][:, :, PHASE, time]
        own += ((candidates.gather(-1, best)[..., 0] - own) / period).round() * period
    ambiguity, times = torch.zeros_like(pilots.values), torch.arange(phase.shape[-1]).to(first)
    if data is not None:  # until they are read, the data may yet settle it
        for quarter, start, end in settled:
            between = (times >= start.gather(-1, best)) & (times < end)
            results[1][:, :, PHASE] += quarter.gather(-1, best) * between
        is_read = (precision > 0).sum(-1, keepdim=True) > 1  # one symbol leaves every rate open
        share, _, start = (part.gather(-1, best) for part in slip)
        unsettled = 2 * share * (share > _RIVAL) * (times >= start)
        ambiguity[:, :, PHASE] = (
            unsettled + _ambiguity(chance, rates, best, times - first) * is_read
        )
    return Unwrapped(
        pilots._replace(values=results[0]), data and data._replace(values=results[1]), ambiguity
    )


def _likelihood(apart: Tensor, variance: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """The nearest miss, and its density over that of a uniform one."""
    miss = (apart + period / 2) % period - period / 2
    width = variance.clamp_max(period**2 / (2 * math.pi))
    return miss, (miss**2 / (-2 * width)).exp() * period / (2 * math.pi * width).sqrt()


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
