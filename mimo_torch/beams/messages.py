"""Expectation propagation between the carriers and the antennas.

One step solves across delays, for all antennas alike; the other across antennas, delay by delay.
Each hands the other what it learned beyond its own input, as a ``Belief``. At their fixed point
the mean is the Gaussian posterior's, although no matrix has both delays and antennas.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.prior import Detail, Prior, covariance, stokes_energy
from mimo_torch.beams.solvers import conjugate_gradients
from mimo_torch.numerics.complexmath import TINY, power, scaled
from mimo_torch.numerics.inverses import hermitian_inverse

_LEAST_SHARE = 1e-12
_NEIGHBOURS = 4.0  # the most delays in a resolution bin, whose changes can add up
_UNSOLVED = 0.02  # of the error that the noise causes


class Belief(NamedTuple):
    """``mean [trials, users, modes, delays, antennas]``, and its ``variance`` at one antenna."""

    mean: Tensor
    variance: Tensor


class Posterior(NamedTuple):
    """Of the step across delays.

    Attributes:
        gains: the posterior mean, shaped like a belief's.
        covariance: at one antenna; ``[trials, users, modes, delays, delays]``, or one joint block.
        determined: ``[trials, users, modes, delays]``, the share of each gain that data fix.
        extrinsic: each gain as the data show it, with the other delays' errors as noise.
    """

    gains: Tensor
    covariance: Tensor
    determined: Tensor
    extrinsic: Belief


class Evidence(NamedTuple):
    """The energy ``measured`` in each part of a prior, and that ``expected``, for each mode.

    Their ratio is 1 where the prior fits. ``expected`` times the prior is the share of that part
    which the data determine. With two polarisations, ``stokes [..., 3, *beams]`` is the energy
    found in each bin times its Stokes vector; with one, or if not asked for, that axis is empty.
    """

    measured: Prior
    expected: Prior
    stokes: Tensor

    def of_all_modes(self) -> "Evidence":
        measured, expected = (Prior(*(part.sum(2) for part in energy)) for energy in self[:2])
        return Evidence(measured, expected, self.stokes.sum(2))


def applied(covariance: Tensor, gains: Tensor) -> Tensor:
    """A posterior's ``covariance`` times something shaped like its gains."""
    return (covariance @ gains.reshape(*covariance.shape[:-1], -1)).view_as(gains)


def across_delays(
    prior: Belief,
    gram: Tensor,
    start: Tensor,
    gradient: Tensor,
    coupled: Callable[[Tensor], Tensor],
    coupled_share: Tensor,
) -> Posterior:
    """``gains = start + (gram + 1 / variance)^-1 (gradient - (start - mean) / variance)``.

    ``gram`` and ``gradient`` are divided by the noise variance. Unless it is one joint block,
    ``gram`` leaves out what couples users and modes; ``coupled`` applies the whole of it, in
    conjugate gradients. A step that ignores the coupling misses by at most the
    ``coupled_share [trials]`` of its own energy.
    """
    variance = prior.variance.clamp_min(TINY)
    own = gram.diagonal(dim1=-2, dim2=-1)
    # Cholesky's rounding does not depend on the diagonal's scale, however far the variances spread.
    covariance = hermitian_inverse(
        gram.diagonal_scatter(own + 1 / variance.reshape(own.shape), dim1=-2, dim2=-1)
    )
    undetermined = covariance.diagonal(dim1=-2, dim2=-1).real.reshape(variance.shape) / variance
    residual = gradient - (start - prior.mean) / variance[..., None]
    # In these units, the noise leaves an error of one for each gain that the data determine.
    enough = _UNSOLVED * (1 - undetermined).sum((1, 2, 3)) * start.shape[-1]
    # A gain that only its prior moves hardly changes the responses, and so disturbs no other.
    weights = _NEIGHBOURS * own.real.reshape(*variance.shape, 1)
    gains = start + conjugate_gradients(
        lambda x: coupled(x) + x / variance[..., None],
        partial(applied, covariance),
        residual,
        weights,
        enough.detach(),
        coupled_share,
    )
    determined = (1 - undetermined).clamp_min(_LEAST_SHARE)
    mean = prior.mean + (gains - prior.mean) / determined[..., None]
    return Posterior(
        gains, covariance, determined, Belief(mean, variance * undetermined / determined)
    )


def across_antennas(
    extrinsic: Belief,
    prior: Prior,
    detail: Detail | None,
    shares: Tensor,
    panel: Panel,
    noise_shape: Tensor | None,
    with_stokes: bool,
) -> tuple[Belief, Evidence, Tensor]:
    """A Wiener filter for each entry of ``extrinsic``, whose axes are ``[entries, antennas]`` here.

    With R the entry's share of the prior's covariance, Q the ``noise_shape`` (None for white) and
    ``C = R + variance Q``, the belief is ``mean - Q C^-1 mean / k`` with variance
    ``1 / k - variance``, where k is the mean eigenvalue of ``Q C^-1``. The third
    result is ``Q C^-1 / k``, for ``filtered``.
    """
    places, count, factor = panel.places, len(shares), shares[:, None, None]
    signal = covariance(Prior(prior.bins * factor, prior.white * shares), detail, panel)
    identity = torch.eye(signal.shape[-1], device=shares.device, dtype=shares.dtype)
    if noise_shape is not None and signal.shape[-1] < noise_shape.shape[-1]:
        signal = torch.kron(identity.new_ones(2).diag(), signal)
    size, noise = signal.shape[-1], identity if noise_shape is None else noise_shape
    inverse = hermitian_inverse(
        torch.addcmul(signal[:, None], extrinsic.variance[:, None, None, None], noise)
    )
    weighed = extrinsic.mean.view(*inverse.shape[:2], -1, size) @ inverse.mT
    removal = inverse if noise_shape is None else noise_shape @ inverse
    kappa = removal.diagonal(dim1=-2, dim2=-1).real.mean((1, 2))
    removal = scaled(removal, kappa.reciprocal()[:, None, None, None])
    variance = (kappa.reciprocal() - extrinsic.variance).clamp_min(0)

    like, weighed = prior.bins, weighed.view(count, panel.tiles, panel.polarisations, places)
    inverse = inverse.view(count, -1, size // places, places, size // places, places)
    inverse = inverse.diagonal(dim1=2, dim2=4).mean((1, -1))
    beams = (
        panel.to_beams(weighed.to(like.dtype.to_complex()))
        * factor.sqrt().to(like)[..., None, None]
    )
    measured = power(beams).mean((1, 2)), power(weighed).sum(-1).mean((1, 2)) * shares
    trace = inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    expected = panel.beam_forms(inverse).clamp_min(0) * factor, trace * shares
    evidence = Evidence(
        Prior(*(part.to(like) for part in measured)),
        Prior(*(part.to(like) for part in expected)),
        stokes_energy(beams if with_stokes else beams[:, :, :1]),
    )
    return Belief(filtered(extrinsic.mean, removal), variance), evidence, removal


def filtered(mean: Tensor, removal: Tensor) -> Tensor:
    """``mean - removal mean``, for ``[entries, antennas]`` and ``[entries, tiles or 1, n, n]``."""
    by_tile = mean.view(*removal.shape[:2], -1, removal.shape[-1])
    return mean - (by_tile @ removal.mT).flatten(1)
