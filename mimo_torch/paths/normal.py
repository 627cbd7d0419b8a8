"""The normal equations of the paths' unknowns, without forming their Jacobian.

On a group of carriers that are heard alike and hardly squint, a column of the Jacobian is a
spatial times a spectral factor, and so is each inner product of two. The residual is exact, so the
little squint within a group only slows the steps, and does not move the optimum.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.blocks import even_slices
from mimo_torch.paths.measurement import Measurement
from mimo_torch.paths.model import (
    MOST_ENTRIES,
    PathSet,
    Unknowns,
    spatial_columns,
    spectral_columns,
)

_SQUINT_IN_GROUP = 0.3  # radians at the array's edge and at endfire


class Normal(NamedTuple):
    """``Re(J^H J)`` and ``Re(J^H residual)``, each axis being ``[paths, unknowns]`` flattened."""

    gram: Tensor
    gradient: Tensor


class _Groups(NamedTuple):
    """``carriers [groups, most]`` where ``is_member``; ``heard [groups, rows]`` or None."""

    carriers: Tensor
    is_member: Tensor
    ratios: Tensor
    heard: Tensor | None


def normal_equations(measurement: Measurement, paths: PathSet, residual: Tensor) -> Normal:
    groups, band, links = _groups(measurement), measurement.band, measurement.links
    columns = Unknowns.of(measurement).size - links
    spectral = spectral_columns(band, paths, columns, band.has_delays).flatten(0, 1)
    residual, size = residual.flatten(0, 1), len(spectral)
    gram, gradient = spectral.new_zeros(size, size), spectral.new_zeros(size)
    widest = max(len(residual), size, *(aperture.antennas for aperture in measurement.apertures))
    for some in even_slices(len(groups.ratios), max(1, MOST_ENTRIES // (size * widest))):
        spatial = spatial_columns(
            measurement.ends,
            measurement.is_paired,
            band,
            paths,
            groups.ratios[some],
            residual.dtype,
        ).flatten(1, 2)
        if groups.heard is not None:
            spatial = spatial * groups.heard[some, None]
        carriers = groups.carriers[some]
        own = (spectral[:, carriers] * groups.is_member[some]).transpose(0, 1)
        conjugate = spatial.conj().resolve_conj()
        gradient += ((conjugate @ residual[:, carriers].transpose(0, 1)) * own.conj()).sum((0, 2))
        exact = spatial.to(torch.complex128)  # close paths make the system nearly singular
        gram += ((exact.conj() @ exact.mT) * (own.conj() @ own.mT)).sum(0)
    index, factor = real_columns(paths, columns)
    return Normal(
        (factor.conj()[:, None] * gram[index][:, index] * factor).real,
        (factor.conj() * gradient[index]).real,
    )


def real_columns(paths: PathSet, columns: int) -> tuple[Tensor, Tensor]:
    """Each real unknown's complex column, and its factor: j for the imaginary part of a gain."""
    links = paths.gains.shape[1] * paths.gains.shape[2]
    own = torch.arange(-links, columns, device=paths.delays.device)
    index = own.where(own >= 0, own + links) + columns * torch.arange(paths.size).to(own)[:, None]
    factor = torch.where((own >= 0) & (own < links), 1j, 1).to(paths.gains)
    return index.flatten(), factor.repeat(paths.size)


@lru_cache(maxsize=2)
def _groups(measurement: Measurement) -> _Groups:
    band, heard = measurement.band, measurement.heard
    ratios = band.ratios.expand(band.size)
    reach = sum(aperture.radius for aperture in measurement.apertures)
    label = ((ratios - ratios.min()) * (math.pi * reach / _SQUINT_IN_GROUP)).long()
    if heard is not None:
        heard = heard.flatten(0, 1).T
        label = label * band.size + heard.unique(dim=0, return_inverse=True)[1]
    counts = label.unique(return_counts=True)[1]
    rank = torch.arange(int(counts.max()), device=label.device)
    is_member, first = rank < counts[:, None], (counts.cumsum(0) - counts)[:, None]
    carriers = label.argsort(stable=True)[first + rank * is_member]
    means = (ratios[carriers] * is_member).sum(1) / counts
    return _Groups(carriers, is_member, means, None if heard is None else heard[carriers[:, 0]])
