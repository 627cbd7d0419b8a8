"""The map of powers for what is no single path: a spectrum for each end, and one of delays.

It is learned from the sounding itself, as in the beam estimators: each bin's power moves by the
ratio of the energy found in it to the energy expected, and it shares both with its neighbours.
A bin that the data hardly determine pays a price that chance alone does not meet.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.sharing.fixed import LARGEST_STEP, log_ratio
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.bins import Bins, Spectrum, bins_of, neighbours
from mimo_torch.paths.whitening import Whitened
from mimo_torch.paths.wiener import Block, Wiener

ROUNDS = 14
_FIRST_SHARE = 0.1  # of the power. Flat fading looks like noise, so the map has to earn its part
_STEP = 0.9
_PRICE, _WHITE_PRICE = 0.3, 0.3
_SMOOTHING = 0.6  # how far a doubtful bin's log power moves to its neighbours' in a round
_FEW, _MANY = 1.0, 3.0  # degrees of freedom, at which the price and the smoothing are halved
_ANCHOR = 3.0  # the degrees of freedom that a site's power of a bin is worth
_LEVEL_COST = 2.0  # nats
_UNSEEN = 1e-3  # degrees of freedom, below which a bin stays as it is


class PowerMap(NamedTuple):
    """The ``spectra`` of the three axes, each of unit sum, and the channel's ``level`` of power."""

    spectra: list[Spectrum]
    level: float
    noise_var: float

    def filter(self, problem: Whitened, bins: list[Bins], y: Tensor) -> Wiener:
        first, *rest = self.spectra
        spectra = [Spectrum(first.bins * self.level, first.white * self.level), *rest]
        covariances = [own.covariance(each) for own, each in zip(bins, spectra, strict=True)]
        return Wiener(problem, y, covariances, self.noise_var)


@dataclass(frozen=True)
class Learned:
    """``cost`` is in nats, for the powers that were fitted."""

    wiener: Wiener
    cost: float

    @cached_property
    def evidence(self) -> float:
        return self.wiener.log_likelihood() - self.cost


def learned_map(problem: Whitened, y: Tensor) -> Learned:
    """For a complex128 ``problem``, and what is left of its measurements."""
    bins = bins_of(problem)
    state, cost = from_flat(problem, y, bins)
    return Learned(state.filter(problem, bins, y), cost)


def from_flat(problem: Whitened, y: Tensor, bins: list[Bins]) -> tuple[PowerMap, float]:
    own, level = problem.measurement, _level(problem, y)
    noise_var = level * (1 - _FIRST_SHARE) if own.noise_var is None else own.noise_var
    first = max(level - noise_var, level * _FIRST_SHARE)
    state, cost = PowerMap([each.flat() for each in bins], first, max(noise_var, 1e-12)), 0.0
    for _ in range(ROUNDS):
        state, cost = improved(state, state.filter(problem, bins, y), bins)
    return state, cost


def improved(
    state: PowerMap, wiener: Wiener, bins: list[Bins], anchors: list[Spectrum] | None = None
) -> tuple[PowerMap, float]:
    """One round, and the map's cost. It stays near any ``anchors``, as far as the data let it."""
    # Each axis sees the error of the common level, which is to be corrected once.
    common = _STEP * math.log(max(wiener.found / wiener.determined, 1e-3))
    spectra, growth, cost = [], common, 0.0
    for axis, (own, spectrum) in enumerate(zip(bins, state.spectra, strict=True)):
        if own.size > 1:
            found, expected = (own.forms(list(x)) for x in zip(*wiener.energies(axis), strict=True))
            scale = state.level if axis == 0 else 1.0
            counts = torch.stack([found.bins, expected.bins]) * (spectrum.bins * scale)
            step = _STEP * log_ratio(torch.stack([found.white, expected.white])) - _WHITE_PRICE
            powers, more = (
                _shared(own, spectrum.bins, counts)
                if anchors is None
                else _anchored(own, spectrum.bins, counts, anchors[axis].bins)
            )
            white = spectrum.white * step.exp()
            total = powers.sum() + white
            spectrum = Spectrum(powers / total, white / total)
            growth, cost = growth + math.log(float(total)) - common, cost + more
        spectra.append(spectrum)
    noise_var = state.noise_var
    if wiener.measurement.noise_var is None:
        found_noise, expected_noise = wiener.noise_energies()
        noise_var = max(noise_var * found_noise / expected_noise, 1e-12)
    return PowerMap(spectra, state.level * math.exp(growth), noise_var), cost


def _shared(bins: Bins, powers: Tensor, counts: Tensor) -> tuple[Tensor, float]:
    """``counts [2, bins]`` are the degrees of freedom found in each bin, and those expected."""
    kernel = neighbours(bins)
    pooled, members = counts @ kernel, kernel.sum(1)
    freedom = pooled[1]
    price = _PRICE * _FEW / (_FEW + freedom) * freedom / (freedom + 10 * _UNSEEN)
    step = (_STEP * (log_ratio(pooled + _UNSEEN) - price)).clamp(-LARGEST_STEP, LARGEST_STEP)
    logs = powers.clamp_min(1e-30).log() + step
    logs = logs.lerp(kernel @ logs / members, _SMOOTHING * _MANY / (_MANY + freedom))
    return logs.exp(), float(((2 * freedom).log1p() / members).sum()) / 2


def _anchored(bins: Bins, powers: Tensor, counts: Tensor, anchor: Tensor) -> tuple[Tensor, float]:
    """A Newton step under a smooth Gaussian prior on the log of ``powers / anchor``."""
    kernel = neighbours(bins)
    pooled, members = counts @ kernel, kernel.sum(1)
    freedom, logs = pooled[1], (powers / anchor).log()
    logs = (logs + _STEP * log_ratio(pooled + _UNSEEN)) * freedom / (freedom + _ANCHOR)
    logs = logs.lerp(kernel @ logs / members, _SMOOTHING * _MANY / (_MANY + freedom))
    cost = ((freedom / _ANCHOR).log1p() + _ANCHOR * logs.square()) / members
    return anchor * logs.exp(), float(cost.sum()) / 2


def white_channel(problem: Whitened, y: Tensor) -> Learned:
    """Independent fading everywhere."""
    return at_best_level(problem, y, [each.covariance(each.white()) for each in bins_of(problem)])


def at_best_level(problem: Whitened, y: Tensor, covariances: list[list[Block]]) -> Learned:
    """Covariances of unit power, at the likeliest level, and noise if that is not told."""
    own, unit = problem.measurement, Wiener(problem, y, covariances, 1.0)

    @cache
    def at(snr_db: float) -> Learned:
        snr = 10 ** (snr_db / 10)
        noise_var = own.noise_var or unit.scaled(snr, 1.0).whitened_energy() / own.count
        return Learned(unit.scaled(snr * max(noise_var, 1e-12), max(noise_var, 1e-12)), _LEVEL_COST)

    best: float = max(range(-20, 101, 12), key=lambda snr_db: at(snr_db).evidence)
    for step in (6, 3, 1.5, 0.75):
        best = max((best - step, best, best + step), key=lambda snr_db: at(snr_db).evidence)
    return at(best)


def _level(problem: Whitened, y: Tensor) -> float:
    return max(float(power(y).sum()) / problem.measurement.heard_count, 1e-12)
