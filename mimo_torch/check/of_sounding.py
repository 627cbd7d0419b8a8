"""When the estimate of a sounding may be far worse than it predicts."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.arrays.places import usual_spacing
from mimo_torch.check.causes import Cause
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import RARE, chance_level
from mimo_torch.paths.aperture import Aperture, wave
from mimo_torch.paths.estimator import Model
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.grids import direction_count, directions, longest_sides, split
from mimo_torch.paths.model import channel

_CLEARLY = 10.0  # nats
_SUSPECT = 2.3  # deviations
_BEYOND_ENDFIRE = 1.1
_FEWEST_PLACES = 8

NO_STRUCTURE = Cause(
    "no structure",
    "no path or cluster stands out, and independent fading cannot be told from noise; check the "
    "positions and the combiner, or give noise_var",
)
WRONG_PHASES = Cause(
    "phases",
    "the antennas' phases do not follow their positions, and the misfit passes for noise; check "
    "the positions and the calibration, or give noise_var",
)


def cause_of(ranked: Sequence[Model]) -> Cause | None:
    """Told the noise, the map takes whatever the paths miss, so there is none."""
    best = ranked[0]
    own = best.fit.measurement
    if own.noise_var is not None or own.spare_count > own.heard_count / 2:
        return None
    shapeless = [m for m in ranked if m.is_white or (m.rest is None and not m.fit.paths.size)]
    if any(model.evidence > best.evidence - _CLEARLY for model in shapeless):
        return NO_STRUCTURE
    if best.rest is not None and own.band.has_delays:
        return None  # a misfit has the delays of its paths, so the map has taken it
    fit = max((model.fit for model in ranked), key=lambda each: each.paths.size)
    ends = [end for end in (0, 1) if own.apertures[end].size >= _FEWEST_PLACES]
    is_wrong = any(_has_wrong_phases(fit, end) or _has_impossible_wave(fit, end) for end in ends)
    return WRONG_PHASES if is_wrong else None


def _has_wrong_phases(fit: Fit, end: int) -> bool:
    """The residual lies where an error of each antenna's phase, or of its place, would put it."""
    own, paths = fit.measurement, fit.paths
    if not paths.size:
        return False
    back = own.adjoint(fit.residual).movedim(end, 0).flatten(1)
    towards = paths.sides[end].sources[:, :-1]
    for factors in (towards.new_ones(1, paths.size), towards.T):
        changed = (paths._replace(gains=1j * paths.gains * x[:, None, None]) for x in factors)
        changes = [channel(own.apertures, own.band, x, back.dtype) for x in changed]
        matched = torch.stack(
            [(x.movedim(end, 0).flatten(1).conj() * back).sum(1) for x in changes]
        )
        # Noise is as large across a change as along it.
        excess = matched.square().real.sum(0).double()
        if float(excess.sum()) > _SUSPECT * float(excess.norm()):
            return True
    return False


def _has_impossible_wave(fit: Fit, end: int) -> bool:
    """A path, or a peak of the residual, is shorter than a wavelength: a wrong spacing."""
    own, sources = fit.measurement, fit.paths.sides[end].sources
    if (sources[fit.strength > 2 * fit.costs, :-1].norm(dim=-1) > _BEYOND_ENDFIRE).any():
        return True
    if (grid := _impossible_waves(own.apertures[end], own.y.dtype)) is None:
        return False
    back = own.adjoint(fit.residual).movedim(end, 0)
    back = back.reshape(own.apertures[end].polarisations, own.apertures[end].size, -1)
    heights = torch.stack([power(table @ back[:, part]) for part, table in grid]).sum((0, 1, 3))
    samples = len(grid) * len(back) * min(back.shape[2], own.ends[1 - end].rows * own.band.size)
    return float(heights.max() / heights.median()) > 1.5 * chance_level(samples, RARE)


@lru_cache(maxsize=4)
def _impossible_waves(aperture: Aperture, dtype: torch.dtype) -> list[tuple[Tensor, Tensor]] | None:
    """For each patch of the array, its places and ``[waves, places]``, as short as it can show."""
    places = pad(aperture.places, (0, 3 - aperture.rank))
    reach = 0.5 / usual_spacing(places.cpu().numpy())
    if reach < 1.1 or aperture.rank > 2:
        return None
    parts = split(aperture.places, lambda sides, _: direction_count(sides * reach, 2) <= 2048)
    towards = reach * directions(longest_sides(aperture.places, parts) * reach, 2)
    towards = towards[towards.abs().amax(1) > 1]
    if len(towards) < _FEWEST_PLACES:
        return None
    return [(part, wave(towards @ aperture.places[part].T, dtype)) for part in parts]
