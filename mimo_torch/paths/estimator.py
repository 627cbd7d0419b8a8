"""``path_p``: paths, a map of powers, or both, each counted by its evidence."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.fit import Fit, chance_level
from mimo_torch.paths.leftover import CLEAR, has_structure, is_crowded, is_faint, stands_alone
from mimo_torch.paths.lobes import likely_swaps
from mimo_torch.paths.model import PathSet, channel
from mimo_torch.paths.power_map import Learned, learned_map, white_channel
from mimo_torch.paths.pursuit import MOST_PATHS, revised, supports
from mimo_torch.paths.site import Site
from mimo_torch.paths.twins import with_twins
from mimo_torch.paths.uncertainty import border_power, fit_variance, unseen_power
from mimo_torch.paths.whitening import Whitened

_OUT_OF_THE_RACE = 5.0  # nats behind the best
_TEMPERATURE = 3.0  # between models, whose costs are known only roughly
_FIRST_LOOK = 12  # paths, after which a crowded channel gets its map


class Model(NamedTuple):
    """Paths, and maybe a map of what they leave.

    Attributes:
        clutter: ``[paths]``, the map and the noise along each path, over the fit's noise.
        rivals: further supports, with their odds against ``fit``.
        is_white: the map has no structure.
    """

    fit: Fit
    rest: Learned | None
    evidence: float
    clutter: Tensor
    rivals: Sequence[tuple[float, Fit]] = ()
    is_white: bool = False

    @property
    def noise_var(self) -> float:
        return self.fit.noise_var if self.rest is None else self.rest.wiener.noise_var


class Posterior(NamedTuple):
    """``mean`` and ``variance`` are shaped like the channel, in the measurement's units."""

    mean: Tensor
    variance: Tensor


def models(problem: Whitened, site: Site | None = None) -> list[Model]:
    """The best one first."""
    exact = problem._replace(measurement=problem.measurement.in_precision(torch.complex128))
    nothing = Fit(problem.measurement, PathSet.none(problem.measurement))
    fits: list[Fit] = []
    diffuse: Model | None = None
    before = nothing
    for fit in supports(problem.measurement):
        best = max([*fits, fit], key=lambda each: each.evidence)
        fits = [each for each in (*fits, fit) if each.evidence > best.evidence - _OUT_OF_THE_RACE]
        if fit.paths.size >= _FIRST_LOOK and is_crowded(fit):
            diffuse = diffuse or _with_map(exact, nothing)
            if _cannot_win(before, fit, diffuse):
                break
        before = fit
    if (split := with_twins(best)) is not best:
        best = max(split, revised(split), key=lambda each: each.evidence)
    odds = [(math.exp(each.evidence - best.evidence), each) for each in fits if each is not best]
    result = [_paths_alone(best)._replace(rivals=odds)]
    is_unexplained = has_structure(best)
    if diffuse or is_unexplained or is_crowded(best) or is_faint(best):
        result.append(diffuse or _with_map(exact, nothing))
        result += _mixed(exact, best, is_unexplained)
        white = white_channel(exact, exact.measurement.y)
        result.append(Model(nothing, white, white.evidence, nothing.strength, is_white=True))
    for rest in site.maps(exact, exact.measurement.y) if site else ():
        result.append(Model(nothing, rest, rest.evidence, nothing.strength))
    return sorted(result, key=lambda model: -model.evidence)


def posterior(problem: Whitened, ranked: Sequence[Model]) -> Posterior:
    leads = [(model.evidence - ranked[0].evidence) / _TEMPERATURE for model in ranked]
    pairs = zip(leads, ranked, strict=True)
    parts = [(math.exp(x), _of(problem, own)) for x, own in pairs if x > -_OUT_OF_THE_RACE]
    mean, variance = _mixture(parts)
    # Where the weights hardly see a path, its linear model allows more error than there is channel.
    most = max(1.0, float(power(mean).mean()))
    return Posterior(mean, variance * min(1.0, most / max(float(variance.mean()), 1e-300)))


