"""Find a slot's delays, motion and noise from its pilots, each pass from what the last one left."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.delay_search import (
    BRIEF,
    THOROUGH,
    Effort,
    fit_delays,
    refine_delays,
    with_fit,
)
from mimo_torch.beams.fit import Fit, channel_of
from mimo_torch.beams.model.calibration import Calibration, calibration_of
from mimo_torch.beams.model.drift import first_drift, update_drift
from mimo_torch.beams.model.fine_calibration import fine_calibration
from mimo_torch.beams.model.motion import common_parts, first_spread, learned_spread
from mimo_torch.beams.model.noise import Noise, learned_noise
from mimo_torch.beams.physics import Known
from mimo_torch.beams.state import NOISE_FLOOR, Problem, State
from mimo_torch.delays.outliers import REPAIRS, jammed_pilots, loud
from mimo_torch.delays.window import search_users
from mimo_torch.drift.model import Drift
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_quantile, median
from mimo_torch.ofdm.inputs import holds

_MOST_PASSES = 5
_PROGRESS = 0.9  # of the noise: a pass that leaves more than this is the last but one
_NEAR_FLOOR = 1.1  # times the noise that was told: a residual this small holds no more paths
_LOUD = 30.0  # times the usual power: such a pilot would mislead even the first search
_MISFIT = 1e3 * NOISE_FLOOR  # of the received power: a smaller residual shows no jammer
_FAST_SPREAD = 0.25  # radians a symbol
_DEAF = 0.1  # of the mean power: such an antenna would bend the fine calibration of all others
_MOST_JAMMED = 0.15  # of a user's pilots; more is a strong user's own comb


class _Attempt(NamedTuple):
    """A state, and the power that its fit leaves, ``[trials, antennas, carriers x times]``."""

    state: State
    misfit: Tensor


def fit_pilots(
    problem: Problem, calibrates: bool = True, faded: float = 0.0
) -> tuple[Problem, State, Fit]:
    """The problem comes back with its antennas calibrated. ``faded`` is the sharing's."""
    state = _settled(problem)
    if calibrates and len(problem.panel.order) > 1:
        calibration = _calibration(problem, state)
        if holds(changed := calibration.values.flatten(1).any(-1)):
            problem = problem.calibrated(calibration)
            state = update_trials(changed, lambda _, problem: _settled(problem), state, problem)
            change = refined_calibration(problem, state, state.pilots.sent)
            problem, state = problem.calibrated(change), state.calibrated(change)
    state, fit = _fit_and_noise(state, problem, state.pilots, problem.groups, BRIEF)
    return problem, with_spread(problem, state, fit), refine_delays(fit, state.noise, faded=faded)


def _settled(problem: Problem) -> State:
    state = _searched(_blank(problem), problem)
    for _ in range(REPAIRS):  # a jammer or an interferer has misled the search
        state = update_trials(state.unsettled, _searched, state, problem)
    # One pass is enough if it has seen all pilots, and leaves only the noise that was told.
    has_tracking = (problem.slot.dense_pilots != problem.slot.clear_pilots).flatten(1).any(-1)
    is_noise = state.noise.level < _NEAR_FLOOR * problem.noise_floor.amin(-1)
    state = replace(state, unsettled=has_tracking | ~is_noise)
    for _ in range(_MOST_PASSES):
        state = update_trials(state.unsettled, _refined, state, problem)
    return state


def _calibration(problem: Problem, state: State) -> Calibration:
    responses, band = _mean_responses(problem, state), problem.slot.is_sent.any(2)
    noise_var = state.noise.level[:, None] / power(state.pilots.sent).sum((1, 2))
    calibration = calibration_of(responses, band, noise_var, problem.panel)
    return calibration._replace(values=calibration.values * problem.alive[:, None])


def refined_calibration(problem: Problem, state: State, sent: Tensor) -> Calibration:
    """Its change, where there is one, by the channel that was fitted to what was ``sent``."""
    assert problem.calibration is not None
    noise_var = state.noise.level[:, None] / power(sent).sum((1, 2)).clamp_min(TINY)
    responses, band = _mean_responses(problem, state), problem.slot.is_sent.any(2)
    gains, phases, _ = problem.calibration.values.unbind(1)
    level = power(responses).sum((1, 2)) * (2 * gains).exp()
    wanted = phases.any(-1) & (level.amin(-1) > _DEAF * level.mean(-1))
    change = fine_calibration(responses, band, noise_var, problem.panel, wanted)
    return Calibration(change, torch.zeros_like(problem.calibration.error_var))


def _mean_responses(problem: Problem, state: State) -> Tensor:
    assert state.channel is not None
    return state.channel.responses[:, :, :, 0].transpose(1, 2) * problem.alive[:, None, None]


def residual_rows(fit: Fit) -> tuple[Tensor, Tensor]:
    """``[trials, rows, antennas]`` of a fit to the pilots, and its degrees of freedom."""
    rows = fit.operator.equations.known.rows
    residual = fit.operator.equations.residual(fit.responses) * rows[..., None]
    return residual.flatten(1, 2), rows.sum((1, 2)) - fit.freedom.sum((1, 2))


def _blank(problem: Problem) -> State:
    """Nothing is known yet but the pilots that are far too loud."""
    pilots, zeros = problem.pilots, torch.zeros_like(problem.groups, dtype=torch.float64)
    level, rows = median(power(pilots.y), -1).flatten(1), pilots.rows.flatten(1)
    pilots = _muted(pilots, loud(level, rows, _LOUD), problem)
    drift, noise = (
        Drift.ideal(zeros, problem.slot.y.shape[2]),
        Noise(problem.noise_floor[:, 0].double()),
    )
    return State(pilots, zeros, zeros > 0, zeros, zeros, drift, noise, problem.has_data)


