"""Covariances that depend on a difference of positions alone, through FFTs.

With ``b_d[k] = exp(-2 pi j k d / size)``, a profile p gives ``sum_d p_d b_d b_d^H``, whose entry
(k, l) is ``fft(p)[k - l]``. The same holds with the roles of carriers and delays exchanged.
"""

import torch
from torch import Tensor


def profile_lags(profile: Tensor) -> Tensor:
    """The covariance by lag, complex ``[..., size]``, of a real ``profile [..., size]``."""
    return torch.fft.fft(profile)


def toeplitz(lags: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """``[..., m, n]``: ``lags [..., size]`` at ``rows [..., m]`` minus ``columns [..., n]``."""
    place = (rows[..., :, None] - columns[..., None, :]) % lags.shape[-1]
    flat = place.flatten(-2).expand(*lags.shape[:-1], -1)
    return lags.gather(-1, flat).unflatten(-1, place.shape[-2:])


def quadratic_forms(matrix: Tensor, positions: Tensor, size: int) -> Tensor:
    """``b_d^H matrix b_d`` for every d, ``[..., size]``; ``matrix [..., n, n]`` is Hermitian."""
    place = ((positions[..., :, None] - positions[..., None, :]) % size).flatten(-2)
    place = place.clamp_max_(size // 2 + 1)  # the upper half is implied, and goes to a spare bin
    by_lag = matrix.new_zeros(*matrix.shape[:-2], size // 2 + 2)
    by_lag.scatter_add_(-1, place.expand(*matrix.shape[:-2], -1), matrix.flatten(-2))
    return torch.fft.irfft(by_lag[..., :-1], size, norm="forward")
