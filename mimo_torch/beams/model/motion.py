"""How a user's paths change over the slot, by a Doppler spread.

The correlation over t symbols is ``exp(-(spread t)^2 / 2)``, in radians a symbol. Its
eigenfunctions, weighted by what is known on each symbol, are the *modes*: the channel is the
drift's factor times ``sum_j shape_j(t) H_j``, with independent ``H_j`` that share one prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.drift.model import time_correlation
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.inverses import solution

_FIRST_SPREADS = 0.06, 0.01  # of a slot with several dense pilot symbols, and with one
_USUAL_SYMBOLS = 14
_LEAST_SPREAD, _MOST_SPREAD = 5e-4, 0.4
MOST_MODES = 5
_WORTHWHILE = 0.03  # a mode is fitted if the strongest delay has this SNR in it
_RESOLUTION = 1e-10  # of an eigenvalue
_PRIOR_SAMPLES = 2.0  # a few samples that show no motion do not rule it out
_LEAST_OWN = 0.01  # of the second mode, the share that is not the drift's
_LEAST_GAIN = 0.3  # of the modes' common factor; with less, they say nothing of the drift


class Modes(NamedTuple):
    """The modes that are fitted. One that a user lacks has no shape and no share.

    Attributes:
        shapes: ``[trials, users, symbols, modes]``, of unit mean power under ``weights``.
        shares: ``[trials, users, modes]``, of the channel's power.
        weights: ``[trials, users, symbols]``, summing to 1.
    """

    shapes: Tensor
    shares: Tensor
    weights: Tensor

    @property
    def unmodelled(self) -> Tensor:
        """``[trials, users, symbols]``: the share of the channel's power in no fitted mode."""
        return (1 - (self.shapes**2 * self.shares[:, :, None]).sum(-1)).clamp_min(0)

    def fitted_to(self, shapes: Tensor) -> Tensor:
        """``[trials, users, modes, others]``: the nearest to ``[..., symbols, others]``."""
        weighted = (self.shapes * self.weights[..., None]).mT
        gram = weighted @ self.shapes + (_RESOLUTION + (self.shares == 0)).diag_embed()
        return solution(gram, weighted).to(shapes.dtype) @ shapes


def first_spread(dense_groups: Tensor, symbols: int) -> Tensor:
    """``[trials, users]``. A longer slot was laid out for a slower channel."""
    several, single = (spread * min(1, _USUAL_SYMBOLS / symbols) for spread in _FIRST_SPREADS)
    return torch.full_like(dense_groups, several, dtype=torch.float64).where(
        dense_groups > 1, single
    )


def modes_of(
    spread: Tensor,
    energy: Tensor,
    count: Tensor,
    most: Tensor,
    snr: Tensor,
    times: Tensor | None = None,
) -> Modes:
    """``energy`` and ``count`` are of what is known, ``[trials, users, symbols]``.

    The symbols are consecutive, unless ``times`` of that shape says otherwise.

    Symbols with few known elements hardly weigh in the choice of shapes. The first modes are then
    the dense symbols' own, and the later ones vanish there, so the modes are nearly orthogonal on
    every carrier.
    """
    weights = _normalised(energy.double())
    root = _normalised(weights * count.double() ** 2).sqrt()
    if times is None:
        times = torch.arange(energy.shape[-1], device=energy.device, dtype=torch.float64)
    lags = times[..., None] - times[..., None, :]
    half = time_correlation(spread[..., None, None], lags) * root[..., None, :]
    values, vectors = torch.linalg.eigh(half * root[..., None])
    values, vectors = values.flip(-1)[..., :MOST_MODES], vectors.flip(-1)[..., :MOST_MODES]
    parts = half @ (vectors * values.clamp_min(_RESOLUTION).rsqrt()[..., None, :])
    shares = (parts**2 * weights[..., None]).sum(-2)
    rank = torch.arange(shares.shape[-1], device=energy.device)
    worth = (rank < most[..., None]) & (shares * snr[..., None] > _WORTHWHILE)
    kept = (rank == 0) | (worth & (values > _RESOLUTION))
    scale = kept * shares.clamp_min(TINY).rsqrt() * parts[..., :1].sum(-2).sign()
    number = int((kept * (rank + 1)).max())
    return Modes(
        (parts * scale[..., None, :])[..., :number], (shares * kept)[..., :number], weights
    )


def common_parts(responses: Tensor, weights: Tensor, frequency: Tensor) -> tuple[Tensor, Tensor]:
    """How much of each mode is the first one times a factor, or times a slope.

    Args:
        responses: complex ``[trials, carriers, users, modes, antennas]``.
        weights, frequency: ``[trials, users, carriers]``.

    Returns:
        The two coefficients, complex ``[trials, users, 2, modes]``, and the share of each mode's
        energy that a drift cannot explain.
    """
    products = (responses[:, :, :, :1].conj() * responses).sum(-1).transpose(1, 2) * weights[
        ..., None
    ]
    first = products[..., 0].real
    lever = frequency - (frequency * first).sum(-1, True) / first.sum(-1, True).clamp_min(TINY)
    basis = torch.stack([torch.ones_like(lever), lever], 2)
    norms = (basis**2 @ first[..., None]).clamp_min(TINY)
    coefficients = basis.to(products.dtype) @ products / norms
    total = (energy(responses).transpose(1, 2) * weights[..., None]).sum(2).clamp_min(TINY)
    explained = torch.stack([power(coefficients[:, :, 0]), coefficients[:, :, 1].imag ** 2], 2)
    return coefficients, 1 - (explained * norms).sum(2) / total


def common_trajectory(coefficients: Tensor, shapes: Tensor) -> Tensor:
    """``[trials, users, 3, symbols]``: what the modes hold of a drift's values."""
    factor, slope = (coefficients.to(torch.complex128) @ shapes.mT.to(torch.complex128)).unbind(2)
    size = factor.abs().clamp_min(_LEAST_GAIN)
    return torch.stack([size.log(), factor.angle(), (slope * factor.conj()).imag / size**2], 2)


def learned_spread(
    spread: Tensor, modes: Modes, own: Tensor, energy_ratio: Tensor, paths: Tensor, count: Tensor
) -> Tensor:
    """One update from a fit.

    Args:
        own: ``[trials, users, modes]``, the share of each one's energy that is not a drift's.
        energy_ratio: likewise, its energy over what the prior expects.
        paths: ``[trials, users]``, the effective number of the channel's independent dimensions.
        count: likewise, that of the new samples of its motion.
    """
    if energy_ratio.shape[-1] == 1:
        return spread
    # Motion looks like a drift in one and a half dimensions, which is all of a single path's.
    usual = (1 - 1 / paths) * (1 - 1 / (2 * paths)) + _LEAST_OWN
    ratio = (
        energy_ratio[..., 1]
        * (own[..., 1] + _LEAST_OWN)
        / usual
        / energy_ratio[..., 0].clamp_min(TINY)
    )
    ratio = ratio ** (count / (count + _PRIOR_SAMPLES * (ratio < 1)).clamp_min(TINY))
    return (
        (spread * ratio.sqrt())
        .clamp(_LEAST_SPREAD, _MOST_SPREAD)
        .where(modes.shares[..., 1] > 0, spread)
    )


def _normalised(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True).clamp_min(TINY)
