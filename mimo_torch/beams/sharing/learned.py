"""The sharing between beams with a small graph network in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from mimo_torch.beams.prior import Detail, Prior
from mimo_torch.beams.sharing.features import COUNTS, Polarisations, adjacent, features, leanings
from mimo_torch.beams.sharing.fixed import FixedSharing, Neighbours, Pools, Steps
from mimo_torch.checkpoint import load
from mimo_torch.errors import whole

_MESSAGE = 8  # numbers that a bin tells its neighbours, and that it remembers for the next round
_PUREST = 0.998  # the longest Stokes vector, which leaves the other polarisation 30 dB weaker


class LearnedBeamSharing(FixedSharing):
    """Corrects the fixed rule's step for each bin, and equals that rule until it is trained.

    All bins, users and rounds share the parameters. Every input is a ratio, so one model serves
    any array, bandwidth, pilot pattern and scale.
    """

    family = "beams"
    rounds_a_solve, negligible, faded = 1, 0.0, 0.0  # as it was trained
    reads_polarisation = True

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.hidden = hidden = whole("hidden", hidden, 1, 256)
        self.inputs = nn.ModuleList(Linear(count, hidden) for count in COUNTS)
        self.recall, self.message = Linear(_MESSAGE, hidden), Linear(hidden, _MESSAGE)
        self.heard = nn.ModuleList(Linear(count * _MESSAGE, hidden) for count in (3, 3, 2))
        self.middle, self.remember = Linear(hidden, hidden), Linear(hidden, _MESSAGE)
        self.review = Linear(hidden + 6, hidden)
        self.output, self.refine = Linear(hidden, 3), Linear(hidden, 15)
        self.exponent = nn.Parameter(torch.tensor(super().overfit))
        for parameter in (*self.output.parameters(), *self.refine.parameters()):
            nn.init.zeros_(parameter)

    @property
    def config(self) -> dict[str, int]:
        return {"hidden": self.hidden}

    @property
    def overfit(self) -> float:
        return self.exponent.item()

    def steps(self, prior: Prior, pools: Pools, graph: Neighbours) -> Steps:
        fixed, stokes = super().steps(prior, pools, graph), Polarisations.of(prior, pools, graph)
        inputs = [
            torch.stack(torch.broadcast_tensors(*group)).movedim(0, -1)
            for group in features(prior, pools, stokes, graph)
        ]
        recalled = [] if graph.memory is None else [(self.recall, graph.memory)]
        hidden = _activated(self.inputs, inputs, recalled)
        heard = _exchanged(self.message(hidden), pools.both[1], graph.overlap)
        hidden = _activated(self.heard, heard, [(self.middle, hidden)]).add_(hidden)
        offset, speed, white = self.output(hidden).unbind(-1)
        bins, white = fixed.bins * (1 + speed.tanh()) + offset, fixed.white + white.mean((-2, -1))
        if graph.round < graph.rounds - 1:
            return Steps(bins, white, memory=self.remember(hidden).tanh())
        return Steps(bins, white, detail=self._detail(hidden, leanings(prior, graph), stokes))

    def _detail(self, hidden: Tensor, leaning: Tensor, stokes: Polarisations) -> Detail:
        """Each bin chooses how far to follow each pool's direction and polarisation."""
        hidden = hidden + silu(
            self.review(torch.cat([hidden, 2 * leaning.abs().flatten(0, 1).movedim(0, -1)], -1))
        )
        moves, trust, white_trust = self.refine(hidden).movedim(-1, 0).split([6, 6, 3])
        shifts = (moves.unflatten(0, (3, 2)) * leaning).sum(0).tanh()
        of_bin = _polarisation(trust, stokes)
        of_white = _polarisation(white_trust.mean((-2, -1), keepdim=True), stokes[3:])
        return Detail(
            shifts.movedim(0, -3), of_bin.movedim(0, -3), of_white[..., 0, 0].movedim(0, -1)
        )


def load_beam_sharing(path: str | Path | None = None) -> LearnedBeamSharing:
    """None is the packaged model."""
    if path is None:
        return load(LearnedBeamSharing, Path(__file__).parents[1] / "beams.pt", shipped=True)
    return load(LearnedBeamSharing, path)


class Linear(nn.Linear):
    """In the precision and on the device of its input."""

    def forward(self, input: Tensor) -> Tensor:
        flat = input.reshape(-1, input.shape[-1])
        return linear(flat, self.weight.to(input), self.bias.to(input)).unflatten(
            0, input.shape[:-1]
        )


def _activated(
    layers: nn.ModuleList, groups: list[Tensor], more: list[tuple[Linear, Tensor]]
) -> Tensor:
    """One hidden layer over the ``groups`` of bins, directions and delays, and ``more`` of bins.

    The last two groups stay small until they are added, and the rest is summed in place.
    """
    of_bin, *small = zip(layers, groups, strict=True)
    of_direction, of_delay = (layer(x) for layer, x in small)
    large: list[tuple[Any, Tensor]] = [of_bin, *more]
    total = (of_direction + (of_delay + sum(layer.bias.to(x) for layer, x in large))).contiguous()
    for layer, x in large:
        total.view(-1, total.shape[-1]).addmm_(x.flatten(0, -2), layer.weight.to(x).T)
    return silu(total, inplace=True)


def _polarisation(trust: Tensor, pools: Sequence[Tensor]) -> Tensor:
    """The pools' Stokes vectors, each times its ``trust``, summed and bent to a length below 1."""
    total = torch.stack(torch.broadcast_tensors(*map(torch.mul, trust, pools))).sum(0)
    length = (total.square().sum(0) + 1e-8).sqrt()
    return total * (_PUREST * length.tanh() / length)


def _exchanged(message: Tensor, determined: Tensor, overlap: Tensor) -> list[Tensor]:
    """What reaches each bin of ``message [trials, users, delays, *beams, numbers]``.

    In the wider pools, a bin counts by how far the data have ``determined`` it.
    """
    share = overlap / (overlap.sum(-1, keepdim=True) + 1e-9)
    nearby = [
        adjacent(message, -2),
        adjacent(message, -3),
        (share @ message.flatten(3)).view_as(message),
    ]
    weight = (determined[..., None] + 1e-12).sqrt()
    by_cell = message * weight, weight
    by_direction = by_cell[0].sum(2, keepdim=True), weight.sum(2, keepdim=True)

    def mean(pair: tuple[Tensor, Tensor], *axes: int) -> Tensor:
        return pair[0].sum(axes, keepdim=True) / pair[1].sum(axes, keepdim=True)

    of_direction = [mean(by_direction, axis) for axis in (2, 3, 4)]
    of_delay = [mean(by_cell, 3, 4), mean(by_direction, 3, 4)]
    return [
        torch.cat(torch.broadcast_tensors(*group), -1) for group in (nearby, of_direction, of_delay)
    ]
