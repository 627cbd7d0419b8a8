"""Fit the channel to many carriers at once, with one delay profile for the whole array."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.joint.pilot_model import (
    MANY_PILOTS,
    NOISE_FLOOR,
    delay_grid,
    pooled_covariance,
    sparsity_penalty,
)
from mimo_torch.joint.profile import (
    Evidence,
    Profile,
    RealDictionary,
    learn_profile,
    refinement,
    trace,
    triangular_inverse,
)
from mimo_torch.joint.soft import Symbols, pilots_only
from mimo_torch.joint.subspace import (
    Subspace,
    from_carriers,
    real_coordinates,
    subspace,
    to_carriers,
)
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation

_JITTER = 1e-9  # keeps the Gram matrix invertible when guard bands hide some directions
_USUALLY_PRESENT = 0.95
_ITERATIONS = 5  # few suffice: with many carriers the periodogram is a good start
GAPPY_ITERATIONS = 14  # with gaps in the band, the periodogram is a poor start
_DEVIATIONS = 1.0


def presence(level: Tensor, usual: Tensor) -> Tensor:
    """Near 0 where an antenna lacks a tap that others have, else 1.

    ``level`` is the tap's energy at the antenna and ``usual`` its mean, both over its noise.
    """
    usual = usual.clamp_min(1)
    log_ratio = torch.addcmul(-usual.log(), level, 1 - 1 / usual).clamp_(-60, 0)
    # The posterior of being present over its prior.
    return 1 / (_USUALLY_PRESENT + (1 - _USUALLY_PRESENT) * log_ratio.neg_().exp_())


def dense_fit(
    observation: Observation,
    symbols: Symbols,
    snr: Tensor | None,
    oversampling: int,
    iterations: int = _ITERATIONS,
) -> Estimate[Tensor]:
    """Learn the profile on ``oversampling`` delays a tap and return the posterior mean.

    The weighted least-squares fit of the window's subspace is ``z = B c + noise``, with one atom of
    B a delay. The estimate is ``R (R + N)^-1 z``, with ``R = B diag(profile) B^T`` and N the
    noise covariance of the fit.

    ``symbols`` has one group; ``snr [trials, 1]`` sets the weight of uncertain ones, if any.
    """
    y, window = observation.y, observation.window
    space = subspace(window, y, y.dtype)
    trust = symbols.trust(y.real.new_ones(1, 1) if snr is None else snr)
    weights = (trust * power(symbols.mean)).double()
    matched, received = _matched(observation, symbols.mean, trust, space)

    fit = _least_squares(observation, matched, weights)
    evidence = _evidence(observation, fit, received, trust)
    grid = delay_grid(window, oversampling)
    dictionary = RealDictionary(real_coordinates(window, grid, y), fit.half.mH @ fit.half)
    start = Profile(
        _periodogram(dictionary, fit, weights, oversampling),
        _first_noise_var(evidence, received, trust),
    )
    penalty = sparsity_penalty(weights.new_tensor(grid), y.shape[1], _DEVIATIONS)
    profile = learn_profile(dictionary, evidence, start, iterations, penalty)

    from_matched, error = _wiener(dictionary, profile, evidence, fit, y.shape[1])
    taps = (matched @ from_matched.mT).to(y.dtype)
    tap_noise = (profile.noise_var / weights.mean(-1).clamp_min(TINY)).to(trust.dtype)
    taps, error_var = _drop_absent_taps(taps, error.to(y.dtype), tap_noise, space)
    return Estimate(
        to_carriers(taps, space, window),
        taps[..., : window.num_taps] / window.carriers**0.5,
        error_var,
        profile.noise_var.to(trust.dtype).expand(y.shape[:2]),
    )


class _Fit(NamedTuple):
    """Least squares, in coordinates that make the atoms real; all ``[..., size, size]``.

    Attributes:
        to_real: takes the matched filter's taps to those coordinates.
        half: ``half^H half`` is the inverse Gram matrix G^-1, so ``z = G^-1 matched``.
        covariance: of the matched filter's output, over the antennas.
    """

    to_real: Tensor
    half: Tensor
    covariance: Tensor


def _least_squares(observation: Observation, matched: Tensor, weights: Tensor) -> _Fit:
    exact = subspace(observation.window, matched, torch.complex128)
    to_real = exact.parity.conj()[:, None] * exact.to_taps.conj()
    gram = exact.gram(weights)
    jitter = max(_JITTER, torch.finfo(observation.y.dtype).eps) * weights.mean(-1, keepdim=True)
    gram.diagonal(dim1=-2, dim2=-1).add_(jitter + TINY)
    half = triangular_inverse(torch.linalg.cholesky_ex(gram).L) * exact.parity
    return _Fit(to_real, half, to_real @ pooled_covariance(matched) @ to_real.mH)


def _periodogram(dictionary: RealDictionary, fit: _Fit, weights: Tensor, steps: int) -> Tensor:
    """``|b^T matched|^2 / (sum of weights)^2``, shared among the ``steps`` delays of a tap."""
    norm = (steps * weights.sum(-1, keepdim=True) ** 2).clamp_min(TINY)
    return (dictionary.quadratic(fit.covariance) / norm).clamp_min(TINY**2)


def _wiener(
    dictionary: RealDictionary, profile: Profile, evidence: Evidence, fit: _Fit, antennas: int
) -> tuple[Tensor, Tensor]:
    """The filter on the matched filter's taps, and its error covariance: ``[trials, size, size]``.

    The filter is ``W = R (R + N)^-1`` after ``refinement``, and its error covariance is ``W N``.
    """
    wiener = dictionary.signal_covariance(profile).to(fit.half.dtype) @ dictionary.inverse(profile)
    noise = dictionary.noise_shape * profile.noise_var[..., None, None]
    refined = wiener @ refinement(evidence.covariance, wiener, noise)
    to_fit = dictionary.noise_shape @ fit.to_real
    # The refined prior is fitted to these very antennas, so only part of its promise is kept.
    honest = torch.lerp(refined, wiener, min(1, 0.5 + 4 / antennas))
    error = (fit.to_real.mH @ honest @ to_fit)[:, 0] * profile.noise_var[..., None]
    return (fit.to_real.mH @ refined @ to_fit)[:, 0], error


def _matched(
    observation: Observation, symbols: Tensor, trust: Tensor, space: Subspace
) -> tuple[Tensor, Tensor]:
    """The matched filter's taps ``[trials, antennas, size]``, and the mean weighted energy."""

    def block(y: Tensor, taps: Tensor, trust: Tensor) -> list[Tensor]:
        energy = torch.view_as_real(y).flatten(2).square().mul_(trust).sum(-1)
        return [from_carriers(y * taps, space, observation.window), energy]

    tensors = (observation.y, symbols.conj() * trust, trust.repeat_interleave(2, -1))
    matched, energy = map_blocks(block, tensors, observation.window.carriers)
    return matched.to(torch.complex128), energy.double().mean(1, keepdim=True)


