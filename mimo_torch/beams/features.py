"""What the learned sharing sees of the beam-delay map: logarithms of ratios, of about unit size."""

import math

import torch
from torch import Tensor

from mimo_torch.beams.messages import Prior
from mimo_torch.beams.sharing import Neighbours, Pools, blurred, log_ratio

COUNTS = (19, 7, 10)
_LAST_ROUND = 6  # later rounds look like this one
_BEAMS = (-2, -1)


def features(prior: Prior, pools: Pools, graph: Neighbours) -> list[list[Tensor]]:
    """Of each cell, of each direction over all delays, and of each delay.

    Each broadcasts to ``[trials, users, delays, *beams, 1]``.
    """
    groups = _of_cell(prior, pools, graph), _of_direction(pools), _of_delay(prior, pools, graph)
    return [[feature[..., None] for feature in group] for group in groups]


def adjacent(values: Tensor, axis: int) -> Tensor:
    """The mean of the two adjacent beams."""
    return (values.roll(1, axis) + values.roll(-1, axis)) / 2


def _of_cell(prior: Prior, pools: Pools, graph: Neighbours) -> list[Tensor]:
    cells, determined = prior.cells, pools.both[1]
    of_direction, precision = determined.sum(-3, keepdim=True), determined / (cells + 1e-20)
    separable = of_direction * _total(determined) / (_total(of_direction) + 1e-20)
    return [
        pools.own,
        pools.beams,
        log_ratio(pools.along),
        log_ratio(blurred(blurred(pools.near))),
        log_ratio(_over_delays(graph.overlap, pools.both)),
        *(log_ratio(pools.both.sum(axis, keepdim=True)) for axis in _BEAMS),
        2 * pools.certainty - 1,
        _relative(determined * _beams_a_place(cells, graph), 0.1),
        _relative(cells, cells.mean(_BEAMS, keepdim=True)),
        _relative(determined, _total(cells) * precision.amax(_BEAMS, keepdim=True)),
        _relative(separable, determined),
        2 * _relative(precision * pools.own.exp(), precision.mean(_BEAMS, keepdim=True)),
        2 * _relative(pools.near[1], determined),
        2 * _relative(pools.along[1], pools.near[1]),
        *(2 * _relative(adjacent(determined, axis), determined) for axis in _BEAMS),
        *(
            _relative(_over_delays(graph.overlap * side, determined), determined)
            for side in (graph.earlier, graph.earlier.mT)
        ),
    ]


def _of_direction(pools: Pools) -> list[Tensor]:
    both = pools.both.sum(-3, keepdim=True)
    determined, overall = both[1], both[1].mean(_BEAMS, keepdim=True)
    return [
        2 * pools.direction,
        3 * pools.elevation,
        3 * pools.azimuth,
        2 * log_ratio(blurred(both)),
        _relative(determined, overall),
        _relative(determined.mean(-1, keepdim=True), overall),
        2 * _relative(adjacent(determined, -1), determined),
    ]


def _of_delay(prior: Prior, pools: Pools, graph: Neighbours) -> list[Tensor]:
    both = _total(pools.both)
    determined, overall = both[1], both[1].sum(-3, keepdim=True)
    before = _over_delays(graph.earlier.to(determined), determined)
    constant = torch.ones_like(overall)
    return [
        2 * log_ratio(both),
        2 * pools.white[..., None, None],
        _relative(determined / graph.places, 0.1),
        _relative(prior.white[..., None, None], _total(prior.cells)) / 2,
        _relative(overall / graph.places, 3),
        2 * _relative(before + 0.01 * overall, overall),
        2 * _relative(_over_delays(graph.overlap, determined), determined),
        constant * (graph.copies**-0.5 - 0.8) * 3,
        constant * (math.log2(min(max(graph.places, 4), 64)) - 4) / 2,
        constant * (2 * min(graph.round, _LAST_ROUND) / _LAST_ROUND - 1),
    ]


def _over_delays(weights: Tensor, values: Tensor) -> Tensor:
    return (weights @ values.flatten(-2)).view_as(values)


def _total(values: Tensor) -> Tensor:
    return values.sum(_BEAMS, keepdim=True)


def _beams_a_place(cells: Tensor, graph: Neighbours) -> float:
    return cells[0, 0, 0].numel() / graph.places


def _relative(values: Tensor, to: Tensor | float) -> Tensor:
    return ((values + 1e-20) / (to + 1e-20)).clamp(1e-5, 1e5).log() / 3
