"""The sharing between beams with a small network in it."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from mimo_torch.beams.messages import Prior
from mimo_torch.beams.sharing import FixedSharing, Neighbours, Pools, blurred, log_ratio
from mimo_torch.checkpoint import load
from mimo_torch.checks import whole

_OF_CELL, _OF_DIRECTION, _OF_DELAY = 9, 5, 8
_LAST_ROUND = 6  # later rounds look like this one


class LearnedBeamSharing(FixedSharing):
    """Corrects the fixed rule's step for each cell, and equals that rule until it is trained.

    All cells, users and rounds share the parameters. Every input is a ratio, so one model serves
    any array, bandwidth, pilot pattern and scale.
    """

    family = "beams"
    overfit = -0.2  # training leaves a prior that is wider than the channel, not narrower

    def __init__(self, hidden: int = 24) -> None:
        super().__init__()
        self.hidden = whole("hidden", hidden, 1, 256)
        self.of_cell, self.of_direction, self.of_delay = (
            nn.Linear(count, self.hidden) for count in (_OF_CELL, _OF_DIRECTION, _OF_DELAY)
        )
        self.middle = nn.Linear(self.hidden, self.hidden)
        self.output = nn.Linear(self.hidden, 3)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    @property
    def config(self) -> dict[str, int]:
        return {"hidden": self.hidden}

    def steps(self, prior: Prior, pools: Pools, graph: Neighbours) -> tuple[Tensor, Tensor]:
        cell_step, white_step = super().steps(prior, pools, graph)
        layers = (self.of_cell, self.of_direction, self.of_delay)
        first, *others = (
            _applied(layer, torch.stack(torch.broadcast_tensors(*features), -1))
            for layer, features in zip(layers, _features(prior, pools, graph), strict=True)
        )
        hidden = _applied(self.middle, sum(others, first).relu()).relu()
        offset, speed, white = _applied(self.output, hidden).unbind(-1)
        return cell_step * (1 + speed.tanh()) + offset, white_step + white.mean((-2, -1))


def load_beam_sharing(path: str | Path | None = None) -> LearnedBeamSharing:
    """None is the packaged model."""
    if path is None:
        return load(LearnedBeamSharing, Path(__file__).with_name("beams.pt"), shipped=True)
    return load(LearnedBeamSharing, path)


def _applied(layer: nn.Linear, values: Tensor) -> Tensor:
    """In the precision and on the device of the ``values``."""
    return nn.functional.linear(values, layer.weight.to(values), layer.bias.to(values))


def _features(prior: Prior, pools: Pools, graph: Neighbours) -> list[list[Tensor]]:
    """What is known of each cell, of its direction over all delays, and of its delay."""
    cells, determined = prior.cells, pools.both[1]
    per_place = cells[0, 0, 0].numel() / graph.places
    of_delay, of_direction = (
        determined.mean((-2, -1), keepdim=True),
        determined.sum(-3, keepdim=True),
    )
    overall = of_direction.mean((-2, -1), keepdim=True)

    def relative(values: Tensor, to: Tensor | float) -> Tensor:
        return ((values + 1e-20) / (to + 1e-20)).clamp(1e-5, 1e5).log() / 3

    of_cell = [
        pools.own,
        pools.beams,
        log_ratio(pools.along),
        log_ratio(blurred(blurred(pools.near))),
        2 * pools.certainty - 1,
        relative(determined * per_place, 0.1),
        relative(cells, cells.mean((-2, -1), keepdim=True)),
        2 * relative(pools.near[1], determined),
        2 * relative(pools.along[1], pools.near[1]),
    ]
    shared = [
        2 * pools.direction,
        3 * pools.elevation,
        3 * pools.azimuth,
        relative(of_direction, overall),
        relative(of_direction.mean(-1, keepdim=True), overall),
    ]
    white, constant = prior.white[..., None, None], torch.ones_like(overall)
    delay = [
        2 * log_ratio(pools.both.sum((-2, -1), keepdim=True)),
        2 * pools.white[..., None, None],
        relative(of_delay * per_place, 0.1),
        relative(white, cells.sum((-2, -1), keepdim=True)) / 2,
        relative(overall * per_place, 3),
        constant * (graph.copies**-0.5 - 0.8) * 3,
        constant * (math.log2(min(max(graph.places, 4), 64)) - 4) / 2,
        constant * (2 * min(graph.round, _LAST_ROUND) / _LAST_ROUND - 1),
    ]
    return [of_cell, shared, delay]
