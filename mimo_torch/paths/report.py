"""Fitted paths in the user's units, with their standard deviations."""

import math
from dataclasses import fields

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.ofdm.paths import Paths
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.lobes import likely_swaps
from mimo_torch.paths.model import PathSet, moved
from mimo_torch.paths.whitening import Whitened

_MARGIN = 4.0  # nats over a path's cost; noise then gives one in about 300 problems
_NAMES = [field.name for field in fields(Paths) if not field.name.endswith("_std")]


def reported(problem: Whitened, fit: Fit, clutter: Tensor) -> Paths[Tensor]:
    """Each field is ``[paths, ...]``. ``clutter [paths]`` is what hides each, over the noise."""
    values = _described(problem, fit.paths)
    variances = [torch.zeros_like(value.real) for value in values]

    def count(other: PathSet, weight: Tensor | float) -> None:
        for total, value, changed in zip(
            variances, values, _described(problem, other), strict=True
        ):
            total += ((changed - value).abs().square().movedim(0, -1) * weight).movedim(-1, 0)

    if fit.paths.size:
        size = fit.unknowns.size
        own = fit.covariance.view(fit.paths.size, size, -1, size).diagonal(dim1=0, dim2=2)
        own = own.movedim(-1, 0) + (~fit.free).double().diag_embed() * 1e-30
        for step in torch.linalg.cholesky_ex(own).L.unbind(-1):
            for sign in (1, -1):
                count(moved(fit.measurement, fit.paths, sign * step * fit.free), clutter / 2)
        for weight, other in likely_swaps(fit):
            count(other, weight)
    gain, delay, curvature, arrival, departure = values
    deviations = [variance.sqrt() for variance in variances]
    distance = curvature.where(curvature > 0, math.nan).reciprocal()
    deviations[2] = deviations[2] * distance.square()
    everything = dict(zip(_NAMES, (gain, delay, distance, arrival, departure), strict=True))
    everything |= {f"{name}_std": x for name, x in zip(_NAMES, deviations, strict=True)}
    nats = fit.freedom * (fit.strength / clutter / fit.freedom).log1p()
    order = gain.abs().argsort(descending=True)
    return of_trials(Paths(**everything), order[(nats > fit.costs + _MARGIN)[order]])


def _described(problem: Whitened, paths: PathSet) -> list[Tensor]:
    """As the fields of ``Paths``, but with the curvature for the distance."""
    own, band = problem.measurement, problem.band
    cycles = -paths.delays * band.offsets.mean()
    for aperture, side in zip(own.apertures, paths.sides, strict=True):
        cycles = cycles + side.mean(aperture.way(side.sources))[:, 0]
    gains = paths.gains.flatten(1)
    strongest = gains.gather(1, gains.abs().argmax(1, keepdim=True))[:, 0]
    gain = phasor(strongest.angle() + 2 * math.pi * cycles) * power(gains).mean(1).sqrt()
    delay = paths.delays / band.width if own.band.has_delays else paths.delays * math.nan
    larger = int(own.transmitter.aperture.radius > own.receiver.aperture.radius)
    towards = (
        _towards(x, side.sources) for x, side in zip(own.apertures, paths.sides, strict=True)
    )
    return [gain * problem.scale, delay, paths.sides[larger].sources[:, -1], *towards]


def _towards(aperture: Aperture, sources: Tensor) -> Tensor:
    """``[paths, 3]``. A plane cannot tell its front from its back, and a line shows only a cone."""
    along = sources[:, :-1]
    towards = along / along.norm(dim=-1, keepdim=True).clamp_min(1) @ aperture.axes
    if aperture.rank == 2:
        normal = torch.linalg.cross(*aperture.axes)
        front = normal * normal[(normal.abs() > 1e-3).byte().argmax()].sign()
        return towards + front * (1 - towards.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
    return towards.where((aperture.axes.abs() > 1e-3).any(0), math.nan)
