"""The sharing with Doppler as a further axis of its graph, for prediction.

A bin is a delay, a Doppler shift and a beam. Powers that fit the past exactly predict badly, so
the last round also chooses for each bin how far it is smeared over Doppler.
"""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mimo_torch.beams.sharing.fixed import LARGEST_STEP, blurred, log_ratio
from mimo_torch.beams.sharing.learned import Linear
from mimo_torch.checkpoint import load
from mimo_torch.errors import whole

WIDTHS = (0.25, 1.0, 3.0)  # rms, in bins of Doppler
_SHIFT, _BEAMS, _ALL = -3, (-2, -1), (-3, -2, -1)
_POOLS, _FEATURES, _MESSAGE = 8, 17, 4

# The fixed rule: the weights of the pools, in the order of ``features``.
_WEIGHTS = (-0.55, 0.45, 0.68, 0.5, 0.33, 0.05, 0.2, 0.22)
# The log odds of the wider bins: a constant, and weights of the crowding and of the sharpness.
_SMEARING = ((-3.2, -0.6, -2.6), (-6.2, -1.3, -3.5))
_EXPONENT = 1.1


class DopplerGraph(NamedTuple):
    """``pools`` are as in a ``Past``, and ``size`` is its copies, snapshots and places."""

    pools: Tensor
    size: tuple[int, ...]
    round: int
    rounds: int


def features(bins: Tensor, evidence: Tensor, graph: DopplerGraph) -> list[Tensor]:
    """Each broadcasts to ``[delays, shifts, *beams]``. The first are the pools' log ratios."""
    near, whole_channel = (
        (pool.to(evidence) @ evidence.flatten(2)).view_as(evidence) for pool in graph.pools
    )
    copies, snapshots, places = graph.size
    of_shift, of_beam = evidence.sum(_BEAMS, keepdim=True), evidence.sum(_SHIFT, keepdim=True)
    around = blurred(_along_shifts(evidence))
    pools = (
        *(evidence, _along_shifts(evidence), around, near, whole_channel),
        *(of_shift, of_beam, whole_channel.sum(_BEAMS, keepdim=True)),
    )
    determined, density = evidence[1], bins[0].numel() / (snapshots * places)
    # The share of the samples in its beams that the bin's neighbours at all shifts determine.
    crowding = of_beam[1] * (density / bins.shape[_SHIFT])
    constant = torch.ones_like(bins[:1, :1, :1, :1])
    return [
        *(log_ratio(pool) for pool in pools),
        2 * crowding.clamp_max(2) - 1,
        _log(around[1] * density) / 2,
        _log(determined * density) / 2,
        _log(bins / bins.mean(_ALL, keepdim=True)) / 3,
        _log(of_shift[1] / of_shift[1].mean(_SHIFT, keepdim=True).clamp_min(1e-12)) / 2,
        _log(determined.mean(_ALL, keepdim=True) * density),
        _log(near[1] * density) / 2,
        constant * (math.log2(min(copies, 4) * places) - 4) / 2,
        constant * (2 * (graph.round + 1) / graph.rounds - 1),
    ]


class FixedDopplerSharing(nn.Module):
    """Its weights were tuned on the training channels."""

    @property
    def error_exponent(self) -> Tensor | float:
        """The real relative error is the posterior's to this power."""
        return _EXPONENT

    def forward(self, bins: Tensor, evidence: Tensor, graph: DopplerGraph) -> Tensor:
        """The new powers. The last round gives them an axis of ``WIDTHS`` after the delays."""
        step, smearing = self.steps(features(bins, evidence, graph), evidence[1], graph)
        bins = bins * step.clamp(-LARGEST_STEP, LARGEST_STEP).exp()
        if graph.round < graph.rounds - 1:
            return bins
        odds = torch.stack(torch.broadcast_tensors(torch.zeros_like(bins), *smearing), 1)
        return bins[:, None] * odds.softmax(1)

    def steps(
        self, inputs: list[Tensor], determined: Tensor, graph: DopplerGraph
    ) -> tuple[Tensor, list[Tensor]]:
        """The change of each bin's log power, and the log odds of its wider forms."""
        step = sum(w * pool for w, pool in zip(_WEIGHTS, inputs, strict=False))
        crowding, sharpness = inputs[_POOLS : _POOLS + 2]
        return torch.as_tensor(step), [a + b * crowding + c * sharpness for a, b, c in _SMEARING]


class LearnedDopplerSharing(FixedDopplerSharing):
    """Corrects the fixed rule for each bin, and equals that rule until it is trained."""

    family = "doppler"

    def __init__(self, hidden: int = 16) -> None:
        super().__init__()
        self.hidden = hidden = whole("hidden", hidden, 1, 256)
        self.input, self.message = Linear(_FEATURES, hidden), Linear(hidden, _MESSAGE)
        self.middle, self.heard = Linear(hidden, hidden), Linear(3 * _MESSAGE, hidden)
        self.output = Linear(hidden, 1 + len(WIDTHS))
        self.exponent = nn.Parameter(torch.tensor(_EXPONENT))
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    @property
    def config(self) -> dict[str, int]:
        return {"hidden": self.hidden}

    @property
    def error_exponent(self) -> Tensor | float:
        return self.exponent if self.exponent.requires_grad else self.exponent.item()

    def steps(
        self, inputs: list[Tensor], determined: Tensor, graph: DopplerGraph
    ) -> tuple[Tensor, list[Tensor]]:
        step, smearing = super().steps(inputs, determined, graph)
        hidden = silu(self.input(torch.stack(torch.broadcast_tensors(*inputs)).movedim(0, -1)))
        message, weight = self.message(hidden), determined[..., None].detach() + 1e-12
        pooled = (
            (message * weight).sum(axes, keepdim=True) / weight.sum(axes, keepdim=True)
            for axes in ((1,), (2, 3))
        )
        beside = (message.roll(1, 1) + message.roll(-1, 1)) / 2
        heard = self.heard(torch.cat(torch.broadcast_tensors(beside, *pooled), -1))
        hidden = hidden + silu(self.middle(hidden) + heard)
        offset, speed, *odds = self.output(hidden).unbind(-1)
        return step * (1 + speed.tanh()) + offset, list(map(torch.add, smearing, odds))


def load_doppler_sharing(path: str | Path | None = None) -> LearnedDopplerSharing:
    """None is the packaged model."""
    if path is None:
        return load(LearnedDopplerSharing, Path(__file__).parents[1] / "doppler.pt", shipped=True)
    return load(LearnedDopplerSharing, path)


def _along_shifts(values: Tensor) -> Tensor:
    return (values.roll(1, _SHIFT) + values.roll(-1, _SHIFT)).add(values, alpha=2) / 4


def _log(values: Tensor) -> Tensor:
    return (values + 1e-5).log()
