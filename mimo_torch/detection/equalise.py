"""The symbols as an array sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power


def equalise(y: Tensor, cfr: Tensor, distortion: Tensor) -> tuple[Tensor, Tensor]:
    """Maximum-ratio combining of ``[..., antennas, carriers]``: the symbols and their variance.

    ``distortion [..., carriers]`` is an antenna's noise plus its channel error.
    """
    gain = power(cfr).sum(-2).clamp_min(TINY)
    return (y * cfr.conj()).sum(-2) * gain.reciprocal(), distortion / gain


def unexplained(y: Tensor, cfr: Tensor) -> Tensor:
    """``[..., carriers]``: the power at one antenna that no choice of the symbol explains."""
    symbols = equalise(y, cfr, y.real[..., 0, :])[0]
    return power(y - cfr * symbols[..., None, :]).mean(-2)


class Equalised(NamedTuple):
    """Several users' symbols. From ``equalise_users``, the users are the first axis.

    Attributes:
        equalised, variance: each symbol, with the others' uncertainty and the noise as its noise.
        mean: the Gaussian posterior mean.
        regression: ``[users, users, ...]``; entry (v, u) is how far v's mean moves with u.
    """

    equalised: Tensor
    variance: Tensor
    mean: Tensor
    regression: Tensor


def equalise_users(gram: Tensor, matched: Tensor, mean: Tensor, variance: Tensor) -> Equalised:
    """The linear MMSE detector for symbols of a given prior ``mean`` and ``variance``.

    ``gram [users, users, ...]`` is ``H^H H`` and ``matched [users, ...]`` is ``H^H y``, both over
    the noise variance. A variance of 0 marks a known symbol.
    """
    root, users = variance.sqrt(), range(len(gram))
    outer = root[:, None] * root
    scaled = gram * outer
    inverse = scaled.clone()
    for user in users:
        inverse[user, user] += 1
    _invert(inverse)
    undetermined = torch.stack([inverse[user, user].real for user in users]).clamp_min(1e-12)
    covariance = inverse * outer
    # The product has no cancellation where the data determine little; the difference, where much.
    determined = (
        (inverse * scaled.transpose(0, 1)).real.sum(1).where(undetermined > 0.5, 1 - undetermined)
    )
    determined = determined.clamp_min(1e-8)
    change = (covariance * (matched - (gram * mean).sum(1))).sum(1)
    own = variance * undetermined
    return Equalised(
        mean + change / determined,
        own / determined,
        mean + change,
        covariance / own.clamp_min(TINY),
    )


def _invert(matrix: Tensor) -> None:
    """Gauss-Jordan in place on ``[n, n, ...]``, far faster than LAPACK on many tiny matrices."""
    for step in range(len(matrix)):
        pivot, column = matrix[step, step].real.clamp_min(0.5).reciprocal(), matrix[:, step].clone()
        matrix[:, step] = 0
        matrix[step, step] = 1
        row = matrix[step] * pivot
        matrix.addcmul_(column[:, None], row, value=-1)
        matrix[step] = row
