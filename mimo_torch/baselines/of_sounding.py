"""What soundings are usually estimated with: least squares, LMMSE and matching pursuit."""

import math

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.estimator import Posterior
from mimo_torch.paths.fit import Fit, chance_level
from mimo_torch.paths.focus import focused
from mimo_torch.paths.model import PathSet, channel, joined
from mimo_torch.paths.power_map import white_channel
from mimo_torch.paths.scan import peaks
from mimo_torch.paths.whitening import Whitened
from mimo_torch.paths.wiener import Blocks, Wiener

_MOST_ATOMS = 96
_NO_NOISE = 1e-9  # of the signal, which makes a Wiener filter the pseudo-inverse


def least_squares(problem: Whitened) -> tuple[Posterior, float]:
    """The smallest channel that explains the measurements; and the noise variance."""
    white = _white(problem)
    return _without_error(
        white.scaled(1.0, _NO_NOISE * float(white.spectrum.mean())).mean()
    ), white.noise_var


def lmmse(problem: Whitened, covariances: list[Blocks] | None = None) -> tuple[Posterior, float]:
    """For a white channel, or one with these ``covariances`` of its three axes."""
    wiener = _white(problem)
    if covariances is not None:
        told = Wiener(wiener.problem, wiener.y, covariances, wiener.noise_var)
        wiener = told.scaled(problem.scale**-2, wiener.noise_var)
    return Posterior(wiener.mean(), wiener.variance()), wiener.noise_var


def matching_pursuit(problem: Whitened, is_polar: bool) -> tuple[Posterior, float]:
    """On a grid of directions and delays, and of distances too if it ``is_polar``.

    The grid is oversampled twice. The search stops when an atom gains less than one in noise would.
    """
    own = problem.measurement
    fit, level = Fit(own, PathSet.none(own)), chance_level(own)
    for _ in range(min(_MOST_ATOMS, own.heard_count // (2 * own.links))):
        back = own.adjoint(fit.residual)
        atom = peaks(own, back, fit.noise_var, 1, 1.0, is_polar)
        atom = focused(own, back, atom, fit.noise_var, is_polar)
        trial = Fit(own, joined(fit.paths, atom)).with_best_gains()
        noise_var = own.noise_var or trial.misfit / own.count
        if not fit.misfit - trial.misfit > 0.7 * level * noise_var:
            break
        fit = trial
    cfr = channel(own.apertures, problem.band, fit.paths, own.y.dtype)
    return _without_error(cfr), fit.noise_var


def _white(problem: Whitened) -> Wiener:
    exact = problem._replace(measurement=problem.measurement.in_precision(torch.complex128))
    return white_channel(exact, exact.measurement.y).wiener


def _without_error(cfr: Tensor) -> Posterior:
    return Posterior(cfr, torch.full_like(power(cfr), math.nan))
