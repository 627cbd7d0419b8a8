"""Algorithm 3: add the data carriers that the neighbours agree on to the pilots."""

import math

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import positive
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.equations import Equations, carrier_equations, pilot_equations
from mimo_torch.paper.posterior import Posterior, Prior
from mimo_torch.paper.reliability import decide, most_reliable
from mimo_torch.paper.response import as_estimate, response
from mimo_torch.paper.sharing.agreement import agreed_votes, agreement_bits

RELIABLE_FRACTION = 0.95


class DataAided(SymbolFamily):
    """MB-R, IB-R or ``learned_r``, on top of the matching pilot estimator.

    ``reliable_fraction`` is the paper's U as a share of the data carriers.
    """

    traits = Traits(whole_samples=True, decodes_data=True, trusts_data=True)

    def __init__(
        self, coordinated: Coordinated, reliable_fraction: float = RELIABLE_FRACTION
    ) -> None:
        super().__init__()
        self.coordinated = coordinated
        self.reliable_fraction = positive("reliable_fraction", reliable_fraction, 1)

    def beliefs(self, observation: Observation, topology: Topology) -> list[Tensor]:
        return self.coordinated.beliefs(observation, topology)

    def bits_sent(self, observation: Observation) -> int:
        data = int(observation.is_data[0].sum())
        votes = agreement_bits(data, self.reliable_fraction, observation.qam)
        return self.coordinated.bits_sent(observation) + votes

    def rough(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        return as_estimate(self.coordinated.search(observation, topology)[0], observation.window)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        pursuit, window = self.coordinated.pursuit, observation.window
        from_pilots, shared = self.coordinated.search(observation, topology)
        votes = self._agreed(observation, from_pilots, topology)
        equations = _enlarged_equations(observation, votes)
        prior = shared
        if not pursuit.as_printed:
            # More carriers allow a deeper search, but not more taps than half of those gained.
            own_depth = (equations.rows // 2).clamp_min(shared.depth)
            prior = Prior(shared.log_odds, pursuit.depth(observation, window.carriers), own_depth)
        posterior = pursuit.solve(equations, prior, observation.noise_var, covariance=True)
        return as_estimate(posterior, window)

    def _agreed(self, observation: Observation, posterior: Posterior, topology: Topology) -> Tensor:
        """Integer ``[trials, antennas, carriers]``: label + 1 on the paper's R*, else 0."""
        as_printed = self.coordinated.pursuit.as_printed

        def vote(
            y: Tensor, is_data: Tensor, noise_var: Tensor, *fit: Tensor
        ) -> tuple[Tensor, Tensor]:
            cfr, error_var = response(observation.window, *fit)
            distortion_var = error_var.add_(noise_var[..., None] + TINY)
            if as_printed:  # the printed density has this variance after equalising, too
                distortion_var.mul_(power(cfr)).add_(TINY)
            labels, log_reliability = decide(y, cfr, distortion_var, observation.qam)
            reliable = most_reliable(log_reliability, is_data, self.reliable_fraction)
            received = torch.linalg.vector_norm(torch.view_as_real(y).flatten(-2), dim=-1) ** 2
            return labels.add_(1).mul_(reliable), received

        fit = posterior.taps, posterior.gains, posterior.covariance
        tensors = (observation.y, observation.is_data[:, None], posterior.noise_var, *fit)
        votes, received = map_blocks(vote, tensors, observation.window.carriers)
        voting = _hears_signal(observation, received) | as_printed
        return agreed_votes(votes, voting, topology)


def _hears_signal(observation: Observation, received: Tensor) -> Tensor:
    """Whether each antenna's ``received`` energy is more than noise alone would give."""
    if observation.noise_var is None:
        return received > 0
    used = observation.used.sum(-1, keepdim=True)
    return received > observation.noise_var * (used + 3 * math.sqrt(observation.window.carriers))


def _enlarged_equations(observation: Observation, votes: Tensor) -> Equations:
    """Those of the pilots plus those of the agreed carriers."""
    qam, y, window = observation.qam, observation.y, observation.window
    points = qam.symbols(torch.arange(qam.order, device=y.device), y.dtype)
    points = torch.cat([points.new_zeros(1), points])

    def of_data(y: Tensor, votes: Tensor) -> Equations:
        index = votes.flatten().int()
        if qam.order > 4:
            return carrier_equations(y, points.index_select(0, index).view_as(y), window)
        # All points have unit power, which spares most passes over the carriers.
        matched = points.conj().resolve_conj().index_select(0, index).view_as(y).mul_(y)
        known = votes.clamp_max(1).to(y.real.dtype)
        return Equations(
            window.correlate(matched), window.gram_lags(known), energy(matched), known.sum(-1)
        )

    parts = map_blocks(of_data, (y, votes), window.carriers)
    return Equations(*map(Tensor.add_, parts, pilot_equations(observation)))
