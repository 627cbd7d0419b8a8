"""Gray-coded square QAM of unit mean power.

A symbol's label is ``side * real_level + imag_level``, with levels counted upwards from 0.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.errors import one_of

ORDERS = (4, 16, 64, 256, 1024)


@dataclass(frozen=True)
class Qam:
    order: int

    def __post_init__(self) -> None:
        one_of("QAM order (qam)", self.order, ORDERS)

    @property
    def side(self) -> int:
        return math.isqrt(int(self.order))

    @property
    def bits(self) -> int:
        return int(self.order).bit_length() - 1

    @property
    def step(self) -> float:
        """The distance between adjacent points."""
        return math.sqrt(6 / (self.order - 1))

    def amplitude(self, level: Tensor) -> Tensor:
        """The coordinate of each level on one axis."""
        return (level - (self.side - 1) / 2) * self.step

    def nearest_level(self, coordinate: Tensor) -> Tensor:
        """The nearest level on one axis, as floats."""
        return (coordinate / self.step).add_(self.side / 2).floor_().clamp_(0, self.side - 1)

    def symbols(self, labels: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        levels = torch.stack([labels // self.side, labels % self.side], -1)
        return torch.view_as_complex(self.amplitude(levels.to(dtype.to_real())))

    def levels(self, symbols: Tensor) -> Tensor:
        """uint8 ``[..., 2]``: the real and imaginary level nearest to ``symbols [...]``."""
        return self.nearest_level(torch.view_as_real(symbols)).to(torch.uint8)

    def decide(self, symbols: Tensor) -> Tensor:
        """The nearest constellation points."""
        planes = torch.view_as_real(symbols)
        return torch.view_as_complex(self.amplitude(self.nearest_level(planes)))

    def bit_errors(self, sent: Tensor, decided: Tensor) -> Tensor:
        """How many Gray-coded bits differ between two uint8 tensors of levels."""
        difference = sent ^ decided
        difference = difference ^ (difference >> 1)  # Gray coding commutes with xor
        errors = difference & 1
        for bit in range(1, self.bits // 2):
            errors += (difference >> bit) & 1
        return errors
