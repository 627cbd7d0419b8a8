"""Join a user's recent snapshots in one beam fit. Each snapshot is a symbol of a long slot.

The fit starts from the last one's delays and map, so three rounds of sharing are enough.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.data.errors import share_along
from mimo_torch.beams.delay_search import (
    BRIEF,
    THOROUGH,
    missed_power,
    on_delays,
    proven_profile,
    refine_delays,
)
from mimo_torch.beams.directions import BeamMap, beam_round, initial_map, solving_rounds
from mimo_torch.beams.fit import Fit
from mimo_torch.beams.memory.record import SNAPSHOTS, Map, Record
from mimo_torch.beams.memory.snapshots import corrections, drift_factor
from mimo_torch.beams.model.motion import MOST_MODES, modes_of
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.physics import FINE, Delays, Equations, Known
from mimo_torch.beams.sharing.fixed import FixedSharing, blurred
from mimo_torch.delays.aliasing import repeats
from mimo_torch.delays.scan import scan
from mimo_torch.delays.window import antenna_sample
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import RARE, in_span, masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.inputs import holds

# Radians of Doppler spread that a window spans. Few snapshots each get a mode; over more of them,
# the modes follow only the shorter span.
_REACH_OF_FEW, _REACH = 3.0, 1.5
_WARM_ROUNDS = 3
_FORGETTING = 0.1  # the share of a delay's power that starts evenly over the beams again
_DRIFT_SAMPLES = 2.0  # complex ones that its fit uses up
_WITNESSES = 4  # the newest snapshots, whose residuals test the fit
_DAMPING = 0.5  # the later modes grow steeply with the spread, so whole steps would swing
_PRIOR_SAMPLES, _LARGEST_CHANGE = 0.5, 2.0  # of the update of the spread


class Setting(NamedTuple):
    """What the present slot tells the window fit, for each user.

    Attributes:
        times: ``[users, symbols]``, at which the channel is wanted.
        allowed: bool ``[users, STEPS carriers]``, the delays that its pilots can tell apart.
        gains: complex ``[users, carriers, antennas]``, the calibration; None for ones.
        echo: ``[users]``, the newest snapshot's.
        scheduled: how many users share the slot.
    """

    times: Tensor
    allowed: Tensor
    noise: Noise
    gains: Tensor | None
    panel: Panel
    echo: Tensor
    scheduled: int


class Joined(NamedTuple):
    """A window fit at the wanted times, in the frame of the snapshots.

    Attributes:
        responses: complex ``[users, carriers, modes, antennas]``.
        shapes: ``[users, symbols, modes]``.
        error: ``[users, symbols, carriers]``.
        antenna_errors: ``[users, antennas]``, a factor on it.
        gain: ``[users]``, by which directions lower the error.
        misfit: ``[users]``, what the newest snapshot shows of a further error, over its own.
    """

    record: Record
    responses: Tensor
    shapes: Tensor
    error: Tensor
    antenna_errors: Tensor
    gain: Tensor
    misfit: Tensor


def within_reach(record: Record) -> Tensor:
    """bool ``[users, snapshots]``."""
    age = record.snapshots.times[:, -1:] - record.snapshots.times
    is_new = torch.arange(SNAPSHOTS, device=age.device) >= SNAPSHOTS - MOST_MODES
    return record.window & (
        age * record.spread[:, None] <= torch.where(is_new, _REACH_OF_FEW, _REACH)
    )


def window_fit(record: Record, setting: Setting, sharing: FixedSharing, rounds: int) -> Joined:
    """``rounds`` are those of a user without a map."""
    panel, snapshots, noise = setting.panel, record.snapshots, setting.noise
    weights = snapshots.weights * within_reach(record)[..., None]
    ls = snapshots.ls if panel.tiles == 1 else snapshots.ls[..., panel.order]
    ls = ls if setting.gains is None else ls / setting.gains[:, None]
    root = weights.sqrt().mT[..., None]
    known = Known(ls.transpose(1, 2) * root, root.to(ls.dtype), list(range(SNAPSHOTS)))
    times = torch.cat([snapshots.times, snapshots.times[:, -1:], setting.times], 1)
    is_cold = ~record.map.delays.live.any(-1)

    spread, profile = record.spread[:, None], record.map.profile[:, None]
    equations = _equations(known, weights, times, spread)
    if holds(is_cold):
        profile = profile + _scanned(equations, setting) * is_cold[:, None, None]
    for _ in range(1 + holds(is_cold)):
        allowed = setting.allowed[:, None] | (profile > 0)
        effort = THOROUGH if holds(is_cold) else BRIEF
        fit = on_delays(equations, profile, allowed, noise, fill=False, effort=effort)
        regular = repeats(equations.weights[:, :, 0] > 0)
        missed = missed_power(equations, fit.responses, noise, allowed, regular)
        profile = proven_profile(fit) + missed

    fit = refine_delays(fit, noise)
    beams = initial_map(fit, panel, sharing, _carried(record.map, fit))
    solving = solving_rounds(sharing, rounds)
    for number in range(0 if holds(is_cold) else max(0, rounds - _WARM_ROUNDS), rounds):
        beams = beam_round(beams, sharing, number, rounds, number in solving)
    fit, modes = beams.fit, equations.modes

    fitted = (modes.shapes[:, :, :SNAPSHOTS].to(ls.dtype) @ fit.responses).transpose(1, 2)
    usual, misfit = _misfits((ls - fitted)[:, -_WITNESSES:], weights[:, -_WITNESSES:], beams)
    variance = fit.operator.steering.variance(
        fit.posterior.covariance, modes.shapes[:, :, SNAPSHOTS:]
    )
    level = (power(fit.responses[:, :, 0]).mean(-1) * in_span(weights.sum(1) > 0)).amax(-1)
    error = variance[:, 0] * (fit.optimism * beams.gain**beams.overfit * usual[:, None])[..., None]
    motion = (level[:, None] * modes.unmodelled[:, 0, SNAPSHOTS:])[..., None]
    # The newest snapshot alone shows its own gain, phase and slope.
    alignment = _DRIFT_SAMPLES * noise.level / (len(panel.order) * weights[:, -1].sum(-1))
    along = share_along(setting.scheduled, len(panel.order), beams.gain[:, 0])
    undecided = error * (along * (setting.echo - 1))[:, None, None]
    drift_error = (alignment * setting.echo)[:, None, None]
    error = ErrorTerms(error, motion, drift_error, undecided).total().to(weights)

    responses = (
        fit.responses if setting.gains is None else fit.responses * setting.gains[:, :, None]
    )
    responses, shapes = (
        panel.restore(responses, snapshots.ls.shape[-1]),
        modes.shapes[:, 0, SNAPSHOTS:],
    )
    delays = Delays(*(part[:, 0] for part in fit.operator.steering.delays))
    latest, heard = (
        (shapes[:, None, :1].to(responses.dtype) @ responses)[:, :, 0],
        in_span(weights.sum(1) > 0),
    )
    drift = corrections(noise.whitened(ls), noise.whitened(fitted), weights)
    # The snapshots keep their common frame, at unit power, however many slots follow.
    size = masked_mean(power(latest).mean(-1), heard).clamp_min(TINY)[:, None]
    moved = drift - masked_mean(drift.mT, weights.sum(-1)[:, None])[:, None]
    correction = drift_factor(moved[:, -1], latest[..., 0])
    moved[..., 0] += size.log() / 2
    record = record._replace(
        snapshots=snapshots.divided(moved),
        map=Map((proven_profile(fit) + missed)[:, 0] / size, delays, beams.prior.bins[:, 0]),
        latest=latest * size.rsqrt()[..., None],
        error_var=(error[:, 0] / size).where(heard, torch.inf),
        spread=_learned_spread(spread, beams)[:, 0],
    )
    responses = responses * correction[..., None, None]
    factor = panel.restore(beams.antenna_errors[:, 0].to(weights), snapshots.ls.shape[-1])
    return Joined(record, responses, shapes[:, 1:], error[:, 1:], factor, beams.gain[:, 0], misfit)


def _equations(known: Known, weights: Tensor, times: Tensor, spread: Tensor) -> Equations:
    energy = torch.zeros_like(times[:, None])
    energy[:, 0, :SNAPSHOTS] = weights.sum(-1)
    # Snapshots have about unit power, and the strongest path holds much of it.
    modes = modes_of(
        spread, energy, energy > 0, (energy > 0).sum(-1), energy.sum(-1) / 4, times[:, None]
    )
    return Equations(known, modes)


def _scanned(equations: Equations, setting: Setting) -> Tensor:
    matched = setting.noise.whitened(equations.matched[:, :, 0]).mT
    return scan(antenna_sample(matched), equations.weights[:, 0, 0], setting.allowed).power[:, None]


def _learned_spread(spread: Tensor, beams: BeamMap) -> Tensor:
    """By the energy found in the later modes over that expected.

    Each determined gain counts alike, or a still line of sight would hide the other paths' motion.
    """
    fit = beams.fit
    measured, expected = fit.energy_ratio * fit.freedom, fit.freedom
    if beams.antennas is not None:
        bins, white = (part[:, :, None] for part in beams.prior)
        measured, expected = (
            (own.bins * bins).sum((3, 4, 5)) + (own.white * white).sum(3)
            for own in beams.antennas.evidence[:2]
        )
    order = torch.arange(measured.shape[-1], device=measured.device)
    later = ((measured * order).sum(-1) + _PRIOR_SAMPLES) / (
        (expected * order).sum(-1) + _PRIOR_SAMPLES
    )
    ratio = later * expected[..., 0] / measured[..., 0].clamp_min(TINY)
    change = (ratio**_DAMPING).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    # Without a second mode nothing would ever show that a user has begun to move.
    return spread * change.where((fit.operator.modes.shares > 0).sum(-1) > 1, _LARGEST_CHANGE)


def _carried(last: Map, fit: Fit) -> Tensor | None:
    """``[users, 1, delays, *beams]``: how the nearest of the last delays share out their power."""
    if not holds(last.delays.live):
        return None
    steering = fit.operator.steering
    apart = steering.delays.steps.mT - last.delays.steps[:, None]
    apart = (apart + steering.size // 2) % steering.size - steering.size // 2
    span = in_span(fit.operator.equations.weights[:, 0, 0] > 0).to(last.bins).mean(-1)
    near = 1 / (1 + (apart * (2 * span / FINE)[:, None, None]) ** 2) ** 2
    bins = (near * last.delays.live[:, None]) @ blurred(last.bins).flatten(2)
    total = bins.sum(-1, keepdim=True)
    shares = (1 - _FORGETTING) * bins / total.clamp_min(TINY)
    shares = shares + (1 - shares.sum(-1, keepdim=True)) / bins.shape[-1]
    return shares.unflatten(-1, last.bins.shape[-2:])[:, None]


def _misfits(residual: Tensor, weights: Tensor, beams: BeamMap) -> tuple[Tensor, Tensor]:
    """The residual's power where the channel is, over the noise; both ``[users]``.

    The first is that of the earlier snapshots, and the second what the newest has beyond it and
    chance.
    """
    fit, panel = beams.fit, beams.panel
    steering, energy = fit.operator.steering, weights.sum(-1)
    matched = fit.noise.whitened(residual * weights[..., None]).transpose(1, 2)
    taps = steering.adjoint(matched)[:, 0].to(residual.dtype).unflatten(-1, (panel.copies, -1))
    bins = power(panel.to_beams(taps)).mean(3)
    bins = (
        bins
        / (panel.places * energy * fit.noise.level[:, None]).clamp_min(TINY)[..., None, None, None]
    )
    prior = blurred(beams.prior.bins[:, 0]) * (bins[0, 0, 0].numel())
    snr = (prior + beams.prior.white[:, 0, :, None, None]) * energy[:, -1, None, None, None]
    share = (snr / (1 + snr))[:, None] ** 2
    level = (bins * share).sum((2, 3, 4)) / share.sum((2, 3, 4)).clamp_min(TINY)
    earlier = energy[:, :-1] > 0
    usual = ((level[:, :-1] * earlier).sum(-1) / earlier.sum(-1).clamp_min(1)).clamp_min(1)
    samples = fit.freedom[:, 0, 0] * len(panel.order) / beams.gain[:, 0]
    chance = 1 + RARE / samples.clamp_min(1).sqrt()
    return usual, (level[:, -1] - usual * chance).clamp_min(0)
