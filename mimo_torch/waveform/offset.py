"""A slot's carrier offset, in spacings, as its prefixes show it."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import power

_AGREES = 3.5  # deviations; a reading further off shows a step of the phase, not an offset
_SAFE = 2.4  # deviations that must fit into half a reading's period
_WIDE = 0.7  # of the FFT; in a narrower band it pays to filter the noise out
_LEAST_VARIANCE = 1e-4  # of a phase: echoes and motion disturb even a reading without noise


class Offset(NamedTuple):
    mean: float
    variance: float

    def refined(
        self, early: np.ndarray, late: np.ndarray, lag: float, share: float = 1
    ) -> "Offset":
        """By ``late``, which repeats ``early`` after ``lag`` FFT sizes.

        ``share`` of their values are independent.
        """
        product = complex(np.vdot(early, late))
        if not product or _SAFE * self.variance**0.5 * lag > 0.5:
            return self
        coherence = abs(product) ** 2 / float(power(early).sum()) / float(power(late).sum())
        of_phase = (1 / coherence - 1) / (2 * share * early.size) + _LEAST_VARIANCE
        variance = of_phase / (2 * np.pi * lag) ** 2
        miss = (np.angle(product) / (2 * np.pi) - self.mean * lag + 0.5) % 1 - 0.5
        total = self.variance + variance
        if (miss / lag) ** 2 > _AGREES**2 * total:
            return self
        weight = self.variance / total
        return Offset(self.mean + weight * miss / lag, weight * variance)


def by_prefixes(offset: Offset, samples: np.ndarray, frame: Frame) -> Offset:
    """``samples [antennas, length]``. A prefix's later half has less of the symbol before."""
    size = scipy.fft.next_fast_len(samples.shape[1])
    used = frame.bins[frame.is_used][[0, -1]] + [-1, 1]
    carrier = scipy.fft.fftfreq(size, 1 / frame.fft_size) - offset.mean
    in_band = (carrier >= used[0]) & (carrier <= used[1])
    if in_band.mean() < _WIDE:
        samples = scipy.fft.ifft(scipy.fft.fft(samples, size) * in_band, overwrite_x=True)

    def by_last(part: int) -> Offset:
        ends = zip(frame.bodies, frame.prefix, strict=True)
        places = np.concatenate([np.arange(end - length // part, end) for end, length in ends])
        early, late = samples[:, places], samples[:, places + frame.fft_size]
        return offset.refined(early, late, 1, in_band.mean())

    return min(by_last(1), by_last(2), key=lambda reading: reading.variance)