def _searched(state: State, problem: Problem) -> State:
    """Scan for delays afresh and fit them. It is unsettled if that shows what spoilt the scan."""
    pilots, before, shape = state.pilots, state.noise, problem.groups.shape
    dense = problem.without_tracking(pilots)
    drift = first_drift(problem, dense.sent) if state.channel is None else state.drift
    sent = dense.through(drift, problem.frequency).sent
    matched = before.whitened(sent.mH @ pilots.y).permute(0, 2, 3, 1).flatten(0, 1)
    weights = power(sent).sum(2).mT.flatten(0, 1)
    searched = search_users(problem.slot, matched, weights, problem.separation)
    least = masked_quantile(problem.noise_floor, problem.alive, 0.5)[:, 0].clamp_min(TINY)
    noise = before._replace(level=searched.noise_var.view(shape).amin(1).maximum(least).double())
    profile, allowed = (part.unflatten(0, shape) for part in searched[:2])
    spread = first_spread(problem.dense_groups, problem.slot.y.shape[2]) * (problem.groups > 1)
    if problem.fast_fading:
        spread = torch.full_like(spread, _FAST_SPREAD)
    start = State(pilots, profile, allowed, profile.sum(-1), spread, drift, noise, state.unsettled)

    state, fit = _pass(start, problem, dense, problem.dense_groups, BRIEF)
    last = _left_by(fit, state, state.noise.is_coloured & ~before.is_coloured)
    # What a first fit misses has a direction too, and whitening it away would hide it for good.
    for _ in range(_MOST_PASSES):
        last = update_trials(last.state.unsettled, _in_white_noise, last, problem)
    state, misfit = last
    jammed = jammed_pilots(misfit, True, _MISFIT * problem.received, dense.rows.flatten(1))
    clean = _muted(pilots, jammed, problem)
    unsettled = (clean.rows != pilots.rows).flatten(1).any(-1)
    return replace(
        state, pilots=clean, unsettled=unsettled | (state.noise.is_coloured & ~before.is_coloured)
    )


def _left_by(fit: Fit, state: State, unsettled: Tensor) -> _Attempt:
    misfit = power(fit.operator.equations.residual(fit.responses)).flatten(1, 2).mT
    return _Attempt(replace(state, unsettled=unsettled), misfit)


def _in_white_noise(last: _Attempt, problem: Problem) -> _Attempt:
    """At its full power: in less, the fit would take up a real interferer and leave no trace.

    Missed paths shrink from pass to pass, and an interferer does not.
    """
    before = last.state.noise
    state = replace(last.state, noise=before.as_white())
    state, fit = _pass(state, problem, state.pilots, problem.groups, THOROUGH)
    shrinks = state.noise.directed_power < _PROGRESS * before.directed_power
    return _left_by(fit, state, state.noise.is_coloured & shrinks)


def _refined(state: State, problem: Problem) -> State:
    after = _pass(state, problem, state.pilots, problem.groups, THOROUGH)[0]
    faster = (after.spread > 2 * state.spread).any(1)
    return replace(after, unsettled=faster | (after.noise.level < _PROGRESS * state.noise.level))


def _pass(
    state: State, problem: Problem, known: Known, most_modes: Tensor, effort: Effort
) -> tuple[State, Fit]:
    state, fit = _fit_and_noise(state, problem, known, most_modes, effort)
    return update_drift(problem, with_spread(problem, state, fit)), fit


def _fit_and_noise(
    state: State, problem: Problem, known: Known, most_modes: Tensor, effort: Effort
) -> tuple[State, Fit]:
    fit = fit_delays(problem, state, known, most_modes, state.allowed, effort)
    residual, free = residual_rows(fit)
    # A fit that leaves less than one row free cannot refute the noise that it assumed.
    noise_floor = problem.noise_floor.maximum(
        (state.noise.level * (1 - free))[:, None].to(problem.noise_floor)
    )
    noise = learned_noise(residual, free, problem.panel.tiles, noise_floor, problem.alive)
    fit = replace(fit, noise=noise)
    return replace(with_fit(state, fit, channel_of(problem, state, fit)), noise=noise), fit


def with_spread(problem: Problem, state: State, fit: Fit, evidence: Tensor | float = 1.0) -> State:
    """``evidence`` is the share of the fit's samples that are new."""
    weights = fit.operator.equations.weights[:, :, 0]
    own = common_parts(fit.noise.whitened(fit.by_user), weights, problem.frequency)[1]
    antennas, level = len(problem.panel.order), fit.level
    overlap = (level[..., None, :] @ fit.operator.overlap.double() @ level[..., None])[..., 0, 0]
    paths = antennas * (level.sum(-1) ** 2 / overlap.clamp_min(TINY**2)).clamp_min(1)
    count = antennas * fit.freedom[..., 1:2].sum(-1) * evidence
    spread = learned_spread(state.spread, fit.operator.modes, own, fit.energy_ratio, paths, count)
    return replace(state, spread=spread)


def _muted(pilots: Known, jammed: Tensor, problem: Problem) -> Known:
    """Without the rows that bool ``jammed [trials, carriers x times]`` marks."""
    if not holds(jammed):
        return pilots
    sent = pilots.sent * ~jammed.view_as(pilots.rows)[..., None]
    before, after = ((x != 0).sum((1, 2)) for x in (problem.pilots.sent, sent))
    few = (after >= (1 - _MOST_JAMMED) * before).all(-1)
    return pilots._replace(sent=sent.where(few[:, None, None, None], pilots.sent))
