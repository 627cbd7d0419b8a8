"""From one antenna's equations and prior to its posterior: the steps of SABMP and RS1."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power, scaled
from mimo_torch.paper.equations import Equations
from mimo_torch.paper.greedy import greedy_search
from mimo_torch.paper.marginals import subset_marginals
from mimo_torch.paper.mixture import mixed_gains, mixed_inverse_gram, nested_weights

CERTAIN = 1e20  # log odds that no evidence outweighs
_AMPLE = 80.0  # as good as certain, without rounding away the evidence for other taps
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
        return placed(values, self.taps, num_taps)


def placed(values: Tensor, taps: Tensor, num_taps: int) -> Tensor:
    """``Posterior.on_all_taps``, for a block of antennas and its ``taps``."""
    return values.new_zeros(*values.shape[:-1], num_taps).scatter_(-1, taps, values)


class Search:
    """One search on a block of antennas: ``run`` it, choose ``weights``, ask for the ``posterior``.

    Inside, trials and antennas are one axis, which comes last, and the columns of A have unit norm.

    Attributes:
        received: ``[antennas]``, the mean power of a carrier.
        told_noise: ``[antennas]`` or None.
    """

    def __init__(self, equations: Equations, prior: Prior, noise_var: Tensor | None) -> None:
        *self.shape, num_taps = equations.correlation.shape
        self.correlation = equations.correlation.flatten(0, 1)
        self.energy, self.rows = self._flat(equations.energy), self._flat(equations.rows)
        self.depth, self.own_depth = prior.depth, self._flat(prior.own_depth)
        self.log_odds = self._flat(prior.log_odds).expand(-1, num_taps)

        lags = equations.gram_lags
        gram_row = torch.arange(lags[..., 0].numel(), device=lags.device).view(lags.shape[:2])
        self.gram_row, norm = self._flat(gram_row), lags[..., num_taps - 1, None].real
        self.lags, self.norm = scaled(lags, 1 / norm).flatten(0, 1), norm.flatten()[self.gram_row]

        self.received = (self.energy / self.rows).clamp_min(TINY)
        self.resolution = torch.finfo(self.received.dtype).eps
        self.told_noise = self._flat(noise_var)
        if noise_var is not None:
            self.told_noise = self.told_noise.maximum(self.received * self.resolution**1.5)

    def run(self, var: Tensor, factor: float) -> None:
        """The greedy search on ``nu(S) = -factor |P_S y|^2 / var + log p(S)``.

        It sets ``noise_var``, as told or else from the residual.
        """
        self.var, self.factor = var, factor
        self.to_likelihood = (factor / (var * self.norm)).sqrt()
        # No gradient passes through the search. Training follows it through the weights.
        problem = (self.correlation, self.to_likelihood, self.lags, self.gram_row)
        self.path = greedy_search(*problem, self.log_odds.detach(), self.depth)
        self.step_odds, self.barred = self.log_odds.gather(-1, self.path.taps.T).T, None
        if self.own_depth is not None:
            self.barred = torch.arange(self.depth, device=var.device)[:, None] >= self.own_depth
            self.step_odds = self.step_odds.masked_fill(self.barred, _BARRED)
        self.fitted = power(self.path.projection) * (var / factor)  # the energy each step removes
        self.noise_var = self._residual_noise() if self.told_noise is None else self.told_noise

    def weights(self, var: Tensor) -> Tensor:
        """``p(S | y) ~ exp(nu(S))`` of the nested supports, with ``var`` in nu."""
        return nested_weights(self.fitted * (self.factor / var) + self.step_odds, self.barred)

    def posterior(self, weights: Tensor, covariance: bool, marginals: bool) -> Posterior:
        parts = (
            self.path.taps,
            self._gains(weights),
            weights,
            self.noise_var,
            self._covariance(weights) if covariance else None,
            self._marginals() if marginals else None,
        )
        return Posterior(*map(self._unflat, parts))

    def _gains(self, weights: Tensor) -> Tensor:
        """``sum_S p(S | y) (A_S^H A_S)^-1 A_S^H y``."""
        return mixed_gains(self.path, weights) / (self.to_likelihood * self.norm)

    def _covariance(self, weights: Tensor) -> Tensor:
        """``noise_var sum_S p(S | y) (A_S^H A_S)^-1``."""
        return mixed_inverse_gram(self.path, weights) * (self.noise_var / self.norm)

    def _marginals(self) -> Tensor:
        """For each picked tap, the sum of ``p(S | y)`` over the subsets S that hold it."""
        taps, lags = self.path.taps, self.lags
        picked = self.correlation.gather(-1, taps.T).T.contiguous() * self.to_likelihood
        lag_zero = self.gram_row * lags.shape[-1] + lags.shape[-1] // 2
        gram = lags.take((taps + lag_zero)[:, None] - taps)
        odds = self.step_odds.clamp_max(_AMPLE).contiguous()
        return subset_marginals(gram, picked, odds, self.barred)

    def _residual_noise(self) -> Tensor:
        """The residual per spare carrier, on the support that is likeliest under unknown noise."""
        energy, size = self.energy, torch.arange(1, self.depth + 1, device=self.energy.device)
        residual = (energy - self.fitted.cumsum(0)).maximum(8 * self.resolution * energy)
        residual, spare = residual.clamp_min(TINY), (self.rows - size[:, None]).clamp_min(1)
        misfit = 0.5 * spare * (residual / energy.clamp_min(TINY)).log()
        evidence = self.step_odds.detach().cumsum(0) - misfit
        return (residual / spare).gather(0, evidence.argmax(0, keepdim=True))[0]

    def _flat(self, tensor: Any) -> Any:
        if tensor is None:
            return None
        return tensor.expand(*self.shape, *tensor.shape[2:]).flatten(0, 1)

    def _unflat(self, tensor: Any) -> Any:
        return None if tensor is None else tensor.movedim(-1, 0).unflatten(0, self.shape)
