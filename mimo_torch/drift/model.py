"""A user's *drift*: each symbol's common gain, phase, and timing (a phase slope over carriers).

Each of the three, over the symbols t, is a Gaussian process

    z(t) = constant + rate t + walk(t) or one step + Doppler(t) + offset on data + noise.

The drift is the rate, and the random walk or the step. The channel's own motion is not, nor is a
constant on the data, as from data of another power. Each combination of parts is a hypothesis, and
counts by its evidence. In one nothing moves at all, which keeps the noise out of a clean slot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials, update_trials
from mimo_torch.numerics.complexmath import TINY, phasor
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.report import SYMBOL_TIME

GAIN, PHASE, SLOPE = range(3)

_CONSTANT = 100.0
_GAIN_RATE, _PHASE_RATE = 0.05**2, 1.0  # their variances, once they are switched on
_USUAL_CLOCK, _BAD_CLOCK = 20e-6, 150e-6  # the deviation of a clock, without and with evidence
_WALKS = tuple(2e-6 * 8.0**n for n in range(7))  # the variance from one symbol to the next
_STEP, _OFFSET = 0.1, 0.3  # variances
_PRICES = {"ideal": -1.5, "rate": 1.0, "walk": 3.0, "step": 3.0, "offset": 5.0}  # in nats
_BIAS = 2.0  # of the data's readings, squared, over their variance
_COMMON_DOPPLER = 0.25  # the share of a channel's motion that looks like each of the three
_PLAIN_RATE = 25.0  # times the squared Doppler spread: such a rate of phase needs no evidence
_MOST_PRECISION = 1e8
_LEAST_EXCESS = 2.0  # of a misfit over the number of readings, for a walk or a step to be tried


class Drift(NamedTuple):
    """``values [trials, users, 3, symbols]``: the log gain, the phase, and the slope.

    The slope is in radians across all carriers. ``variance`` is what the drift adds to the error.
    """

    values: Tensor
    variance: Tensor

    @staticmethod
    def ideal(like: Tensor, symbols: int) -> "Drift":
        """For ``like [trials, users]``."""
        zeros = like.new_zeros(*like.shape, 3, symbols, dtype=torch.float64)
        return Drift(zeros, zeros)

    def factor(self, frequency: Tensor, times: list[int] | slice = slice(None)) -> Tensor:
        """complex ``[trials, users, times, carriers]``, at each ``band_position``."""
        gain, phase, slope = self.values[..., times, None].unbind(2)
        phase = (phase % (2 * math.pi)).to(frequency.dtype)
        angle = torch.addcmul(phase, slope.to(phase), frequency[:, :, None])
        return phasor(angle) * gain.exp().to(phase)

    def error_var(self, frequency: Tensor) -> Tensor:
        """The factor's relative squared error, shaped like it."""
        gain, phase, slope = self.variance[..., None].to(frequency.dtype).unbind(2)
        return (gain + phase + slope * frequency[:, :, None] ** 2).clamp_max(2)


class Readings(NamedTuple):
    """Measurements of a drift's ``values``, and their ``precision``: 0 where there is none."""

    values: Tensor
    precision: Tensor

    def on_top_of(self, values: Tensor) -> "Readings":
        return self._replace(values=self.values + values)

    def on_symbols(self, times: list[int], symbols: int) -> "Readings":
        """From readings on some ``times`` of the slot."""
        every = self.values.new_zeros(2, *self.values.shape[:-1], symbols)
        every[..., times] = torch.stack(list(self))
        return Readings(*every)

    def to(self, device: torch.device) -> "Readings":
        return Readings(self.values.to(device), self.precision.to(device))

    def or_else(self, other: "Readings") -> "Readings":
        """The more precise of the two, entry by entry."""
        better = self.precision >= other.precision
        return Readings(
            *(ours.where(better, theirs) for ours, theirs in zip(self, other, strict=True))
        )


def band_position(is_sent: Tensor, dtype: torch.dtype) -> Tensor:
    """``[trials, users, carriers]``: from the centre of each user's band, in units of the grid."""
    used = is_sent.any(2)
    place = torch.arange(used.shape[-1], device=used.device, dtype=dtype) / used.shape[-1]
    return place - (place * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True).clamp_min(1)


