"""Which antennas see a path: the paper's space-variant array.

Each antenna says what share of the path it receives. Alone that is mostly noise, so neighbours
average it, round by round, until it is clear. What lies in quadrature to the path is noise only,
and shows when that is.
"""

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import UNLIKELY, chance_level
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.focus import by_antenna
from mimo_torch.paths.grids import patches

_FEWEST_PLACES = 16
_CLEAR = 0.13  # the rms noise on a share
_MOST_ROUNDS = 256
_DARK = 0.2  # the share that a hidden part may receive; two paths that beat leave more


def with_visibility(fit: Fit) -> Fit:
    """``fit`` with other regions of visibility, where they raise its evidence."""
    for end, aperture in enumerate(fit.measurement.apertures):
        if aperture.size < _FEWEST_PLACES or not fit.paths.size:
            continue
        shares = _shares(fit, end)
        visible = fit.paths.sides[end].visible
        suspects = (~visible.all(1) | _is_uneven(aperture, shares)).nonzero()[:, 0]
        if not len(suspects):
            continue
        regions = _regions(aperture, shares[suspects])
        for path, region in zip(suspects.tolist(), regions, strict=True):
            side = fit.paths.sides[end]
            if not torch.equal(region, side.visible[path]):
                trial = _with_region(fit, end, path, region)
                fit = trial if trial.evidence > fit.evidence else fit
    return fit


def _shares(fit: Fit, end: int) -> Tensor:
    """complex ``[paths, places]``: what each place receives of a path, over that path's gain."""
    measurement, paths = fit.measurement, fit.paths
    aperture, side = measurement.apertures[end], paths.sides[end]
    matched = by_antenna(measurement, measurement.adjoint(fit.residual), paths, end).sum(3)
    gains = (paths.gains.mT if end else paths.gains)[..., None]
    exposure = measurement.heard_count / measurement.links / aperture.size
    size = power(gains).sum((1, 2)).clamp_min(1e-30) * exposure
    return side.visible + (matched * gains.conj()).sum((1, 2)) / size


def _is_uneven(aperture: Aperture, shares: Tensor) -> Tensor:
    parts = patches(aperture, 8)
    steps = shares - shares.mean(1, keepdim=True)
    between = sum(steps[:, part].real.sum(1).square() / len(part) for part in parts) / len(parts)
    means = torch.stack([shares[:, part].mean(1) for part in parts])
    has_dim_part = means.abs().amin(0) < 0.6 * means.abs().amax(0)
    is_real = means.real.var(0) > 2 * means.imag.var(0)  # a second path would turn it as well
    noise = steps.imag.square().mean(1) * chance_level(len(parts) / 2, UNLIKELY)
    return (between > noise) & has_dim_part & is_real


def _regions(aperture: Aperture, shares: Tensor) -> Tensor:
    """bool ``[paths, places]``."""
    pooled, rounds = shares, 0
    while rounds < _MOST_ROUNDS:
        level = _level(pooled.real, pooled.real > pooled.real.mean(1, keepdim=True))
        is_noisy = (pooled.imag.square().mean(1, keepdim=True).sqrt() > _CLEAR * level)[:, 0]
        if not is_noisy.any():
            break
        more = max(1, rounds)
        pooled = pooled.index_put((is_noisy,), aperture.graph.average(pooled[is_noisy], more))
        rounds += more
    regions = pooled.real > pooled.real.mean(1, keepdim=True)
    for _ in range(3):
        level = _level(shares.real, regions)
        regions = pooled.real > level / 2
    is_dark = _level(shares.real, ~regions) < _DARK * level
    steps = pooled - torch.where(regions, _level(pooled, regions), _level(pooled, ~regions))
    is_step = power(steps).mean(1, keepdim=True) < 0.5 * pooled.var(1, keepdim=True)
    return regions | ~(is_dark & is_step) | ~regions.any(1, keepdim=True)


def _level(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).sum(1, keepdim=True) / where.sum(1, keepdim=True).clamp_min(1)


def _with_region(fit: Fit, end: int, path: int, region: Tensor) -> Fit:
    side = fit.paths.sides[end]
    other = side._replace(visible=side.visible.clone())
    other.visible[path] = region
    way = fit.measurement.apertures[end].way(side.sources)
    turn = torch.exp(-2j * torch.pi * (other.mean(way) - side.mean(way)))[..., None]
    paths = fit.paths.with_side(end, other)._replace(gains=fit.paths.gains * turn)
    return Fit(fit.measurement, paths).refined(3)
