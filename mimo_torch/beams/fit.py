"""One fit of a slot: the delays, the motion, the noise and the prior, and the rounds on them."""

import torch
from torch import Tensor

from mimo_torch.beams.antenna_step import AntennaStep
from mimo_torch.beams.delays import choose_delays, on_grid, overlap, sharpened
from mimo_torch.beams.detection import Channel
from mimo_torch.beams.messages import (
    Belief,
    Posterior,
    across_delays,
)
from mimo_torch.beams.motion import Motion, learned_motion, modes_of
from mimo_torch.beams.noise import Noise
from mimo_torch.beams.panel import Panel, directedness
from mimo_torch.beams.physics import Equations, Known, Steering
from mimo_torch.beams.prior import Detail, Prior
from mimo_torch.beams.sharing import FixedSharing, Neighbours
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.inputs import holds
from mimo_torch.screening.scan import scan_residual
from mimo_torch.screening.statistics import masked_mean

_FAINT = 0.03  # of the noise on one delay: the power that an untried delay starts with
_CLEAR = 150.0  # the SNR from which paths too weak for a scan of few pilots still matter
_NEGLIGIBLE = 0.2  # of the same: the least power around a delay that keeps it
_DIRECTED = 3.5  # deviations by which the beams' powers must differ for directions to be used
_WHITE_START = 0.2
_OPTIMISM = 1.1  # the real error over the posterior variance, without directions


