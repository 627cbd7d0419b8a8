"""Find a cell of LTE or 5G: its primary signal by a matched filter, and then its secondary one."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording, of_unit_size, power
from mimo_torch.waveform.tuning import turning

_PIECE, _MARGIN = 2**16, 5  # samples; FFT sizes around a piece
_PEAKS = 3  # of each primary signal at each offset
_EXAMINED = 30  # of all those
_CHANCE, _PLAIN = 7.0, 15.0  # nats: the best sequence in noise, and a cell's sum beyond that
_SMOOTHED = 7  # carriers
_MOST_ANTENNAS = 4


class Synchronisation(NamedTuple):
    """A standard's signals.

    Attributes:
        primary: one symbol, with a turn for each of the three sequences.
        secondary: gives ``[sequences, carriers]`` for one of those turns.
        lags: the samples by which the secondary signal may follow the primary one.
        identities: the sequences repeat their identity after so many.
    """

    primary: Frame
    secondary: Callable[[int], np.ndarray]
    lags: Sequence[int]
    identities: int


class Cell(NamedTuple):
    """``layout`` is a place among the ``lags``, and ``offset`` is in spacings, to a half."""

    number: int
    layout: int
    offset: float


def strongest_cell(
    recording: Recording, signals: Synchronisation, length: int, reach: int
) -> Cell | None:
    """In the first piece that has any, within ``length`` samples and ``reach`` spacings."""
    margin = _MARGIN * signals.primary.fft_size
    for first in range(0, min(length, recording.length), _PIECE - 2 * margin):
        end = min(first + _PIECE - margin, recording.length + margin)
        samples = recording.read(first - margin, end)
        loudest = np.argsort(-abs(samples).mean(1))[:_MOST_ANTENNAS]
        samples = of_unit_size(samples[loudest])
        heard: dict[tuple[int, int], dict[int, tuple[float, Cell]]] = defaultdict(dict)
        peaks = sorted(_peaks(samples, signals.primary, reach))[-_EXAMINED:]
        for _, turn, offset, body in peaks:
            nats, cell = _identified(samples, signals, turn, offset, body)
            # One signal peaks at several offsets, and counts once.
            own = heard[cell.number, cell.layout]
            time = next((other for other in own if abs(other - body) < margin), body)
            own[time] = max(own.get(time, (0.0, cell)), (nats - _CHANCE, cell))
        totals = [(sum(x for x, _ in own.values()), max(own.values())[1]) for own in heard.values()]
        if totals and max(totals)[0] > _PLAIN:
            return max(totals)[1]
    return None


def _peaks(
    samples: np.ndarray, frame: Frame, reach: int
) -> Iterator[tuple[float, int, float, int]]:
    """The height, the turn, the offset, and the first sample of the symbol's body."""
    size, margin = frame.fft_size, _MARGIN * frame.fft_size
    padded = 2 * size * -(-samples.shape[1] // (2 * size))
    spectra, inner = scipy.fft.fft(samples, padded), slice(margin, samples.shape[1] - margin)
    level = uniform_filter1d(power(samples).sum(0, float), size, origin=-(size // 2))
    level = (level + 1e-4 * level.max() + 1e-30)[inner]
    for turn, values in enumerate(frame.sent[:, 0, 0]):
        response = scipy.fft.fft(frame.body(frame.bins, values), padded).conj()
        for halves in range(-2 * reach, 2 * reach + 1):
            shifted = np.roll(response, halves * padded // (2 * size))
            height = power(scipy.fft.ifft(spectra * shifted)[:, inner]).sum(0) / level
            peaks = np.flatnonzero(height == maximum_filter1d(height, 2 * size))
            for place in peaks[np.argsort(-height[peaks])[:_PEAKS]]:
                yield float(height[place]), turn, halves / 2, margin + int(place)


def _identified(
    samples: np.ndarray, signals: Synchronisation, turn: int, offset: float, body: int
) -> tuple[float, Cell]:
    """The primary signal shows the channel, and each secondary one is matched through that."""
    frame, size = signals.primary, signals.primary.fft_size
    early, primary = frame.guard // 4, frame.sent[turn, 0, 0]

    def carriers(first: int) -> np.ndarray:
        places = np.arange(size) + first - early
        values = scipy.fft.fft(samples[:, places] * turning(-offset / size, places))
        return values[:, frame.bins] * turning(early / size, frame.bins)

    channel = uniform_filter1d(carriers(body) * primary.conj(), _SMOOTHED)
    matched = np.stack([(carriers(body + lag) * channel.conj()).sum(0) for lag in signals.lags])
    matched = (primary != 0) * matched / np.sqrt(abs(matched)).clip(1e-15)  # fades count less
    nats = power(matched @ signals.secondary(turn).T) / power(matched).sum(1)[:, None].clip(1e-30)
    layout, sequence = divmod(int(nats.argmax()), nats.shape[1])
    return float(nats.max()), Cell(3 * (sequence % signals.identities) + turn, layout, offset)
