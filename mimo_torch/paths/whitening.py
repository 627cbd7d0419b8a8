"""From a sounding to a ``Measurement``: white noise, unit scale, no needless rows."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.errors import InputError, within_limit
from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.band import Band
from mimo_torch.paths.measurement import End, Measurement

_RIDGE = 1e-5  # of a chain's energy; it keeps chains that repeat others from failing the factor
_MOST_COMBS = 16
_INDEPENDENT = 0.9  # the least share of a whitened chain's unit noise that is really there


class Sounding(NamedTuple):
    """One problem of ``estimate_sounding``, checked.

    Attributes:
        y: complex ``[chains, symbols, carriers]``, NaN where nothing was measured.
        combiner: ``[symbols or 1, chains, receive antennas]``, or None.
        precoder: ``[symbols, transmit antennas]``.
        frequencies: float64 ``[carriers]``.
    """

    y: Tensor
    receiver: Aperture
    transmitter: Aperture
    combiner: Tensor | None
    precoder: Tensor
    frequencies: Tensor
    noise_at_antennas: bool = False
    noise_var: float | None = None
    squints: bool = True


class Whitened(NamedTuple):
    """The measurement's channel times ``scale`` is the sounding's, on the whole ``band``.

    ``carriers`` are those of it that were measured, and ``noise_scale`` restores a noise variance.
    """

    measurement: Measurement
    band: Band
    carriers: Tensor
    scale: float
    noise_scale: float


def whitened(sounding: Sounding) -> Whitened:
    heard, left, right = ~sounding.y.isnan(), sounding.combiner, sounding.precoder
    peak = float(sounding.y.nan_to_num(0).abs().max())
    if not peak:
        raise InputError("y holds no measurement: it is all NaN or zero")
    y = sounding.y.nan_to_num(0) / peak
    if left is not None:
        left = left[:1] if bool((left == left[:1]).all()) else left
        heard = heard & left.any(-1).T[..., None]  # a chain without weights is switched off
        if sounding.noise_at_antennas:
            y, heard, left = _with_white_noise(y, heard, left)
    carriers = heard.any(0).any(0).nonzero()[:, 0]
    if len(carriers) < min(2, y.shape[-1]):
        raise InputError(
            f"{len(carriers)} of {y.shape[-1]} carriers of y were measured, too few to show a delay"
        )
    y, heard = (y * heard)[..., carriers], heard[..., carriers]
    y, heard, weights, is_paired = _as_rows(y, heard, left, right)
    count, spare = int(heard.sum()), 0.0
    for axis, own in enumerate(weights):
        if own is not None and len(own) > own.shape[1] and not is_paired and heard.all():
            basis, weights[axis] = torch.linalg.qr(own)  # the other combinations hold only noise
            kept = torch.tensordot(basis.mH, y, ([1], [axis])).movedim(0, axis)
            spare += _energy(y - torch.tensordot(basis, kept, ([1], [axis])).movedim(0, axis))
            y, heard = kept, torch.ones_like(kept, dtype=torch.bool)
    within_limit("rows of a combiner or precoder", max(y.shape[:2]))

    level = ((_energy(y) + spare) / int(heard.sum())) ** 0.5
    sizes = [1.0 if own is None else (_energy(own) / len(own)) ** 0.5 for own in weights]
    ends = (
        End(aperture, None if own is None else (own / size).contiguous())
        for aperture, own, size in zip(sounding[1:3], weights, sizes, strict=True)
    )
    band = Band.of(sounding.frequencies, carriers, sounding.squints)
    if not heard.all():
        combs = [band.part(carriers[own]) for own in _combs(heard, weights, is_paired)]
        band = replace(band, most_cells=max([x.cells for x in combs], default=band.most_cells))
    unit, told = peak * level, sounding.noise_var
    measurement = Measurement(
        (y / level).contiguous(),
        None if heard.all() else heard,
        next(ends),
        next(ends),
        is_paired,
        band.part(carriers),
        spare / level**2,
        count - int(heard.sum()),
        None if told is None else max(told / unit**2, (30 * torch.finfo(y.dtype).eps) ** 2, 1e-12),
    )
    return Whitened(measurement, band, carriers, unit / (sizes[0] * sizes[1]), unit**2)


def _with_white_noise(y: Tensor, heard: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Noise before the combiner W has the covariance ``W W^H = L L^H``, so apply ``L^-1``."""
    sizes = energy(combiner).sqrt().clamp_min(1e-30)[..., None]
    y, combiner = y / sizes.transpose(0, 1), combiner / sizes
    is_on = heard.any(2).T
    if not torch.equal(heard, is_on.T[..., None] & heard.any(0)):
        return y, heard, combiner  # chains with gaps of their own cannot be mixed
    combiner = combiner if is_on.all() else combiner * is_on[..., None]
    own = combiner if combiner.imag.any() else combiner.real.contiguous()  # four times as fast
    identity = torch.eye(own.shape[1], dtype=own.dtype, device=own.device)
    factor = torch.linalg.cholesky_ex(own @ own.mH + _RIDGE * identity).L
    combiner = torch.linalg.solve_triangular(factor, own, upper=False).to(y.dtype)
    y = torch.linalg.solve_triangular(factor.to(y.dtype), y.transpose(0, 1), upper=False)
    return y.transpose(0, 1), heard & (energy(combiner) > _INDEPENDENT).T[..., None], combiner


def _as_rows(
    y: Tensor, heard: Tensor, combiner: Tensor | None, precoder: Tensor
) -> tuple[Tensor, Tensor, list[Tensor | None], bool]:
    """``y`` and ``heard`` as in a ``Measurement``, both ends' weights, and whether they pair."""
    if combiner is None or len(combiner) == 1:
        chains, symbols = heard.any(2).any(1), heard.any(2).any(0)
        if combiner is None:
            return y[:, symbols], heard[:, symbols], [None, precoder[symbols]], False
        y, heard = (part[chains][:, symbols] for part in (y, heard))
        return y, heard, [combiner[0, chains], precoder[symbols]], False
    chain, symbol = heard.any(2).nonzero(as_tuple=True)
    y, heard = y[chain, symbol][:, None], heard[chain, symbol][:, None]
    left, right = combiner[symbol, chain], precoder[symbol]
    if right.shape[1] == 1:
        return y, heard, [left * right, None], False
    if left.shape[1] == 1:
        return y.transpose(0, 1), heard.transpose(0, 1), [None, left * right], False
    return y, heard, [left, right], True


def _combs(heard: Tensor, weights: list[Tensor | None], is_paired: bool) -> Tensor:
    """bool ``[a few, carriers]``: what is heard through the same weights, if two carriers or more.

    A delay beyond their period could pass for another direction or polarisation.
    """
    both = [torch.cat(weights, 1), None] if is_paired else weights  # type: ignore[arg-type]
    for axis, own in enumerate(both):
        if own is not None:
            kind = torch.view_as_real(own).flatten(1).unique(dim=0, return_inverse=True)[1]
            heard = (
                torch.zeros_like(heard, dtype=torch.int32).index_add_(axis, kind, heard.int()) > 0
            )
    combs = heard.flatten(0, 1).unique(dim=0)
    counts, order = combs.sum(1).sort(descending=True)
    return combs[order[counts > 1][:_MOST_COMBS]]


def _energy(values: Tensor) -> float:
    return float(power(values).sum(dtype=torch.float64))
