"""Two paths within a beam pass for one, and weak false ones then patch the misfit."""

import torch

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.aperture import lengths
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.model import PathSet, joined, moved

_MOST_PATHS = 24  # more belong to clusters
_SAME_DELAY, _APART = 0.5, 0.25  # resolution cells
_WEAKER = 0.25


def with_twins(fit: Fit) -> Fit:
    """The strongest path with several weak ones at its delay is tried as two, in their place."""
    paths, own = fit.paths, fit.measurement
    if not own.band.has_delays or not 2 < paths.size <= _MOST_PATHS:
        return fit
    powers = power(paths.gains).sum((1, 2))
    is_patch = (paths.delays[:, None] - paths.delays).abs() < _SAME_DELAY
    is_patch &= powers < _WEAKER * powers[:, None]
    if not (is_host := is_patch.sum(1) >= 2).any():
        return fit
    host = int((powers * is_host).argmax())
    others = ~is_patch[host]
    others[host] = False
    twins = of_trials(paths, torch.tensor([host, host], device=powers.device))
    # The beat of two paths fades over the array, so it may have passed for a partial view.
    sides = (side._replace(visible=torch.ones_like(side.visible)) for side in twins.sides)
    twins, trials = PathSet(twins.gains / 2, twins.delays, *sides), []
    for aperture, unknowns in zip(own.apertures, fit.unknowns.ends, strict=True):
        for angle in range(aperture.angles):
            step = powers.new_zeros(2, fit.unknowns.size)
            step[:, unknowns.start + angle] = powers.new_tensor([_APART, -_APART])
            step /= lengths(aperture.places).max()
            both = joined(of_trials(paths, others), moved(own, twins, step))
            trials.append(Fit(own, both).with_best_gains().refined())
    return max([fit, *trials], key=lambda each: each.evidence)
