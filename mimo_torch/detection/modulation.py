"""Read equalised data as points of a constellation, and find the elements that hold none.

``equalised`` is complex ``[problems, elements]``: the symbols in circular noise of ``variance``. An
element is a QAM symbol, or empty, or junk: anything else, taken as Gaussian.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mimo_torch.numerics.batches import of_trials, with_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.qam import ORDERS, Qam

Result = TypeVar("Result")

LOCKED = 0.4  # the distance to the nearest point, over that of data which ignore the points
_BLURRED = 0.3  # likewise, the blur from which the points no longer stand apart
OTHER_POWER = 0.1  # a measured gain nearer to 1 is taken as 1
LEAST_GAIN = 1e-3
JUNK_SHARE = 0.01  # the share of empty or junk elements in a run of QAM
SLIGHT = 0.25  # of the distance that data have which ignore the points
_RUN = 13  # carriers; allocations come in blocks of about this size
_WIDER = 2.0  # times the predicted variance: a run shows this much by chance
_EULER = 0.5772  # a squared circular Gaussian's mean logarithm is so far below that of its mean
_OTHER_RUN = 8.0  # nats by which a run that is no QAM has to fit better
_LARGEST_LEVEL = 30  # of an element's power over a variance; one spike must not decide a run
_EMPTY, _OCCUPIED = 2.5, 15  # the power of such runs, over the noise
_SOME = 0.05  # the share of the data that has to be plainly occupied


class Modulation(NamedTuple):
    """Each ``[problems]``. A symbol is ``gain`` times a QAM point, plus noise of ``blur``."""

    order: Tensor
    gain: Tensor
    blur: Tensor

    @property
    def decision_mse(self) -> Tensor:
        """``d^2 / 6`` for points d apart: the mean squared distance of noise to the nearest one."""
        return self.gain**2 / (self.order - 1)

    @property
    def is_sharp(self) -> Tensor:
        return self.blur < _BLURRED * self.decision_mse


class Reading(NamedTuple):
    """The posterior ``mean`` and ``variance`` of each symbol, and the chance that it ``is_qam``."""

    mean: Tensor
    variance: Tensor
    is_qam: Tensor


class Attempt(NamedTuple, Generic[Result]):
    """A detection under one ``order``, and its distance to the points. Each is ``[problems]``."""

    result: Result
    order: Tensor
    is_plain: Tensor
    blur: Tensor


def lowest_plain_order(attempt: Callable[[int], Attempt[Result]]) -> Attempt[Result]:
    """For a detector that cannot equalise without an order; failing a plain one, the sharpest."""
    best = attempt(ORDERS[0])
    for order in ORDERS[1:]:
        if not holds(~best.is_plain):
            break
        trial = attempt(order)
        wins = (trial.is_plain | (trial.blur < best.blur)) & ~best.is_plain
        best = with_trials(best, wins, of_trials(trial, wins))
    return best


def qam_posterior(equalised: Tensor, variance: Tensor, qam: Qam) -> tuple[Tensor, Tensor, Tensor]:
    """For unit-power QAM: the posterior mean and variance, and the ``qam_density``."""
    levels, mass, total, density = _likelihoods(equalised, variance, qam)
    mass /= total
    mean = (mass * levels).sum(0)
    spread = mass.mul_((levels - mean).square_()).sum((0, 1))
    return torch.complex(mean[0], mean[1]), spread, density


def qam_density(equalised: Tensor, variance: Tensor, qam: Qam) -> Tensor:
    """The logarithm of the density times pi."""
    return _likelihoods(equalised, variance, qam)[-1]


def _likelihoods(equalised: Tensor, variance: Tensor, qam: Qam) -> tuple[Tensor, ...]:
    """The levels; theirs on each axis, ``[side, 2, ...]``; the sum of those; and the density."""
    planes, precision = (
        torch.stack([equalised.real, equalised.imag]),
        variance.clamp_min(TINY).reciprocal(),
    )
    levels = qam.amplitude(torch.arange(qam.side, device=planes.device, dtype=planes.dtype))
    levels = levels.reshape(-1, *[1] * planes.ndim)
    distance = (planes - levels).square_()
    nearest = distance.amin(0)
    mass = distance.sub_(nearest).mul_(-precision).clamp_min_(-60).exp_()
    total = mass.sum(0)
    density = (total[0] * total[1] * precision / qam.order).log_() - (
        nearest[0] + nearest[1]
    ) * precision
    return levels, mass, total, density


def read_symbols(
    equalised: Tensor, variance: Tensor, is_data: Tensor, modulation: Modulation
) -> Reading:
    """``equalised`` is ``[problems, ..., carriers]`` here."""
    gain, blur = (part.view(-1, *[1] * (equalised.ndim - 1)) for part in modulation[1:])
    variance = variance.clamp_min(TINY)
    unit, unit_var = (
        equalised / gain,
        _widened(equalised, variance + blur, is_data, modulation) / gain**2,
    )
    point, spread, density = torch.empty_like(equalised), *variance.new_empty(2, *equalised.shape)
    orders = modulation.order.unique().tolist()
    for order in orders:
        rows = slice(None) if len(orders) == 1 else modulation.order == order
        point[rows], spread[rows], density[rows] = qam_posterior(
            unit[rows], unit_var[rows], Qam(order)
        )
    # A slight blur is more likely the channel's error than the transmitter's, and must not stay.
    sent_blur = blur * (blur > SLIGHT * modulation.decision_mse.view_as(blur))
    own = sent_blur / (sent_blur + variance)  # the share of the distance to a point that was sent
    mean = point * (gain * (1 - own)) + equalised * own
    spread = spread * (gain * (1 - own)) ** 2 + own * variance

    densities = torch.stack([density - 2 * gain.log(), *other_densities(equalised, variance, gain)])
    is_qam, _, is_junk = _classes(densities, is_data)
    wiener = 2 * gain**2 / (2 * gain**2 + variance)
    mixed = mean * is_qam + equalised * (is_junk * wiener)
    scatter = is_qam * (spread + power(mean - mixed)) + (1 - is_qam - is_junk) * power(mixed)
    scatter += is_junk * (wiener * variance + power(equalised * wiener - mixed))
    return Reading(mixed, scatter.clamp_min_(0), is_qam)


def nearest_points(equalised: Tensor, modulation: Modulation) -> Tensor:
    """Hard decisions on ``equalised``, whose first axes are the modulation's, on its own scale."""
    shape = (*modulation.order.shape, *[1] * (1 + equalised.ndim - modulation.order.ndim))
    side = modulation.order.to(modulation.gain).sqrt().view(shape)
    step = (6 * modulation.decision_mse).sqrt().view(shape)
    level = (torch.view_as_real(equalised) / step + side / 2).floor().clamp_min(0).minimum(side - 1)
    return torch.view_as_complex((level - (side - 1) / 2) * step)