def band_width(frequency: Tensor, is_sent: Tensor) -> Tensor:
    """``[trials, users]``: the rms of a ``band_position``."""
    return masked_mean(frequency**2, is_sent.any(2)).sqrt()


def time_correlation(spread: Tensor, lag: Tensor) -> Tensor:
    """Over ``lag`` symbols, for Gaussian Doppler shifts with an rms ``spread`` in radians."""
    return (-0.5 * (spread * lag) ** 2).exp()


def smooth_drift(
    pilots: Readings, data: Readings | None, spread: Tensor, width: Tensor, carriers: int
) -> tuple[Drift, Tensor]:
    """The drift, and the posterior mean of all that the readings measure but the data's offset.

    ``spread`` is the channel's Doppler spread and ``width`` the rms ``band_position``, both
    ``[trials, users]``.
    """
    values, precision, on_data = pilots.values, pilots.precision, torch.zeros_like(pilots.values)
    if data is not None:
        precision = precision + data.precision
        on_data = data.precision / precision.clamp_min(TINY)
        values = values.lerp(data.values, on_data)
    ones = torch.ones_like(width, dtype=values.dtype)
    # A clock that is off by e moves the symbol by e of its length, and a sample is 2 pi of slope.
    usual, bad = (
        (2 * math.pi * SYMBOL_TIME * carriers * e) ** 2 for e in (_USUAL_CLOCK, _BAD_CLOCK)
    )
    bias = 0 * values[..., 0]
    if data is not None:  # noisy data are read with a bias, from the very noise that is assumed
        bias = _BIAS / masked_mean(data.precision, data.precision > 0).clamp_min(1)
    parts = (
        *(values, precision, on_data, bias, spread[..., None].expand_as(bias)),
        torch.stack([ones, ones, ones / width.clamp_min(1e-3) ** 2], -1),
        torch.stack([0 * ones, _PLAIN_RATE * spread**2, usual * ones], -1),
        values.new_tensor([_GAIN_RATE, _PHASE_RATE, bad]).expand_as(bias),
    )
    trajectories = _Trajectories(*(part.flatten(0, 2) for part in parts))
    time = torch.arange(values.shape[-1], device=values.device, dtype=values.dtype)
    every = _hypotheses(time, data is not None)
    if data is None:
        posterior = _weighed(trajectories, every)
    else:  # where a rate explains a reading on every symbol, there is no walk or step to find
        steady = (every.wander == 0).flatten(1).all(-1)
        posterior = _weighed(trajectories, of_trials(every, steady))
        count = (trajectories.precision > 0).sum(-1)
        is_open = (posterior.misfit > count + _LEAST_EXCESS) | (count < len(time) - 1)
        has_data = trajectories.on_data.any(-1)
        for rows in (is_open & has_data, is_open & ~has_data):  # the latter have small systems
            posterior = update_trials(
                rows, lambda _, trajectories: _weighed(trajectories, every), posterior, trajectories
            )
    mean, variance, total = (part.view_as(values) for part in posterior[:3])
    return Drift(mean, variance), total


class _Trajectories(NamedTuple):
    """Each gain, phase and slope as a row. The first three are ``[rows, symbols]``.

    ``unit`` scales the variance of a walk or step. ``plain`` is that of a rate that needs no
    evidence, and ``rate`` what one with evidence adds.
    """

    values: Tensor
    precision: Tensor
    on_data: Tensor
    bias: Tensor
    spread: Tensor
    unit: Tensor
    plain: Tensor
    rate: Tensor


class _Hypotheses(NamedTuple):
    """One a row: the covariance of its walk or step, and the variance of its offset on data.

    One that ``moves`` has the plain rate, and the channel's own motion.
    """

    wander: Tensor
    moves: Tensor
    has_rate: Tensor
    offset: Tensor
    price: Tensor


class _Weighed(NamedTuple):
    """As from ``smoothed``; and the best hypothesis's ``misfit``, about 1 for each reading."""

    mean: Tensor
    variance: Tensor
    total: Tensor
    misfit: Tensor


