"""Go on from the pilots' fit, with the detected data as further pilots."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.data.detection import Detected, as_pilots, detect_data, linear_view
from mimo_torch.beams.data.errors import (
    has_clearly_helped,
    is_misled,
    on_pilot_scale,
    with_data_errors,
)
from mimo_torch.beams.delay_search import ON_DATA, fit_delays, refine_delays, with_fit
from mimo_torch.beams.directions import BeamMap, beam_round, initial_map, solving_rounds
from mimo_torch.beams.fit import Fit, channel_of, with_decisions
from mimo_torch.beams.model.drift import trajectory_of, update_drift
from mimo_torch.beams.model.motion import first_spread
from mimo_torch.beams.output import as_estimate
from mimo_torch.beams.pilot_fit import refined_calibration, with_spread
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.detection.sample import spare_antennas, with_symbols
from mimo_torch.drift.jumps import jump_readings
from mimo_torch.drift.model import GAIN, Drift, Readings
from mimo_torch.drift.motion import change_of, measure_unfollowed, since_pilots
from mimo_torch.drift.readings import blind_readings, decided_readings
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.inputs import holds

_MOST_PASSES = 8
_SPREAD_MARGIN = 1.3  # over the spread that the data show
_PROGRESS = 0.97  # of the unexplained power: a pass that leaves more has settled
_NOISE_MARGIN = 1.05
_SHARPENINGS = (2, 1)  # moves of the delays onto the paths, with so many updates of their powers
_LEAST_GAP = 2  # rounds from one detection to the next
_MOST_ATTEMPTS = 3
# The noise, in decision MSEs, up to which a symbol's phase is searched for. A channel that was
# fitted to the data draws the search to its own phases, so later searches need clearer points.
_FIRST_SEARCH, _LATER_SEARCH = 1.5, 0.5
_STALE = 2e-4  # the variance that a reading gains when the channel is fitted again
_MOVED = 0.05  # of the mean squared distance to the nearest point
_CLEAR = 0.5  # the efficiency from which decisions are more than noise
_NEWLY_REACHED = 0.005  # the change in the share of a user's elements that are taken as QAM


class _Pass(NamedTuple):
    """A state, the data as its channel shows them, and what they have shown of the drift."""

    state: State
    detected: Detected
    readings: Readings


class DataFit(NamedTuple):
    """The problem, the state and the map after the data, and those data.

    Attributes:
        pilots_only: the pilots' channel, with the drift that the data show.
        unproven: bool ``[trials, users]``, for whom that may be the better one.
        is_misled: likewise, for whom it is.
    """

    problem: Problem
    state: State
    beams: BeamMap
    detected: Detected
    pilots_only: Channel
    unproven: Tensor
    is_misled: Tensor


def fit_data(
    problem: Problem,
    pilots: State,
    beams: BeamMap,
    sharing: FixedSharing,
    rounds: int,
    detections: int,
    is_quick: bool,
) -> DataFit:
    """From the ``pilots``' state and map."""
    first = now = _acquired(problem, _with_unfollowed_motion(problem, pilots, beams))
    for _ in range(_MOST_PASSES):  # in fast motion, right decisions spread out from the pilots
        now = update_trials(now.state.unsettled, _pass, now, problem)

    if problem.calibration is not None:  # the data show it far better than the pilots have
        change = refined_calibration(problem, now.state, as_pilots(problem, now.detected).sent)
        problem = problem.calibrated(change)
        first, now = (one._replace(state=one.state.calibrated(change)) for one in (first, now))
    (state, detected, _), fit = now, _refitted(now, problem)
    # Under undecided symbols real paths fade too, and the rounds have to revive them.
    noise, faded = state.noise, sharing.faded * detected.efficiency(problem.slot.is_data) ** 2
    for updates in _SHARPENINGS[-1:] if is_quick else _SHARPENINGS:
        fit = refine_delays(fit, noise, updates, faded[..., None])
    beams = initial_map(fit, problem.panel, sharing if rounds else None)
    solving, gap = solving_rounds(sharing, rounds), max(_LEAST_GAP, sharing.rounds_a_solve)
    again = {rounds - 1 - gap * number for number in range(1, detections)}
    for number in range(rounds):
        beams = beam_round(beams, sharing, number, rounds, number in solving)
        if number in again:
            detected = detect_data(
                problem, beams.channel(problem, state), noise, detected.ici, detected.modulation
            )
            known = as_pilots(problem, detected).through(state.drift, problem.frequency)
            beams = replace(beams, fit=with_decisions(beams.fit, known))

    alone = first.state.channel
    assert alone is not None
    aided = on_pilot_scale(problem, state, beams.channel(problem, state), detected)
    aided = with_data_errors(problem, state, aided, alone, detected, beams.gain)
    shown = first.detected.unexplained - detected.unexplained
    unproven = ~has_clearly_helped(problem, state, aided, alone, detected, shown, beams.gain)
    misled = is_misled(problem, state, detected)
    unproven |= misled
    if not holds(problem.has_data):  # a second fit of the same pilots has nothing to add
        aided, unproven = alone, torch.zeros_like(unproven)
    detected = detect_data(problem, aided, noise, detected.ici, detected.modulation)
    state = with_fit(state, beams.fit, aided)
    return DataFit(problem, state, beams, detected, alone, unproven, misled)


