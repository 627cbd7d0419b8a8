"""The Gaussian posterior on one grid of delays, and the update of their powers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from mimo_torch.beams.antenna_step import AntennaStep
from mimo_torch.beams.coupling import Coupling
from mimo_torch.beams.messages import Belief, Posterior, across_delays
from mimo_torch.beams.model.delays import overlap
from mimo_torch.beams.model.motion import Modes
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.physics import Equations, Known, Steering
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.drift.model import GAIN
from mimo_torch.numerics.complexmath import TINY, mean_power
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.inputs import holds

_STRIDE = 1.3  # MacKay's step is lengthened by this power
_SMALLEST_STEP, _LARGEST_STEP = 1e-2, 1e3
# A load that blocks can bear: this much at most, and less as the SNR of a delay passes the second.
_LIGHT, _LIGHT_SNR = 0.04, 1000.0
_LOAD_MARGIN = 1e3  # the load is a mean over the gains; on few carriers some are coupled far more
_APART = 1e-5  # a load this small misleads a step by a hundredth of its energy at most
_JOINT = 1000  # gains up to which fully loaded blocks are solved as one; fewer need less load
_OPTIMISM = 0.9  # what one antenna's own noise in the prior adds to its error


@dataclass(frozen=True)
class Operator:
    """The linear model from the gains to what is known.

    Attributes:
        gram: ``[trials, users, modes, delays, delays]``, without what ``coupling`` describes.
        overlap: ``[trials, users, delays, delays]``, the squared coherence of two delays.
        joint: the whole Gram matrix, if the blocks are solved as one.
    """

    equations: Equations
    steering: Steering
    coupling: Coupling
    gram: Tensor
    overlap: Tensor
    joint: Tensor | None = None

    @staticmethod
    def of(
        equations: Equations, steering: Steering, coupling: Coupling | None = None
    ) -> "Operator":
        gram = steering.gram(equations.weights)
        coherence = overlap(gram[:, :, 0]).to(equations.weights.dtype)
        return Operator(equations, steering, coupling or Coupling(equations), gram, coherence)

    @property
    def modes(self) -> Modes:
        return self.equations.modes

    @property
    def energy(self) -> Tensor:
        """``[trials, users]``: of what is known."""
        return self.equations.weights[:, :, 0].sum(-1).clamp_min(TINY)

    def synthesis(self, gains: Tensor) -> Callable[[], Tensor]:
        return cache(lambda: self.steering.responses(gains))

    def delay_noise(self, noise: Noise) -> Tensor:
        """``[trials, users, 1]``: the noise on the gain of one delay."""
        return (noise.level[:, None] / self.energy)[..., None]


@dataclass(frozen=True)
class Fit:
    """A posterior, and the prior for the next one. Steps replace tensors, so gradients can pass.

    Attributes:
        level: ``[trials, users, delays]``, the prior power of each delay at one antenna.
        synthesis: makes the ``responses`` once, if they are needed at all.
        noise_var: ``[trials, users, modes]``, with the errors of the other users and modes.
        energy_ratio: ``[trials, users, modes]``, each mode's energy over what the prior expected.
        gradient: of the misfit at the posterior's gains, shaped like them; None if not at hand.
    """

    operator: Operator
    noise: Noise
    level: Tensor
    belief: Belief
    posterior: Posterior
    synthesis: Callable[[], Tensor]
    noise_var: Tensor
    energy_ratio: Tensor
    gradient: Tensor | None

    @property
    def responses(self) -> Tensor:
        """``[trials, carriers, users x modes, antennas]``, of the posterior's gains."""
        return self.synthesis()

    @property
    def freedom(self) -> Tensor:
        """``[trials, users, modes]``: the fit's degrees of freedom at one antenna."""
        return self.posterior.determined.sum(-1)

    @property
    def optimism(self) -> float:
        """The real error over the posterior variance: a delay's power has one sample an antenna."""
        return 1 + _OPTIMISM / self.posterior.gains.shape[-1]

    @property
    def mean_error(self) -> Tensor:
        """``[trials, users]``: the posterior variance, averaged over what is known."""
        return (self.freedom * self.noise_var).sum(-1) / self.operator.energy

    @property
    def by_user(self) -> Tensor:
        """The responses as ``[trials, carriers, users, modes, antennas]``."""
        return self.responses.unflatten(2, self.operator.modes.shares.shape[1:])


def with_decisions(fit: Fit, known: Known) -> Fit:
    """With better decisions on the same elements. The delays, the modes and the belief stay."""
    old = fit.operator
    equations = Equations(known, old.modes).discounted(fit.responses)
    joint = None if old.joint is None else old.steering.joint_gram(equations)
    operator = replace(
        old, equations=equations, gram=old.steering.gram(equations.weights), joint=joint
    )
    return solve_delays(replace(fit, operator=operator, gradient=None))


