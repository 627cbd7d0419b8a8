"""Lay a grid of delays over what has been found, fit it, and look for what that leaves."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from mimo_torch.beams.fit import Fit, Operator, initial_fit
from mimo_torch.beams.model.delays import MANY_ANTENNAS, choose_delays, on_grid, onto_paths, pruned
from mimo_torch.beams.model.motion import Modes, modes_of
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.physics import Delays, Equations, Known, Steering
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.delays.aliasing import repeats
from mimo_torch.delays.scan import scan_residual
from mimo_torch.drift.model import Drift
from mimo_torch.numerics.complexmath import TINY, mean_power, phasor, power
from mimo_torch.numerics.statistics import masked_quantile
from mimo_torch.ofdm.inputs import holds

_NEGLIGIBLE = 0.2  # of the noise on one delay: the least power around a delay that keeps it
_OUTSHONE = 0.02  # of the power around a delay: with less, it has to exceed the noise
_MOST_CHANGE = 2.0  # times a fit's squared error: shedding noise changes it by less
_WITNESSES = 4  # antennas, roughly, on which that change is measured
_UNEVEN = 1.5  # times the usual known energy on a carrier, beyond which a scan counts no more


class Effort(NamedTuple):
    """How a grid's powers are learned.

    Attributes:
        faint: the power that an untried delay starts with, over the noise on one delay.
        updates: of the powers.
    """

    faint: float
    updates: int


BRIEF = Effort(0.03, 1)  # where a scan or an earlier fit has the powers nearly right
THOROUGH = Effort(0.03, 2)
ON_DATA = Effort(0.1, 2)  # soft symbols show less of a weak path than pilots do


def fit_delays(
    problem: Problem,
    state: State,
    known: Known,
    most_modes: Tensor,
    allowed: Tensor,
    effort: Effort,
) -> Fit:
    """Lay a grid over the delays found so far and those that the residual shows, and fit it."""
    noise, previous, symbols = state.noise, state.channel, problem.slot.y.shape[2]
    known, profile = known.through(state.drift, problem.frequency), state.profile
    energy, count = (known.by_symbol(x, symbols) for x in (power(known.sent), known.sent != 0))
    snr = state.peak / noise.level[:, None] * energy.sum(-1)
    equations = Equations(known, modes_of(state.spread, energy, count, most_modes, snr))
    if previous is not None:
        start = _in_modes(previous, equations.modes, state.drift)
        equations = equations.discounted(start)
        regular = (problem.separation.period < start.shape[1]) | repeats(
            equations.weights[:, :, 0] > 0
        )
        profile = profile + missed_power(equations, start, noise, allowed, regular)
    return on_delays(equations, profile, allowed, noise, previous is None, effort)


def on_delays(
    equations: Equations,
    profile: Tensor,
    allowed: Tensor,
    noise: Noise,
    fill: bool,
    effort: Effort,
) -> Fit:
    """Lay a grid of delays over the ``profile``, as ``choose_delays`` does, and fit it."""
    weights = equations.weights[:, :, 0]
    snr = profile.sum(-1) / noise.level[:, None]
    delays, level = choose_delays(profile, allowed, weights, fill, snr)
    operator = Operator.of(equations, Steering(delays, weights.shape[-1], equations.known.y.dtype))
    level = level.double().maximum(effort.faint * operator.delay_noise(noise)) * delays.live
    return initial_fit(operator, noise, level, effort.updates)


def refine_delays(fit: Fit, noise: Noise, updates: int = 1, faded: Tensor | float = 0.0) -> Fit:
    """With the delays moved onto the paths, for each user whose fit that does not spoil.

    A delay is dropped if its SNR in a single beam would be below ``faded [trials, users, 1]``.
    """
    operator, steering = fit.operator, fit.operator.steering
    gains = noise.whitened(fit.posterior.gains[:, :, 0])
    antennas = gains.shape[-1]
    least = faded * min(1, antennas / MANY_ANTENNAS) ** 2 * operator.delay_noise(noise)

    def fitted_on(delays: Delays, level: Tensor) -> Fit:
        delays, level = pruned(delays, level, level * antennas > least)
        kept = Steering(delays, steering.carriers, steering.matrix.dtype)
        return initial_fit(
            Operator.of(operator.equations, kept, operator.coupling), noise, level, updates
        )

    delays, level = onto_paths(
        steering.delays, fit.level, gains, operator.gram[:, :, 0], steering.carriers
    )
    moved = fitted_on(delays, level)
    # Several close paths can pass for one, which then cannot stand in for them.
    spoilt = (_change(fit, moved, noise) > _MOST_CHANGE)[..., None]
    if not holds(spoilt):
        return moved
    delays = delays._replace(steps=steering.delays.steps.where(spoilt, delays.steps))
    return fitted_on(delays, fit.level.where(spoilt, level))


def _change(before: Fit, after: Fit, noise: Noise) -> Tensor:
    """``[trials, users]``: of the first mode, over the error that the noise has left in it."""

    def responses(fit: Fit) -> Tensor:
        gains, matrix = noise.whitened(fit.posterior.gains[:, :, 0]), fit.operator.steering.matrix
        return matrix @ gains[..., :: gains.shape[-1] // _WITNESSES | 1].to(matrix.dtype)

    apart = mean_power(responses(after) - responses(before))
    energy = (apart * before.operator.equations.weights[:, :, 0]).sum(-1)
    return energy / (noise.level[:, None] * before.freedom[..., 0].clamp_min(1))


def with_fit(state: State, fit: Fit, channel: Channel) -> State:
    return replace(state, profile=proven_profile(fit), peak=2 * fit.level.amax(-1), channel=channel)


def proven_profile(fit: Fit) -> Tensor:
    """The power of the delays that have proved themselves."""
    operator = fit.operator
    nearby = (operator.overlap @ fit.level[..., None].to(operator.overlap))[..., 0]
    noise = operator.delay_noise(fit.noise)
    worth = (nearby > _NEGLIGIBLE * noise) & (fit.level > (_OUTSHONE * nearby).minimum(noise))
    return on_grid(operator.steering.delays, fit.level * worth, operator.steering.carriers).to(
        nearby
    )


def _in_modes(channel: Channel, modes: Modes, drift: Drift) -> Tensor:
    """The responses that come nearest to a ``channel`` under other ``modes`` and another drift."""
    gain, phase, _ = (channel.drift.values - drift.values).unbind(2)
    change = modes.fitted_to(channel.shapes * (gain.exp() * phasor(phase))[..., None])
    return (change[:, None].to(channel.responses.dtype) @ channel.responses).flatten(2, 3)


def missed_power(
    equations: Equations, responses: Tensor, noise: Noise, allowed: Tensor, regular: Tensor
) -> Tensor:
    """What a scan of the residual finds, shaped like a profile.

    Bool ``regular [trials, users]`` marks the pilots whose pattern repeats.
    """
    gradient = equations.gradient(responses).unflatten(2, equations.modes.shares.shape[1:])
    # Tracking pilots would stand out of the band as a comb, with a comb's aliases.
    weights = equations.weights[:, :, 0]
    level = (
        _UNEVEN * masked_quantile(weights, weights > 0, 0.5) / weights.clamp_min(TINY)
    ).clamp_max(1)
    matched = noise.whitened(gradient[:, :, :, 0]).permute(0, 2, 3, 1) * level[:, :, None]
    parts = (
        matched,
        weights * level,
        allowed,
        regular,
        noise.level[:, None].expand_as(regular),
    )
    return scan_residual(*(part.flatten(0, 1) for part in parts)).view_as(allowed)
