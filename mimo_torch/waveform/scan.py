"""The quick search for slots: a bank of matched filters over time and carrier offset.

Each pilot symbol's squared correlation is divided by the power in its band, which makes it
exponential with a mean of 1 where there is no slot. Those are added over antennas, symbols and
users. The filters run by overlap-save, at the rate of the pilots' band.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainccinv

from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording, of_unit_size, power

OFFSETS = np.arange(-6, 7) / 2  # carrier spacings; the loss between two is 0.9 dB at most
_SPAN = 8  # FFT sizes in a block
_OVERSAMPLING = 1.25
_FALSE_ALARMS = 1e-6  # for each time and offset; a candidate is examined afterwards
_RINGING = 0.01
_SILENCE = 1e-6  # of the largest power


class Candidate(NamedTuple):
    start: int
    turn: int
    frequency_offset: float


class _Filter(NamedTuple):
    """``response [_SPAN x width]`` lies around the bin ``centre``; ``lag`` is in steps."""

    centre: int
    response: np.ndarray
    lag: int


class Scan:
    """A *step* is ``fft_size / width`` samples."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        widest = (
            max(np.ptp(own.bins, axis=1).max() for pattern in frame.pilots for own in pattern) + 1
        )
        self.width = min(frame.fft_size, scipy.fft.next_fast_len(int(_OVERSAMPLING * widest) + 2))
        self._places = np.arange(_SPAN * self.width) - _SPAN * self.width // 2
        self._filters = [
            [
                self._filter(own.symbols[time], own.bins[time], own.values[time])
                for own in pattern
                for time in {0, len(own.symbols) - 1}
            ]
            for pattern in frame.pilots
        ]

    def scores(self, recording: Recording, first: int, end: int) -> np.ndarray:
        """``[turns, offsets, steps]`` from ``first`` to ``end``. Noise seldom reaches 1."""
        size, hop = self.frame.fft_size, (_SPAN - 1) * self.frame.fft_size
        blocks = -(-(end - first + self.frame.length) // hop)
        samples = of_unit_size(recording.read(first, first + blocks * hop + size))
        steps = (end - first) * self.width // size
        scores = np.zeros((len(self._filters), len(OFFSETS), steps), np.float32)
        for antenna in samples:
            self._add(scores, scipy.fft.fft(sliding_window_view(antenna, _SPAN * size)[::hop]))
        terms = np.array([len(pattern) for pattern in self._filters]) * samples.any(-1).sum()
        scores /= gammainccinv(terms.clip(1), _FALSE_ALARMS)[:, None, None].astype(np.float32)
        return scores

    def candidates(self, recording: Recording, first: int, end: int) -> list[Candidate]:
        """Those that start from about ``first`` to ``end``, the best first."""
        scores, size = self.scores(recording, first, end), self.frame.fft_size
        best = scores.max((0, 1))
        peaks = np.flatnonzero((best > 1) & (best == maximum_filter1d(best, 2 * self.width + 1)))
        kept = []
        for step in peaks[np.argsort(-best[peaks])]:
            pattern, offset = divmod(int(scores[..., step].argmax()), len(OFFSETS))
            kept.append(
                Candidate(first + round(step * size / self.width), pattern, OFFSETS[offset])
            )
        return kept

    def _add(self, scores: np.ndarray, spectra: np.ndarray) -> None:
        """One antenna's ``spectra [blocks, _SPAN x fft_size]`` to ``[turns, offsets, steps]``."""
        valid, steps = (_SPAN - 1) * self.width, scores.shape[-1]

        def band(centre: float) -> np.ndarray:
            return spectra.take(self._places + round(_SPAN * centre), 1, mode="wrap")

        for centre in {own.centre for pattern in self._filters for own in pattern}:
            total = power(scipy.fft.ifft(band(centre))).cumsum(1, float)
            level = (total[:, self.width :] - total[:, : -self.width]).ravel() / self.width
            # A filter rings beyond its window, so silence beside a signal gets a floor.
            floor = _RINGING * maximum_filter1d(level, 2 * self.width + 1) + _SILENCE * level.max()
            scale = (1 / (level + floor + 1e-30)).astype(np.float32)
            for number, offset in enumerate(OFFSETS):
                shifted = band(centre + offset)
                for pattern, filters in enumerate(self._filters):
                    for own in (own for own in filters if own.centre == centre):
                        match = scipy.fft.ifft(shifted * own.response, overwrite_x=True)
                        score = power(match[:, :valid]).ravel() * scale
                        scores[pattern, number] += score[own.lag : own.lag + steps]

    def _filter(self, symbol: int, bins: np.ndarray, values: np.ndarray) -> _Filter:
        frame, centre = self.frame, int(bins[0] + bins[-1]) // 2
        spectrum = scipy.fft.fft(frame.body(bins, values), _SPAN * frame.fft_size)
        response = spectrum.take(self._places + _SPAN * centre, mode="wrap").conj()
        lag, rest = divmod(int(frame.bodies[symbol]) * self.width, frame.fft_size)
        response *= np.exp(2j * np.pi * rest / frame.fft_size * self._places / len(self._places))
        return _Filter(centre, response / power(response).mean() ** 0.5, lag)
