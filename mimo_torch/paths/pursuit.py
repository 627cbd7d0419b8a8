"""The paper's greedy search, without a grid: add the strongest peaks, and refine all together."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.inverses import hermitian_inverse
from mimo_torch.paths.fit import NEAR_COST, Fit, chance_level, solved
from mimo_torch.paths.focus import focused
from mimo_torch.paths.lobes import on_best_lobes
from mimo_torch.paths.measurement import Measurement
from mimo_torch.paths.model import PathSet, joined, moved
from mimo_torch.paths.normal import normal_equations
from mimo_torch.paths.scan import peaks
from mimo_torch.paths.visibility import with_visibility

MOST_PATHS = 64
_PEAKS, _DROP = 6, 0.25  # a round adds at most so many, down to this share of the strongest
_WORTH_A_FIT = 0.5  # of the chance level; a peak on the grid is lower than after the fit


def supports(
    measurement: Measurement, is_rough: Callable[[Fit], bool] = lambda fit: False
) -> Iterator[Fit]:
    """The fit after each round. The first has no paths, and the last is no longer the best.

    Little time is spent on a fit that still ``is_rough``.
    """
    yield (fit := Fit(measurement, PathSet.none(measurement)))
    most = min(MOST_PATHS, max(1, measurement.count // fit.unknowns.size))
    best = fit.evidence
    for _ in range(2 * most):
        new = _new_paths(fit, min(_PEAKS, most - fit.paths.size))
        if not new.size:
            return
        before, fit = fit, Fit(measurement, joined(fit.paths, new)).refined(2)
        if is_rough(fit):
            fit = with_visibility(fit)
        elif (fit := fit.refined(4)).evidence > before.evidence:
            fit = revised(fit)
        yield fit
        # With few measurements, the paths still to come can hide one that is there.
        is_hidden = (
            before.misfit - fit.misfit > 0.15 * before.misfit and fit.paths.size > before.paths.size
        )
        if fit.paths.size >= most or not (fit.evidence > best + 0.5 or is_hidden):
            return
        best = max(best, fit.evidence)


def revised(fit: Fit) -> Fit:
    """With the choices that no step can make: lobes, curvature, visibility, and needless paths."""
    return _pruned(with_visibility(_with_curvatures(on_best_lobes(fit)))).refined()


def _new_paths(fit: Fit, most: int) -> PathSet:
    """The peaks that still stand out beside the fit's paths and each other, with their gains."""
    measurement = fit.measurement
    back = measurement.adjoint(fit.residual)
    new = peaks(measurement, back, fit.noise_var, most, _DROP)
    new = focused(measurement, back, new, fit.noise_var)
    size = fit.unknowns.gains.stop
    gram, gradient = normal_equations(measurement, new, fit.residual)
    own = torch.arange(len(gram), device=gram.device).view(new.size, -1)[:, :size]
    gram = gram + fit.noise_var * torch.eye(len(gram)).to(gram)

    def explained(paths: list[int]) -> tuple[float, Tensor]:
        index = own[paths].flatten()
        gains = solved(gram[index][:, index], gradient[index])
        return float(gains @ gradient[index]) / fit.noise_var, gains

    alone = [explained([path])[0] for path in range(new.size)]
    least = min(_WORTH_A_FIT * chance_level(measurement), 0.15 * measurement.count)
    chosen: list[int] = []
    total, gains = 0.0, gradient[:0]
    for path in sorted(range(new.size), key=alone.__getitem__, reverse=True):
        more, together = explained([*chosen, path])
        if more - total > (max(chance_level(measurement), _DROP * max(alone)) if chosen else least):
            chosen, total, gains = [*chosen, path], more, together
    step = gram.new_zeros(len(chosen), fit.unknowns.size)
    step[:, :size] = gains.view(-1, size)
    return moved(measurement, of_trials(new, own.new_tensor(chosen)), step)


def _with_curvatures(fit: Fit) -> Fit:
    """A path is near if its curvature gains ``NEAR_COST``, with all else that is free."""
    for end, place in fit.unknowns.curvatures() if fit.paths.size else ():
        free = fit.free.clone()
        free[:, place] = True
        inverse = hermitian_inverse(fit.system(free))
        step = (inverse @ (fit.normal.gradient * free.flatten())).view_as(free)[:, place]
        side = fit.paths.sides[end]
        wanted = (side.sources[:, -1] + step).clamp_min(0)
        gain = wanted.square() / inverse.diagonal().view_as(free)[:, place] / fit.noise_var
        changes = (gain > NEAR_COST) != side.is_near
        for some in (changes & ~side.is_near, changes & side.is_near):
            if some.any():
                sources = fit.paths.sides[end].sources.clone()
                sources[some, -1] = (1e-3 * wanted * ~side.is_near)[some]
                paths = fit.paths.with_side(end, side._replace(sources=sources))
                trial = Fit(fit.measurement, paths).refined(6)
                fit = trial if trial.evidence > fit.evidence else fit
    return fit


def _pruned(fit: Fit) -> Fit:
    while fit.paths.size:
        margin = fit.strength - fit.costs
        if float(margin.min()) > 0:
            break
        kept = torch.arange(fit.paths.size, device=margin.device) != margin.argmin()
        trial = Fit(fit.measurement, of_trials(fit.paths, kept))
        trial = trial.with_best_gains().refined(6) if trial.paths.size else trial
        if trial.evidence < fit.evidence:
            break
        fit = trial
    return fit
