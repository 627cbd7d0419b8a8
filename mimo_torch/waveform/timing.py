"""Place a slot's FFT windows, from the power of its pilots' correlation at each lag."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainccinv

from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import power

_REACH = 3  # FFT sizes by which the radios' timings may differ, to either side
_ECHO = 0.06  # of the strongest path: above the first sidelobe of a flat band
_FIRST_PATH = 0.25  # of the strongest
_NOISE = 4.0  # deviations of the profile's floor
_CHANCE = 1e-7  # that one antenna alone shows a peak at a lag where it has none
# An antenna's peak over what it shows at the common timing, within a prefix of that and beyond:
_NEARBY, _ELSEWHERE = 3.0, 1.2


class Timing(NamedTuple):
    """In samples.

    Attributes:
        delay: of the first path, from the start that was assumed.
        early: how far the FFT window opens before the end of that path's prefix.
        shifts: ``[antennas]``, each radio's own further delay.
    """

    delay: int
    early: int
    shifts: np.ndarray


class Correlator:
    def __init__(self, frame: Frame) -> None:
        self.frame, self.reach = frame, min(_REACH * frame.fft_size, frame.length // 2)
        self._size = scipy.fft.next_fast_len(2 * self.reach + frame.fft_size + 1)
        self._responses: dict[int, dict[int, list[np.ndarray]]] = {}

    def profiles(self, samples: np.ndarray, margin: int, pattern: int) -> np.ndarray:
        """``[antennas, 2 reach + 1]``, for ``samples`` with ``margin`` of them before the slot."""
        total = np.zeros((len(samples), 2 * self.reach + 1))
        for symbol, responses in self._of_pattern(pattern).items():
            first = margin + self.frame.bodies[symbol] - self.reach
            spectrum = scipy.fft.fft(samples[:, first : first + self._size], self._size)
            for response in responses:
                total += power(scipy.fft.ifft(spectrum * response)[:, : total.shape[1]])
        return total / total.mean(1, keepdims=True).clip(np.finfo(float).tiny)

    def _of_pattern(self, pattern: int) -> dict[int, list[np.ndarray]]:
        if pattern not in self._responses:
            frame, responses = self.frame, self._responses.setdefault(pattern, {})
            for own in frame.pilots[pattern]:
                for symbol in own.symbols:
                    body = frame.body(
                        frame.bins, np.nan_to_num(frame.sent[pattern, own.user, symbol])
                    )
                    body /= np.linalg.norm(body)
                    responses.setdefault(symbol, []).append(scipy.fft.fft(body, self._size).conj())
        return self._responses[pattern]


def timing_of(profiles: np.ndarray, terms: int, guard: int) -> Timing:
    """Antennas keep a common timing, and so their directions, unless their paths lie elsewhere.

    Each of the ``profiles`` is a sum of ``terms`` squared correlations.
    """
    lags, peak = np.arange(profiles.shape[1]), int(profiles.sum(0).argmax())
    common = profiles[:, abs(lags - peak) <= guard // 2 + 1].max(1)
    own, floor = profiles.max(1), np.median(profiles, 1)
    shifts, plain = (
        profiles.argmax(1) - peak,
        gammainccinv(terms, _CHANCE) / gammainccinv(terms, 0.5),
    )
    shifts *= (own > plain * floor) & (
        own > np.where(abs(shifts) > guard, _ELSEWHERE, _NEARBY) * common
    )
    profile = np.take_along_axis(profiles, (lags + shifts[:, None]) % len(lags), 1).sum(0)

    usual = np.median(profile)
    chance = usual + _NOISE * np.median(abs(profile - usual)) / 0.6745
    near = abs(lags - peak) <= guard
    is_path = near & (profile == maximum_filter1d(profile, 3)) & (profile > chance)
    paths = np.union1d(lags[is_path & (profile > _ECHO * profile[peak])], [peak])
    # A window holds the paths up to ``guard`` after its opening. Others spill by their distance.
    openings = np.arange(peak - guard, peak + 1)
    ici = np.maximum(openings[:, None] - paths, paths - guard - openings[:, None]).clip(0)
    cost = ici @ profile[paths]
    best = openings[cost == cost.min()]
    # Weak echoes come late, so a third of the spare room goes before the paths.
    opening = int(best[-1] - (len(best) - 1) // 3)
    first = int(paths[profile[paths] >= _FIRST_PATH * profile[peak]][0])
    return Timing(first - len(lags) // 2, first - opening, shifts)