def _with_unfollowed_motion(problem: Problem, state: State, beams: BeamMap) -> State:
    """With the motion that a single pilot symbol cannot show, and its error."""
    slot, channel, single = problem.slot, state.channel, problem.dense_groups == 1
    assert channel is not None and channel.errors.motion is not None
    if slot.y.shape[2] == 1 or not holds(single):
        return state
    estimate = with_symbols(slot, as_estimate(problem, state, beams.antenna_errors), detect=False)
    spread = measure_unfollowed(slot, estimate).spread[..., None]
    change = channel.power(state.noise, slot.is_sent)[..., None] * change_of(
        spread, since_pilots(slot)
    )
    errors = channel.errors._replace(motion=channel.errors.motion + change[..., None])
    first = first_spread(problem.dense_groups, slot.y.shape[2]).maximum(
        _SPREAD_MARGIN * spread[..., 0]
    )
    return replace(
        state,
        channel=channel._replace(errors=errors),
        spread=first.maximum(state.spread).where(single, state.spread),
    )


def _acquired(problem: Problem, state: State) -> _Pass:
    """Read the drift off the data before any is decided."""
    assert state.channel is not None
    is_data = problem.slot.is_data
    view = linear_view(problem, state.channel, state.noise, is_data.to(problem.noise_floor))
    variance, used = (
        view.output.variance - view.gain_var * is_data,
        is_data & view.undisturbed[:, None],
    )
    blind = blind_readings(view.output.equalised, variance, used, problem.frequency).to(used.device)
    blind = blind.on_top_of(trajectory_of(problem, state))
    state = update_drift(problem, state, blind)
    return _detected(state, blind, problem, torch.zeros_like(view.output.equalised), _FIRST_SEARCH)


def _detected(
    state: State, earlier: Readings, problem: Problem, ici: Tensor, most_noise: float
) -> _Pass:
    """Detect, and follow the drift; again while that moves the symbols."""

    def again(last: _Pass, earlier: Readings, problem: Problem) -> _Pass:
        return _attempt(last.state, earlier, problem, last.detected.ici, most_noise)

    now = _attempt(state, earlier, problem, ici, most_noise)
    for _ in range(_MOST_ATTEMPTS - 1):
        now = update_trials(now.state.unsettled, again, now, earlier, problem)
    return now._replace(state=replace(now.state, unsettled=torch.ones_like(state.unsettled)))


def _attempt(
    state: State, earlier: Readings, problem: Problem, ici: Tensor, most_noise: float
) -> _Pass:
    detected = detect_data(problem, state.channel, state.noise, ici)
    used, frequency = problem.slot.is_data & detected.undisturbed[:, None], problem.frequency
    decided = decided_readings(
        detected.equalised,
        detected.blurred_variance,
        detected.reading.is_qam * used,
        detected.modulation,
        frequency,
        most_noise,
    )
    # Gains count from unit power, or the drift's and the data's own could move apart for good.
    decided.values[:, :, GAIN] += detected.modulation.gain.log().cpu()[..., None]
    noise = detected.variance - detected.gain_var
    jumped = jump_readings(detected.equalised, noise, detected.gain_var, used, detected.modulation)
    decided = jumped.or_else(decided).to(used.device).on_top_of(trajectory_of(problem, state))
    after = update_drift(problem, state, decided.or_else(earlier))
    stale = decided._replace(precision=decided.precision / (1 + _STALE * decided.precision))
    assert state.channel is not None and after.channel is not None
    change = after.channel.drift.values - state.channel.drift.values
    moved = Drift(change, change**2).error_var(frequency) + power(detected.ici - ici)
    moved = (moved * used).mean(-1).amax(-1) / detected.modulation.decision_mse
    return _Pass(
        replace(after, unsettled=(moved > _MOVED).any(1)), detected, stale.or_else(earlier)
    )


def _pass(before: _Pass, problem: Problem) -> _Pass:
    fit, state, slot = _refitted(before, problem), before.state, problem.slot
    channel = on_pilot_scale(problem, state, channel_of(problem, state, fit), before.detected)
    state = with_spread(
        problem, with_fit(state, fit, channel), fit, _evidence(problem, before.detected)
    )
    state, detected, _ = _detected(
        state, before.readings, problem, before.detected.ici, _LATER_SEARCH
    )
    left, spare = detected.unexplained, spare_antennas(slot).flatten(1) / slot.y.shape[1]
    expected = masked_mean(spare, slot.is_data.any(1).flatten(1)) * state.noise.level
    improves = (left < _PROGRESS * before.detected.unexplained) & (left > _NOISE_MARGIN * expected)
    # In deep noise, what passes for QAM flickers from pass to pass.
    is_clear = (detected.efficiency(slot.is_data) > _CLEAR)[..., None, None]
    now, then = (
        (x.reading.is_qam.where(is_clear, 1) * x.in_reach[:, None]).mean(2)
        for x in (detected, before.detected)
    )
    reached = (now - then).abs().mean(-1).amax(-1)
    return _Pass(
        replace(state, unsettled=improves | (reached > _NEWLY_REACHED)), detected, before.readings
    )


def _evidence(problem: Problem, detected: Detected) -> Tensor:
    """``[trials, users]``: the share of a fit to the data that does not echo the last estimate."""
    along = min(1, detected.equalised.shape[1] / len(problem.panel.order))
    return 1 - along * (1 - detected.efficiency(problem.slot.is_data))


def _refitted(last: _Pass, problem: Problem) -> Fit:
    """The data fill the band, so they show weak paths and aliases."""
    (state, detected, _), slot, allowed = last, problem.slot, last.state.allowed
    most = problem.groups.where(~problem.has_data[:, None], slot.y.shape[2])
    if slot.num_taps is None and slot.first_tap is None:
        allowed = allowed | problem.has_data[:, None, None]
    return fit_delays(problem, state, as_pilots(problem, detected), most, allowed, ON_DATA)