class Fit:
    """The state that the rounds refine. Its steps replace tensors, so gradients can pass.

    Attributes:
        level: ``[trials, users, delays]``, the prior power of each delay at one antenna.
        leakage: ``[trials, users, users]`` or None, the coupling of users on shared pilots.
    """

    posterior: Posterior
    prior: Prior
    antennas: AntennaStep
    belief: Belief
    level: Tensor
    memory: Tensor | None

    def __init__(self, panel: Panel, motion: Motion, noise: Noise) -> None:
        self.panel, self.motion, self.noise = panel, motion, noise
        self.leakage: Tensor | None = None
        self.crowding = torch.ones_like(motion.spread)
        self.white_error, self.overfit = torch.zeros_like(motion.spread), 0.0

    def observe(
        self,
        known: Known,
        symbols: int,
        most_modes: Tensor,
        snr: Tensor,
        channel: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Take new known symbols or a new motion. ``channel`` is the estimate so far."""
        energy = power(known.sent).sum(1).mT
        per_symbol = energy.new_zeros(*energy.shape[:2], symbols).index_copy_(
            -1, known.times, energy
        )
        self.modes = modes_of(self.motion, per_symbol, most_modes, snr)
        self.equations = Equations(known, self.modes)
        self.responses = torch.zeros_like(self.equations.matched)
        if channel is not None:
            self.responses = self._in_new_modes(*channel)
            self.equations.discount(self.responses)

    def channel(self) -> tuple[Tensor, Tensor]:
        """The modes' responses and shapes."""
        return self.responses, self.modes.shapes

    def peak_snr(self) -> Tensor:
        """``[trials, users]``: that of the strongest resolution cell, per unit of known energy."""
        return 2 * self.level.amax(-1) / self.noise.level[:, None]

    def missed(self, allowed: Tensor, regular: Tensor) -> Tensor:
        """The power that a scan of the residual finds, ``[trials x users, STEPS carriers]``."""
        gradient = self.noise.whitened(self.equations.gradient(self.responses))
        first_mode = gradient.unflatten(2, self.modes.shares.shape[1:])[:, :, :, 0]
        matched = first_mode.permute(0, 2, 3, 1).flatten(0, 1)
        noise_var = (self.noise.level[:, None] * self.crowding).flatten()
        return scan_residual(
            matched, self.equations.weights[:, :, 0].flatten(0, 1), allowed, regular, noise_var
        )

    def found(self) -> Tensor:
        """The same for the delays that have proved themselves."""
        nearby = (self.overlap @ self.level[..., None].to(self.overlap))[..., 0]
        worth = (nearby > _NEGLIGIBLE * self._delay_noise()) & (self.level > 0.02 * nearby)
        return on_grid(self.steering.delays, self.level * worth, self.responses.shape[1]).to(
            self.responses.real
        )

    def place(
        self, found: Tensor, allowed: Tensor, fill: bool = False, start: Tensor | None = None
    ) -> None:
        """Lay a grid of delays over the ``found`` power."""
        weights = self.equations.weights
        is_clear = found.view(*weights.shape[:2], -1).sum(-1) > _CLEAR * self.noise.level[:, None]
        delays, level = choose_delays(
            found, allowed, weights[:, :, 0].flatten(0, 1), weights.shape[1], fill, is_clear
        )
        self.steering = Steering(delays, weights.shape[-1], self.responses.dtype)
        self.level = level.double().maximum(_FAINT * self._delay_noise()) * delays.live
        self._restart(start)

    def sharpen(self, start: Tensor | None = None) -> None:
        """Move the delays onto the paths."""
        carriers, gains = self.responses.shape[1], self.noise.whitened(self.gains[:, :, 0])
        delays, self.level = sharpened(
            self.steering.delays, self.level, gains, self.gram[:, :, 0], carriers
        )
        self.steering = Steering(delays, carriers, self.responses.dtype)
        self._restart(start)

    def revise(self, known: Known) -> None:
        """Take better decisions on the same elements. The modes and the beliefs stay."""
        self.equations = Equations(known, self.modes)
        self.equations.discount(self.responses)
        self.gram = self.steering.gram(self.equations.weights)

    def _restart(self, start: Tensor | None) -> None:
        """New delays have no gains yet, so ``start`` stands in for the other users."""
        self.gram = self.steering.gram(self.equations.weights)
        self.overlap = overlap(self.gram[:, :, 0]).to(self.responses.real.dtype)
        self.gains = self.gram.new_zeros(*self.gram.shape[:-1], self.responses.shape[-1])
        self.responses = torch.zeros_like(self.responses) if start is None else start
        self.stand_in = start is not None
        self.belief = Belief(torch.zeros_like(self.gains), self._white_variance())

    def solve(self) -> None:
        """The step across delays, under the current belief."""
        precision = 1 / (self.noise.level[:, None] * self.crowding)[:, :, None, None, None]

        def coupled(gains: Tensor) -> Tensor:
            return (
                self.steering.adjoint(self.equations.gram @ self.steering.responses(gains))
                * precision
            )

        gradient = self.equations.gradient(self.responses)
        if self.stand_in:
            own = self.equations.weights.flatten(1, 2).mT[..., None]
            gradient, self.stand_in = gradient + own * self.responses, False
        gradient = self.steering.adjoint(gradient) * precision
        whole = None if self.leakage is None else coupled
        self.posterior = across_delays(
            self.belief, self.gram * precision, self.gains, gradient, whole
        )
        self.gains = self.posterior.gains
        self.responses = self.steering.responses(self.gains)
        if self.leakage is not None:  # the others' errors are noise to a user
            load = (self.leakage.double() @ self.freedom().detach()[..., None])[..., 0]
            self.crowding = 1 / (1 - load).clamp_min(0.2)

    def freedom(self) -> Tensor:
        """``[trials, users]``: the fit's degrees of freedom at one antenna."""
        return self.posterior.determined.sum((2, 3))

    def white_round(self, price: float) -> Tensor:
        """A round without directions. Returns each mode's energy over what the prior expects.

        A delay fades unless it explains more than chance, by ``price`` deviations.
        """
        self.solve()
        variance = self.belief.variance.clamp_min(TINY)
        found = power(self.noise.whitened(self.gains)).mean(-1) / variance
        determined = self.posterior.determined
        chance = 1 + price / self.gains.shape[-1] ** 0.5
        ratio = found.sum(2) / determined.sum(2) / chance
        weight, self.level = self.level[:, :, None], self.level * ratio.clamp(1e-2, 1e3) ** 1.3
        self.belief = Belief(self.belief.mean, self._white_variance())
        return (found * weight).sum(-1) / (determined * weight).sum(-1).clamp_min(TINY**2)

    def learn_motion(self, surprise: Tensor) -> None:
        responses = self.noise.whitened(self.responses).unflatten(2, self.modes.shares.shape[1:])
        responses = (
            responses * self.equations.weights[:, :, :1].sqrt().permute(0, 3, 1, 2)[..., None]
        )
        self.motion = learned_motion(
            self.motion, self.modes, responses.permute(0, 2, 3, 1, 4), surprise
        )

    def open_directions(self) -> None:
        """Spread each delay's power evenly over the beams, and see which users have any."""
        self.solve()
        self.white_error, self.overfit = self.mean_error(), 0.0
        panel, like = self.panel, self.overlap
        self.directed = (
            directedness(
                self.gains[:, :, 0], self.posterior.determined[:, :, 0], self.overlap, panel
            )
            > _DIRECTED
        ) & panel.has_beams
        self.white_level = self.level
        level, cells = self.level.to(like), panel.beams[0] * panel.beams[1]
        even = (level * ((1 - _WHITE_START) / cells))[..., None, None].expand(
            -1, -1, -1, *panel.beams
        )
        self.prior = Prior(even, level * _WHITE_START)
        self.needs_rounds = self.noise.shape is not None or holds(self.directed)
        if self.needs_rounds:
            self.antennas = self._across_antennas()

    def beam_round(self, sharing: FixedSharing, number: int, rounds: int) -> None:
        """Share the last evidence, filter across antennas, and solve across delays."""
        found, expected, _ = evidence = self.antennas.evidence.of_all_modes()
        memory = self.memory if number else None
        graph = Neighbours(self.overlap, self.steering, self.panel, number, rounds, memory)
        (cells, white), self.memory, detail = sharing(self.prior, evidence, graph)
        if self.noise.shape is not None:  # whitening has hidden the power along an interferer
            ratio = (found.white / expected.white.clamp_min(TINY)).clamp(0.1, 10).detach()
            chance = 1 + 0.5 / self.gains.shape[-1] ** 0.5
            change = (ratio / chance).where(self.noise.is_interfered[:, None, None], 1)
            self.white_level = self.white_level * change
        directed, self.overfit = self.directed[..., None], sharing.overfit
        self.prior = Prior(
            cells * directed[..., None, None], white.where(directed, self.white_level.to(white))
        )
        if detail is not None:
            detail = detail._replace(white_stokes=detail.white_stokes * directed[..., None])
        self.level = self.prior.power.double()
        self.antennas = self._across_antennas(detail)
        fresh = self.antennas.belief
        self.belief = Belief((fresh.mean + self.belief.mean) / 2, fresh.variance)
        self.solve()
        self.posterior, self.belief = self.antennas.settled(self.posterior, self.belief)
        self.gains = self.posterior.gains
        self.responses = self.steering.responses(self.gains)

    def estimate(self) -> Channel:
        """The channel so far, with the error that it is expected to have."""
        shapes, like = self.modes.shapes, self.responses.real
        posterior = self.steering.variance(self.posterior.covariance)
        # The prior was fitted to this very noise, so only part of its promised gain is real.
        error = (
            power(shapes) @ posterior * (_OPTIMISM * self.gain() ** self.overfit)[..., None, None]
        )
        level = self.channel_power()[..., None] * self.modes.unmodelled
        return Channel(self.responses, shapes, (error + level[..., None]).to(like))

    def gain(self) -> Tensor:
        """``[trials, users]``: the factor by which directions promise to lower the error."""
        return (self.white_error / self.mean_error().clamp_min(TINY)).clamp(1, 1e3)

    def channel_power(self) -> Tensor:
        """``[trials, users]``, at one antenna, where the user sends."""
        weights = self.equations.weights[:, :, 0]
        responses = self.noise.whitened(self.responses).unflatten(2, self.modes.shares.shape[1:])
        return masked_mean(power(responses).mean(-1).sum(-1).mT, weights).double()

    def antenna_errors(self) -> Tensor:
        """``[trials, users, antennas]``: each one's error over the mean in whitened noise."""
        if self.noise.shape is None:
            return torch.ones_like(self.gains.real[:, :, 0, 0])
        return self.antennas.relative_errors(self.noise.shape, self.posterior.determined)

    def mean_error(self) -> Tensor:
        """``[trials, users]``: the posterior variance, averaged over what is known."""
        total = self.equations.weights[:, :, 0].sum(-1).clamp_min(TINY)
        return self.freedom() * self.noise.level[:, None] * self.crowding / total

    def _across_antennas(self, detail: Detail | None = None) -> AntennaStep:
        shares = self.modes.shares
        live = self.steering.delays.live[:, :, None] & (shares[..., None] > 0)
        return AntennaStep(
            self.posterior.seen, self.prior, detail, shares, live, self.panel, self.noise.shape
        )

    def _white_variance(self) -> Tensor:
        return self.level[:, :, None] * self.modes.shares[..., None]

    def _delay_noise(self) -> Tensor:
        """``[trials, users, 1]``: the noise on the gain of one delay."""
        total = self.equations.weights[:, :, 0].sum(-1, keepdim=True)
        return self.noise.level[:, None, None] / total.clamp_min(TINY)

    def _in_new_modes(self, responses: Tensor, shapes: Tensor) -> Tensor:
        change = (self.modes.shapes * self.modes.weights[..., None]).mH @ shapes
        by_user = responses.unflatten(2, (shapes.shape[1], -1))
        return (change[:, None].to(responses.dtype) @ by_user).flatten(2, 3)
