"""Soundings, one after the other: whiten, estimate, check, and return to the user's units."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mimo_torch.baselines.of_sounding import least_squares, lmmse, matching_pursuit
from mimo_torch.check.causes import Cause
from mimo_torch.check.of_sounding import cause_of
from mimo_torch.check.verdict import Verdict
from mimo_torch.errors import InputError
from mimo_torch.numerics.precision import cast_like
from mimo_torch.ofdm.paths import Paths, SoundingEstimate, stacked_paths
from mimo_torch.paths.estimator import Posterior, models, posterior
from mimo_torch.paths.inputs import Soundings
from mimo_torch.paths.report import reported
from mimo_torch.paths.site import Site
from mimo_torch.paths.whitening import Whitened, whitened

Baseline = Callable[[Whitened], tuple[Posterior, float]]
BASELINES: dict[str, Baseline] = {
    "ls": least_squares,
    "lmmse": lmmse,
    "omp": partial(matching_pursuit, is_polar=False),
    "polar_omp": partial(matching_pursuit, is_polar=True),
}
SOUNDING_ALGORITHMS = ("path_p", *BASELINES)


def estimate_soundings(
    soundings: Soundings,
    baseline: Baseline | None = None,
    site: Site | None = None,
    after_each: Callable[[], object] = tuple,
) -> tuple[SoundingEstimate[Tensor], Verdict]:
    """With one axis of trials. Without a ``baseline`` it is ``path_p``."""
    y, trials = soundings.y, len(soundings.y)
    cfr = y.new_empty(trials, *soundings.channel_shape)
    error_var, noise_var = torch.empty_like(cfr.real), y.real.new_empty(trials)
    paths: list[Paths[Tensor]] = []
    causes: list[Cause | None] = [None] * trials
    for trial, sounding in enumerate(soundings):
        if site is not None and not trial:
            site.check(sounding)
        try:
            problem = whitened(sounding)
        except InputError as error:
            raise InputError(f"{error}" + f" (in problem {trial})" * (trials > 1)) from None
        if baseline is None:
            ranked = models(problem, site)
            result, noise = posterior(problem, ranked), ranked[0].noise_var
            paths.append(reported(problem, ranked[0].fit, ranked[0].clutter))
            causes[trial] = cause_of(ranked)
        else:
            result, noise = baseline(problem)
        cfr[trial], error_var[trial] = (
            result.mean * problem.scale,
            result.variance * problem.scale**2,
        )
        noise_var[trial] = (
            noise * problem.noise_scale if sounding.noise_var is None else sounding.noise_var
        )
        after_each()
    doubtful = torch.tensor([cause is not None for cause in causes], device=y.device)
    every = cast_like(y, stacked_paths(paths)) if paths else None
    verdict = Verdict(doubtful, [cause for cause in causes if cause is not None])
    return SoundingEstimate(cfr, error_var, noise_var, doubtful, every), verdict
