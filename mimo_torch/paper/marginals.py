"""RS1's marginals over all subsets of the detected taps (section III-C)."""

import math

import torch
from torch import Tensor

from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import power
from mimo_torch.paper.greedy import dependence_tolerance

# Work doubles with each tap. Past this many, the first (strongest) picks count as active.
ENUMERATED_TAPS = 12


def subset_marginals(
    gram: Tensor, correlation: Tensor, log_odds: Tensor, barred: Tensor | None = None
) -> Tensor:
    """The posterior chance ``[depth, antennas]`` that each detected tap is active.

    Args:
        gram: complex ``[depth, depth, antennas]``, with a unit diagonal.
        correlation: complex ``[depth, antennas]``, scaled so that energies are log likelihoods.
        log_odds: ``[depth, antennas]``.
        barred: bool ``[depth, antennas]``, the steps past an antenna's own T_max.
    """
    depth = len(log_odds)
    held = max(0, depth - ENUMERATED_TAPS)
    if barred is None or not held:
        return _in_blocks(gram, correlation, log_odds, torch.full_like(log_odds[0], held))
    # Barred steps move to the front as empty taps, so that they are held in place of real ones.
    step, spare = torch.arange(depth, device=gram.device)[:, None], barred.sum(0).clamp_max(held)
    order, real = (step - spare) % depth, step >= spare
    gram = gram.take_along_dim(order[:, None], 0).take_along_dim(order[None], 1)
    moved = correlation.gather(0, order) * real, log_odds.gather(0, order)
    marginals = _in_blocks(gram * (real[:, None] & real), *moved, held - spare) * real
    return marginals.gather(0, (step + spare) % depth)


def _in_blocks(gram: Tensor, correlation: Tensor, log_odds: Tensor, real_held: Tensor) -> Tensor:
    """``real_held [antennas]`` of the held taps are not empty."""
    depth, antennas = log_odds.shape
    rows = block_rows(max(2 ** min(depth, ENUMERATED_TAPS), depth**2) // 4 + 1, gram.device)
    blocks = [
        _enumerate(
            gram[..., block], correlation[..., block], log_odds[..., block], real_held[block]
        )
        for block in even_slices(antennas, rows)
    ]
    return torch.cat(blocks, -1)


def _enumerate(gram: Tensor, correlation: Tensor, log_odds: Tensor, real_held: Tensor) -> Tensor:
    depth = len(log_odds)
    held = max(0, depth - ENUMERATED_TAPS)
    # Each subset so far keeps the Schur complement of the undecided taps, as its diagonal and the
    # columns below it. Deciding a tap doubles the subset axis, which is the last but one.
    diagonal = log_odds.new_ones(depth, 1, log_odds.shape[-1])
    columns = [gram[tap + 1 :, tap, None] for tap in range(depth)]
    correlation = correlation[:, None]
    log_posterior = torch.zeros_like(diagonal[0])

    for tap in range(depth):
        inverse = torch.threshold(diagonal[0], dependence_tolerance(diagonal.dtype), math.inf)
        inverse = inverse.reciprocal_()
        gain = torch.addcmul(log_odds[tap], power(correlation[0]), inverse)
        column, keep = columns[0], tap >= held
        log_posterior = (
            _branch(log_posterior, log_posterior + gain, keep) if keep else log_posterior
        )
        if tap == depth - 1:
            break
        multiplier = column * -inverse
        conjugate = column.conj().resolve_conj()
        reduced = torch.addcmul(diagonal[1:], power(column), inverse, value=-1)
        diagonal = _branch(diagonal[1:], reduced, keep)
        residual = torch.addcmul(correlation[1:], multiplier, correlation[0])
        correlation = _branch(correlation[1:], residual, keep)
        columns = [
            _branch(rest, torch.addcmul(rest, multiplier[i + 1 :], conjugate[i]), keep)
            for i, rest in enumerate(columns[1:])
        ]

    log_posterior[0].masked_fill_(real_held == 0, -math.inf)  # the paper has no empty support
    # The floor keeps exp from subnormal numbers, which are slow.
    mass = log_posterior.sub_(log_posterior.amax(0)).clamp_min_(-80).exp_()
    active = []
    for _ in range(depth - held):
        without, including = mass.chunk(2)
        active.append(including.sum(0))
        mass = without + including
    return torch.stack([mass[0]] * held + active[::-1]) / mass[0]


def _branch(without: Tensor, including: Tensor, keep_without: bool) -> Tensor:
    return torch.cat([without, including], -2) if keep_without else including
