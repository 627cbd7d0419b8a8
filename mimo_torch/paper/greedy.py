"""The greedy search of SABMP (the paper's Table II) as an order-recursive Cholesky update."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Path(NamedTuple):
    """The nested supports found at each antenna. Antennas come last, where loops vectorise.

    With ``F F^H`` the Gram matrix of the picked taps, scaled to a unit diagonal:

    Attributes:
        taps: int64 ``[depth, antennas]``, in the order picked.
        projection: ``F^-1 A^H y``, complex ``[depth, antennas]``.
        lower: ``F`` below its diagonal, complex ``[depth, depth, antennas]``.
        inverse_diagonal: ``1 / diag(F)``, ``[depth, antennas]``; zero for a dependent tap.
    """

    taps: Tensor
    projection: Tensor
    lower: Tensor
    inverse_diagonal: Tensor


def dependence_tolerance(dtype: torch.dtype) -> float:
    """A tap with less of its norm outside the span of the picked ones adds nothing."""
    return torch.finfo(dtype).eps ** 0.6


def greedy_search(
    correlation: Tensor,
    scale: Tensor,
    gram_lags: Tensor,
    gram_row: Tensor,
    log_odds: Tensor,
    depth: int,
) -> Path:
    """Pick, ``depth`` times, the tap with the largest gain in fitted energy plus log odds.

    Args:
        correlation: ``A^H y``, complex ``[antennas, num_taps]``.
        scale: ``[antennas]``, the factor on it that turns energies into log likelihoods.
        gram_lags: complex ``[matrices, 2 num_taps - 1]``, scaled to 1 at lag zero.
        gram_row: int64 ``[antennas]``, each antenna's row of ``gram_lags``.
        log_odds: ``[antennas, num_taps]``, of each tap being active.
    """
    antennas, num_taps = correlation.shape
    tolerance = dependence_tolerance(log_odds.dtype)
    # A column of a Toeplitz matrix is a run of its lags.
    runs = [part.reshape(-1).contiguous().unfold(0, num_taps, 1) for part in _parts(gram_lags)]
    last_run = gram_row * gram_lags.shape[-1] + num_taps - 1
    row_start = torch.arange(antennas, device=correlation.device) * num_taps

    # Planes: the residual's correlation (2), each tap's free norm, a basis vector (2) a step.
    state = log_odds.new_empty(2 * depth + 1, antennas, num_taps)
    real, imag, free_norm = state[:3]
    torch.mul(correlation.real, scale[:, None], out=real)
    torch.mul(correlation.imag, scale[:, None], out=imag)
    free_norm.fill_(1)
    log_odds, score = log_odds.clone(memory_format=torch.contiguous_format), torch.empty_like(real)
    picked = log_odds.new_zeros(depth, 2 * depth + 3, antennas)
    countdown = torch.arange(num_taps - 1, -1, -1, dtype=real.dtype, device=real.device)
    taps = []

    for step in range(depth):
        torch.mul(real, real, out=score).addcmul_(imag, imag)
        tap = _first_largest(torch.addcdiv(log_odds, score, free_norm, out=score), countdown)
        taps.append(tap)
        filled, position = 3 + 2 * step, row_start + tap
        at_tap = picked[step]
        torch.index_select(state[:filled].flatten(1), 1, position, out=at_tap[:filled])
        at_tap[:2] *= at_tap[2].rsqrt_()
        if step == depth - 1:
            break
        log_odds.view(-1).index_fill_(0, position, -math.inf)

        factors, basis = at_tap[..., None], state[filled : filled + 2]
        new_real, new_imag = basis
        run = last_run - tap
        torch.index_select(runs[0], 0, run, out=new_real)
        torch.index_select(runs[1], 0, run, out=new_imag)
        for old in range(3, filled, 2):
            basis.addcmul_(state[old : old + 2], factors[old], value=-1)
            new_real.addcmul_(state[old + 1], factors[old + 1], value=-1)
            new_imag.addcmul_(state[old], factors[old + 1])
        basis *= factors[2]

        state[:2].addcmul_(basis, factors[0], value=-1)
        real.addcmul_(new_imag, factors[1])
        imag.addcmul_(new_real, factors[1], value=-1)
        free_norm.addcmul_(new_real, new_real, value=-1).addcmul_(new_imag, new_imag, value=-1)
        torch.threshold_(free_norm, tolerance, math.inf)

    return Path(
        torch.stack(taps),
        torch.complex(picked[:, 0], picked[:, 1]),
        torch.complex(picked[:, 3::2], picked[:, 4::2]),
        picked[:, 2],
    )


def _first_largest(score: Tensor, countdown: Tensor) -> Tensor:
    """``score.argmax(-1)`` in vectorised steps, which is twice as fast. It overwrites ``score``."""
    largest = torch.eq(score, score.amax(-1, keepdim=True), out=score)
    return len(countdown) - 1 - largest.mul_(countdown).amax(-1).long()


def _parts(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.real, values.imag
