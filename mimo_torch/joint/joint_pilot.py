"""``joint_p``: learn a delay profile from many antennas' pilots, then interpolate with it."""

from dataclasses import replace

from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import covariance_bits
from mimo_torch.delays.presence import hidden_power
from mimo_torch.errors import whole, within_limit
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.joint.dense_fit import dense_pilot_fit, has_many_pilots
from mimo_torch.joint.pilot_model import MANY_PILOTS, PilotModel, pooled_model, unjammed
from mimo_torch.joint.profile import Profile
from mimo_torch.numerics.complexmath import energy
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation

_ADAPTATION_ROUNDS = 2
_POOLED_WEIGHT = 0.05  # of the array's profile in a local one, against up to 1 for local evidence
_SMALL_ARRAY = 16  # antennas


def with_unseen_power(
    estimate: Estimate[Tensor], observation: Observation, members: Tensor | int
) -> Estimate[Tensor]:
    """Paths too weak to be told from noise are not in the profile, but they are in the error.

    A few of them can hide under the threshold of a pool of ``members`` antennas. This matters only
    where the estimate has found less than that.
    """
    of_pilots = energy(observation.pilot_symbols)[:, None]
    received = energy(observation.y_pilots) / of_pilots
    hidden = hidden_power(estimate.noise_var / of_pilots, members)
    fitted_power = energy(estimate.cir)
    unseen = (hidden.minimum(received) - fitted_power).clamp_min(0)
    return replace(
        estimate, error_var=ErrorTerms(estimate.error_var, unseen=unseen[..., None]).total()
    )


class JointPilot(SymbolFamily):
    """Sparse Bayesian learning on a grid of fractional delays.

    Args:
        rounds: None pools the whole array; a number pools by that many neighbour exchanges.
        oversampling: delays per tap.
        iterations: of the learning.
        adaptations: steps that fit the whole array's profile to each neighbourhood. They serve
            space-variant arrays and are most of the cost.
    """

    def __init__(
        self,
        rounds: int | None = None,
        oversampling: int = 4,
        iterations: int = 30,
        adaptations: int = 3,
    ) -> None:
        super().__init__()
        self.rounds = None if rounds is None else whole("rounds", rounds, 0)
        self.traits = Traits(needs_double=True, adapts=True, is_local=rounds is not None)
        self.oversampling = whole("oversampling", oversampling, 1, 16)
        self.iterations = whole("iterations", iterations, 1, 10_000)
        self.adaptations = whole("adaptations", adaptations, 0, 100)

    def bits_sent(self, observation: Observation) -> int:
        """Pooling the whole array is one round: each antenna sends its pilots to the centre."""
        return covariance_bits(observation.pilots, 1 if self.rounds is None else self.rounds)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        within_limit("taps of a learned profile", observation.window.num_taps)
        estimate = self._posterior(observation, topology)
        members: Tensor | int = topology.antennas
        if self.rounds is not None:
            members = Neighbourhood(topology, self.rounds).members(estimate.noise_var)
        return with_unseen_power(estimate, observation, members)

    def _posterior(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if self.rounds is None and has_many_pilots(observation):
            return dense_pilot_fit(observation, self.oversampling)
        if self.rounds is not None:
            clean, pool = unjammed(observation), Neighbourhood(topology, self.rounds)
            model = PilotModel(clean, self.oversampling)
            return model.estimate(model.local_profiles(pool, self.iterations))
        model, pooled = pooled_model(observation, self.oversampling, self.iterations)
        return model.estimate(self._adapted(model, pooled, topology), model.refined(pooled))

    def _adapted(self, model: PilotModel, pooled: Profile, topology: Topology) -> Profile:
        profile, pool = pooled, Neighbourhood(topology, _ADAPTATION_ROUNDS)
        # In a small array a neighbourhood is most of it; with many pilots, each would be too dear.
        if topology.antennas <= _SMALL_ARRAY or model.observation.pilots > MANY_PILOTS:
            return pooled
        for _ in range(self.adaptations):
            explained, determined = map(pool, model.posterior_moments(profile))
            explained /= 1 + pool.members(explained).rsqrt()
            level = (explained + _POOLED_WEIGHT * pooled.power) / (determined + _POOLED_WEIGHT)
            profile = Profile(level, pooled.noise_var.expand(-1, topology.antennas))
        return profile
