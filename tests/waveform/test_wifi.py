"""Packets built by the rules of IEEE 802.11, literally."""

import numpy as np
import pytest
from faults import gauss, qam_symbols
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from waveforms import modulated

from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.wifi import wifi_packets

LEFT = [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1]
RIGHT = [1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
LONG = np.pad([*LEFT, 0, *RIGHT], (6, 5))
HT_LONG = np.pad([1, 1, *LEFT, 0, *RIGHT, -1, -1], (4, 3))
POLARITY, PILOTS = [1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, -1, 1, 1, -1, 1], [11, 25, 39, 53]


def bits_of(value, count):
    return [value >> n & 1 for n in range(count)]


def symbol(values, training, number, roll=0):
    grid = np.zeros(64, complex)
    grid[np.setdiff1d(np.flatnonzero(training), PILOTS)] = values
    grid[PILOTS] = POLARITY[number] * np.roll([1, 1, 1, -1], -roll)
    return grid


def coded(bits):
    taps = [1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]
    pairs = np.stack([np.convolve(bits, own)[: len(bits)] % 2 for own in taps], 1)
    return 2 * pairs.reshape(-1, 3, 16).swapaxes(1, 2).reshape(-1, 48) - 1


def crc(bits):
    remainder = [*(1 - np.array(bits[:8])), *bits[8:], *[0] * 8]
    for n in range(len(bits)):
        if remainder[n]:
            remainder[n : n + 9] = np.bitwise_xor(remainder[n : n + 9], [1, 0, 0, 0, 0, 0, 1, 1, 1])
    return [1 - bit for bit in remainder[-8:]]


def packet(length, mcs=None, short=False):
    """Of 16-QAM at half rate: the samples, and the grid from the last training field on."""
    signal = [*([1, 0, 0, 1] if mcs is None else [1, 1, 0, 1]), 0, *bits_of(length, 12)]
    head = [LONG, LONG, symbol(coded([*signal, sum(signal) % 2, *[0] * 6])[0], LONG, 0)]
    if mcs is None:
        count = -(-(8 * length + 22) // 96)
        grid = head + [symbol(qam_symbols(rng(n), 16, 48), LONG, 1 + n) for n in range(count)]
        return modulated(np.array(grid), 64, [32, 0] + [16] * (1 + count)), np.array(grid)
    fields = [*bits_of(mcs, 7), 0, *bits_of(length, 16), 1, 1, 1, 0, 0, 0, 0, int(short), 0, 0]
    head += [
        symbol(1j * x, LONG, 1 + n) for n, x in enumerate(coded([*fields, *crc(fields), *[0] * 6]))
    ]
    count = -(-(8 * length + 22) // 104)
    grid = [HT_LONG] + [
        symbol(qam_symbols(rng(n), 16, 52), HT_LONG, 3 + n, n) for n in range(count)
    ]
    prefix = [32, 0, *[16] * 5, *[8 if short else 16] * count]
    return modulated(
        np.array([*head, qam_symbols(rng(0), 4, 64) * (np.arange(64) % 4 == 0), *grid]), 64, prefix
    ), np.array(grid)


def test_each_packet_is_cut_to_its_length():
    packets = [packet(100), packet(14), packet(130, 3), packet(60, 3, short=True), packet(60, 11)]
    wave = np.concatenate([np.pad(samples, 200) for samples, _ in packets])
    iq = wave * np.exp(0.02j * np.arange(len(wave))) + 0.01 * gauss(rng(0), len(wave))
    with pytest.warns(UserWarning, match="1 of 5 packets"):
        found, sent = wifi_packets(Recording.of(iq[None]))[:2]
    assert_allclose(found.frequency_offset, [0.02 * 64 / (2 * np.pi)] * 4, atol=2e-3)
    for y, known, (_, grid) in zip(found.y[:, 0], sent[:, 0], packets, strict=False):
        assert np.flatnonzero(known.any(1))[-1] == len(grid) - 1
        y, known = y[: len(grid)], known[: len(grid)]
        is_pilot = np.nan_to_num(known) != 0
        assert_allclose(known[is_pilot], grid[is_pilot])
        turned = y * np.exp(-1j * np.angle((y * grid.conj()).sum(1, keepdims=True)))
        assert_allclose(turned[known != 0], grid[known != 0], atol=0.06)
