"""An orthonormal basis for all responses whose delays, whole or not, lie in the window."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mimo_torch.numerics.blocks import even_slices
from mimo_torch.ofdm.window import DelayWindow

# Slepian sequences past the window's width; each leaves about 8 dB less of a path outside.
_SPARE_SEQUENCES = 10
_NEGLIGIBLE = 1e-13  # products of the far tails are subnormal, and slow a CPU fifteenfold
_AT_ONCE = 32  # sequences; it bounds the time and memory of a wide band


class Subspace(NamedTuple):
    """Slepian sequences, shifted to the window's centre. The basis is ``shift * sequences``.

    Attributes:
        sequences: real ``[carriers, size]``.
        shift: complex ``[carriers]``.
        flat_prior: ``[size]``, the coordinates' variances for a response of unit power whose
            delays are uniform over the window.
        parity: ``[size]``, 1 for an even sequence and -j for an odd one.
        to_taps: unitary ``[size, size]``. Coordinates times it are the whole-sample taps, scaled
            by ``sqrt(carriers)``, followed by what only fractional delays produce.
        tap_basis: complex ``[carriers, size]``, the orthonormal basis of those taps.
    """

    sequences: Tensor
    shift: Tensor
    flat_prior: Tensor
    parity: Tensor
    to_taps: Tensor
    tap_basis: Tensor

    def gram(self, weights: Tensor) -> Tensor:
        """Real ``[..., size, size]`` under carrier ``weights [..., carriers]``."""
        return (self.sequences.T * weights[..., None, :]) @ self.sequences


def subspace_size(window: DelayWindow) -> int:
    return min(window.carriers, window.num_taps + 1 + _SPARE_SEQUENCES)


def subspace(window: DelayWindow, like: Tensor, dtype: torch.dtype) -> Subspace:
    """On the device of ``like``, where it stays for later calls."""
    convert = _on_device if type(like) is Tensor else _on_device.__wrapped__  # not fake tensors
    return convert(window, like.device, dtype)


@lru_cache(maxsize=8)
def _on_device(window: DelayWindow, device: torch.device, dtype: torch.dtype) -> Subspace:
    with torch.inference_mode(False):
        parts = map(torch.as_tensor, _build(window))
        return Subspace(
            *(p.to(device, dtype if p.is_complex() else dtype.to_real()) for p in parts)
        )


def to_carriers(taps: Tensor, space: Subspace, window: DelayWindow) -> Tensor:
    """``taps @ tap_basis.T``, with an FFT for the whole-sample taps."""
    whole, rest = taps[..., : window.num_taps], taps[..., window.num_taps :]
    cfr = window.to_cfr(whole / window.carriers**0.5)
    cfr.flatten(0, -2).addmm_(rest.flatten(0, -2), space.tap_basis[:, window.num_taps :].T)
    return cfr


def from_carriers(values: Tensor, space: Subspace, window: DelayWindow) -> Tensor:
    """The adjoint of ``to_carriers``."""
    rest = values @ space.tap_basis[:, window.num_taps :].conj()
    return torch.cat([window.correlate(values) / window.carriers**0.5, rest], -1)


def real_coordinates(window: DelayWindow, delays: tuple[float, ...], like: Tensor) -> Tensor:
    """The response of each delay, ``[size, delays]``, up to its own phase and ``parity``.

    The sequences are even and odd in turn, so the coordinates are real and imaginary in turn.
    """
    convert = _coordinates_on if type(like) is Tensor else _coordinates_on.__wrapped__
    return convert(window, delays, like.device)


@lru_cache(maxsize=8)
def _coordinates_on(window: DelayWindow, delays: tuple[float, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.as_tensor(_real_coordinates(window, delays)).to(device)


@lru_cache(maxsize=4)
def _build(window: DelayWindow) -> tuple[np.ndarray, ...]:
    carriers, width, size = window.carriers, window.num_taps + 1, subspace_size(window)
    if size == carriers:
        from scipy.fft import idct

        sequences, prior = idct(np.eye(carriers), axis=0, norm="ortho"), np.ones(carriers)
    else:
        sequences, concentration = _slepian(carriers, width, size)
        sequences[abs(sequences) < _NEGLIGIBLE] = 0
        prior = concentration.clip(1e-12) * carriers / width
    shift = np.exp(-2j * np.pi * np.arange(carriers) * window.centre / carriers)
    place = (window.first_tap + np.arange(window.num_taps)) % carriers
    taps = np.vstack(
        [
            np.fft.ifft(shift * sequences[:, part].T, norm="ortho")[:, place]
            for part in even_slices(size, _AT_ONCE)
        ]
    )
    rest = np.linalg.qr(taps, mode="complete")[0][:, window.num_taps :]
    rest = rest @ np.linalg.eigh(rest.conj().T * prior @ rest)[1]
    to_taps = np.hstack([taps, rest])
    tap_basis = (shift[:, None] * sequences) @ to_taps.conj()
    return sequences, shift, prior, (-1j) ** (np.arange(size) % 2), to_taps, tap_basis


def _slepian(carriers: int, width: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's ``dpss`` and its ratios, a few at a time: all at once take minutes on a wide band."""
    from scipy.linalg import eigh_tridiagonal

    place, band = np.arange(carriers), width / carriers
    diagonal = ((carriers - 1) / 2 - place) ** 2 * np.cos(np.pi * band)
    beside = place[1:] * (carriers - place[1:]) / 2
    kernel = band * np.sinc(band * place) * np.where(place > 0, 2, 1)
    sequences, concentration = np.empty((carriers, size)), np.empty(size)
    for part in even_slices(size, _AT_ONCE):
        ranks = carriers - min(part.stop, size), carriers - part.start - 1
        eigenvectors = eigh_tridiagonal(diagonal, beside, select="i", select_range=ranks)[1].T[::-1]
        lags = np.fft.irfft(abs(np.fft.rfft(eigenvectors, 2 * carriers)) ** 2)[:, :carriers]
        sequences[:, part], concentration[part] = eigenvectors.T, lags @ kernel
    return sequences, concentration


@lru_cache(maxsize=4)
def _real_coordinates(window: DelayWindow, delays: tuple[float, ...]) -> np.ndarray:
    index = np.arange(window.carriers) - (window.carriers - 1) / 2
    step, parts = 2 * np.pi * (np.array(delays) - window.centre) / window.carriers, []
    for part in even_slices(len(delays), 8 * _AT_ONCE):  # all at once can take gigabytes
        angle = np.outer(index, step[part])
        parts.append(_build(window)[0].T @ (np.cos(angle) + np.sin(angle)))
    return np.hstack(parts)
