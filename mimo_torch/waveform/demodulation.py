"""``demodulate``: from a recording to the grids of its slots."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from mimo_torch.errors import InputError
from mimo_torch.waveform.diagnosis import (
    SWAPPED,
    NothingFound,
    first_samples,
    numerology_of,
    occupied_band,
)
from mimo_torch.waveform.found import Demodulated, Found, doubt_of
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.tuning import Tuning


def demodulate(
    iq: Any,
    sent: Any,
    *,
    fft_size: int,
    prefix: Any,
    sample_rate: float | None = None,
    centre_frequency: float | None = None,
    carrier_frequency: float | None = None,
    symbol_phase: bool | None = None,
) -> Demodulated[Any]:
    """Find every slot or packet by its pilots, and cut it into a grid.

    Args:
        iq: complex ``[..., rows, cols, samples]``, a NumPy array, a memory map or a tensor. All
            axes but the last are antennas that hear the same slots.
        sent: ``[users, symbols, carriers]`` as for ``estimate_slot``, centred in the FFT. With a
            leading axis, the slots that take turns; pass ``sent[grids.turn]`` on.
        fft_size: samples of a symbol without its prefix.
        prefix: samples; one number, or one for each symbol.
        sample_rate, centre_frequency: in Hz; the latter is where the radio was tuned.
        carrier_frequency: in Hz, of the middle carrier of ``sent``, if that lies elsewhere.
        symbol_phase: whether the symbols have the phase of TS 38.211, 5.4, as those of every real
            5G transmitter do. None lets the recording decide, and warns if it cannot.

    Raises:
        InputError: if there is no slot. The message names a setting that finds one, if any.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> sent = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 4, 64)))
        >>> bodies = np.fft.ifft(np.fft.ifftshift(sent[0], -1), norm="ortho")
        >>> iq = np.pad(np.hstack([bodies[:, -8:], bodies]).ravel(), 500)
        >>> found = mimo_torch.demodulate(iq[None, None], sent, fft_size=64, prefix=8)
        >>> found.start, found.y.shape
        (array([500]), (1, 1, 1, 4, 64))
    """
    frame = Frame.of(_as_numpy(sent), fft_size, prefix)
    iq = iq if hasattr(iq, "shape") else np.asarray(iq)
    if not iq.ndim or 0 in iq.shape or not np.iscomplexobj(_as_numpy(iq[..., :1])):
        raise InputError(f"iq must be complex [..., samples], not {iq.dtype} {list(iq.shape)}")
    antennas = math.prod(iq.shape[:-1])
    if antennas > iq.shape[-1]:
        raise InputError(f"iq has the shape {list(iq.shape)}; its last axis must be the samples")

    def source(first: int, end: int) -> np.ndarray:
        return _as_numpy(iq[..., first:end]).reshape(antennas, -1)

    tuning = Tuning.of(sample_rate, centre_frequency, carrier_frequency)
    if tuning.carrier and tuning.rate is None:
        raise InputError("centre_frequency and carrier_frequency need sample_rate")
    raw = Recording(source, antennas, iq.shape[-1], frame.fft_size)
    try:
        found = found_by(frame, tuning, raw)
    except NothingFound as nothing:
        raise nothing.explained(_guesses(first_samples(raw, frame), frame, tuning)) from None
    named = tuning.symbol_phases(tuning.rate and tuning.rate / frame.fft_size)
    phases = found.symbol_phases(named, symbol_phase)
    if doubt := doubt_of(phases):
        warnings.warn(doubt, stacklevel=2)
    grids = found.demodulated(phases[0].frequency)
    y = grids.y.reshape(-1, *iq.shape[:-1], *grids.y.shape[2:])
    parts = y, grids.start, grids.frequency_offset, grids.turn
    if isinstance(iq, torch.Tensor):
        return Demodulated(*(torch.from_numpy(part).to(iq.device) for part in parts))
    return Demodulated(*parts)


def found_by(frame: Frame, tuning: Tuning, raw: Recording) -> Found:
    if tuning.shift and tuning.rate:
        width = np.ptp(frame.bins[frame.is_used]) * tuning.rate / frame.fft_size
        tuning.check_room(width, "this signal")
    return Found.of(tuning.retuned(raw), frame).checked()


def _guesses(
    samples: np.ndarray, frame: Frame, tuning: Tuning
) -> Iterator[tuple[str, Callable[[], object]]]:
    start = Recording.of(samples)
    yield SWAPPED, partial(found_by, frame, tuning, Recording.of(samples.conj()))
    if shown := numerology_of(samples):
        size, prefix = shown
        words = f"with fft_size={size} and prefix={prefix}"
        yield words, lambda: found_by(Frame.of(frame.sent, size, prefix), tuning, start)
    rate, centre = tuning.rate or 1.0, tuning.centre or 0.0
    shift = rate * occupied_band(samples, frame.fft_size)[0]
    unit = "Hz" if tuning.rate else "times sample_rate"
    words = f"with carrier_frequency {shift:+.4g} {unit} from centre_frequency"
    yield words, partial(found_by, frame, Tuning(rate, centre, centre + shift), start)


def _as_numpy(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)
