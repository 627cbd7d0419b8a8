"""From the band and the rate of a recording to those of the signal in it."""

import math
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.signal import firwin, resample_poly

from mimo_torch.errors import InputError, number, positive
from mimo_torch.waveform.recording import Recording

_FINEST = 4096  # the denominator of a ratio of rates; what is left passes for a clock's error
_HALF_LENGTH, _KAISER = 32, 8.0  # of the filter, in samples at the lower rate
_WHOLE_PREFIXES = 128  # FFT sizes of 5G and LTE are multiples of this


class Retuned(Recording):
    """With ``shift`` cycles a sample moved to zero, and at ``ratio`` times the rate."""

    def __init__(self, raw: Recording, shift: float, ratio: Fraction) -> None:
        super().__init__(self._resampled, raw.antennas, max(1, int(raw.length * ratio)), None)
        self._raw, self._shift, self.ratio = raw, shift, float(ratio)
        self._up, self._down = ratio.numerator, ratio.denominator

    @property
    def raw(self) -> Recording:
        return self._raw

    def _resampled(self, first: int, end: int) -> np.ndarray:
        up, down, slower = self._up, self._down, max(self._up, self._down)
        if up == down:
            return self._mixed(first, end)
        # A period is ``down`` samples before, and ``up`` after.
        margin = _HALF_LENGTH // min(up, down) + 1
        low, high = first // up - margin, -(-end // up) + margin
        taps = firwin(2 * _HALF_LENGTH * slower + 1, 1 / slower, window=("kaiser", _KAISER))
        samples = self._mixed(low * down, high * down)
        samples = resample_poly(samples, up, down, 1, taps.astype(np.float32))
        return samples[:, first - low * up : end - low * up]

    def _mixed(self, first: int, end: int) -> np.ndarray:
        return self._raw.read(first, end) * turning(-self._shift, np.arange(first, end))


class Tuning(NamedTuple):
    """In hertz: the sample ``rate``, where the radio was tuned, and the signal's own centre."""

    rate: float | None
    centre: float | None
    carrier: float | None

    @classmethod
    def of(cls, rate: Any, centre: Any, carrier: Any) -> Self:
        rate = None if rate is None else positive("sample_rate", rate)
        centre, carrier = (
            None if value is None else number(f"{name}_frequency", value)
            for name, value in (("centre", centre), ("carrier", carrier))
        )
        centre = carrier if centre is None else centre
        return cls(rate, centre, centre if carrier is None else carrier)

    @property
    def shift(self) -> float:
        return (self.carrier or 0) - (self.centre or 0)

    @property
    def room(self) -> float:
        """The widest signal around the carrier that the recording holds."""
        return (self.rate or math.inf) - 2 * abs(self.shift)

    def check_room(self, width: float, what: str) -> None:
        if self.room < width:
            where = f" at {self.shift / 1e6:+g} MHz from centre_frequency" * bool(self.shift)
            rate = (self.rate or 0) / 1e6
            raise InputError(f"{rate:g} MS/s do not hold the {width / 1e6:g} MHz of {what}{where}")

    def fft_size(self, spacing: float) -> int:
        """The least that loses no band and has whole prefixes."""
        assert self.rate is not None
        return _WHOLE_PREFIXES * math.ceil(self.rate / spacing / _WHOLE_PREFIXES * (1 - 1e-4))

    def retuned(
        self, recording: Recording, rate: float | None = None, more: float = 0
    ) -> Recording:
        """Around the carrier, or ``more`` hertz above it; at another ``rate``, if one is given."""
        if self.rate is None:
            if self.shift or more:
                raise InputError("a carrier_frequency beside centre_frequency needs sample_rate")
            return recording
        ratio = Fraction((rate or self.rate) / self.rate).limit_denominator(_FINEST)
        if not 1 / _FINEST < ratio < _FINEST:
            raise InputError(f"sample_rate={self.rate:g} is far from this signal's; give it in Hz")
        shift = (self.shift + more) / self.rate
        return Retuned(recording, shift, ratio) if shift or ratio != 1 else recording

    def symbol_phases(self, spacing: float | None) -> list[float]:
        """The frequencies, in spacings, by which the symbols may have been turned.

        A transmitter has its carrier's. A simulator that fills other bins of its FFT has the shift.
        """
        return [own / spacing for own in (self.carrier, self.shift) if own and spacing]


def turning(rate: float, places: np.ndarray) -> np.ndarray:
    """complex64 ``exp(2 pi j rate places)``."""
    angle = (2 * np.pi * (rate * places % 1)).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)
