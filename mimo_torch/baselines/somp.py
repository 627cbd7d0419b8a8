"""Simultaneous orthogonal matching pursuit over each antenna's neighbourhood."""

import math
from functools import partial

import torch
from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import covariance_bits
from mimo_torch.baselines.least_squares import least_squares
from mimo_torch.errors import whole
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.joint.pilot_model import NOISE_FLOOR, PilotModel
from mimo_torch.joint.profile import Dictionary, trace
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.sharing.base import ROUNDS

_MOST_TAPS = 16  # when the sparsity is unknown


class Somp(SymbolFamily):
    """Each step takes the tap that removes most of the neighbourhood's residual energy.

    It takes ``sparsity`` steps; when that is unknown, the number with the best information
    criterion. Each antenna then solves least squares on those taps.
    """

    traits = Traits(needs_double=True, whole_samples=True, fits_told_sparsity=True)

    def __init__(self, rounds: int = ROUNDS) -> None:
        super().__init__()
        self.rounds = whole("rounds", rounds, 0)

    def bits_sent(self, observation: Observation) -> int:
        return covariance_bits(observation.pilots, self.rounds)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        model, pool = PilotModel(observation, oversampling=1), Neighbourhood(topology, self.rounds)
        pilots, num_taps, told = (
            observation.pilots,
            observation.window.num_taps,
            observation.sparsity,
        )
        if told is not None and told > pilots:  # the self-check says so
            told = None
        steps = min(_MOST_TAPS, pilots // 2) if told is None else min(math.ceil(told), pilots)
        steps = max(1, min(steps, num_taps))
        tensors = (model.local_covariance(pool), model.atoms[:, None])
        taps, residual = map_blocks(partial(_search, steps), tensors, max(pilots**2, num_taps))
        kept = torch.ones_like(taps, dtype=torch.bool)
        if told is None:
            size = torch.arange(1, steps + 1, device=taps.device)
            price = 1 + math.log(num_taps) / pool.members(residual).sqrt()
            criterion = pilots * residual.log() + 1.5 * price * size
            kept = size <= 1 + criterion.argmin(-1, keepdim=True)
        support = kept.new_zeros(*taps.shape[:2], num_taps).scatter_(-1, taps, kept)
        return least_squares(observation, pilot_equations(observation), support, steps)


def _search(steps: int, covariance: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
    """The taps in the order picked and the residual energy after each, ``[..., steps]``."""
    dictionary, rows = Dictionary(atoms[:, 0]), covariance.shape[-1]
    # With P the projection away from the picked atoms: a^H P R P a and a^H P a, for each atom a.
    explained, norm = dictionary.quadratic(covariance), power(atoms).sum(-2)
    free, received = norm.expand_as(explained), trace(covariance)[..., None]
    basis = covariance.new_zeros(*explained.shape[:2], rows, 0)
    barred, taps, gains = torch.zeros_like(explained), [], []
    for _ in range(steps):
        usable = free.where(free > 1e-8 * norm, math.inf)
        gain = explained / usable
        tap = (gain + barred).argmax(-1, keepdim=True)
        barred.scatter_(-1, tap, -math.inf)
        taps.append(tap)
        gains.append(gain.gather(-1, tap))
        direction = _outside(basis, atoms.take_along_dim(tap[..., None], -1))
        direction = direction * usable.gather(-1, tap).rsqrt()[..., None]
        image = _outside(basis, covariance @ direction)
        along, across = (vector[..., 0].conj() @ atoms[:, 0] for vector in (direction, image))
        explained = explained - 2 * (along * across.conj()).real + power(along) * gains[-1]
        free, basis = free - power(along), torch.cat([basis, direction], -1)
    residual = received - torch.cat(gains, -1).cumsum(-1)
    return torch.cat(taps, -1), residual.maximum(NOISE_FLOOR * received).clamp_min(TINY)


def _outside(basis: Tensor, vector: Tensor) -> Tensor:
    return vector - basis @ (basis.mH @ vector)
