"""The rounds that learn each user's beam-delay map, and filter with it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mimo_torch.beams.antenna_step import AntennaStep
from mimo_torch.beams.fit import Fit, channel_of, solve_delays
from mimo_torch.beams.messages import Belief
from mimo_torch.beams.model.panel import Panel, directedness
from mimo_torch.beams.prior import Detail, Prior
from mimo_torch.beams.sharing.fixed import FixedSharing, Neighbours
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.numerics.complexmath import TINY
from mimo_torch.ofdm.inputs import holds

_DIRECTED = 3.5  # deviations by which the beams' powers must differ for directions to be used
_WHITE_START = 0.2  # the share of a delay's power that starts in no direction
_LARGEST_STEP = 10.0
_LARGEST_GAIN = 1e3


@dataclass(frozen=True)
class BeamMap:
    """A fit, with the map that is its prior.

    Attributes:
        directed: bool ``[trials, users]``, whose beams differ by more than chance.
        white_level: ``[trials, users, delays]``, the prior of the others.
        white_error: ``[trials, users]``, the fit's mean error before the first round.
        antennas: the last step across the antennas; None if no user needs one.
        overfit, memory: the sharing's.
    """

    fit: Fit
    panel: Panel
    prior: Prior
    directed: Tensor
    white_level: Tensor
    white_error: Tensor
    antennas: AntennaStep | None
    overfit: float = 0.0
    memory: Tensor | None = None

    @property
    def gain(self) -> Tensor:
        """``[trials, users]``: the factor by which directions promise to lower the error."""
        return (self.white_error / self.fit.mean_error.clamp_min(TINY)).clamp(1, _LARGEST_GAIN)

    def channel(self, problem: Problem, state: State) -> Channel:
        """The prior was fitted to this very noise, so only part of its promised gain is real."""
        return channel_of(problem, state, self.fit, self.gain[..., None, None] ** self.overfit)

    @property
    def antenna_errors(self) -> Tensor:
        """``[trials, users, antennas]``: each one's error over the mean in whitened noise."""
        shape, posterior = self.fit.noise.shape, self.fit.posterior
        if shape is None or self.antennas is None:
            return torch.ones_like(posterior.gains.real[:, :, 0, 0])
        return self.antennas.relative_errors(shape, posterior.determined)


def initial_map(
    fit: Fit, panel: Panel, sharing: FixedSharing | None, shares: Tensor | None = None
) -> BeamMap:
    """Spread each delay's power over the beams, and see which users have any.

    ``sharing`` is that of the rounds to come, if any. ``shares``, shaped like the bins, are even
    unless given.
    """
    fit = solve_delays(fit)
    overlap, posterior = fit.operator.overlap, fit.posterior
    contrast = directedness(posterior.gains[:, :, 0], posterior.determined[:, :, 0], overlap, panel)
    directed, level = (contrast > _DIRECTED) & panel.has_beams, fit.level.to(overlap)
    bins = (level * (1 - _WHITE_START))[..., None, None].expand(-1, -1, -1, *panel.beams)
    bins = bins / math.prod(panel.beams) if shares is None else bins * shares
    prior = Prior(bins, level * _WHITE_START)
    antennas = None
    if fit.noise.shape is not None or (sharing is not None and holds(directed)):
        with_stokes = sharing is not None and sharing.reads_polarisation
        antennas = _across_antennas(fit, prior, None, panel, with_stokes)
    return BeamMap(fit, panel, prior, directed, fit.level, fit.mean_error, antennas)


def solving_rounds(sharing: FixedSharing, rounds: int) -> set[int]:
    """The first round, and every few counted back from the last."""
    return {0, *range(rounds - 1, 0, -sharing.rounds_a_solve)}


def run_rounds(beams: BeamMap, sharing: FixedSharing, rounds: int) -> BeamMap:
    """Training unrolls these."""
    for number in range(rounds):
        beams = beam_round(
            beams, sharing, number, rounds, number in solving_rounds(sharing, rounds)
        )
    return beams


def beam_round(
    beams: BeamMap, sharing: FixedSharing, number: int, rounds: int, solves: bool
) -> BeamMap:
    """Share the last evidence, and filter across antennas; if it ``solves``, then across delays."""
    if beams.antennas is None:
        return beams
    fit, panel, white_level = beams.fit, beams.panel, beams.white_level
    operator, evidence = fit.operator, beams.antennas.evidence.of_all_modes()
    graph = Neighbours(
        operator.overlap, operator.steering, panel, number, rounds, beams.memory if number else None
    )
    (bins, white), memory, detail = sharing(beams.prior, evidence, graph)
    if fit.noise.shape is not None:  # whitening has hidden the power along an interferer
        ratio = evidence.measured.white / evidence.expected.white.clamp_min(TINY)
        chance = 1 + len(panel.order) ** -0.5 / 2
        change = ratio.detach().clamp(1 / _LARGEST_STEP, _LARGEST_STEP) / chance
        white_level = white_level * change.where(fit.noise.is_interfered[:, None, None], 1)
    directed = beams.directed[..., None]
    prior = Prior(bins * directed[..., None, None], white.where(directed, white_level.to(white)))
    if detail is not None:
        detail = detail._replace(white_stokes=detail.white_stokes * directed[..., None])

    with_stokes = sharing.reads_polarisation
    antennas = _across_antennas(fit, prior, detail, panel, with_stokes, sharing.negligible)
    fit = replace(fit, level=prior.power.double())
    if solves:
        damped = Belief((antennas.belief.mean + fit.belief.mean) / 2, antennas.belief.variance)
        fit = solve_delays(replace(fit, belief=damped), antennas)
    return replace(
        beams,
        fit=fit,
        prior=prior,
        white_level=white_level,
        antennas=antennas,
        overfit=sharing.overfit,
        memory=memory,
    )


def _across_antennas(
    fit: Fit,
    prior: Prior,
    detail: Detail | None,
    panel: Panel,
    with_stokes: bool,
    negligible: float = 0.0,
) -> AntennaStep:
    operator, shares = fit.operator, fit.operator.modes.shares
    snr = prior.power.detach() * (operator.energy / fit.noise.level[:, None])[..., None]
    live = snr[:, :, None] * shares[..., None] * panel.places > negligible
    live[:, :, 0] = True
    live &= operator.steering.delays.live[:, :, None]
    return AntennaStep(
        fit.posterior.extrinsic, prior, detail, shares, live, panel, fit.noise.shape, with_stokes
    )
