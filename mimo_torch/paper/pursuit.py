"""The parameters of SABMP and RS1, and the call that runs them at every antenna."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from mimo_torch.errors import number, positive, whole
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.equations import Equations
from mimo_torch.paper.posterior import Posterior, Prior, Search


@dataclass(frozen=True)
class Pursuit:
    """The settings of SABMP where the paper is silent; ``docs/choices.md`` gives the reasons.

    Attributes:
        search_scale: the search's variance as a share of the received power. 0 searches with the
            noise variance instead.
        reweigh: the variance that weighs the nested supports, on a logarithmic scale from the
            search's (0) to the noise variance (1).
        likelihood_factor: the 1/2 in the paper's likelihood.
        support_margin: T_max is the mean support size plus this many standard deviations.
        max_support: the largest T_max when the sparsity is unknown.
        belief_floor: beliefs are kept this far from 0 and 1. It is the paper's lambda_small.
    """

    as_printed: ClassVar[bool] = False

    search_scale: float = 0.5
    reweigh: float = 0.7
    likelihood_factor: float = 0.5
    support_margin: float = 2.0
    max_support: int = 10
    belief_floor: float = 1e-3

    def __post_init__(self) -> None:
        number("search_scale", self.search_scale, 0)
        number("reweigh", self.reweigh, 0, 1)
        positive("likelihood_factor", self.likelihood_factor)
        number("support_margin", self.support_margin, 0)
        whole("max_support", self.max_support, 1, 256)
        number("belief_floor", self.belief_floor, 1e-7, 0.5)

    def log_odds(self, beliefs: Tensor) -> Tensor:
        return beliefs.logit(self.belief_floor)

    def depth(self, observation: Observation, rows: int) -> int:
        """T_max for a search on ``rows`` carriers, or its cap when the sparsity is unknown."""
        num_taps, mean = observation.window.num_taps, observation.sparsity
        if mean is None:
            return max(1, min(self.max_support, rows // 2, num_taps))
        size = mean + self.support_margin * math.sqrt(mean * (1 - mean / num_taps))
        return max(1, min(max(math.floor(size), math.ceil(mean)), rows - 1, num_taps))

    def initial_prior(self, observation: Observation, equations: Equations) -> Prior:
        """The told prior or sparsity, or else the paper's estimate from each antenna's pilots."""
        num_taps, depth = observation.window.num_taps, self.depth(observation, observation.pilots)
        beliefs = observation.tap_prior
        if observation.sparsity is not None:
            if beliefs is None:
                beliefs = equations.energy.new_full((1, 1, 1), observation.sparsity / num_taps)
            return Prior(self.log_odds(beliefs), depth)
        if beliefs is None:
            strength = power(equations.correlation)
            strong = strength >= strength.amax(-1, keepdim=True) / 4
            beliefs = strong.to(strength.dtype).mean(-1, keepdim=True)
        chance = beliefs.expand(-1, -1, num_taps)
        size = chance.sum(-1) + self.support_margin * (chance * (1 - chance)).sum(-1).sqrt()
        return Prior(self.log_odds(beliefs), depth, size.ceil().clamp(1, depth))

    def solve(
        self,
        equations: Equations,
        prior: Prior,
        noise_var: Tensor | None,
        *,
        covariance: bool = False,
        marginals: bool = False,
    ) -> Posterior:
        """Run SABMP, and on request RS1's additions. ``noise_var`` is ``[trials, antennas]``."""
        block = partial(self._solve_block, prior.depth, covariance, marginals)
        tensors = (*equations, prior.log_odds, prior.own_depth, noise_var)
        width = equations.correlation.shape[-1] * (1 + prior.depth // 6)
        return Posterior(*map_blocks(block, tensors, width))

    def _solve_block(
        self, depth: int, covariance: bool, marginals: bool, *tensors: Any
    ) -> Posterior:
        *equations, log_odds, own_depth, noise_var = tensors
        search = Search(Equations(*equations), Prior(log_odds, depth, own_depth), noise_var)
        search.run(self._search_var(search), self.likelihood_factor)
        weights = search.weights(search.noise_var**self.reweigh * search.var ** (1 - self.reweigh))
        return search.posterior(weights, covariance, marginals)

    def _search_var(self, search: Search) -> Tensor:
        """The variance in the search's metric, ``[antennas]``."""
        if not self.search_scale and search.told_noise is not None:
            return search.told_noise
        return search.received * (self.search_scale or Pursuit.search_scale)
