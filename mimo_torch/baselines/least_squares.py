"""Least squares on a given support."""

from torch import Tensor

from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.equations import Equations
from mimo_torch.paper.posterior import CERTAIN, Prior
from mimo_torch.paper.pursuit import Pursuit
from mimo_torch.paper.response import as_estimate


def least_squares(
    observation: Observation, equations: Equations, support: Tensor, depth: int
) -> Estimate[Tensor]:
    """The fit on bool ``support [trials, antennas, num_taps]``, of at most ``depth`` taps.

    It is the search made certain of that support.
    """
    log_odds = (2 * support.to(equations.energy.dtype) - 1) * CERTAIN
    prior = Prior(log_odds, depth)
    posterior = Pursuit().solve(equations, prior, observation.noise_var, covariance=True)
    gains = posterior.gains * support.any(-1, keepdim=True)
    return as_estimate(posterior._replace(gains=gains), observation.window)
