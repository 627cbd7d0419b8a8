"""``joint_p``: learn a delay profile from many antennas' pilots, then interpolate with it."""

from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import covariance_bits
from mimo_torch.checks import whole, within_limit
from mimo_torch.estimator import Estimator
from mimo_torch.joint.dense_fit import dense_fit
from mimo_torch.joint.pilot_model import PilotModel
from mimo_torch.joint.profile import Profile
from mimo_torch.joint.soft import pilots_only
from mimo_torch.ofdm.observation import Estimate, Observation

_ADAPTATION_ROUNDS = 2
_POOLED_WEIGHT = 0.05  # of the array's profile in a local one, against up to 1 for local evidence


class JointPilot(Estimator):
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
        self.oversampling = whole("oversampling", oversampling, 1, 16)
        self.iterations = whole("iterations", iterations, 1, 10_000)
        self.adaptations = whole("adaptations", adaptations, 0, 100)

    def bits_sent(self, observation: Observation) -> int:
        """Pooling the whole array is one round: each antenna sends its pilots to the centre."""
        return covariance_bits(observation.pilots, 1 if self.rounds is None else self.rounds)

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        within_limit("taps of a learned profile", observation.window.num_taps)
        if self.rounds is None and observation.pilots >= 2 * observation.window.num_taps:
            return dense_fit(observation, pilots_only(observation), None, self.oversampling)
        model = PilotModel(observation, self.oversampling)
        if self.rounds is not None:
            pool = Neighbourhood(topology, self.rounds)
            return model.estimate(model.local_profiles(pool, self.iterations))
        pooled = model.pooled_profile(self.iterations)
        return model.estimate(self._adapted(model, pooled, topology), model.refined(pooled))

    def _adapted(self, model: PilotModel, pooled: Profile, topology: Topology) -> Profile:
        profile, pool = pooled, Neighbourhood(topology, _ADAPTATION_ROUNDS)
        if topology.antennas <= 16:  # a neighbourhood is most of the array
            return pooled
        for _ in range(self.adaptations):
            explained, determined = map(pool, model.posterior_moments(profile))
            explained /= 1 + pool.members(explained).rsqrt()
            level = (explained + _POOLED_WEIGHT * pooled.power) / (determined + _POOLED_WEIGHT)
            profile = Profile(level, pooled.noise_var.expand(-1, topology.antennas))
        return profile
