"""Fit the channel to many carriers at each antenna, with one exchange of tap energies."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.joint.dense_fit import presence
from mimo_torch.joint.soft import Symbols
from mimo_torch.joint.subspace import Subspace, from_carriers, subspace, to_carriers
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, power, scaled
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.window import DelayWindow

_OWN_STEPS = 8
_POOLED_STEPS = 4
_OWN_THRESHOLD = 4.0  # a tap's energy over its noise
_ANNEALING = 0.3
_HEAVIEST_CARRIER = 3.0  # a boosted pilot above this would force small steps
_POOLED_EVIDENCE = 4.0  # the log likelihood ratio at which a tap is as likely active as not
_FIRST_THRESHOLD = 0.01  # of the strongest tap's power
_STABLE = 1.9  # a gradient step diverges from twice the inverse of the largest weight


def local_fit(
    observation: Observation,
    symbols: Symbols,
    previous: Estimate[Tensor],
    pool: Neighbourhood,
) -> Estimate[Tensor]:
    """Refine ``previous`` by iterative shrinkage: ``taps <- gain (taps + gradient step)``.

    Each antenna first finds its strong taps alone. The neighbours pool those taps' energies once,
    which fixes each tap's ``gain`` for the remaining steps.
    """
    window = observation.window
    space = subspace(window, observation.y, observation.y.dtype)
    snr = power(previous.cir).sum(-1) / previous.noise_var.clamp_min(TINY)
    trust = symbols.trust(snr) / (power(symbols.mean) / _HEAVIEST_CARRIER).clamp_min(1)
    known, width = (observation.y, symbols.mean, trust), 2 * window.carriers

    def alone(y: Tensor, mean: Tensor, trust: Tensor, cfr: Tensor) -> list[Tensor]:
        return _Descent(y, mean, trust, space, window).thresholded(cfr)

    def together(y: Tensor, mean: Tensor, trust: Tensor, *start: Tensor) -> list[Tensor]:
        return _Descent(y, mean, trust, space, window).shrunk(*start)

    taps, level = map_blocks(alone, (*known, previous.cfr), width)
    gain = _pooled_gain(level, pool)
    taps, error_var, noise_var = map_blocks(together, (*known, taps, gain), width)
    cir = taps[..., : window.num_taps] / window.carriers**0.5
    return Estimate(to_carriers(taps, space, window), cir, error_var, noise_var)


def _pooled_gain(level: Tensor, pool: Neighbourhood) -> Tensor:
    """``P(active) (1 - 1 / usual) presence``, with ``usual`` the pooled energy over the noise."""
    usual = pool(level).clamp_min(1)
    active = torch.sigmoid(pool.members(usual) * (usual - 1 - usual.log()) - _POOLED_EVIDENCE)
    return active * (1 - 1 / usual) * presence(level, usual)


class _Descent:
    """Gradient steps on ``sum_k trust_k |y_k - mean_k cfr_k|^2``, for a block of antennas.

    ``y``, ``mean`` and ``trust`` are ``[trials, antennas, carriers]``; taps ``[..., size]``.
    """

    def __init__(
        self, y: Tensor, mean: Tensor, trust: Tensor, space: Subspace, window: DelayWindow
    ) -> None:
        self.y, self.mean, self.trust, self.space, self.window = y, mean, trust, space, window
        weights = trust * power(mean)
        self.matched, self.rows = y * (mean.conj() * trust), trust.sign().sum(-1, keepdim=True)
        self.weights_twice = weights.repeat_interleave(2, -1)
        self.curvature = _curvature(weights, 8 * window.carriers // window.num_taps)
        self.total = weights.sum(-1, keepdim=True).clamp_min(TINY)

    def step(self, taps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The taps after a gradient step, the noise on them, and the noise on a carrier."""
        space, window, curvature = self.space, self.window, self.curvature
        cfr = to_carriers(taps, space, window)
        gradient = from_carriers(self.matched - scaled(cfr, self.weights_twice), space, window)
        misfit = (power(self.y - self.mean * cfr) * self.trust).sum(-1, keepdim=True)
        noise_var = (misfit / self.rows).clamp_min(TINY)
        on_taps = noise_var * self.total / window.carriers / curvature / curvature
        return taps + scaled(gradient, 1 / curvature), on_taps, noise_var

    def thresholded(self, cfr: Tensor) -> list[Tensor]:
        """Hard thresholding from ``cfr``: the taps, and their energy over their noise."""
        taps = from_carriers(cfr, self.space, self.window)
        # A falling threshold admits strong taps first, and keeps their leakage out.
        threshold = _FIRST_THRESHOLD * power(taps).amax(-1, keepdim=True)
        for _ in range(_OWN_STEPS):
            moved, on_taps, _ = self.step(taps)
            taps = moved * (power(moved) > threshold.maximum(_OWN_THRESHOLD * on_taps))
            threshold = threshold * _ANNEALING
        moved, on_taps, _ = self.step(taps)
        return [moved, power(moved) / on_taps.clamp_min(TINY)]

    def shrunk(self, taps: Tensor, gain: Tensor) -> list[Tensor]:
        """Steps under a fixed ``gain``: the taps, the carriers' error variance, and the noise."""
        taps = taps * gain
        for _ in range(_POOLED_STEPS):
            moved, _, noise_var = self.step(taps)
            taps = moved * gain
        on_taps = gain * noise_var / (self.total / self.rows)
        return [taps, on_taps @ power(self.space.tap_basis).T, noise_var[..., 0]]


def _curvature(weights: Tensor, span: int) -> Tensor:
    """``[..., 1]``: the inverse of the gradient step.

    The mean weight of the densest ``span`` carriers converges fastest; more than half of the
    largest weight cannot diverge.
    """
    typical = avg_pool1d(weights, min(weights.shape[-1], span)).amax(-1, keepdim=True)
    return typical.maximum(weights.amax(-1, keepdim=True) / _STABLE).clamp_min(TINY)
