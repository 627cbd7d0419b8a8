"""The paths of a least-squares channel, of which another estimator has already made a fit.

``ls`` and ``fitted`` are complex ``[antennas, carriers]``; ``ls`` is NaN where nothing was heard.
``noise_var`` is that of ``ls``, and ``error`` the fit's predicted one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.numerics.inverses import hermitian_inverse
from mimo_torch.ofdm.paths import Paths
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.leftover import has_structure, is_faint
from mimo_torch.paths.model import channel, steering
from mimo_torch.paths.pursuit import supports
from mimo_torch.paths.report import reported
from mimo_torch.paths.uncertainty import border_power, unseen_power
from mimo_torch.paths.whitening import Sounding, Whitened, whitened

MOST_REPORTED = 32
_FEWEST_CARRIERS = 4
_COMPONENTS = 3  # across the antennas, from which delays alone are found
# Times the degrees of freedom that the other fit's error implies. Where the paths leave only noise,
# that fit has also chosen its map by the noise, and so has more.
_TRUSTED, _IF_WHOLE = 0.8, 1.5
_LEAST_WEIGHT = 0.3
# On so few antennas the paths rarely beat the other fit. But the first ones cost little, and are
# wanted for themselves.
_FEW_ANTENNAS, _ALWAYS_SOUGHT = 4, 6


class Change(NamedTuple):
    """What the paths do to the fit.

    Attributes:
        mean: ``[antennas, carriers]``, to be added.
        weight: how far the paths count, up to 1.
        kept_error: the share of the fit's error that is left.
        spatial, spectral: ``[paths, places]`` and ``[paths, carriers]``, each path's response.
    """

    mean: Tensor
    weight: float
    kept_error: float
    spatial: Tensor
    spectral: Tensor

    def off_the_paths(self, motion: Tensor, band: Tensor) -> Tensor:
        """What no change of their gains explains of ``motion [antennas, symbols, carriers]``.

        The gains are fitted on the bool ``band [carriers]``.
        """
        a, e = self.spatial, self.spectral
        gram = ((a.conj() @ a.T) * ((e * band).conj() @ e.T)).to(torch.complex128)
        inverse = hermitian_inverse(gram + 1e-4 * gram.diagonal().diag()).to(a)
        own = motion.unflatten(0, (-1, a.shape[1]))
        matched = (a.conj() @ own.flatten(2)).unflatten(-1, own.shape[2:]) * (e * band).conj()[
            :, None
        ]
        along = (inverse @ matched.sum(-1))[..., None] * e[:, None]
        return motion - (a.T @ along.flatten(2)).view_as(motion)


class Improved(NamedTuple):
    paths: Paths[Tensor]
    change: Change | None = None


class _Rival(NamedTuple):
    """The other fit, in the measurement's units."""

    misfit: float
    freedom: float
    noise_var: float


def improved(
    ls: Tensor, fitted: Tensor, noise_var: float, error: float, aperture: Aperture
) -> Improved:
    if not _has_enough(ls):
        return Improved(_none(ls))
    problem, fit, rival, paths, turn = _pursued(ls, fitted, noise_var, error, aperture)
    own = problem.measurement
    cfr = channel(own.apertures, problem.band, fit.paths, ls.dtype)[:, 0] * problem.scale
    is_heard = ~ls.isnan()
    change = (cfr * turn.conj() - fitted) * is_heard.any(1, keepdim=True)
    apart = float(power(change)[is_heard].sum()) / problem.scale**2
    freedom = own.count - fit.freedom
    is_whole = not (_is_short(fit, rival) or is_faint(fit) or has_structure(fit))
    trust, noise = (_IF_WHOLE, fit.noise_var) if is_whole else (_TRUSTED, rival.noise_var)
    # Stein's estimates of the two risks give the best point on the line between the two.
    lead = rival.misfit - fit.misfit + 2 * noise * (trust * rival.freedom - freedom)
    weight = min((lead + apart) / (2 * apart + 1e-30), 1.0)
    if weight < _LEAST_WEIGHT or not fit.paths.size:
        return Improved(paths)
    before = rival.freedom * rival.noise_var
    least = freedom * rival.noise_var + own.count * (unseen_power(fit) + border_power(fit))
    after = max(before - weight**2 * apart, weight * least + (1 - weight) * before / 2)
    if weight == 1 and is_whole:
        after = min(after, least * noise / rival.noise_var)
    spatial = steering(aperture, fit.paths.arrival, problem.band.ratios, ls.dtype)[:, 0]
    spectral = problem.band.responses(fit.paths.delays, ls.dtype) * turn.conj()
    kept = min(after / before, 1.0)
    return Improved(paths, Change(weight * change, weight, kept, spatial, spectral))


