"""SABMP and RS1 at every antenna: the search, its parameters and its posterior."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mimo_torch.blocks import map_blocks
from mimo_torch.checks import number, positive, whole
from mimo_torch.complexmath import TINY, power, scaled
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.equations import Equations
from mimo_torch.paper.greedy import Path, greedy_search
from mimo_torch.paper.marginals import subset_marginals
from mimo_torch.paper.mixture import mixed_gains, mixed_inverse_gram, nested_weights

CERTAIN = 1e20  # log odds that no evidence outweighs
_BARRED = -1e30  # log odds of a step past an antenna's own T_max


class Prior(NamedTuple):
    """What is assumed of the support before a search.

    Attributes:
        log_odds: of each tap being active, ``[trials, antennas, num_taps]`` or broadcast to it.
        depth: the number of greedy steps.
        own_depth: ``[trials, antennas]``, each antenna's T_max where it is less than ``depth``.
    """

    log_odds: Tensor
    depth: int
    own_depth: Tensor | None = None


class Posterior(NamedTuple):
    """The result of a search. Every field starts with ``[trials, antennas]``.

    Attributes:
        taps: int64 ``[..., depth]``, in the order picked.
        gains: complex ``[..., depth]``, the approximate MMSE estimate on ``taps``.
        weights: ``[..., depth]``, the posteriors of the nested supports.
        noise_var: as told or as estimated.
        covariance: complex ``[..., depth, depth]``, when asked for.
        marginals: ``[..., depth]``, when asked for.
    """

    taps: Tensor
    gains: Tensor
    weights: Tensor
    noise_var: Tensor
    covariance: Any = None
    marginals: Any = None

    def on_all_taps(self, values: Tensor, num_taps: int) -> Tensor:
        """``values [..., depth]`` placed on ``[..., num_taps]``, zero elsewhere."""
        return values.new_zeros(*values.shape[:-1], num_taps).scatter_(-1, self.taps, values)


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
        beliefs = beliefs.clamp(self.belief_floor, 1 - self.belief_floor)
        return (beliefs / (1 - beliefs)).log()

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
        self, depth: int, covariance: bool, marginals: bool, *tensors: Tensor
    ) -> Posterior:
        correlation, lags = tensors[:2]
        trials, antennas, num_taps = correlation.shape
        energy, rows, log_odds, own_depth, noise_var = (
            _flat(tensor, trials, antennas) for tensor in tensors[2:]
        )
        gram_row = torch.arange(lags[..., 0].numel(), device=lags.device).view(lags.shape[:2])
        gram_row = _flat(gram_row, trials, antennas)
        norm = lags[..., num_taps - 1, None].real
        lags = scaled(lags, 1 / norm).flatten(0, 1)
        norm = norm.flatten()[gram_row]
        log_odds = log_odds.expand(-1, num_taps)

        received = (energy / rows).clamp_min(TINY)
        resolution = torch.finfo(received.dtype).eps
        if noise_var is not None:
            noise_var = noise_var.maximum(received * resolution**1.5)
        search_var = received * (self.search_scale or Pursuit.search_scale)
        if not self.search_scale and noise_var is not None:
            search_var = noise_var
        to_likelihood = (self.likelihood_factor / (search_var * norm)).sqrt()
        correlation = correlation.flatten(0, 1)

        # No gradient passes through the search. Training follows it through the weights below.
        path = greedy_search(correlation, to_likelihood, lags, gram_row, log_odds.detach(), depth)
        step_odds = log_odds.gather(-1, path.taps.T).T
        barred = None
        if own_depth is not None:
            barred = torch.arange(depth, device=own_depth.device)[:, None] >= own_depth
            step_odds = step_odds.masked_fill(barred, _BARRED)
        fitted = power(path.projection) * (search_var / self.likelihood_factor)
        if noise_var is None:
            noise_var = _residual_noise(energy, rows, fitted, step_odds.detach(), resolution)
        variance = noise_var**self.reweigh * search_var ** (1 - self.reweigh)
        weights = nested_weights(fitted * (self.likelihood_factor / variance) + step_odds, barred)

        gains = mixed_gains(path, weights) / (to_likelihood * norm)
        parts = [path.taps, gains, weights, noise_var, None, None]
        if covariance:
            parts[4] = mixed_inverse_gram(path, weights) * (noise_var / norm)
        if marginals:
            picked = correlation.gather(-1, path.taps.T).T.contiguous() * to_likelihood
            parts[5] = subset_marginals(_gram(path, lags, gram_row), picked, step_odds.contiguous())
        return Posterior(*(_unflat(part, trials, antennas) for part in parts))


def _residual_noise(
    energy: Tensor, rows: Tensor, fitted: Tensor, step_odds: Tensor, resolution: float
) -> Tensor:
    """The residual per spare carrier, on the support that is likeliest under an unknown noise."""
    residual = (energy - fitted.cumsum(0)).maximum(8 * resolution * energy).clamp_min(TINY)
    size = torch.arange(1, len(fitted) + 1, device=fitted.device)[:, None]
    spare = (rows - size).clamp_min(1)
    evidence = step_odds.cumsum(0) - 0.5 * spare * (residual / energy.clamp_min(TINY)).log()
    return (residual / spare).gather(0, evidence.argmax(0, keepdim=True))[0]


def _gram(path: Path, lags: Tensor, gram_row: Tensor) -> Tensor:
    """The Gram matrix of the picked taps, ``[depth, depth, antennas]``."""
    lag_zero = gram_row * lags.shape[-1] + lags.shape[-1] // 2
    return lags.take((path.taps + lag_zero)[:, None] - path.taps)


def _flat(tensor: Any, trials: int, antennas: int) -> Any:
    if tensor is None:
        return None
    return tensor.expand(trials, antennas, *tensor.shape[2:]).flatten(0, 1)


def _unflat(tensor: Any, trials: int, antennas: int) -> Any:
    return None if tensor is None else tensor.movedim(-1, 0).unflatten(0, (trials, antennas))
