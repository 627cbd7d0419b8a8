"""Fit the channel to many carriers at once, with one delay profile for the whole array."""

import torch
from torch import Tensor

from mimo_torch.blocks import map_blocks
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.observation import Estimate, Observation
from mimo_torch.recovery.pilot_model import (
    NOISE_FLOOR,
    delay_grid,
    pooled_covariance,
    sparsity_penalty,
)
from mimo_torch.recovery.profile import Dictionary, Evidence, Profile, learn_profile
from mimo_torch.recovery.soft import Symbols
from mimo_torch.recovery.subspace import coordinates, subspace

_JITTER = 1e-9  # keeps the Gram matrix invertible when guard bands hide some directions
_USUALLY_PRESENT = 0.95
_ITERATIONS = 6  # few suffice: with many carriers the periodogram is a good start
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
    basis, size = space.basis, space.sequences.shape[1]
    trust = symbols.trust(y.real.new_ones(1, 1) if snr is None else snr)
    weights = (trust * power(symbols.mean))[:, 0].double()
    matched = y @ ((symbols.mean * trust).mT * basis).conj()

    def weighted_energy(y: Tensor, trust: Tensor) -> list[Tensor]:
        return [(torch.view_as_real(y).flatten(2).square() * trust).sum(-1)]

    tensors = (y, trust.repeat_interleave(2, -1))
    received = map_blocks(weighted_energy, tensors, window.carriers)[0].double().mean(1, True)

    # Whitening turns the weighted carriers into `size` rows with white noise.
    gram = exact.gram(weights)
    gram.diagonal(dim1=-2, dim2=-1).add_(_JITTER * weights.mean(-1, keepdim=True) + TINY)
    root = torch.linalg.cholesky_ex(gram).L.to(torch.complex128)
    white = torch.linalg.solve_triangular(root, matched.mT.to(root.dtype), upper=False).mT
    covariance = pooled_covariance(white)
    grid = delay_grid(window, oversampling)
    atoms = coordinates(window, grid, y.device)
    dictionary = Dictionary(root.mH @ atoms)

    rows = (trust > 0).sum(-1)
    resolution = max(NOISE_FLOOR, 4 * torch.finfo(y.dtype).eps)
    floor = (resolution * received / rows).clamp_min(TINY)
    if observation.noise_var is not None:
        floor = floor.maximum(observation.noise_var.mean(1, keepdim=True))
    spare_energy = received - covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    evidence = Evidence(covariance, floor, spare_energy.clamp_min(0), rows - size)
    start = _periodogram(dictionary, evidence, oversampling)
    penalty = sparsity_penalty(weights.new_tensor(grid), y.shape[1], _DEVIATIONS)
    profile = learn_profile(dictionary, evidence, start, _ITERATIONS, penalty)

    factor = dictionary.factor(profile)[:, 0]
    prior = (atoms * profile.power) @ atoms.mH
    half = torch.linalg.solve_triangular(factor, root.mH @ prior, upper=False)
    to_taps = torch.linalg.solve_triangular(factor.mH, half, upper=True).conj() @ exact.to_taps
    taps = (white @ to_taps).to(y.dtype)

    # Space-variant arrays: drop, at each antenna, the taps that it does not see.
    level = power(taps) * (weights.mean(-1, True) / profile.noise_var)[..., None].to(trust.dtype)
    kept = presence(level, level.mean(1, keepdim=True))
    taps = taps * kept
    tap_basis = basis @ space.to_taps.conj()
    tap_error = exact.to_taps.T @ (prior - half.mH @ half) @ exact.to_taps.conj()
    error_var = _carrier_variance(tap_error.to(y.dtype), tap_basis)
    tap_variance = tap_error.diagonal(dim1=-2, dim2=-1).real.clamp_min(TINY**2)
    share = (tap_variance / tap_variance.sum(-1, keepdim=True)).to(kept.dtype)
    return Estimate(
        taps @ tap_basis.T,
        taps[..., : window.num_taps] / window.carriers**0.5,
        (kept @ share[..., None]) * error_var[:, None],
        profile.noise_var.to(kept.dtype).expand(y.shape[:2]),
    )


def _periodogram(dictionary: Dictionary, evidence: Evidence, oversampling: float) -> Profile:
    """A start for the learning: the matched filter's output at each delay."""
    norm = power(dictionary.atoms).sum(1, keepdim=True).clamp_min(TINY)
    level = dictionary.quadratic(evidence.covariance) / norm / norm / oversampling
    spare_rows = torch.as_tensor(evidence.spare_rows)
    guess = 0.1 * evidence.covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    noise_var = (evidence.spare_energy / spare_rows.clamp_min(1)).where(spare_rows > 0, guess)
    return Profile(level.clamp_min(TINY**2), noise_var.maximum(evidence.noise_floor))


def _carrier_variance(covariance: Tensor, basis: Tensor) -> Tensor:
    return ((basis @ covariance) * basis.conj()).real.sum(-1).clamp_min(0)
