"""An orthonormal basis for all responses whose delays, whole or not, lie in the window."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mimo_torch.ofdm.window import DelayWindow

# Slepian sequences past the window's width; each leaves about 8 dB less of a path outside.
_SPARE_SEQUENCES = 10


class Subspace(NamedTuple):
    """Slepian sequences, shifted to the window's centre. The basis is ``shift * sequences``.

    Attributes:
        sequences: real ``[carriers, size]``.
        shift: complex ``[carriers]``.
        flat_prior: ``[size]``, the coordinates' variances for a response of unit power whose
            delays are uniform over the window.
        to_taps: unitary ``[size, size]``. Coordinates times it are the whole-sample taps, scaled
            by ``sqrt(carriers)``, followed by what only fractional delays produce.
    """

    sequences: Tensor
    shift: Tensor
    flat_prior: Tensor
    to_taps: Tensor

    @property
    def basis(self) -> Tensor:
        return self.shift[:, None] * self.sequences

    def gram(self, weights: Tensor) -> Tensor:
        """Real ``[..., size, size]`` under carrier ``weights [..., carriers]``."""
        return (self.sequences.T * weights[..., None, :]) @ self.sequences


def subspace_size(window: DelayWindow) -> int:
    return min(window.carriers, window.num_taps + 1 + _SPARE_SEQUENCES)


def subspace(window: DelayWindow, dtype: torch.dtype, device: torch.device) -> Subspace:
    return Subspace(
        *(
            torch.as_tensor(part, dtype=dtype if part.dtype.kind == "c" else dtype.to_real()).to(
                device
            )
            for part in _build(window)
        )
    )


def coordinates(window: DelayWindow, delays: tuple[float, ...], device: torch.device) -> Tensor:
    """The response of each delay in the basis, complex128 ``[size, delays]``."""
    return torch.as_tensor(_coordinates(window, delays)).to(device)


@lru_cache(maxsize=4)
def _build(window: DelayWindow) -> tuple[np.ndarray, ...]:
    carriers, width, size = window.carriers, window.num_taps + 1, subspace_size(window)
    if size == carriers:
        sequences, prior = np.eye(carriers), np.ones(carriers)
    else:
        sequences, concentration = _slepian(carriers, width, size)
        prior = concentration.clip(1e-12) * carriers / width
    shift = np.exp(-2j * np.pi * np.arange(carriers) * window.centre / carriers)
    spectrum = np.fft.ifft(shift[:, None] * sequences, axis=0, norm="ortho")
    taps = spectrum[(window.first_tap + np.arange(window.num_taps)) % carriers].T
    rest = np.linalg.qr(taps, mode="complete")[0][:, window.num_taps :]
    rest = rest @ np.linalg.eigh(rest.conj().T * prior @ rest)[1]
    return sequences, shift, prior, np.hstack([taps, rest])


def _slepian(carriers: int, width: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.signal.windows import dpss  # slow to import, and only the joint estimators need it

    sequences, concentration = dpss(carriers, width / 2, size, return_ratios=True)
    return np.ascontiguousarray(sequences.T), concentration


@lru_cache(maxsize=4)
def _coordinates(window: DelayWindow, delays: tuple[float, ...]) -> np.ndarray:
    turns = np.outer(np.arange(window.carriers), np.array(delays) - window.centre)
    return _build(window)[0].T @ np.exp(-2j * np.pi * turns / window.carriers)
