"""What is wrong with a recording, or with the settings that it was given."""

import numpy as np
import scipy.fft

from mimo_torch.errors import InputError
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording, of_unit_size, power
from mimo_torch.waveform.search import Located, aligned, slots_in

_TRIED_VALUES = 2**21  # from the start of a recording
_FFT_SIZES = np.array(sorted(base << n for base in (16, 24, 40) for n in range(10)))
_PLAIN = 14.0  # a squared sum over its usual size
_BETTER = 2.5  # the factor by which another prefix has to fit better
_SAME_PREFIX = 1.5  # samples
_SLOTS = 8  # that the prefix is checked on
_CLIPPED, _FEWEST_CLIPPED = 2e-3, 12  # the share of values on a rail, and their count


def why_nothing(recording: Recording, frame: Frame) -> InputError:
    length = min(recording.length, max(_TRIED_VALUES // recording.antennas, 3 * frame.length))
    samples = recording.read(0, length)
    swapped = Recording(lambda a, b: samples[:, a:b].conj(), len(samples), length, frame.fft_size)
    if recording.length < frame.length:
        cause = f"a slot has {frame.length}"
    elif not samples.any():
        cause = "the first of them are all zero"
    elif next(slots_in(swapped, frame), None) is not None:
        cause = "slots appear when I and Q are swapped, so conjugate the samples"
    elif (shown := _numerology(of_unit_size(samples))) is None:
        cause = "they show no cyclic prefix either; check the sample type, the rate and the SNR"
    elif shown[0] == frame.fft_size and abs(shown[1] - frame.prefix.mean()) <= _SAME_PREFIX:
        cause = "they hold OFDM of this size, but other pilots, or an offset beyond three spacings"
    else:
        cause = f"they hold OFDM that would fit fft_size={shown[0]} and prefix={shown[1]}"
    return InputError(f"no slot was found in {recording.length} samples: {cause}")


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
        shown = _numerology(of_unit_size(aligned(recording, slots[0], -2 * margin, 3 * margin)))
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


def _numerology(samples: np.ndarray) -> tuple[int, int] | None:
    """The FFT size after which samples repeat, and the prefix from the period at which they do."""
    best, numerology = _PLAIN, None
    for size in _FFT_SIZES[samples.shape[1] > 8 * _FFT_SIZES].tolist():
        products = (samples[:, size:] * samples[:, :-size].conj()).sum(0)
        padded = scipy.fft.next_fast_len(max(2 * len(products), 2**17))
        lines = power(scipy.fft.fft(products, padded))
        band = np.arange(int(padded / (1.5 * size)), int(padded / (1.02 * size)))
        both = lines[band] + lines[-band]
        if (contrast := both.max() / np.median(both).clip(1e-30)) > best:
            best, numerology = contrast, (size, round(padded / band[both.argmax()]) - size)
    return numerology
