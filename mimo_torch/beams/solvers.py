"""Batched linear solvers. Vectors are ``[trials, users, modes, delays, antennas]``."""

from collections.abc import Callable

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.inputs import holds

_MOST_STEPS = 16


def least_residual(
    apply: Callable[[Tensor], Tensor], residual: Tensor, weights: Tensor, steps: int, is_joint: bool
) -> Tensor:
    """Steps of GCR towards ``apply(x) = residual``, for each user and mode unless it ``is_joint``.

    Neighbouring delays share their directions, so plain repetition can swing ever wider. These
    steps cannot: each lowers the weighted residual.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (
            (a.conj() * b).real.mul(weights).sum((1, 2, 3, 4) if is_joint else (3, 4), keepdim=True)
        )

    total = torch.zeros_like(residual)
    basis: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(steps):
        direction, image = residual, apply(residual)
        for old_direction, old_image, old_size in basis:
            share = inner(old_image, image) / old_size
            direction, image = direction - share * old_direction, image - share * old_image
        size = inner(image, image) + TINY
        length = inner(image, residual) / size
        total, residual = total + length * direction, residual - length * image
        basis.append((direction, image, size))
    return total


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    weights: Tensor,
    enough: Tensor,
    first_miss: Tensor,
) -> Tensor:
    """Steps towards ``apply(x) = residual``, for each trial.

    A trial goes on while the preconditioner's step has more energy than ``enough [trials]``, both
    in the system's own norm and under the ``weights``. That step is then the last one.
    The first step is known to miss by no more than the share ``first_miss [trials]`` of its energy.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum((1, 2, 3, 4), keepdim=True).clamp_min(TINY)

    total: Tensor | float = 0.0
    miss = first_miss.view(-1, 1, 1, 1, 1)
    direction, previous = torch.zeros_like(residual), residual.real.new_ones(())
    for _ in range(_MOST_STEPS):
        preferred = precondition(residual)
        size = inner(residual, preferred)
        felt = (power(preferred) * weights).sum((1, 2, 3, 4), keepdim=True)
        if not holds(going := size.minimum(felt) * miss > enough.view_as(size)):
            break
        miss = going.to(size)
        direction = (preferred + direction * (size / previous)) * going
        image = apply(direction)
        length = going * size / inner(direction, image)
        total, residual, previous = total + length * direction, residual - length * image, size
    return total + preferred * ~going
