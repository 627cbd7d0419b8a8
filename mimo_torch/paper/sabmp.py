"""Each antenna alone (section III)."""

from dataclasses import replace

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.blocks import map_blocks
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.mixture import carrier_variance
from mimo_torch.paper.posterior import Posterior
from mimo_torch.paper.pursuit import Pursuit
from mimo_torch.screening.screened import Screened
from mimo_torch.screening.verdict import Traits


class Sabmp(Screened):
    """Support agnostic Bayesian matching pursuit."""

    traits = Traits(whole_samples=True)

    def __init__(self, pursuit: Pursuit | None = None) -> None:
        super().__init__()
        self.pursuit = pursuit or Pursuit()

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        return as_estimate(self._search(observation, marginals=False), observation.window)

    def _search(self, observation: Observation, marginals: bool) -> Posterior:
        equations = pilot_equations(observation)
        prior = self.pursuit.initial_prior(observation, equations)
        return self.pursuit.solve(
            equations, prior, observation.noise_var, covariance=True, marginals=marginals
        )


class Rs1(Sabmp):
    """SABMP that also returns the detected taps, their error covariance and their marginals."""

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        posterior = self._search(observation, marginals=True)
        return replace(
            as_estimate(posterior, observation.window),
            marginals=posterior.on_all_taps(posterior.marginals, observation.window.num_taps),
            taps=posterior.taps,
            covariance=posterior.covariance,
        )


def as_estimate(posterior: Posterior, window: DelayWindow) -> Estimate[Tensor]:
    def block(taps: Tensor, cir: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return window.to_cfr(cir), carrier_variance(taps, covariance, window)

    cir = posterior.on_all_taps(posterior.gains, window.num_taps)
    tensors = (posterior.taps, cir, posterior.covariance)
    cfr, error_var = map_blocks(block, tensors, window.carriers)
    return Estimate(cfr, cir, error_var, posterior.noise_var)
