"""What the learned sharing sees of the beam-delay map: ratios, mostly as logarithms."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mimo_torch.beams.prior import Prior
from mimo_torch.beams.sharing.fixed import Neighbours, Pools, blurred, log_ratio

COUNTS = (23, 9, 13)
_LAST_ROUND = 6  # later rounds look like this one
_BEAMS = (-2, -1)


class Polarisations(NamedTuple):
    """The Stokes vectors of ever wider pools, each ``[3 or 0, trials, users, delays, *beams]``.

    The last two are both of the whole user: one counts all sure bins alike, one by their power.
    """

    own: Tensor
    near: Tensor
    direction: Tensor
    delay: Tensor
    user: Tensor
    strongest: Tensor

    @classmethod
    def of(cls, prior: Prior, pools: Pools, graph: Neighbours) -> Self:
        own = torch.cat([pools.both[:1], pools.stokes.movedim(-3, 0) * prior.bins])
        if len(own) == 1:
            return cls(*[own[:0, :, :, :1, :1, :1]] * len(cls._fields))
        sure = own * pools.certainty.detach()
        of_delay, strong = _total(sure), _total(own * prior.bins.detach())
        pooled = (
            own,
            _over_delays(graph.overlap, blurred(own)),
            sure.sum(-3, keepdim=True),
            *(of_delay, of_delay.sum(-3, keepdim=True), strong.sum(-3, keepdim=True)),
        )
        return cls(*(each[1:] * (each[0] + 1e-15).reciprocal() for each in pooled))


def features(
    prior: Prior, pools: Pools, stokes: Polarisations, graph: Neighbours
) -> list[list[Tensor]]:
    """Of each bin, of each direction over all delays, and of each delay.

    Each broadcasts to ``[trials, users, delays, *beams]``.
    """
    earlier = graph.steering.delays.apart(graph.steering.size) < 0
    own, near, direction, delay, user, strongest = stokes
    return [
        _of_bin(prior, pools, graph, earlier)
        + _agreements((own, user), (near, user), (own, near), (near, near)),
        _of_direction(pools) + _agreements((direction, user), (direction, direction)),
        _of_delay(prior, pools, graph, earlier)
        + _agreements((delay, user), (user, user), (strongest, strongest)),
    ]


def leanings(prior: Prior, graph: Neighbours) -> Tensor:
    """``[3, 2, trials, users, delays, *beams]``: from each bin to the power around it, in beams.

    That is along the rows and the columns, on the same line, nearby, and over the whole map.
    """
    by_axis = []
    for axis, other in (_BEAMS, _BEAMS[::-1]):
        near = _over_delays(graph.overlap, prior.bins + adjacent(prior.bins, other))
        pools = torch.broadcast_tensors(prior.bins, near, prior.bins.sum((-3, other), keepdim=True))
        level = torch.stack(pools)
        after, before = level.roll(-1, axis), level.roll(1, axis)
        by_axis.append((after - before) / (after + before + level + 1e-15))
    return torch.stack(by_axis, 1)


def _agreements(*pairs: tuple[Tensor, Tensor]) -> list[Tensor]:
    return [2 * (first * second).sum(0) for first, second in pairs]


def adjacent(values: Tensor, axis: int) -> Tensor:
    """The mean of the two adjacent beams."""
    return (values.roll(1, axis) + values.roll(-1, axis)) / 2


def _of_bin(prior: Prior, pools: Pools, graph: Neighbours, earlier: Tensor) -> list[Tensor]:
    bins, determined = prior.bins, pools.both[1]
    of_direction, precision = determined.sum(-3, keepdim=True), determined / (bins + 1e-20)
    separable = of_direction * _total(determined) / (_total(of_direction) + 1e-20)
    return [
        pools.own,
        pools.beams,
        log_ratio(pools.along),
        log_ratio(blurred(blurred(pools.near))),
        log_ratio(_over_delays(graph.overlap, pools.both)),
        *(log_ratio(pools.both.sum(axis, keepdim=True)) for axis in _BEAMS),
        2 * pools.certainty - 1,
        _relative(determined * _beams_a_place(bins, graph), 0.1),
        _relative(bins, bins.mean(_BEAMS, keepdim=True)),
        _relative(determined, _total(bins) * precision.amax(_BEAMS, keepdim=True)),
        _relative(separable, determined),
        2 * _relative(precision * pools.own.exp(), precision.mean(_BEAMS, keepdim=True)),
        2 * _relative(pools.near[1], determined),
        2 * _relative(pools.along[1], pools.near[1]),
        *(2 * _relative(adjacent(determined, axis), determined) for axis in _BEAMS),
        *(
            _relative(_over_delays(graph.overlap * side, determined), determined)
            for side in (earlier, earlier.mT)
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


def _of_delay(prior: Prior, pools: Pools, graph: Neighbours, earlier: Tensor) -> list[Tensor]:
    both = _total(pools.both)
    determined, overall = both[1], both[1].sum(-3, keepdim=True)
    before = _over_delays(earlier.to(determined), determined)
    constant = torch.ones_like(overall)
    return [
        2 * log_ratio(both),
        2 * pools.white[..., None, None],
        _relative(determined / graph.panel.places, 0.1),
        _relative(prior.white[..., None, None], _total(prior.bins)) / 2,
        _relative(overall / graph.panel.places, 3),
        2 * _relative(before + 0.01 * overall, overall),
        2 * _relative(_over_delays(graph.overlap, determined), determined),
        constant * (graph.panel.copies**-0.5 - 0.8) * 3,
        constant * (math.log2(min(max(graph.panel.places, 4), 64)) - 4) / 2,
        constant * (2 * min(graph.round, _LAST_ROUND) / _LAST_ROUND - 1),
    ]


def _over_delays(weights: Tensor, values: Tensor) -> Tensor:
    return (weights @ values.flatten(-2)).view_as(values)


def _total(values: Tensor) -> Tensor:
    return values.sum(_BEAMS, keepdim=True)


def _beams_a_place(bins: Tensor, graph: Neighbours) -> float:
    return bins[0, 0, 0].numel() / graph.panel.places


def _relative(values: Tensor, to: Tensor | float) -> Tensor:
    to = (to + 1e-20).log() if isinstance(to, Tensor) else math.log(to)
    return ((values + 1e-20).log() - to).clamp(-11.5, 11.5) * (1 / 3)
