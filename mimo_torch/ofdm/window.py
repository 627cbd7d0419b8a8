"""The delay window, and the transforms between its taps and the carriers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.errors import LIMITS
from mimo_torch.numerics.complexmath import phasor


@dataclass(frozen=True)
class DelayWindow:
    """Delays ``first_tap ... first_tap + num_taps - 1``, in samples, on ``carriers`` carriers."""

    carriers: int
    num_taps: int
    first_tap: int = 0

    @property
    def centre(self) -> float:
        return self.first_tap + (self.num_taps - 1) / 2

    def covering(self, other: "DelayWindow", margin: float) -> "DelayWindow":
        """Itself if it holds ``other`` less its ``margin``, else a window that holds both."""
        first = (
            self.first_tap
            + (other.first_tap - self.first_tap + self.carriers // 2) % self.carriers
            - self.carriers // 2
        )
        spare = margin * other.num_taps / (1 + 1.5 * margin)
        end, own_end = first + other.num_taps, self.first_tap + self.num_taps
        if first + spare / 2 >= self.first_tap and end - spare <= own_end:
            return self
        first = min(first, self.first_tap)
        length = -(-(max(end, own_end) - first) // 8) * 8
        fits = length <= min(self.carriers, LIMITS["taps of a learned profile"])
        return DelayWindow(self.carriers, length, first) if fits else self

    def delays(self, device: torch.device) -> Tensor:
        return torch.arange(self.first_tap, self.first_tap + self.num_taps, device=device)

    def steering(self, index: Tensor, delays: Tensor, dtype: torch.dtype) -> Tensor:
        """``[..., positions, delays]``: each delay's response at ``index [..., positions]``."""
        turns = (index[..., None] * delays) % self.carriers  # reduced first, to keep precision
        return phasor(turns.to(dtype.to_real()) * (-2 * math.pi / self.carriers))

    def to_cfr(self, cir: Tensor) -> Tensor:
        """``[..., num_taps]`` to ``[..., carriers]``."""
        if self.first_tap == 0:
            return torch.fft.fft(cir, n=self.carriers)
        padded = cir.new_zeros(*cir.shape[:-1], self.carriers)
        padded[..., self.delays(cir.device) % self.carriers] = cir
        return torch.fft.fft(padded)

    def correlate(self, values: Tensor) -> Tensor:
        """The adjoint of ``to_cfr``."""
        taps = torch.fft.ifft(values, norm="forward")
        if self.first_tap == 0:
            return taps[..., : self.num_taps].contiguous()
        return taps[..., self.delays(values.device) % self.carriers]

    def to_cir(self, cfr: Tensor) -> Tensor:
        """The window's part of the inverse FFT of ``cfr [..., carriers]``."""
        return self.correlate(cfr) / self.carriers

    def gram_lags(self, weights: Tensor) -> Tensor:
        """The Toeplitz Gram matrix of the taps under real carrier ``weights [..., carriers]``.

        Returns ``[..., 2 num_taps - 1]``; its entry (i, j) is at ``num_taps - 1 + i - j``.
        """
        narrow = self.num_taps <= self.carriers // 2 + 1
        backward = (torch.fft.rfft if narrow else torch.fft.fft)(weights)[..., : self.num_taps]
        return torch.cat([backward[..., 1:].flip(-1), backward.conj()], -1)