def _evidence(observation: Observation, fit: _Fit, received: Tensor, trust: Tensor) -> Evidence:
    """The covariance of ``z``. What the fit leaves of the ``received`` energy is noise."""
    half, white = fit.half, fit.half @ fit.covariance @ fit.half.mH
    rows = (trust > 0).sum(-1)
    resolution = max(NOISE_FLOOR, 4 * torch.finfo(trust.dtype).eps)
    floor = (resolution * received / rows).clamp_min(TINY)
    if observation.noise_var is not None:
        floor = floor.maximum(observation.noise_var.mean(1, keepdim=True))
    spare_energy = (received - trace(white)).clamp_min(0)
    return Evidence(half.mH @ white @ half, floor, spare_energy, rows - white.shape[-1])


def _first_noise_var(evidence: Evidence, received: Tensor, trust: Tensor) -> Tensor:
    """The noise outside the window, or a tenth of the power if the window leaves no room."""
    spare = torch.as_tensor(evidence.spare_rows)
    guess = 0.1 * received / (trust > 0).sum(-1)
    outside = evidence.spare_energy / spare.clamp_min(1)
    return outside.where(spare > 0, guess).maximum(evidence.noise_floor)


def _drop_absent_taps(
    taps: Tensor, error: Tensor, tap_noise: Tensor, space: Subspace
) -> tuple[Tensor, Tensor]:
    """In a space-variant array an antenna sees only some of the array's taps.

    Returns the taps that remain, and what remains of their ``error`` covariance on the carriers.
    """
    level = power(taps) / tap_noise[..., None]
    kept = presence(level, level.mean(1, keepdim=True))
    on_carriers = ((space.tap_basis @ error) * space.tap_basis.conj()).real.sum(-1).clamp_min(0)
    on_taps = error.diagonal(dim1=-2, dim2=-1).real.clamp_min(TINY)
    share = on_taps / on_taps.sum(-1, keepdim=True)
    return taps * kept, (kept @ share[..., None]) * on_carriers[:, None]


def has_many_pilots(observation: Observation) -> bool:
    """Whether a fit in the window's subspace is accurate, and cheaper than one on the pilots."""
    pilots, taps = observation.pilots, observation.window.num_taps
    return pilots >= 2 * taps or (pilots > MANY_PILOTS and 2 * pilots >= 3 * taps)


def dense_pilot_fit(observation: Observation, oversampling: int) -> Estimate[Tensor]:
    scarce = observation.pilots < 2 * observation.window.num_taps
    iterations = GAPPY_ITERATIONS if scarce else _ITERATIONS
    return dense_fit(observation, pilots_only(observation), None, oversampling, iterations)