def _of(problem: Whitened, model: Model) -> Posterior:
    fit, dtype = model.fit, problem.measurement.y.dtype

    def cfr(paths: PathSet) -> Tensor:
        return channel(problem.measurement.apertures, problem.band, paths, dtype)

    mean, variance = cfr(fit.paths), fit_variance(fit, problem.band)
    if model.rest is not None:
        wiener = model.rest.wiener
        variance = variance * (wiener.noise_var / fit.noise_var) + wiener.variance()
        return Posterior(mean + wiener.mean().to(dtype), variance)
    variance, shift = variance + unseen_power(fit) + border_power(fit), torch.zeros_like(mean)
    for chance, paths in likely_swaps(fit):  # each path's lobe is a choice of its own
        change = cfr(paths) - mean
        shift, variance = shift + chance * change, variance + chance * (1 - chance) * power(change)
    rivals = [(odds, Posterior(cfr(each.paths), variance)) for odds, each in model.rivals]
    return _mixture([(1.0, Posterior(mean + shift, variance)), *rivals])


def _mixture(parts: Sequence[tuple[float, Posterior]]) -> Posterior:
    if len(parts) == 1:
        return parts[0][1]
    total = sum(odds for odds, _ in parts)
    mean = torch.stack([own.mean * (odds / total) for odds, own in parts]).sum(0)
    spreads = [(own.variance + power(own.mean - mean)) * (odds / total) for odds, own in parts]
    return Posterior(mean, torch.stack(spreads).sum(0))


def _cannot_win(before: Fit, fit: Fit, diffuse: Model) -> bool:
    """At the last round's rate, the paths that may still come would not catch up with the map."""
    rate = (fit.evidence - before.evidence) / max(fit.paths.size - before.paths.size, 1)
    return _paths_alone(fit).evidence + rate * (MOST_PATHS - fit.paths.size) / 2 < diffuse.evidence


def _paths_alone(fit: Fit) -> Model:
    own, clutter = fit.measurement, torch.ones_like(fit.strength)
    noise_var = own.noise_var or fit.noise_var * fit.freedom / own.count
    likelihood = -own.count * math.log(noise_var) - fit.misfit / noise_var
    return Model(fit, None, likelihood - _cost(fit, clutter), clutter)


def _with_map(exact: Whitened, fit: Fit) -> Model:
    rest, own = learned_map(exact, fit.residual.to(torch.complex128)), exact.measurement
    singles = (of_trials(fit.paths, slice(path, path + 1)) for path in range(fit.paths.size))
    levels = [
        rest.wiener.level_along(own.forward(channel(own.apertures, own.band, one, own.y.dtype)))
        for one in singles
    ]
    clutter = fit.paths.delays.new_tensor(levels) / fit.noise_var
    return Model(fit, rest, rest.evidence - _cost(fit, clutter), clutter)


def _mixed(exact: Whitened, best: Fit, is_unexplained: bool) -> Iterator[Model]:
    """The paths that stand out from a map of the rest. Two close ones may both be real."""
    fit, kept = best, stands_alone(best) | (is_unexplained and not is_crowded(best))
    for _ in range(2):
        if not kept.any() or (kept.all() and not (fit is best and is_unexplained)):
            return
        fit = Fit(fit.measurement, of_trials(fit.paths, kept)).refined(3)
        yield (model := _with_map(exact, fit))
        kept = fit.strength / model.clutter > CLEAR * fit.costs


def _cost(fit: Fit, clutter: Tensor) -> float:
    """A path far above the chance level has unknowns that are known more finely, at a cost."""
    precision = (fit.strength / clutter / chance_level(fit.measurement)).clamp_min(1)
    return float((fit.costs + fit.free.sum(1) / 2 * precision.log()).sum())
