"""The paper's averaging with trainable parts, unrolled over the rounds."""

from pathlib import Path

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.checkpoint import load
from mimo_torch.errors import whole
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.paper.sharing.base import ROUNDS, FirstSearch
from mimo_torch.paper.sharing.marginal import MarginalSharing

_TAP_FEATURES = 8
_ANTENNA_FEATURES = 5
_SMALL = 3e-3


class LearnedSharing(MarginalSharing):
    """Sends as much as ``MarginalSharing``, and equals it until it is trained.

    Each round weighs an antenna's own belief and its neighbours'. With ``hidden`` above 0, a small
    network rescales the odds of each tap before the first round and after every round. All
    antennas and taps share the parameters.

    Setting ``rounds`` above the trained number adds plain averaging before the last round; below
    it, the first trained rounds are skipped.
    """

    family = "taps"

    def __init__(self, rounds: int = ROUNDS, hidden: int = 0) -> None:
        super().__init__(whole("rounds", rounds, 1))
        self.hidden = whole("hidden", hidden, 0, 1024)
        self.log_weights = nn.Parameter(torch.zeros(self.rounds, 2))
        count = self.rounds + 1 if self.hidden else 0
        self.networks = nn.ModuleList(_TapNetwork(self.hidden) for _ in range(count))

    @property
    def config(self) -> dict[str, int]:
        return {"rounds": len(self.log_weights), "hidden": self.hidden}

    @property
    def weights(self) -> Tensor:
        """``[trained rounds, 2]``: of the own belief and of each neighbour's. The paper's are 1."""
        return self.log_weights.exp()

    def forward(self, first: FirstSearch, topology: Topology) -> list[Tensor]:
        marginals = first.on_all_taps(first.posterior.marginals)
        if not self.rounds:
            return [marginals]
        own = _OwnEvidence(first, marginals) if self.networks else None
        beliefs = [self.networks[0](marginals, marginals, own) if own else marginals]
        members, weights = topology.degree(marginals) + 1, self.weights.to(marginals)
        trained = list(range(len(weights)))[-self.rounds :]
        for layer in (*trained[:-1], *[None] * (self.rounds - len(trained)), trained[-1]):
            if layer is None:
                beliefs.append(topology.average(beliefs[-1]))
                continue
            mean = topology.neighbour_sum(beliefs[-1]) * (weights[layer, 1] / members)
            mean = torch.addcmul(mean, beliefs[-1], weights[layer, 0] / members).clamp_max(1)
            beliefs.append(self.networks[layer + 1](mean, beliefs[-1], own) if own else mean)
        return beliefs


def load_sharing(
    path: str | Path, rounds: int | None = None, shipped: bool = False
) -> LearnedSharing:
    """``rounds`` defaults to the trained number."""
    sharing = load(LearnedSharing, path, shipped)
    if rounds is not None:
        sharing.rounds = whole("rounds", rounds, 0)
    return sharing


def shipped_sharing(model: str, rounds: int | None = None) -> LearnedSharing:
    """The packaged ``network`` or ``linear`` model."""
    return load_sharing(Path(__file__).with_name(f"{model}.pt"), rounds, shipped=True)


class _OwnEvidence:
    """What an antenna knows without any exchange. Nothing in it depends on the signal's scale."""

    def __init__(self, first: FirstSearch, marginals: Tensor) -> None:
        equations, posterior, num_taps = first.equations, first.posterior, marginals.shape[-1]
        lags = power(equations.gram_lags[:, 0])
        peak = lags[:, num_taps - 1, None]
        # [trials, num_taps, num_taps]: how much the pilots confuse two different taps.
        self.coherence = (lags / peak).unfold(-1, num_taps, 1).flip(-1)
        self.coherence.diagonal(dim1=-2, dim2=-1).zero_()
        energy = (equations.energy * peak.sqrt()).clamp_min(TINY)[..., None]
        strength = power(posterior.gains)
        total = strength.sum(-1, keepdim=True).clamp_min(TINY)
        self.of_tap = [
            marginals,
            3 * power(equations.correlation) / energy,
            first.on_all_taps((strength / total).sqrt()),
        ]
        snr = equations.energy / equations.rows / posterior.noise_var.clamp_min(TINY)
        self.of_antenna = [
            snr.clamp(1, 1e3).log()[..., None] / 4,
            (equations.rows.clamp_max(32) / 10).log()[..., None].expand_as(total) * 2,
            self.coherence.amax((1, 2), keepdim=True).expand_as(total) * 2,
        ]


class _TapNetwork(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.from_tap = nn.Parameter(torch.randn(hidden, _TAP_FEATURES) / _TAP_FEATURES**0.5)
        self.from_antenna = nn.Parameter(torch.randn(hidden, _ANTENNA_FEATURES) / 4)
        self.bias = nn.Parameter(torch.zeros(hidden))
        self.output = nn.Parameter(torch.zeros(hidden))

    def forward(self, mean: Tensor, previous: Tensor, own: _OwnEvidence) -> Tensor:
        """New beliefs from ``mean`` and ``previous``, all ``[trials, antennas, num_taps]``."""
        from_tap, from_antenna, bias, output = (part.to(mean) for part in self.parameters())
        lifted = mean + _SMALL
        peak = lifted.amax(-1, keepdim=True)
        relative = mean / peak
        leakage = relative.square() @ own.coherence
        of_tap = [2 * mean, lifted.log() / 3 + 1, 2 * relative, previous, 2 * leakage, *own.of_tap]
        of_antenna = [2 * peak, (mean.sum(-1, keepdim=True) + _SMALL).log(), *own.of_antenna]
        offset = torch.addmm(bias[:, None], from_antenna, torch.stack(of_antenna).flatten(1))
        hidden = (from_tap @ torch.stack(of_tap).flatten(1)).view(-1, *mean.shape)
        hidden = hidden.add_(offset.view(-1, *peak.shape)).relu_()
        factor = (output[None] @ hidden.flatten(1)).view_as(mean).clamp(-12, 12).exp()
        # The lift lets evidence raise a tap that no search has picked.
        odds = torch.add(mean * factor, (factor - 1).clamp_min(0), alpha=_SMALL)
        return odds / (1 - mean + odds)
