"""The greedy search of SABMP (the paper's Table II) as an order-recursive Cholesky update."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.blocks import cached_rows, even_slices
from mimo_torch.numerics.complexmath import as_planes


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
    # A column of a Toeplitz matrix is a run of its lags.
    runs = as_planes(gram_lags).reshape(2, -1).contiguous().unfold(1, correlation.shape[-1], 1)
    first_run, taps, picks = gram_row * gram_lags.shape[-1], [], []
    rows = cached_rows(correlation.shape[-1], scale.device)
    with torch.inference_mode():  # it spares a tenth of the time of these many small steps
        for block in even_slices(len(scale), rows):
            search = _Search(correlation[block], scale[block], log_odds[block], depth)
            search.run(runs, first_run[block])
            taps.append(search.from_end)
            picks.append(search.picked)
    picked = torch.cat(picks, -1)
    return Path(
        correlation.shape[-1] - 1 - torch.cat(taps, -1),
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
        from_end: int64 ``[depth, antennas]``, those taps, counted back from the window's last.
    """

    def __init__(self, correlation: Tensor, scale: Tensor, log_odds: Tensor, depth: int) -> None:
        antennas, num_taps = correlation.shape
        self.row_end = torch.arange(
            num_taps - 1, antennas * num_taps, num_taps, device=scale.device
        )
        self.countdown = torch.arange(num_taps - 1, -1, -1, dtype=scale.dtype, device=scale.device)
        self.state = log_odds.new_empty(2 * depth + 1, antennas, num_taps)
        self.planes, self.residual = self.state.unbind(), self.state[:2]
        self.bases = self.state[3:].unflatten(0, (depth - 1, 2)).unbind()
        torch.mul(as_planes(correlation), scale[:, None], out=self.residual)
        self.planes[2].fill_(1)
        self.log_odds = log_odds.clone(memory_format=torch.contiguous_format)
        self.score = torch.empty_like(self.log_odds)
        self.picked = log_odds.new_zeros(depth, 2 * depth + 3, antennas)
        self.from_end = self.row_end.new_empty(depth, antennas)

    def run(self, runs: Tensor, first_run: Tensor) -> None:
        """Antenna i's last column of the Gram matrix is ``runs[:, first_run[i]]``."""
        of_real, of_imag = runs
        for step, from_end in enumerate(self.from_end):
            at_tap = self._record(step, from_end.copy_(self._best_tap(step)))
            if step < len(self.bases):
                run = first_run + from_end
                torch.index_select(of_real, 0, run, out=self.planes[3 + 2 * step])
                torch.index_select(of_imag, 0, run, out=self.planes[4 + 2 * step])
                self._orthogonalise(step, at_tap)
                self._project_out(step, at_tap)

    def _best_tap(self, step: int) -> Tensor:
        """``argmax_j |a_j^H P y|^2 / |P a_j|^2 + log_odds_j``, counted from the end."""
        (real, imag, free_norm), score = self.planes[:3], self.score
        if step:
            torch.mul(real, real, out=score).addcmul_(imag, imag)
            torch.addcdiv(self.log_odds, score, free_norm, out=score)
        else:
            torch.addcmul(self.log_odds, real, real, out=score).addcmul_(imag, imag)
        # These vectorised steps are twice as fast as argmax, and also take the first of equals.
        return (
            torch.eq(score, score.amax(-1, keepdim=True), out=score).mul_(self.countdown).amax(-1)
        )

    def _record(self, step: int, from_end: Tensor) -> tuple[Tensor, ...]:
        """Keep ``q^H y``, ``1 / |P a|`` and the Cholesky row of a tap, and bar it from now on."""
        position, at_tap = self.row_end - from_end, self.picked[step, : 3 + 2 * step]
        torch.index_select(self.state[: len(at_tap)].flatten(1), 1, position, out=at_tap)
        at_tap[:2].mul_(at_tap[2].rsqrt_())
        self.log_odds.view(-1).index_fill_(0, position, -math.inf)
        return at_tap.unsqueeze(-1).unbind()

    def _orthogonalise(self, step: int, at_tap: tuple[Tensor, ...]) -> None:
        """Gram-Schmidt: ``a_j^H q = (a_j^H a - sum_s (a_j^H q_s) conj(a^H q_s)) / |P a|``."""
        basis, (real, imag) = self.bases[step], self.planes[3 + 2 * step : 5 + 2 * step]
        for earlier, old in zip(self.bases, range(3, 3 + 2 * step, 2), strict=False):
            basis.addcmul_(earlier, at_tap[old], value=-1)
            real.addcmul_(self.planes[old + 1], at_tap[old + 1], value=-1)
            imag.addcmul_(self.planes[old], at_tap[old + 1])
        if step:
            basis.mul_(at_tap[2])

    def _project_out(self, step: int, at_tap: tuple[Tensor, ...]) -> None:
        """``a_j^H P y -= (a_j^H q) (q^H y)`` and ``|P a_j|^2 -= |a_j^H q|^2``."""
        real, imag = self.planes[3 + 2 * step : 5 + 2 * step]
        self.residual.addcmul_(self.bases[step], at_tap[0], value=-1)
        self.planes[0].addcmul_(imag, at_tap[1])
        self.planes[1].addcmul_(real, at_tap[1], value=-1)
        free_norm = self.planes[2].addcmul_(real, real, value=-1).addcmul_(imag, imag, value=-1)
        torch.threshold_(free_norm, dependence_tolerance(real.dtype), math.inf)
