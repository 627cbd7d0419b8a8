"""The sharing between beams with a small graph network in it."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from mimo_torch.beams.features import COUNTS, adjacent, features
from mimo_torch.beams.messages import Prior
from mimo_torch.beams.sharing import FixedSharing, Neighbours, Pools, Steps
from mimo_torch.checkpoint import load
from mimo_torch.checks import whole

_MESSAGE = 8  # numbers that a cell tells its neighbours, and that it remembers for the next round


class LearnedBeamSharing(FixedSharing):
    """Corrects the fixed rule's step for each cell, and equals that rule until it is trained.

    All cells, users and rounds share the parameters. Every input is a ratio, so one model serves
    any array, bandwidth, pilot pattern and scale.
    """

    family = "beams"

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.hidden = hidden = whole("hidden", hidden, 1, 256)
        self.inputs = nn.ModuleList(_Linear(count, hidden) for count in COUNTS)
        self.recall, self.message = _Linear(_MESSAGE, hidden), _Linear(hidden, _MESSAGE)
        self.heard = nn.ModuleList(_Linear(count * _MESSAGE, hidden) for count in (3, 3, 2))
        self.middle, self.output = _Linear(hidden, hidden), _Linear(hidden, 3 + _MESSAGE)
        self.exponent = nn.Parameter(torch.tensor(super().overfit))
        nn.init.zeros_(self.output.weight[:3])
        nn.init.zeros_(self.output.bias)

    @property
    def config(self) -> dict[str, int]:
        return {"hidden": self.hidden}

    @property
    def overfit(self) -> float:
        return self.exponent.item()

    def steps(self, prior: Prior, pools: Pools, graph: Neighbours) -> Steps:
        fixed = super().steps(prior, pools, graph)
        hidden = _summed(self.inputs, features(prior, pools, graph))
        if graph.memory is not None:
            hidden = hidden + self.recall(graph.memory)
        hidden = silu(hidden)
        heard = _summed(self.heard, _exchanged(self.message(hidden), pools.both[1], graph.overlap))
        output = self.output(silu(self.middle(hidden) + heard) + hidden)
        offset, speed, white = output[..., :3].unbind(-1)
        return Steps(
            fixed.cells * (1 + speed.tanh()) + offset,
            fixed.white + white.mean((-2, -1)),
            output[..., 3:].contiguous().tanh(),
        )


def load_beam_sharing(path: str | Path | None = None) -> LearnedBeamSharing:
    """None is the packaged model."""
    if path is None:
        return load(LearnedBeamSharing, Path(__file__).with_name("beams.pt"), shipped=True)
    return load(LearnedBeamSharing, path)


class _Linear(nn.Linear):
    """In the precision and on the device of its input."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight.to(input), self.bias.to(input))


def _summed(layers: nn.ModuleList, groups: list[list[Tensor]]) -> Tensor:
    """Of cells, directions and delays. The last two stay small until they are added."""
    of_cell, of_direction, of_delay = (
        layer(torch.cat(torch.broadcast_tensors(*group), -1))
        for layer, group in zip(layers, groups, strict=True)
    )
    return of_cell + of_direction + of_delay


def _exchanged(message: Tensor, determined: Tensor, overlap: Tensor) -> list[list[Tensor]]:
    """What reaches each cell of ``message [trials, users, delays, *beams, numbers]``.

    In the wider pools, a cell counts by how far the data have ``determined`` it.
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

    return [
        nearby,
        [mean(by_direction, axis) for axis in (2, 3, 4)],
        [mean(by_cell, 3, 4), mean(by_direction, 3, 4)],
    ]
