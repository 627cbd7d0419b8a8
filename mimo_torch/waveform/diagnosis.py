"""What is wrong with a recording, or with the settings that it was given."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter
from scipy.signal import welch

from mimo_torch.errors import InputError
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording, of_unit_size, power
from mimo_torch.waveform.search import Located, aligned

SWAPPED = "when I and Q are swapped, so conjugate the samples"
_TRIED_VALUES = 2**20  # from the start of a recording
_FFT_SIZES = np.array(sorted(base << n for base in (16, 24, 40) for n in range(10)))
_PLAIN = 14.0  # a squared sum over its usual size
_BETTER = 2.5  # the factor by which another prefix has to fit better
_SAME_PREFIX = 1.5  # samples
_SLOTS = 8  # that the prefix is checked on
_CLIPPED, _FEWEST_CLIPPED = 2e-3, 12  # the share of values on a rail, and their count


class NothingFound(InputError):
    """The search of ``recording`` for ``frame`` was in vain."""

    def __init__(self, recording: Recording, frame: Frame, what: str = "slot") -> None:
        super().__init__(f"no {what} was found in {recording.raw.length} samples")
        self.recording, self.frame = recording, frame

    def explained(self, guesses: Iterable[tuple[str, Callable[[], object]]]) -> InputError:
        """With the first of the ``guesses`` whose own search finds something."""
        if self.recording.length < self.frame.length:
            return InputError(
                f"{self}: a slot has {round(self.frame.length / self.recording.ratio)}"
            )
        if not first_samples(self.recording.raw, self.frame).any():
            return InputError(f"{self}: the first of them are all zero")
        for words, search in guesses:
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                search()
                return InputError(f"{self}: it is found {words}")
        return InputError(f"{self}, nor with any other setting that was tried")


def first_samples(recording: Recording, frame: Frame) -> np.ndarray:
    """``[antennas, samples]``, on which other settings are tried."""
    length = max(_TRIED_VALUES // recording.antennas, 3 * round(frame.length))
    return recording.read(0, min(recording.length, length))


def spectrum_of(samples: np.ndarray, size: int = 2048) -> tuple[np.ndarray, np.ndarray]:
    """Cycles a sample, increasing, and the power at each."""
    size = min(size, samples.shape[1])
    cycles, level = welch(of_unit_size(samples), nperseg=size, return_onesided=False, detrend=False)
    return np.fft.fftshift(cycles), np.fft.fftshift(level.mean(0))


def occupied_band(samples: np.ndarray, size: int) -> tuple[float, float]:
    """The centre and the width of the widest signal, in cycles a sample."""
    cycles, level = spectrum_of(samples, size)
    level = median_filter(level, 5)
    is_above = level > np.sqrt(level.max() * max(np.quantile(level, 0.05), 1e-2 * level.max())) / 2
    first, end = np.flatnonzero(np.diff(np.pad(is_above, 1))).reshape(-1, 2).T
    if not len(first):
        return 0.0, 1.0
    widest = (end - first).argmax()
    return float(cycles[first[widest] : end[widest]].mean()), (end - first)[widest] / len(level)


def check_prefix(recording: Recording, frame: Frame, slots: list[Located]) -> None:
    """One pilot symbol is found under any prefix, but the others would be cut wrongly."""
    size, margin, symbols = frame.fft_size, frame.length, np.arange(len(frame.prefix))
    others = np.arange(1, size // 2 + 1)
    prefixes = np.vstack([frame.prefix, np.outer(others, np.ones_like(symbols))])
    bodies, fits = np.cumsum(prefixes + size, 1) - size, np.zeros(len(prefixes))
    for slot in slots[:_SLOTS]:
        samples = of_unit_size(aligned(recording, slot, -margin, 2 * margin))
        products = (samples[:, size:] * samples[:, :-size].conj()).sum(0)
        sums, squares = products.cumsum(dtype=complex), power(products).cumsum(dtype=float)
        best = np.zeros_like(fits)
        for anchor in frame.pilots[slot.turn][0].symbols:
            ends = margin - 1 + bodies - bodies[:, anchor, None] + frame.bodies[anchor]
            total, scatter = ((x[ends] - x[ends - prefixes]).sum(1) for x in (sums, squares))
            best = np.maximum(best, power(total) / scatter.clip(1e-30))
        fits += best
    # Only the share of the samples that the band fills are independent.
    chance = (2 * len(slots[:_SLOTS]) + _PLAIN) * size / frame.is_used.sum()
    better = others[fits[1:].argmax()] if fits.max() > max(_BETTER * fits[0], chance) else None
    if better is None and fits[0] < chance / _BETTER:  # an alias may have led the pilots astray
        shown = numerology_of(aligned(recording, slots[0], -2 * margin, 3 * margin))
        if shown and shown[0] == size and abs(shown[1] - frame.prefix.mean()) > _SAME_PREFIX:
            better = shown[1]
    if better is not None:
        raise InputError(f"the pilots were found, but the symbols would fit prefix={better}")


def clipped_share(samples: np.ndarray) -> float:
    """Of a slot's ``[antennas, length]``: the largest share of one's values on its rails."""
    parts = np.stack([samples.real, samples.imag], 1)
    low, high = parts.min(-1, keepdims=True), parts.max(-1, keepdims=True)
    count = (((parts == low) | (parts == high)) & (low < high)).sum((1, 2)).max()
    return float(count / parts[0].size) * (count > max(_FEWEST_CLIPPED, _CLIPPED * parts[0].size))


def numerology_of(samples: np.ndarray) -> tuple[int, int] | None:
    """The FFT size after which samples repeat, and the prefix from the period at which they do."""
    best, numerology, samples = _PLAIN, None, of_unit_size(samples)
    for size in _FFT_SIZES[samples.shape[1] > 8 * _FFT_SIZES].tolist():
        products = (samples[:, size:] * samples[:, :-size].conj()).sum(0)
        padded = scipy.fft.next_fast_len(max(2 * len(products), 2**17))
        lines = power(scipy.fft.fft(products, padded))
        band = np.arange(int(padded / (1.5 * size)), int(padded / (1.02 * size)))
        both = lines[band] + lines[-band]
        if (contrast := both.max() / np.median(both).clip(1e-30)) > best:
            best, numerology = contrast, (size, round(padded / band[both.argmax()]) - size)
    return numerology
