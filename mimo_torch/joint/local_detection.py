"""Joint detection and estimation by neighbour exchanges alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.joint.blind import adjacent_products, blind_symbols
from mimo_torch.joint.local_fit import local_fit
from mimo_torch.joint.soft import Symbols, hard_decisions, soft_decisions, with_pilots
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, power, scaled
from mimo_torch.ofdm.estimate import Estimate, either
from mimo_torch.ofdm.observation import Observation

_INDEPENDENT_ERRORS = 3  # neighbours share their pilots, so their errors hardly average out
# The terms of `_judged_fit`.
_MARGIN_PER_TAP = 60.0
_COMPLEXITY_PRICE = 4.0
_PILOT_EMPHASIS = 2.0


def detect_and_fit(
    observation: Observation, start: Estimate[Tensor], pool: Neighbourhood, detections: int
) -> Estimate[Tensor]:
    """Each antenna keeps the better of ``start`` and a blind start, and goes on from it."""
    products = pool(adjacent_products(observation.y, observation))
    starts = (
        _detect(observation, start, pool, torch.ones_like(start.noise_var)),
        blind_symbols(products, pool(power(observation.y)), observation),
    )
    guided, blind = (_judged_fit(observation, symbols, start, pool) for symbols in starts)
    wins = blind.cost < guided.cost
    estimate = either(wins, blind.estimate, guided.estimate)
    credit = blind.credit.where(wins, guided.credit)
    for _ in range(detections):
        symbols = _detect(observation, estimate, pool, credit)
        estimate, _, credit = _judged_fit(observation, symbols, estimate, pool)
    return estimate


def _detect(
    observation: Observation, estimate: Estimate[Tensor], pool: Neighbourhood, credit: Tensor
) -> Symbols:
    """Soft symbols ``[trials, antennas, carriers]``, by combining over each neighbourhood.

    Each antenna's estimate counts in proportion to its ``credit [trials, antennas]``.
    """
    weight = credit[..., None]
    total = pool(weight)
    matched = scaled(pool(scaled(observation.y * estimate.cfr.conj(), weight)), 1 / total)
    gain = pool(power(estimate.cfr) * weight) / total
    members = pool.members(gain)
    distortion = estimate.error_var / members.clamp_max(_INDEPENDENT_ERRORS)
    distortion += estimate.noise_var[..., None] / members

    def block(matched: Tensor, gain: Tensor, distortion: Tensor) -> Symbols:
        inverse = gain.clamp_min(TINY).reciprocal()
        return soft_decisions(matched * inverse, distortion * inverse, observation.qam)

    width = observation.window.carriers * observation.qam.side
    return with_pilots(Symbols(*map_blocks(block, (matched, gain, distortion), width)), observation)


class _JudgedFit(NamedTuple):
    """``cost`` compares two fits of one antenna, ``credit`` the fits of different antennas."""

    estimate: Estimate[Tensor]
    cost: Tensor
    credit: Tensor


def _judged_fit(
    observation: Observation, symbols: Symbols, previous: Estimate[Tensor], pool: Neighbourhood
) -> _JudgedFit:
    """Wrong decisions can fit the data too, but they need more taps and they miss the pilots."""
    fitted = local_fit(observation, symbols, previous, pool)
    misfit = power(observation.y - hard_decisions(symbols, observation) * fitted.cfr) + TINY
    on_pilots = observation.at_pilots(misfit)
    taps_per_carrier = fitted.error_var.mean(-1) / fitted.noise_var
    total = misfit.sum(-1) + _PILOT_EMPHASIS * on_pilots.sum(-1)
    pilot_excess = (on_pilots.mean(-1) / misfit.mean(-1) - 2).clamp_min(0)
    margin = _MARGIN_PER_TAP * taps_per_carrier + pilot_excess
    cost = total.log() + _COMPLEXITY_PRICE * taps_per_carrier
    return _JudgedFit(fitted, cost, margin.clamp_max(20).neg().exp())