def solve_delays(fit: Fit, antennas: AntennaStep | None = None) -> Fit:
    """The step across delays, under the fit's belief; then settled with the ``antennas``' step."""
    operator, belief, gradient = fit.operator, fit.belief, fit.gradient
    if gradient is None:
        gradient = operator.steering.adjoint(operator.equations.gradient(fit.responses))
    start, load = fit.posterior.gains, _load(operator, fit.noise, belief)
    posterior, noise_var = _posterior(operator, fit.noise, belief, load, start, gradient)
    if antennas is not None:
        posterior, belief = antennas.settled(posterior, belief)
    # Blocks that hardly touch give the next gradient without a pass over the carriers.
    is_coupled = operator.joint is not None or holds(load > _APART)
    return replace(
        fit,
        belief=belief,
        posterior=posterior,
        synthesis=operator.synthesis(posterior.gains),
        noise_var=noise_var,
        gradient=None if is_coupled else gradient - operator.gram @ (posterior.gains - start),
    )


def updated_level(
    level: Tensor, belief: Belief, posterior: Posterior, noise: Noise
) -> tuple[Tensor, Tensor]:
    """MacKay's update, and the ``energy_ratio``. A delay fades unless it beats chance."""
    gains, determined = posterior.gains, posterior.determined
    measured = mean_power(noise.whitened(gains)) / belief.variance.clamp_min(TINY)
    chance = 1 + gains.shape[-1] ** -0.5
    ratio = (measured.sum(2) / determined.sum(2) / chance).clamp(_SMALLEST_STEP, _LARGEST_STEP)
    weight = level[:, :, None]
    energy_ratio = (measured * weight).sum(-1) / (determined * weight).sum(-1).clamp_min(TINY**2)
    return level * ratio**_STRIDE, energy_ratio


def channel_of(problem: Problem, state: State, fit: Fit, optimism: Tensor | float = 1.0) -> Channel:
    """``optimism [trials, users, 1, 1]`` is a further factor on the posterior variance."""
    modes, like = fit.operator.modes, problem.frequency
    variance = fit.operator.steering.variance(fit.posterior.covariance, modes.shapes)
    channel = Channel(fit.by_user, modes.shapes, state.drift, ErrorTerms(variance))
    motion = channel.power(fit.noise, problem.slot.is_sent)[..., None] * modes.unmodelled
    gain = (2 * state.drift.values[:, :, GAIN, :, None]).exp()
    terms = variance * (fit.optimism * optimism * gain), motion[..., None] * gain
    channel = channel._replace(errors=ErrorTerms(*(term.to(like) for term in terms)))
    return channel.with_drift_error(problem, fit.noise)


def initial_fit(operator: Operator, noise: Noise, level: Tensor, updates: int) -> Fit:
    """So many solves without directions, each with an update of the ``level``."""
    gradient = operator.steering.adjoint(operator.equations.matched)
    gains = torch.zeros_like(gradient)
    belief = Belief(gains, _white_variance(operator, level))
    # The cost of one joint block is cubic in its size, and its gain grows with the load.
    snr = (level.detach() / operator.delay_noise(noise)).amax(-1, keepdim=True)
    bearable = (_LIGHT / (1 + snr / _LIGHT_SNR)).clamp_min(
        (belief.variance[0].numel() / _JOINT) ** 3
    )
    if holds(_load(operator, noise, belief).clamp_max(1) > bearable):
        operator = replace(operator, joint=operator.steering.joint_gram(operator.equations))
    for _ in range(updates):
        load = _load(operator, noise, belief)
        posterior, noise_var = _posterior(operator, noise, belief, load, gains, gradient)
        # At a solution the data's gradient cancels the prior's, which spares a pass over the
        # carriers.
        gains = posterior.gains
        gradient = gains * (noise_var[..., None] / belief.variance.clamp_min(TINY))[..., None]
        level, energy_ratio = updated_level(level, belief, posterior, noise)
        belief = belief._replace(variance=_white_variance(operator, level))
    synthesis = operator.synthesis(gains)
    return Fit(
        operator, noise, level, belief, posterior, synthesis, noise_var, energy_ratio, gradient
    )


def _posterior(
    operator: Operator, noise: Noise, belief: Belief, load: Tensor, start: Tensor, gradient: Tensor
) -> tuple[Posterior, Tensor]:
    """With the noise that each user and mode has met."""
    steering, equations = operator.steering, operator.equations
    noise_var = noise.level[:, None, None] * Coupling.crowding(load)
    precision = 1 / noise_var[..., None, None]

    def whole(gains: Tensor) -> Tensor:
        return steering.round_trip(gains, equations.gram) * precision

    gram = (
        operator.gram * precision
        if operator.joint is None
        else operator.joint * precision[:, :1, :1]
    )
    coupled_share = (_LOAD_MARGIN * load.flatten(1).amax(-1)).clamp_max(1)
    return across_delays(belief, gram, start, gradient * precision, whole, coupled_share), noise_var


def _load(operator: Operator, noise: Noise, belief: Belief) -> Tensor:
    """``[trials, users, modes]``; 0 in a joint block."""
    if operator.joint is not None:
        return torch.zeros_like(belief.variance[..., 0])
    snr = belief.variance.detach() * (operator.energy / noise.level[:, None])[..., None, None]
    return operator.coupling.load(
        operator.steering.delays, snr / (1 + snr @ operator.overlap.double())
    )


def _white_variance(operator: Operator, level: Tensor) -> Tensor:
    return level[:, :, None] * operator.modes.shares[..., None]
