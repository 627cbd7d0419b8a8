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
    """Pick, ``depth`` times, the tap that raises the paper's metric nu(S) most.

    With ``a_j`` the unit column of tap j and ``P`` the projection away from the picked columns,
    adding j raises nu by ``|a_j^H P y|^2 / |P a_j|^2 + log_odds_j``.

    Args:
        correlation: ``A^H y``, complex ``[antennas, num_taps]``.
        scale: ``[antennas]``, the factor on it that turns energies into log likelihoods.
        gram_lags: complex ``[matrices, 2 num_taps - 1]``, scaled to 1 at lag zero.
        gram_row: int64 ``[antennas]``, each antenna's row of ``gram_lags``.
        log_odds: ``[antennas, num_taps]``, of each tap being active.
    """
    search = _Search(correlation, scale, gram_lags, gram_row, log_odds, depth)
    taps = []
    for step in range(depth):
        taps.append(search.best_tap())
        search.record(step, taps[-1])
        if step < depth - 1:
            search.orthogonalise(step, taps[-1])
            search.project_out(step)
    picked = search.picked
    return Path(
        torch.stack(taps),
        torch.complex(picked[:, 0], picked[:, 1]),
        torch.complex(picked[:, 3::2], picked[:, 4::2]),
        picked[:, 2],
    )


class _Search:
    """The search's state as real planes, on which a CPU is much faster than on complex numbers.

    With ``q_s`` the orthonormal direction that step s adds:

    Attributes:
        state: ``[planes, antennas, num_taps]``. Planes 0 and 1 hold ``a_j^H P y``, plane 2 holds
            ``|P a_j|^2``, and planes ``3 + 2 s`` and ``4 + 2 s`` hold ``a_j^H q_s``.
        picked: ``[depth, planes, antennas]``, the same planes at each step's tap.
    """

    def __init__(
        self,
        correlation: Tensor,
        scale: Tensor,
        gram_lags: Tensor,
        gram_row: Tensor,
        log_odds: Tensor,
        depth: int,
    ) -> None:
        antennas, num_taps = correlation.shape
        # A column of a Toeplitz matrix is a run of its lags.
        self.runs = [p.reshape(-1).contiguous().unfold(0, num_taps, 1) for p in _parts(gram_lags)]
        self.last_run = gram_row * gram_lags.shape[-1] + num_taps - 1
        self.row_start = torch.arange(antennas, device=scale.device) * num_taps
        self.countdown = torch.arange(num_taps - 1, -1, -1, dtype=scale.dtype, device=scale.device)

        self.state = log_odds.new_empty(2 * depth + 1, antennas, num_taps)
        self.real, self.imag, self.free_norm = self.state[:3]
        torch.mul(correlation.real, scale[:, None], out=self.real)
        torch.mul(correlation.imag, scale[:, None], out=self.imag)
        self.free_norm.fill_(1)
        self.log_odds = log_odds.clone(memory_format=torch.contiguous_format)
        self.score = torch.empty_like(self.real)
        self.picked = log_odds.new_zeros(depth, 2 * depth + 3, antennas)

    def best_tap(self) -> Tensor:
        """``argmax_j |a_j^H P y|^2 / |P a_j|^2 + log_odds_j``, int64 ``[antennas]``."""
        score = torch.mul(self.real, self.real, out=self.score).addcmul_(self.imag, self.imag)
        torch.addcdiv(self.log_odds, score, self.free_norm, out=score)
        return _first_largest(score, self.countdown)

    def record(self, step: int, tap: Tensor) -> None:
        """Keep ``q^H y``, ``1 / |P a|`` and the Cholesky row of ``tap``, and bar it from now on."""
        filled, position, at_tap = 3 + 2 * step, self.row_start + tap, self.picked[step]
        torch.index_select(self.state[:filled].flatten(1), 1, position, out=at_tap[:filled])
        at_tap[:2] *= at_tap[2].rsqrt_()
        self.log_odds.view(-1).index_fill_(0, position, -math.inf)

    def orthogonalise(self, step: int, tap: Tensor) -> None:
        """Gram-Schmidt: ``a_j^H q = (a_j^H a - sum_s (a_j^H q_s) conj(a^H q_s)) / |P a|``."""
        state, at_tap, basis = self.state, self.picked[step, ..., None], self._basis(step)
        (real, imag), run = basis, self.last_run - tap
        torch.index_select(self.runs[0], 0, run, out=real)
        torch.index_select(self.runs[1], 0, run, out=imag)
        for old in range(3, 3 + 2 * step, 2):
            basis.addcmul_(state[old : old + 2], at_tap[old], value=-1)
            real.addcmul_(state[old + 1], at_tap[old + 1], value=-1)
            imag.addcmul_(state[old], at_tap[old + 1])
        basis *= at_tap[2]

    def project_out(self, step: int) -> None:
        """``a_j^H P y -= (a_j^H q) (q^H y)`` and ``|P a_j|^2 -= |a_j^H q|^2``."""
        at_tap, basis = self.picked[step, ..., None], self._basis(step)
        real, imag = basis
        self.state[:2].addcmul_(basis, at_tap[0], value=-1)
        self.real.addcmul_(imag, at_tap[1])
        self.imag.addcmul_(real, at_tap[1], value=-1)
        self.free_norm.addcmul_(real, real, value=-1).addcmul_(imag, imag, value=-1)
        torch.threshold_(self.free_norm, dependence_tolerance(real.dtype), math.inf)

    def _basis(self, step: int) -> Tensor:
        return self.state[3 + 2 * step : 5 + 2 * step]


def _first_largest(score: Tensor, countdown: Tensor) -> Tensor:
    """``score.argmax(-1)`` in vectorised steps, which is twice as fast. It overwrites ``score``."""
    largest = torch.eq(score, score.amax(-1, keepdim=True), out=score)
    return len(countdown) - 1 - largest.mul_(countdown).amax(-1).long()


def _parts(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.real, values.imag
