"""Fit the channel to many carriers at once, with one delay profile for the whole array."""

import torch
from torch import Tensor

from mimo_torch.blocks import map_blocks
from mimo_torch.complexmath import TINY, power
from mimo_torch.joint.pilot_model import (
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
from mimo_torch.joint.soft import Symbols
from mimo_torch.joint.subspace import (
    Subspace,
    from_carriers,
    real_coordinates,
    subspace,
    to_carriers,
)
from mimo_torch.ofdm.observation import Estimate, Observation

_JITTER = 1e-9  # keeps the Gram matrix invertible when guard bands hide some directions
_USUALLY_PRESENT = 0.95
_ITERATIONS = 5  # few suffice: with many carriers the periodogram is a good start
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
) -> Estimate[Tensor]:
    """Learn the profile on ``oversampling`` delays a tap and return the posterior mean.

    ``symbols`` has one group; ``snr [trials, 1]`` sets the weight of uncertain ones, if any.
    """
    y, window = observation.y, observation.window
    space = subspace(window, y.dtype, y.device)
    exact = subspace(window, torch.complex128, y.device)
    trust = symbols.trust(y.real.new_ones(1, 1) if snr is None else snr)
    weights = (trust * power(symbols.mean)).double()
    matched, received = _matched(observation, symbols.mean, trust, space)

    # From here on the data are the least-squares fit, in coordinates that make the atoms real.
    to_real = exact.parity.conj()[:, None] * exact.to_taps.conj()
    gram = exact.gram(weights)
    jitter = max(_JITTER, torch.finfo(y.dtype).eps) * weights.mean(-1, keepdim=True)
    gram.diagonal(dim1=-2, dim2=-1).add_(jitter + TINY)
    half = triangular_inverse(torch.linalg.cholesky_ex(gram).L) * exact.parity
    covariance = to_real @ pooled_covariance(matched) @ to_real.mH
    grid = delay_grid(window, oversampling)
    dictionary = RealDictionary(real_coordinates(window, grid, y.device), half.mH @ half)
    evidence = _evidence(observation, half @ covariance @ half.mH, half, received, trust)

    periodogram = dictionary.quadratic(covariance)
    level = periodogram / (oversampling * weights.sum(-1, keepdim=True) ** 2).clamp_min(TINY)
    start = Profile(level.clamp_min(TINY**2), _first_noise_var(evidence, received, trust))
    penalty = sparsity_penalty(weights.new_tensor(grid), y.shape[1], _DEVIATIONS)
    profile = learn_profile(dictionary, evidence, start, _ITERATIONS, penalty)

    # A Wiener filter's error covariance is the filter times the noise covariance.
    wiener = dictionary.signal_covariance(profile).to(half.dtype) @ dictionary.inverse(profile)
    noise = dictionary.noise_shape * profile.noise_var[..., None, None]
    refined = wiener @ refinement(evidence.covariance, wiener, noise)
    to_fit = dictionary.noise_shape @ to_real
    from_matched = to_real.mH @ refined @ to_fit
    taps = (matched @ from_matched[:, 0].mT).to(y.dtype)
    # The refined prior is fitted to these very antennas, so only part of its promise is kept.
    honest = torch.lerp(refined, wiener, min(1, 0.5 + 4 / y.shape[1]))
    error = ((to_real.mH @ honest @ to_fit)[:, 0] * profile.noise_var[..., None]).to(y.dtype)
    tap_noise = profile.noise_var / weights.mean(-1).clamp_min(TINY)
    taps, error_var = _drop_absent_taps(taps, error, tap_noise.to(trust.dtype), space)
    return Estimate(
        to_carriers(taps, space, window),
        taps[..., : window.num_taps] / window.carriers**0.5,
        error_var,
        profile.noise_var.to(trust.dtype).expand(y.shape[:2]),
    )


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


def _evidence(
    observation: Observation, white: Tensor, half: Tensor, received: Tensor, trust: Tensor
) -> Evidence:
    """From the covariance ``white`` of the whitened fit. What the fit leaves over is noise."""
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
