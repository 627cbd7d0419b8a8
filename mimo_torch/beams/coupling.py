"""How far the users and their modes of time disturb each other's fit.

The solver treats each user's mode as a block of its own. With ``g[k]`` the Gram entry of two blocks
on carrier k, a delay d of one looks like a delay e of the other by the squared coherence
``S(d - e) = |sum_k g[k] exp(2 pi j k (d - e) / carriers)|^2 / (W W')``. A block's *load* is the
share of what it determines that the others determine too.
"""

import torch
from torch import Tensor

from mimo_torch.beams.physics import FINE, Delays, Equations
from mimo_torch.numerics.complexmath import TINY, power

_STEPS = 2  # delays a sample
_MOST_LOAD = 0.8


class Coupling:
    def __init__(self, equations: Equations) -> None:
        gram, self.size = equations.gram, _STEPS * equations.gram.shape[1]
        self.spectra = None
        if gram.shape[-1] > 1:
            norm = equations.weights.sum(-1).flatten(1).clamp_min(TINY).rsqrt()
            apart = 1 - torch.eye(gram.shape[-1], device=gram.device, dtype=norm.dtype)
            unit = gram.movedim(1, -1) * (norm[..., None] * norm[:, None] * apart)[..., None]
            self.spectra = torch.fft.fft(power(torch.fft.ifft(unit, self.size, norm="forward")))

    def load(self, delays: Delays, determined: Tensor) -> Tensor:
        """``[trials, users, modes]``, from each delay's ``determined`` share."""
        if self.spectra is None:
            return torch.zeros_like(determined[..., 0])
        place = (delays.steps * _STEPS + FINE // 2) // FINE % self.size
        shares = determined.to(self.spectra.real.dtype)
        grid = shares.new_zeros(*shares.shape[:-1], self.size)
        own = torch.fft.fft(grid.scatter_add_(-1, place[:, :, None].expand_as(shares), shares))
        others = (self.spectra * own.flatten(1, 2)[:, None]).sum(2).view_as(own)
        shared = (own.conj() * others).real.mean(-1).clamp_min(0)
        return shared / determined.sum(-1).clamp_min(TINY)

    @staticmethod
    def crowding(load: Tensor) -> Tensor:
        """The factor by which the others' errors raise the noise."""
        return 1 / (1 - load.clamp_max(_MOST_LOAD))
