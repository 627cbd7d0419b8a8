"""Grating lobes: the rivals of each path on an array, or a band, that has gaps.

The steps of a fit cannot leave a lobe. So each path is tried on its neighbouring lobes, with all
other paths fitted again in the linear model around the present fit.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.aperture import Aperture, far, lengths, wave
from mimo_torch.paths.fit import Fit, solved
from mimo_torch.paths.focus import by_antenna
from mimo_torch.paths.grids import UNPHYSICAL
from mimo_torch.paths.model import PathSet, as_real, joined, moved
from mimo_torch.paths.normal import normal_equations

_LEAST_COHERENCE = 0.7  # of a lobe with the main one
_MOST_LOBES, _TRIED = 80, 4
_NEGLIGIBLE = 0.01
_WORTH_A_MOVE = 0.5  # nats


class Rivals(NamedTuple):
    """For each, the path that it replaces, the nats that it ``gains``, and the fit's step.

    Attributes:
        owners, gains: ``[rivals]``.
        paths: the rivals.
        steps: ``[rivals, the fit's paths, unknowns]``, with the rival in its owner's place.
    """

    owners: Tensor
    gains: Tensor
    paths: PathSet
    steps: Tensor

    def swapped_in(self, fit: Fit, rival: int) -> PathSet:
        index = torch.arange(fit.paths.size, device=self.owners.device)
        index[self.owners[rival]] = fit.paths.size + rival
        return moved(
            fit.measurement, of_trials(joined(fit.paths, self.paths), index), self.steps[rival]
        )


@lru_cache(maxsize=2)
def rivals(fit: Fit) -> Rivals | None:
    """None if nothing has such lobes."""
    proposals = [each for end in (0, 1) if (each := _on_other_lobes(fit, end))]
    proposals += [each] if (each := _on_other_delays(fit)) else []
    if not proposals:
        return None
    owners, others = torch.cat([x[0] for x in proposals]), joined(*(x[1] for x in proposals))
    both, size, count = joined(fit.paths, others), fit.unknowns.size, fit.paths.size
    gram, gradient = normal_equations(fit.measurement, both, fit.residual)
    number = torch.arange(len(owners), device=owners.device)
    members = torch.arange(count, device=owners.device).repeat(len(owners), 1)
    members[number, owners] = count + number
    index = (members[..., None] * size + torch.arange(size, device=owners.device)).flatten(1)

    # The swap itself is a step in the gains of the two; the others then follow.
    swap = gram.new_zeros(len(owners), both.size, size)
    swap[number, owners, fit.unknowns.gains] = -as_real(fit.paths.gains)[owners]
    swap[number, count + number, fit.unknowns.gains] = as_real(others.gains)
    swap, free = swap.flatten(1), fit.free.flatten()
    pull = (gradient - swap @ gram).gather(1, index) * free
    system = gram[index[..., None], index[:, None]] * (free[:, None] & free)
    added = fit.prior.flatten() + 1e-9 * system.diagonal(dim1=1, dim2=2)
    steps = solved(system + added.diag_embed(), pull)
    gains = 2 * swap @ gradient - (swap @ gram * swap).sum(1) + (steps * pull).sum(1)
    gains = gains / fit.noise_var + _log_prior(others) - _log_prior(fit.paths)[owners]
    return Rivals(owners, gains.nan_to_num(-math.inf), others, steps.view(len(owners), count, size))


def on_best_lobes(fit: Fit) -> Fit:
    for _ in range(2 * fit.paths.size):
        others = rivals(fit)
        if others is None or not float(others.gains.max()) > _WORTH_A_MOVE:
            break
        trial = Fit(fit.measurement, others.swapped_in(fit, int(others.gains.argmax()))).refined()
        more = float(_log_prior(trial.paths).sum() - _log_prior(fit.paths).sum())
        if trial.evidence + more <= fit.evidence:
            break
        fit = trial
    return fit


@lru_cache(maxsize=2)
def likely_swaps(fit: Fit) -> list[tuple[float, PathSet]]:
    """The fit's paths with one on another lobe, and the chance of that."""
    if (others := rivals(fit)) is None:
        return []
    likely = (others.gains > math.log(_NEGLIGIBLE)).nonzero()[:, 0]
    swaps = [others.swapped_in(fit, rival) for rival in likely.tolist()]
    # Among close paths, the linear model can promise a fit that its step does not reach.
    reached = [(fit.misfit - Fit(fit.measurement, own).misfit) / fit.noise_var for own in swaps]
    odds = (
        others.gains[likely]
        .minimum(others.gains.new_tensor(reached))
        .clamp_max(_WORTH_A_MOVE)
        .exp()
    )
    owners = others.owners[likely]
    chances = (odds / torch.ones_like(fit.paths.delays).index_add(0, owners, odds)[owners]).tolist()
    return [
        (chance, own) for chance, own in zip(chances, swaps, strict=True) if chance > _NEGLIGIBLE
    ]


def _log_prior(paths: PathSet) -> Tensor:
    sizes = torch.stack([side.sources[:, :-1].norm(dim=-1) for side in paths.sides])
    return -UNPHYSICAL * (sizes > 1.01).sum(0)


def _on_other_lobes(fit: Fit, end: int) -> tuple[Tensor, PathSet] | None:
    measurement, paths = fit.measurement, fit.paths
    aperture, side = measurement.apertures[end], paths.sides[end]
    offsets = _array_lobes(aperture)
    if not len(offsets) or not paths.size:
        return None
    # Each path alone, as the antennas would show it: its own wave, and the residual matched to it.
    gains = (paths.gains.mT if end else paths.gains)[..., None] * side.visible[:, None, None]
    matched = by_antenna(measurement, measurement.adjoint(fit.residual), paths, end).sum(3)
    alone = matched + gains * (measurement.heard_count / measurement.links / aperture.size)
    sums = alone @ wave(offsets @ aperture.places.T, alone.dtype).T  # [paths, :, :, lobes]
    sources = side.sources[:, None] + far(offsets)
    heights = power(sums).sum((1, 2)) * (sources[..., :-1].abs().amax(-1) < 1.02)
    heights, best = heights.topk(min(_TRIED, len(offsets)))
    owners, rank = (heights > 0).nonzero(as_tuple=True)
    if not len(owners):
        return None
    own = of_trials(paths, owners)
    return owners, own.with_side(
        end, own.sides[end]._replace(sources=sources[owners, best[owners, rank]])
    )


def _on_other_delays(fit: Fit) -> tuple[Tensor, PathSet] | None:
    band, paths = fit.measurement.band, fit.paths
    if not band.has_delays or not paths.size:
        return None
    offsets = _lobes(band.offsets[:, None], min(0.6 * band.cells, 64))[:_TRIED, 0]
    if not len(offsets):
        return None
    owners = torch.arange(paths.size, device=offsets.device).repeat_interleave(len(offsets))
    own = of_trials(paths, owners)
    return owners, own._replace(delays=own.delays + offsets.repeat(paths.size))


@lru_cache(maxsize=8)
def _array_lobes(aperture: Aperture) -> Tensor:
    """On a line or a plane, the lobes lie alike around every direction."""
    return _lobes(aperture.places, 1.9) if aperture.rank in (1, 2) else aperture.places[:0]


def _lobes(places: Tensor, reach: float) -> Tensor:
    """``[lobes, axes]``, highest first: the peaks of ``|sum exp(2 pi j offset.place)|`` but 0."""
    steps = 1 / (6 * lengths(places))
    counts = (reach / steps).long().clamp(1, 96 if len(steps) > 1 else 2**20 // len(places))
    axes = [torch.arange(-n, n + 1).to(s) * s for n, s in zip(counts.tolist(), steps, strict=True)]
    first, *second = (wave(x[:, None] * places[:, n], torch.complex64) for n, x in enumerate(axes))
    height = (first @ second[0].T if second else first.sum(1, keepdim=True)).abs() / len(places)
    is_peak = (max_pool2d(height[None], 3, 1, 1)[0] == height) & (height > _LEAST_COHERENCE)
    height, index = height[is_peak], is_peak.nonzero()[:, : len(axes)]
    is_inner = ((index > 0) & (index < 2 * counts)).all(1) & (index != counts).any(1)
    offsets = ((index - counts) * steps)[is_inner][height[is_inner].argsort(descending=True)]
    offsets, moments = offsets[:_MOST_LOBES], places.T @ places
    for _ in range(3):  # Newton's steps onto each peak
        waves = wave(offsets @ places.T, torch.complex128)
        mean = waves.mean(1, keepdim=True)
        tilt = (waves / mean).imag @ places
        offsets = offsets + tilt @ torch.linalg.pinv(moments) / (2 * math.pi)
    return offsets