def delays_alone(ls: Tensor, fitted: Tensor, noise_var: float, error: float) -> Improved:
    """For antennas without known places or phases: each has a gain of its own for a path."""
    if not _has_enough(ls):
        return Improved(_none(ls))
    is_heard = ~ls.isnan().all(0)
    strongest = torch.linalg.svd(fitted[:, is_heard], full_matrices=False).U[:, :_COMPONENTS].mH
    count, share = len(strongest), len(strongest) / len(ls)
    point = replace(Aperture.of(None, ls.device), polarisations=count)
    reduced = (strongest @ ls.nan_to_num(0)).where(is_heard, math.nan)
    paths = _pursued(reduced, strongest @ fitted, noise_var, error / share**0.5, point)[3]
    return Improved(
        replace(paths, gain=paths.gain * share**0.5, gain_std=paths.gain_std * share**0.5)
    )


def _pursued(
    ls: Tensor, fitted: Tensor, noise_var: float, error: float, aperture: Aperture
) -> tuple[Whitened, Fit, _Rival, Paths[Tensor], Tensor]:
    """The last result has turned the fit's mean delay to zero, which settles a comb's aliases."""
    carriers = ls.shape[1]
    frequencies = (
        torch.arange(carriers, device=ls.device).double() - (carriers - 1) / 2
    ) / carriers
    delay = -float((fitted[:, 1:] * fitted[:, :-1].conj()).sum().angle()) * carriers / (2 * math.pi)
    turn = phasor(2 * math.pi * delay * frequencies).to(ls.dtype)
    ends = aperture, Aperture.of(None, ls.device)
    problem = whitened(
        Sounding((ls * turn)[:, None], *ends, None, ls.new_ones(1, 1), frequencies, squints=False)
    )
    unit, count = problem.scale**2, problem.measurement.count
    misfit = float(power(ls - fitted).nansum(dtype=torch.float64)) / unit
    rival = _Rival(misfit, min(max(error / noise_var * count, 1.0), count), noise_var / unit)
    fit = _as_far_as_it_pays(problem, rival, _ALWAYS_SOUGHT if len(ls) <= _FEW_ANTENNAS else 0)
    # What the paths leave lies in the other fit's dimensions, and so hides them more than noise.
    level = rival.noise_var + max(fit.misfit - rival.misfit, 0) / rival.freedom * _is_short(
        fit, rival
    )
    clutter = torch.full_like(fit.strength, max(level / fit.noise_var, 1.0))
    paths = of_trials(reported(problem, fit, clutter), slice(MOST_REPORTED))
    return problem, fit, rival, replace(paths, delay=paths.delay + delay), turn


def _as_far_as_it_pays(problem: Whitened, rival: _Rival, least: int) -> Fit:
    """Stop where the paths would need more degrees of freedom than the other fit has."""

    def is_rough(fit: Fit) -> bool:
        return fit.paths.size >= least and _is_short(fit, rival)

    best = before = None
    for fit in supports(problem.measurement, is_rough):
        best = fit if best is None or fit.evidence > best.evidence else best
        if before is not None and fit.paths.size > before.paths.size and is_rough(fit):
            left, earlier = (max(x.misfit - rival.misfit, 1e-30) for x in (fit, before))
            rate = max(math.log(earlier / left), 1e-3) / (fit.paths.size - before.paths.size)
            # The last few of a finite set of paths fall faster than the first.
            more = math.log(left / (rival.freedom * rival.noise_var)) / rate / 2.5
            each = (problem.measurement.count - fit.freedom) / fit.paths.size
            if (fit.paths.size + more) * each > 0.5 * rival.freedom:
                break
        before = fit
    assert best is not None
    return best


def _is_short(fit: Fit, rival: _Rival) -> bool:
    """The paths leave more than the other fit can have taken of the noise."""
    return fit.misfit - rival.misfit > 2 * _IF_WHOLE * rival.freedom * rival.noise_var


def _has_enough(ls: Tensor) -> bool:
    return int(ls.nan_to_num(0).any(0).sum()) >= _FEWEST_CARRIERS


def _none(like: Tensor) -> Paths[Tensor]:
    scalars, vectors = (like.new_zeros(shape, dtype=torch.float64) for shape in ((0,), (0, 3)))
    rest = scalars, scalars, vectors, vectors
    return Paths(scalars + 0j, *rest, scalars, *rest)
