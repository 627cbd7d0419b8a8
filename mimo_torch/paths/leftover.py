"""Whether more than noise is left of a fit, and which of its paths stand alone."""

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import UNLIKELY, chance_level
from mimo_torch.paths.aperture import lengths
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.scan import scanned

CLEAR = 2.0  # times its cost, from which a path is no chance peak
_NEIGHBOURHOOD = 2.0  # resolution cells
_CROWDING = 0.1  # of a path's power, in its neighbourhood


def has_structure(fit: Fit) -> bool:
    """The residual's spectrum over some axis is not that of noise. No decomposition is needed."""
    own, residual = fit.measurement, fit.residual
    noise_var = (own.noise_var or fit.noise_var) * own.heard_count / own.y.numel()
    if own.spare_count:
        noise_var = own.noise_var or max(own.spare_energy / own.spare_count, 1e-3 * noise_var)
    noise_var = max(noise_var, 1e-20)
    spectra = []
    if own.band.has_delays:
        rows = residual.flatten(0, 1)
        spectra.append((own.band.profile(rows, 1) / rows.numel(), len(rows), own.band.size))
    for axis, end in enumerate(own.ends):
        back = residual.transpose(0, 1) if axis else residual
        if own.is_paired:
            back = (
                own.adjoint(residual).movedim(axis, 0) * own.ends[1 - axis].aperture.antennas ** 0.5
            )
        elif end.weights is not None:
            back = (back.flatten(1).mH @ end.weights).mH
        heights = power(scanned(end, own.band.squint, own.y.dtype).far().matched(back.flatten(1)))
        samples = heights[:, :, 0].numel()
        spectra.append(
            (
                heights.mean((0, 1, 3)),
                samples,
                min(heights.shape[2] / 2**end.aperture.angles, end.rows),
            )
        )
    return any(_is_uneven(heights / noise_var, *counts) for heights, *counts in spectra)


def _is_uneven(heights: Tensor, samples: float, cells: float) -> bool:
    """Each of ``heights`` is a mean of so many unit powers, in about so many independent cells."""
    scatter = float((heights - 1).square().mean()) * samples
    freedom = max(cells, 1) / (2 + 6 / samples)
    is_raised = float(heights.mean()) > chance_level(samples * max(cells, 1), UNLIKELY)
    return is_raised or scatter > chance_level(freedom, UNLIKELY)


def stands_alone(fit: Fit) -> Tensor:
    """bool ``[paths]``. A cluster shows as several paths of like power, side by side."""
    paths, apertures = fit.paths, fit.measurement.apertures
    cells = [
        s.sources[:, :-1] * lengths(a.places) for s, a in zip(paths.sides, apertures, strict=True)
    ]
    places = torch.cat([paths.delays[:, None], *cells], 1)
    powers = power(paths.gains).sum((1, 2))
    is_near = (places[:, None] - places).norm(dim=-1) < _NEIGHBOURHOOD
    return is_near.double() @ powers - powers < _CROWDING * powers


def is_crowded(fit: Fit) -> bool:
    return int((~stands_alone(fit)).sum()) > max(4, fit.paths.size / 2)


def is_faint(fit: Fit) -> bool:
    """Most paths are just above the noise, as the peaks of weak clusters are."""
    return 2 * int((fit.strength > CLEAR * fit.costs).sum()) <= fit.paths.size
