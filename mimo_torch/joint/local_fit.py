"""Fit the channel to many carriers at each antenna, with one exchange of tap energies."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.blocks import map_blocks
from mimo_torch.complexmath import TINY, power, scaled
from mimo_torch.joint.dense_fit import presence
from mimo_torch.joint.soft import Symbols
from mimo_torch.joint.subspace import from_carriers, subspace, to_carriers
from mimo_torch.ofdm.observation import Estimate, Observation

_OWN_STEPS = 8
_POOLED_STEPS = 4
_OWN_THRESHOLD = 4.0  # a tap's energy over its noise
_ANNEALING = 0.3
_HEAVIEST_CARRIER = 3.0  # a boosted pilot above this would force small steps
_POOLED_EVIDENCE = 4.0  # the log likelihood ratio at which a tap is as likely active as not


def local_fit(
    observation: Observation,
    symbols: Symbols,
    previous: Estimate[Tensor],
    pool: Neighbourhood,
) -> Estimate[Tensor]:
    """Refine ``previous`` by gradient steps, each followed by shrinking the taps."""
    y, window = observation.y, observation.window
    space = subspace(window, y.dtype, y.device)

    def problem(y: Tensor, mean: Tensor, trust: Tensor) -> Callable[[Tensor], list[Tensor]]:
        weights = trust * power(mean)
        matched, rows = y * (mean.conj() * trust), trust.sign().sum(-1, keepdim=True)
        weights_twice = weights.repeat_interleave(2, -1)
        densest = _curvature(weights, 8 * window.carriers // window.num_taps)
        total = weights.sum(-1, keepdim=True).clamp_min(TINY)

        def step(taps: Tensor) -> list[Tensor]:
            """The taps after a gradient step, the noise on them, and the noise on a carrier."""
            cfr = to_carriers(taps, space, window)
            gradient = from_carriers(matched - scaled(cfr, weights_twice), space, window)
            noise_var = (power(y - mean * cfr) * trust).sum(-1, keepdim=True) / rows
            noise_var = noise_var.clamp_min(TINY)
            on_taps = noise_var * total / window.carriers / densest / densest
            return [taps + scaled(gradient, 1 / densest), on_taps, noise_var]

        return step

    def alone(y: Tensor, mean: Tensor, trust: Tensor, cfr: Tensor) -> list[Tensor]:
        step, taps = problem(y, mean, trust), from_carriers(cfr, space, window)
        # A falling threshold admits strong taps first, and keeps their leakage out.
        threshold = 0.01 * power(taps).amax(-1, keepdim=True)
        for _ in range(_OWN_STEPS):
            moved, on_taps, _ = step(taps)
            taps = moved * (power(moved) > threshold.maximum(_OWN_THRESHOLD * on_taps))
            threshold = threshold * _ANNEALING
        moved, on_taps, _ = step(taps)
        return [moved, power(moved) / on_taps.clamp_min(TINY)]

    def together(
        y: Tensor, mean: Tensor, trust: Tensor, taps: Tensor, gain: Tensor
    ) -> list[Tensor]:
        step, taps = problem(y, mean, trust), taps * gain
        for _ in range(_POOLED_STEPS):
            moved, _, noise_var = step(taps)
            taps = moved * gain
        density = (trust * power(mean)).sum(-1, keepdim=True) / trust.sign().sum(-1, keepdim=True)
        return [taps, (gain * noise_var / density) @ power(space.tap_basis).T, noise_var[..., 0]]

    snr = power(previous.cir).sum(-1) / previous.noise_var.clamp_min(TINY)
    trust = symbols.trust(snr) / (power(symbols.mean) / _HEAVIEST_CARRIER).clamp_min(1)
    known = (y, symbols.mean, trust)
    taps, level = map_blocks(alone, (*known, previous.cfr), 2 * window.carriers)
    usual = pool(level).clamp_min(1)
    active = torch.sigmoid(pool.members(usual) * (usual - 1 - usual.log()) - _POOLED_EVIDENCE)
    gain = active * (1 - 1 / usual) * presence(level, usual)
    taps, error_var, noise_var = map_blocks(together, (*known, taps, gain), 2 * window.carriers)
    cir = taps[..., : window.num_taps] / window.carriers**0.5
    return Estimate(to_carriers(taps, space, window), cir, error_var, noise_var)


def _curvature(weights: Tensor, span: int) -> Tensor:
    """``[..., 1]``: the inverse of the gradient step.

    The mean weight of the densest ``span`` carriers converges fastest; more than half of the
    largest weight cannot diverge.
    """
    typical = avg_pool1d(weights, min(weights.shape[-1], span)).amax(-1, keepdim=True)
    return typical.maximum(weights.amax(-1, keepdim=True) / 1.9).clamp_min(TINY)