def _weighed(trajectories: _Trajectories, hypotheses: _Hypotheses) -> _Weighed:
    """The posterior of each hypothesis, averaged by its evidence."""
    values, precision, on_data = trajectories[:3]
    wander, moves, has_rate, offset, price = hypotheses
    bias, spread, unit, plain, rate = (part[:, None] for part in trajectories[3:])
    time = torch.arange(values.shape[-1], device=values.device, dtype=values.dtype)
    centred = time - masked_mean(time, precision)[:, None]
    rate = moves * plain + has_rate * rate
    heard = (precision > 0).any(0).nonzero()[:, 0]
    root, unit = precision.clamp_max(_MOST_PRECISION).sqrt()[:, heard], unit[..., None]
    doppler = time_correlation(spread[..., None], time[:, None] - time[heard])
    doppler, wander, walked = unit * _COMMON_DOPPLER * doppler, wander[..., heard], wander

    # The hypotheses' systems are the large tensor here, so they are built in few passes.
    lines = _outer(torch.stack([centred, on_data], 1)[..., heard])
    lines = torch.cat([lines, doppler[:, None, heard]], 1).flatten(2)
    shares = torch.stack([rate, offset + bias, moves.expand_as(rate)], -1)
    system = (shares @ lines).add_(_CONSTANT).unflatten(2, (len(heard), len(heard)))
    system.addcmul_(unit[..., None], wander[:, heard]).mul_(_outer(root)[:, None])
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky_ex(system, upper=True).L
    scaled = (values[:, heard] * root)[:, None, :, None]
    solved = torch.cholesky_solve(scaled, factor, upper=True)
    misfit = (solved * scaled).sum((-2, -1))
    cost = misfit / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + price
    chance, solved = (-cost).softmax(-1)[..., None], solved[..., 0] * root[:, None]
    drifts = rate[..., None] * (solved @ centred[:, heard, None]) * centred[:, None]
    drifts = drifts + unit * torch.einsum("htn,rhn->rht", wander, solved)
    totals = drifts + moves[:, None] * (solved @ doppler.mT) + _CONSTANT * solved.sum(-1, True)
    mean, total = (drifts * chance).sum(1), (totals * chance).sum(1)
    dissent = ((totals - total[:, None]) ** 2 * chance).sum(1)

    # The first hypothesis has only the plain rate, and its variance is the channel's own.
    best = cost.argmin(1, keepdim=True)
    pair = torch.cat([best, 0 * best], 1)
    prior = rate.gather(1, pair)[..., None, None] * _outer(centred)[:, None]
    prior = prior + unit[..., None] * walked[pair]
    still = moves[pair][..., None, None] * doppler[:, None] + _CONSTANT
    signal = (prior[..., heard] + still) * root[:, None, None]
    factor = factor[torch.arange(len(pair), device=pair.device)[:, None], pair]
    half = torch.linalg.solve_triangular(factor.mT, signal.mT, upper=False)
    before = prior.diagonal(dim1=-2, dim2=-1) + moves[pair][..., None] * unit * _COMMON_DOPPLER
    own, none = (before - half.square().sum(-2)).unbind(1)
    return _Weighed(mean, (own - none).clamp_min(0) + dissent, total, misfit.gather(1, best)[:, 0])


def _hypotheses(time: Tensor, has_data: bool) -> _Hypotheses:
    after = time >= time[1:, None]
    walks = time.new_tensor([0, *_WALKS])[:, None, None] * time[:, None].minimum(time)
    wander = torch.cat([walks, _STEP * _outer(after.to(time))])
    step_price = _PRICES["step"] + math.log(len(time))
    prices = [0, *[_PRICES["walk"]] * len(_WALKS), *[step_price] * len(after)]
    kinds = [(kind, rate, 0) for kind in range(len(wander)) for rate in (0, 1)]
    kinds += [(kind, 1, 1) for kind in range(0, len(walks), 2) if has_data]
    rows = []
    for kind, has_rate, has_offset in kinds:
        price = prices[kind] + has_rate * _PRICES["rate"] + has_offset * _PRICES["offset"]
        rows.append((kind, 1, has_rate, has_offset * _OFFSET, price))
    rows.append((0, 0, 0, 0, _PRICES["ideal"]))
    return _Hypotheses(wander[[row[0] for row in rows]], *time.new_tensor(rows).T[1:])


def _outer(values: Tensor) -> Tensor:
    return values[..., :, None] * values[..., None, :]
