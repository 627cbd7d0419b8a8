"""Batched inverses and linear systems. A singular matrix spoils only its own result."""

from collections.abc import Callable

import torch
from torch import Tensor

# After torch.set_num_threads, a batch of LU factorisations on the CPU can hang or crash, once
# they are large enough for MKL's own threads. That is from about 150 rows.
_MOST_BATCHED_ROWS = 96


def inverted(matrix: Tensor) -> Tensor:
    """Of ``[..., n, n]``."""
    return _in_safe_batches(lambda one: torch.linalg.inv_ex(one).inverse, matrix)


def solution(matrix: Tensor, values: Tensor, left: bool = True) -> Tensor:
    """``matrix^-1 values``; or ``values matrix^-1``, if not ``left``. The leading axes agree."""
    return _in_safe_batches(
        lambda *one: torch.linalg.solve_ex(*one, left=left).result, matrix, values
    )


def hermitian_inverse(matrix: Tensor) -> Tensor:
    """Of positive definite ``[..., n, n]``."""
    if matrix.requires_grad:  # its gradient takes half as long
        return inverted(matrix)
    factor = torch.linalg.cholesky_ex(matrix, upper=True).L  # the lower one takes longer
    if factor.is_cpu:  # faster, but elsewhere its error check would wait for the device
        return torch.cholesky_inverse(factor, upper=True)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=True)
    return half @ half.mH


def _in_safe_batches(solver: Callable[..., Tensor], matrix: Tensor, *others: Tensor) -> Tensor:
    batch = matrix.shape[:-2]
    if matrix.shape[-1] <= _MOST_BATCHED_ROWS or batch.numel() < 2 or not matrix.is_cpu:
        return solver(matrix, *others)
    each = zip(*(part.flatten(0, -3) for part in (matrix, *others)), strict=True)
    return torch.stack([solver(*one) for one in each]).unflatten(0, batch)
