"""Samples of any length, read in pieces and without the receivers' DC offsets."""

from collections.abc import Callable

import numpy as np

from mimo_torch.errors import InputError

_BLOCK = 2**22  # values that are held at once, and share an estimate of the DC
_LEAST_BLOCK = 2**16  # samples
_KEPT = 4  # blocks
_CHANCE = 8.0  # a mean's square over its variance
_LEAST_DC = 0.25  # of the power on one carrier; pilots that lie there have a mean of their own


class Recording:
    """``source(first, end)`` gives complex ``[antennas, end - first]``, within ``length``.

    An ``fft_size`` of None leaves the DC in.
    """

    ratio = 1.0  # samples for each of the radio's own

    def __init__(
        self,
        source: Callable[[int, int], np.ndarray],
        antennas: int,
        length: int,
        fft_size: int | None,
    ) -> None:
        self.source, self.antennas, self.length, self._period = source, antennas, length, fft_size
        blocks = max(1, length // max(_BLOCK // antennas, _LEAST_BLOCK))
        self._size = -(-length // blocks)
        self._blocks: dict[int, np.ndarray] = {}

    @staticmethod
    def of(samples: np.ndarray) -> "Recording":
        """Of ``[antennas, samples]`` whose DC is gone."""
        return Recording(lambda a, b: samples[:, a:b], len(samples), samples.shape[1], None)

    @property
    def raw(self) -> "Recording":
        """As the radio took it."""
        return self

    def read(self, first: int, end: int) -> np.ndarray:
        """complex64 ``[antennas, end - first]``, with zeros beyond the recording."""
        samples, size = np.zeros((self.antennas, end - first), np.complex64), self._size
        for base in range(max(first, 0) // size * size, min(end, self.length), size):
            low, high = max(first, base), min(end, base + size, self.length)
            samples[:, low - first : high - first] = self._block(base)[:, low - base : high - base]
        return samples

    def _block(self, base: int) -> np.ndarray:
        if base not in self._blocks:
            if len(self._blocks) == _KEPT:
                del self._blocks[next(iter(self._blocks))]
            block = np.array(self.source(base, min(base + self._size, self.length)), np.complex64)
            if not np.isfinite(block).all():
                place = base + np.flatnonzero(~np.isfinite(block).all(0))[0]
                raise InputError(f"sample {place} is not finite; is the sample type right?")
            block -= self._dc(block)
            self._blocks[base] = block
        return self._blocks[base]

    def _dc(self, block: np.ndarray) -> np.ndarray:
        """``[antennas, 1]``; 0 where the signal itself could have that mean."""
        count = block.shape[1] // (self._period or block.shape[1])
        if count < 2 or not self._period:
            return np.zeros((len(block), 1), block.dtype)
        means = block[:, : count * self._period].reshape(len(block), count, -1).mean(-1)
        means = means.astype(complex)
        mean, scatter = means.mean(1, keepdims=True), means.var(1, keepdims=True)
        return (mean * (abs(mean) ** 2 > scatter * max(_LEAST_DC, _CHANCE / count))).astype(
            block.dtype
        )


def of_unit_size(samples: np.ndarray) -> np.ndarray:
    """Each antenna over its largest sample, so that no square leaves single precision."""
    peak = abs(samples.view(np.float32)).max(-1, keepdims=True)
    return samples / np.maximum(peak, np.finfo(np.float32).tiny)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