def decisions(equalised: Tensor, weights: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest points at the gain of ``equalised [*order.shape, ...]``, and ``decision_mse``."""
    flat, weights = (part.reshape(order.numel(), -1) for part in (equalised, weights))
    gain = masked_mean(power(flat), weights).sqrt()
    gain = gain.where((gain - 1).abs() > OTHER_POWER, 1).clamp_min(LEAST_GAIN)
    modulation = Modulation(order.flatten(), gain, torch.zeros_like(gain))
    points = nearest_points(flat, modulation)
    along = masked_mean((flat * points.conj()).real, weights)
    fitted = along / masked_mean(power(points), weights).clamp_min(TINY)
    return (points * fitted[:, None]).view_as(equalised), modulation.decision_mse.view_as(order)


def fourth_power(equalised: Tensor) -> Tensor:
    """Its mean is real and positive for square QAM of any order, and turns four times as fast."""
    return -equalised.sgn().square().square() * power(equalised).clamp_max(4)


def in_empty_runs(equalised: Tensor, variance: Tensor, is_data: Tensor) -> Tensor:
    """Stretches at the noise level, where others are well above it: they are not allocated."""
    level = _over_runs(
        (power(equalised) / variance.clamp_min(TINY)).clamp_max(_LARGEST_LEVEL) * is_data
    )
    level = level / _over_runs(is_data.to(variance)).clamp_min(TINY)
    return (level < _EMPTY) & (masked_mean((level > _OCCUPIED).to(level), is_data) > _SOME)[:, None]


def other_densities(equalised: Tensor, variance: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The log densities, times pi, of an empty element and of junk."""
    level, broad = power(equalised), variance + 2 * gain**2
    empty = -level / variance - variance.log()
    return empty, -(level / broad).clamp_max(_LARGEST_LEVEL) - broad.log()


def _widened(
    equalised: Tensor, variance: Tensor, is_data: Tensor, modulation: Modulation
) -> Tensor:
    """The ``variance``, or what a run of carriers shows if that is more and its points are plain.

    Where the channel is worse than predicted, its symbols would pass for junk and never mend it.
    """
    plain = SLIGHT * modulation.decision_mse.view(-1, *[1] * (equalised.ndim - 1))
    if not holds(is_sharp := variance < plain / _WIDER**2):
        return variance
    # A geometric mean, which a single junk element hardly moves.
    logs = power(equalised - nearest_points(equalised, modulation)).clamp_min(TINY).log() + _EULER
    count = _over_runs(is_data.to(logs)).clamp_min(TINY)
    shown = (_over_runs(logs * is_data) / count).exp()
    is_plain = (shown < plain) & (count > _RUN / 2) & is_sharp
    return variance.maximum(shown * is_plain / _WIDER)


def _over_runs(values: Tensor) -> Tensor:
    """The sum over the adjacent carriers."""
    return _RUN * avg_pool1d(values.flatten(0, -2), _RUN, 1, _RUN // 2).view_as(values)


def _classes(densities: Tensor, is_data: Tensor) -> Tensor:
    """Posteriors of QAM, empty and junk, ``[3, ..., carriers]``. Nearby carriers tend to agree."""
    likelihood = (densities - densities.amax(0)).clamp_min_(-60).exp_()
    evidence = (likelihood + JUNK_SHARE * likelihood.sum(0)).log_().mul_(is_data)
    runs = _over_runs(evidence)
    runs[0] += _OTHER_RUN
    posterior = (runs.softmax(0) + JUNK_SHARE / 10).mul_(likelihood)
    return posterior.div_(posterior.sum(0))
