"""Packets of 802.11a/g and n at 20 MS/s, each cut to the length that its header gives."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from mimo_torch.errors import InputError, within_limit
from mimo_torch.waveform.found import Demodulated, Found
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.search import Located, grid_of, with_fine_offset
from mimo_torch.waveform.wifi_header import Header, read_header

FFT_SIZE, PREFIX, SAMPLE_RATE = 64, 16, 20e6

_BINS = np.arange(FFT_SIZE) - FFT_SIZE // 2
_NEGATIVE = (-24, -23, -20, -18, -11, -10, -7, -5, 2, 3, 6, 8, 10, 11, 12, 13, 14, 17, 18, 20, 22)
_HT_TRAINING = (
    np.where(np.isin(_BINS, (*_NEGATIVE, 27, 28)), -1, 1) * (abs(_BINS) <= 28) * (_BINS != 0)
)
_TRAINING = _HT_TRAINING * (abs(_BINS) <= 26)
_PILOTS, _PILOT_SIGNS = np.array([-21, -7, 7, 21]) + FFT_SIZE // 2, np.array([1, 1, 1, -1])
_HEADER_CARRIERS = np.setdiff1d(np.flatnonzero(_TRAINING), _PILOTS)
_HT_START = 480  # samples from the long training field to that of 802.11n
_MOST_PPM = 60  # between two clocks
_HT_POLARITY = 3  # the header's symbols come first in the sequence


class Packets(NamedTuple):
    """A packet's slot starts with its last training field, and ``start`` with its first long one.

    Attributes:
        sent: ``[packets, 1, symbols, 64]``. It is 0 after a packet's end, as is ``y``.
        is_decided: bool like ``sent``, the BPSK data that stand in it as pilots.
    """

    grids: Demodulated[np.ndarray]
    sent: np.ndarray
    is_decided: np.ndarray
    headers: list[Header]


def wifi_packets(recording: Recording) -> Packets:
    preamble = Frame.of(_legacy(2)[None], FFT_SIZE, [2 * PREFIX, 0, PREFIX, PREFIX, PREFIX])
    found, kept = Found.of(recording, preamble, "packet"), []
    for slot in (with_fine_offset(recording, own, preamble) for own in found.slots):
        header = _header(grid_of(recording, slot, preamble))
        if header is not None and header.symbols and (cut := _cut(recording, slot, header)):
            kept.append((slot, header, cut))
    kinds, count = "802.11a/g, or mixed 802.11n with one stream on 20 MHz", len(found.slots)
    if not kept:
        raise InputError(f"none of {count} preambles starts a whole packet of {kinds}")
    if skipped := count - len(kept):
        warnings.warn(f"{skipped} of {count} packets are not whole, or not {kinds}", stacklevel=2)
    slots, headers, cuts = map(list, zip(*kept, strict=True))
    shape = len(slots), recording.antennas, max(len(sent) for _, sent in cuts), FFT_SIZE
    within_limit("channel values", math.prod(shape))
    y = np.zeros(shape, np.complex64)
    every, is_decided = np.zeros_like(y[:, :1]), np.zeros_like(y[:, :1], bool)
    for number, (grid, sent) in enumerate(cuts):
        own = number, slice(None), slice(len(sent))
        if headers[
            number
        ].is_bpsk:  # the estimators detect QAM only; these are as safe as the header
            is_decided[own] = np.isnan(sent)
            sent = np.where(np.isnan(sent), np.sign(_matched(grid, sent).real), sent)
        y[own], every[own] = grid * (sent != 0), sent
    return Packets(found._replace(slots=slots).described(y), every, is_decided, headers)


def _header(grid: np.ndarray) -> Header | None:
    equalised = _matched(grid, _legacy(2))[2:, _HEADER_CARRIERS]
    return read_header(equalised / abs(equalised).max())


def _matched(grid: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """``[symbols, 64]``, by the training symbols, and turned back by the pilots."""
    is_training = sent.any(1) & ~np.isnan(sent).any(1)
    cfr = (grid[:, is_training] * sent[is_training]).mean(1, keepdims=True)
    equalised = (grid.astype(complex) * cfr.conj()).sum(0)
    # A clock's error delays each symbol a little more than the one before.
    steps = 1 + 2 * (len(sent) // 32)
    clocks = 1e-6 * _MOST_PPM * (np.arange(steps) - steps // 2) / max(steps // 2, 1)
    slopes = 2j * np.pi * np.outer(np.arange(len(sent)) * (1 + PREFIX / FFT_SIZE), _BINS)
    pilots = (equalised * sent)[:, _PILOTS] * np.exp(clocks[:, None, None] * slopes[:, _PILOTS])
    best = abs(pilots.sum(2)).sum(1).argmax()
    return equalised * np.exp(clocks[best] * slopes - 1j * np.angle(pilots[best].sum(1))[:, None])


def _cut(
    recording: Recording, slot: Located, header: Header
) -> tuple[np.ndarray, np.ndarray] | None:
    """The packet's grid ``[antennas, symbols, 64]`` and its ``sent``."""
    if header.is_ht:
        sent, prefix = _high_throughput(header.symbols), [PREFIX] + [header.prefix] * header.symbols
        early = min(slot.early, header.prefix // 2)
        slot = slot._replace(start=slot.start + _HT_START, early=early)
    else:
        sent, prefix = _legacy(header.symbols), [2 * PREFIX, 0] + [PREFIX] * (1 + header.symbols)
        sent[2] = 0  # the header is BPSK, unlike the data
    frame = Frame.of(sent[None], FFT_SIZE, prefix)
    if slot.start + frame.length - slot.early > recording.length:
        return None
    return grid_of(recording, slot, frame), sent


def _legacy(symbols: int) -> np.ndarray:
    """The long training field, the header, and so many symbols of data."""
    data = np.tile(np.where(_TRAINING, np.nan, 0j), (1 + symbols, 1))
    data[:, _PILOTS] = _polarity(len(data))[:, None] * _PILOT_SIGNS
    return np.vstack([_TRAINING, _TRAINING, data])


def _high_throughput(symbols: int) -> np.ndarray:
    data = np.tile(np.where(_HT_TRAINING, np.nan, 0j), (symbols, 1))
    signs = _PILOT_SIGNS[(np.arange(symbols)[:, None] + np.arange(4)) % 4]
    data[:, _PILOTS] = _polarity(_HT_POLARITY + symbols)[_HT_POLARITY:, None] * signs
    return np.vstack([_HT_TRAINING, data])


def _polarity(count: int) -> np.ndarray:
    """The scrambler x^7 + x^4 + 1, from all ones."""
    state, signs = 0x7F, []
    for _ in range(count):
        bit = (state >> 6 ^ state >> 3) & 1
        state = (state << 1 | bit) & 0x7F
        signs.append(1 - 2 * bit)
    return np.array(signs)
