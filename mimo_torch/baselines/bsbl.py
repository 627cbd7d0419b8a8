"""The paper's BR baseline: block sparse Bayesian learning over each antenna's neighbourhood."""

from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import covariance_bits
from mimo_torch.errors import whole
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.joint.pilot_model import PilotModel
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation


class Bsbl(SymbolFamily):
    """A block is one tap across the neighbourhood, with its entries taken as uncorrelated.

    The default of one round is the paper's: an antenna and its direct neighbours.
    """

    traits = Traits(needs_double=True, whole_samples=True)

    def __init__(self, rounds: int = 1, iterations: int = 40) -> None:
        super().__init__()
        self.rounds = whole("rounds", rounds, 0)
        self.iterations = whole("iterations", iterations, 1, 10_000)

    def bits_sent(self, observation: Observation) -> int:
        return covariance_bits(observation.pilots, self.rounds)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        model, pool = PilotModel(observation, oversampling=1), Neighbourhood(topology, self.rounds)
        return model.estimate(model.local_profiles(pool, self.iterations))
