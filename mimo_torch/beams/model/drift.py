"""Each user's drift in the beam fit: its first guess, and its update from a fit."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.motion import common_parts, common_trajectory
from mimo_torch.beams.physics import normal_equations
from mimo_torch.beams.state import Problem, State
from mimo_torch.delays.window import antenna_sample
from mimo_torch.drift.model import (
    GAIN,
    PHASE,
    Drift,
    Readings,
    band_width,
    smooth_drift,
    time_correlation,
)
from mimo_torch.drift.readings import pilot_readings
from mimo_torch.drift.unwrapping import unwrap_phases
from mimo_torch.numerics.complexmath import TINY, mean_power, power
from mimo_torch.numerics.statistics import masked_mean, masked_quantile
from mimo_torch.ofdm.inputs import holds

_USUAL_DELAY, _USUAL_WIDTH = 1 / 16, 1 / 4  # of the pilots' period
_FAST, _LEFT_SPREAD = 0.06, 0.02  # radians a symbol, of Doppler spread
_OWN_SHIFT = 0.3  # radians a symbol: the mean Doppler shift that fast fading has by itself
_QUIET = 0.3  # the quantile of a delay spectrum that stands for its noise


class _Correlation(NamedTuple):
    """Of the channel on the pilot symbols ``times``: ``[trials, users, times, times]``.

    ``noise [trials, users, 1]`` is what the noise adds to its diagonal.
    """

    values: Tensor
    noise: Tensor
    times: list[int]


def first_drift(problem: Problem, sent: Tensor) -> Drift:
    """The phase of each symbol of the dense pilots ``sent``, so that they add up in a scan.

    It is that of the principal component of the symbols' delay spectra.
    """
    drift = Drift.ideal(problem.groups, problem.slot.y.shape[2])
    if (correlation := _pilot_correlation(problem, sent)) is None:
        return drift
    values = drift.values.clone()
    if problem.fast_fading:  # there is no common phase to follow, only a carrier offset
        steps, gaps = correlation.values.diagonal(-1, -2, -1), _gaps(correlation)
        rate = masked_mean(steps.angle() / gaps, steps.abs() * gaps**2)[..., None]
        time = torch.arange(values.shape[-1], device=values.device)
        values[:, :, PHASE] = (rate - rate.clamp(-_OWN_SHIFT, _OWN_SHIFT)) * time
        return drift._replace(values=values)
    vector = torch.linalg.eigh(correlation.values).eigenvectors[..., -1]
    reference = vector.gather(-1, power(vector).argmax(-1, keepdim=True))
    values[:, :, PHASE, correlation.times] = (vector * reference.conj()).angle()
    return drift._replace(values=values)


def fades_fast(problem: Problem, spread: Tensor) -> Tensor:
    """bool ``[trials, users]``: the channel changes so fast that its phase may pass for a drift.

    A drift takes up only a part of it, and leaves the fit a ``spread``.
    """
    can_follow = (problem.dense_groups > 1) & (spread > _LEFT_SPREAD)
    if not holds(can_follow):
        return can_follow
    correlation = _pilot_correlation(problem, problem.without_tracking(problem.pilots).sent)
    assert correlation is not None
    level = (correlation.values.diagonal(dim1=-2, dim2=-1).real - correlation.noise).clamp_min(0)
    both, gaps = (level[..., 1:] * level[..., :-1]).sqrt(), _gaps(correlation)
    lost = (both - correlation.values.diagonal(-1, -2, -1).abs()) * (both > 0)
    at_limit = both * (1 - time_correlation(gaps.new_tensor(_FAST), gaps))
    return can_follow & (lost.sum(-1) > (at_limit + correlation.noise).sum(-1))


def _gaps(correlation: _Correlation) -> Tensor:
    return correlation.values.real.new_tensor(correlation.times).diff()


def _pilot_correlation(problem: Problem, sent: Tensor) -> _Correlation | None:
    """None for a single symbol. It is taken over the delays that stand out from the noise.

    Delays near zero count most, which keeps out a partner's cover code, and settles the alias of
    staggered pilots.
    """
    used = (sent != 0).any(-1).any(1).any(0).nonzero()[:, 0].tolist()
    if len(used) < 2:
        return None
    y, carriers = antenna_sample(problem.pilots.y[:, :, used], 3), sent.shape[1]
    times = [problem.pilots.times[n] for n in used]
    spectra = torch.fft.ifft(sent[:, :, used].conj()[..., None] * y[:, :, :, None], dim=1)
    spectra = _by_pairs(spectra.permute(0, 3, 2, 1, 4), problem.paired[:, :, times])
    period = problem.separation.period[..., None]
    delay = torch.fft.fftfreq(carriers, 1 / carriers, device=y.device, dtype=period.dtype)
    delay = delay / period - _USUAL_DELAY
    level, inside = mean_power(spectra).mean(2), delay.abs() <= 1 / 2
    noise = masked_quantile(level, inside, _QUIET)
    weight = (level - 2 * noise).clamp_min(0) / level.clamp_min(TINY)
    weight = weight * inside / (1 + (delay / _USUAL_WIDTH) ** 4)
    rows = (spectra * weight.sqrt()[:, :, None, :, None]).flatten(3)
    noise = noise * weight.sum(-1, keepdim=True) * y.shape[-1]
    return _Correlation((rows @ rows.mH).to(torch.complex128), noise, times)


def trajectory_of(problem: Problem, state: State) -> Tensor:
    """``[trials, users, 3, symbols]``: the drift's values as the state's channel has them."""
    assert state.channel is not None
    channel, weights = state.channel, problem.slot.is_sent.any(2).to(problem.frequency)
    coefficients = common_parts(
        state.noise.whitened(channel.responses), weights, problem.frequency
    )[0]
    return channel.drift.values + common_trajectory(coefficients, channel.shapes)


def update_drift(problem: Problem, state: State, data: Readings | None = None) -> State:
    """With the drift that the pilots show, and the ``data``; its channel turns with it.

    The ``data`` are readings of the whole trajectory, not of what the channel misses.
    """
    if problem.slot.y.shape[2] == 1 or problem.fast_fading:
        return state
    assert state.channel is not None
    channel, trajectory = state.channel, trajectory_of(problem, state)
    pilots = _read_pilots(problem, state, trajectory)
    # A cover code in time makes a pair of symbols one reading.
    second = problem.paired[:, :, None]
    first = second.roll(-1, -1)
    step = (pilots.values.roll(-1, -1) - pilots.values + torch.pi) % (2 * torch.pi) - torch.pi
    pilots = Readings(pilots.values + first * step / 2, pilots.precision * ~second)
    pilots, data, ambiguity = unwrap_phases(pilots, data)
    width = band_width(problem.frequency, problem.slot.is_sent)
    drift, total = smooth_drift(pilots, data, state.spread, width, problem.frequency.shape[-1])
    # A constant belongs to the paths, which keep their gains and delays.
    weights = pilots.precision[:, :, PHASE, None] + TINY
    change = total - trajectory
    # The pilots are a little stronger than an estimate that has been shrunk, and that is no gain.
    change[:, :, GAIN] -= masked_mean(change[:, :, GAIN], weights[:, :, 0])[..., None]
    moved = channel.drift.values + change
    drift = drift._replace(
        variance=drift.variance + ambiguity,
        values=drift.values
        + ((moved - drift.values) * weights).sum(-1, True) / weights.sum(-1, True),
    )
    channel = channel._replace(drift=drift._replace(values=moved))
    return replace(state, drift=drift, channel=channel.with_drift_error(problem, state.noise))


def _by_pairs(spectra: Tensor, second: Tensor) -> Tensor:
    """``[trials, users, times, ...]`` with the sum of a pair in the places of both."""
    if not holds(second):
        return spectra
    second = second[..., None, None]
    return spectra + second * spectra.roll(1, 2) + second.roll(-1, 2) * spectra.roll(-1, 2)


def _read_pilots(problem: Problem, state: State, trajectory: Tensor) -> Readings:
    """Dense pilots are read against the whole channel, as the data are, so that the two agree.

    Tracking pilots are read against the first mode: the others may hold some of the drift there.
    """
    assert state.channel is not None
    channel, pilots, noise, times = state.channel, state.pilots, state.noise, state.pilots.times
    is_dense, shapes = problem.slot.dense_pilots.any(-1), channel.shapes
    first = (torch.arange(shapes.shape[-1], device=shapes.device) == 0).to(shapes)
    shapes = shapes.where(is_dense[..., None], first)[:, :, times]
    sent, responses = pilots.sent.permute(0, 3, 2, 1), noise.whitened(channel.responses)
    factor = sent * channel.drift.factor(problem.frequency, times)
    gram, matched = normal_equations(noise.whitened(pilots.y), responses, shapes, factor)
    error = channel.errors._replace(drift=None).total()[:, :, times]
    levels = mean_power(responses[:, :, :, 1:]).permute(0, 2, 3, 1)
    error = error + channel.shapes[:, :, times, 1:].to(error) ** 2 @ levels
    distortion = (error * power(sent)).sum(1) + noise.level[:, None, None].to(error)
    readings = pilot_readings(gram / distortion, matched / distortion, problem.frequency)
    readings = readings.on_symbols(times, problem.slot.y.shape[2]).to(sent.device)
    return readings.on_top_of(trajectory.where(is_dense[:, :, None], channel.drift.values))
