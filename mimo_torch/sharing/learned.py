"""The paper's averaging with trainable parts, unrolled over the rounds."""

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.checks import whole
from mimo_torch.complexmath import TINY, power
from mimo_torch.recovery.pursuit import Posterior, Prior
from mimo_torch.sharing.base import ROUNDS
from mimo_torch.sharing.marginal import MarginalSharing

_TAP_FEATURES = 5
_ANTENNA_FEATURES = 3
_SMALL = 1e-3


class LearnedSharing(MarginalSharing):
    """Sends what ``MarginalSharing`` sends, and equals it until it is trained.

    Each round weighs an antenna's own belief and its neighbours'. With ``hidden`` above 0, a
    network then scales the odds of each tap. All antennas and taps share the parameters.

    Setting ``rounds`` above the trained number starts with plain averaging; below it, the first
    trained rounds are skipped.
    """

    def __init__(self, rounds: int = ROUNDS, hidden: int = 12) -> None:
        super().__init__(whole("rounds", rounds, 1))
        self.hidden = whole("hidden", hidden, 0, 1024)
        self.log_weights = nn.Parameter(torch.zeros(self.rounds, 2))
        self.networks = nn.ModuleList(
            _TapNetwork(self.hidden) for _ in range(self.rounds * (hidden > 0))
        )

    @property
    def weights(self) -> Tensor:
        """``[trained rounds, 2]``: of the own belief and of each neighbour's. The paper's are 1."""
        return self.log_weights.exp()

    def forward(
        self, first: Posterior, prior: Prior, topology: Topology, num_taps: int
    ) -> list[Tensor]:
        beliefs = [first.on_all_taps(first.marginals, num_taps)]
        members, weights = topology.degree(beliefs[0]) + 1, self.weights.to(beliefs[0])
        snr = power(first.gains).sum(-1) / first.noise_var.clamp_min(TINY)
        quality = snr.clamp(1, 1e3).log()[..., None] / 4
        for layer in range(len(weights) - self.rounds, len(weights)):
            if layer < 0:
                beliefs.append(topology.average(beliefs[-1]))
                continue
            own, others = weights[layer, 0] / members, weights[layer, 1] / members
            mean = torch.addcmul(own * beliefs[-1], others, topology.neighbour_sum(beliefs[-1]))
            mean = mean.clamp_max(1)
            if self.networks:
                mean = self.networks[layer](mean, beliefs[0], beliefs[-1], quality)
            beliefs.append(mean)
        return beliefs


class _TapNetwork(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.from_tap = nn.Parameter(torch.randn(hidden, _TAP_FEATURES) / _TAP_FEATURES**0.5)
        self.from_antenna = nn.Parameter(torch.randn(hidden, _ANTENNA_FEATURES) / 4)
        self.bias = nn.Parameter(torch.zeros(hidden))
        self.output = nn.Parameter(torch.zeros(hidden))

    def forward(self, mean: Tensor, first: Tensor, own: Tensor, quality: Tensor) -> Tensor:
        """``quality`` is ``[trials, antennas, 1]``, the others ``[trials, antennas, num_taps]``."""
        from_tap, from_antenna, bias, output = (part.to(mean) for part in self.parameters())
        peak = mean.amax(-1, keepdim=True) + _SMALL
        of_tap = torch.stack([2 * mean, (mean + _SMALL).log() / 3 + 1, first, own, 2 * mean / peak])
        of_antenna = torch.stack([2 * peak, (mean.sum(-1, keepdim=True) + _SMALL).log(), quality])
        offset = torch.addmm(bias[:, None], from_antenna, of_antenna.flatten(1))
        hidden = (from_tap @ of_tap.flatten(1)).view(-1, *mean.shape)
        hidden = hidden.add_(offset.view(-1, *peak.shape)).relu_()
        raised = mean * (output[None] @ hidden.flatten(1)).view_as(mean).clamp(-12, 12).exp()
        return raised / (1 - mean + raised)
