"""Complex arithmetic through real views, several times faster on a CPU than torch's own."""

import torch
from torch import Tensor

# Keeps divisions finite at a dead antenna. Estimators see signals of about unit size.
TINY = 1e-24


def power(values: Tensor) -> Tensor:
    """``|values|^2``, element by element."""
    return values.real.square().addcmul_(values.imag, values.imag)


def energy(values: Tensor) -> Tensor:
    """``|values|^2`` summed over the last axis."""
    planes = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(planes, dim=-1).square()


def mean_power(values: Tensor) -> Tensor:
    """``|values|^2`` averaged over the last axis."""
    return energy(values) / values.shape[-1]


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """``values [..., n]`` times a real ``factor [..., 1]``, or ``[..., 2 n]`` in pairs."""
    planes = torch.view_as_real(values.resolve_conj()).flatten(-2) * factor
    return torch.view_as_complex(planes.unflatten(-1, (-1, 2)))


def phasor(angle: Tensor) -> Tensor:
    """``exp(j angle)``."""
    return torch.complex(angle.cos(), angle.sin())


def as_planes(values: Tensor) -> Tensor:
    """``[2, ...]``: a view of the real and the imaginary parts."""
    return torch.view_as_real(values.resolve_conj()).movedim(-1, 0)
