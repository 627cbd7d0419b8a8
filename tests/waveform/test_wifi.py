"""Packets built by the rules of IEEE 802.11, literally."""

import numpy as np
import pytest
from faults import gauss, qam_symbols
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from transmitters import register
from waveforms import modulated

from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.wifi import wifi_packets
from mimo_torch.waveform.wifi_header import read_header

LEFT = [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1]
RIGHT = [1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
LONG = np.pad([*LEFT, 0, *RIGHT], (6, 5))
HT_LONG = np.pad([1, 1, *LEFT, 0, *RIGHT, -1, -1], (4, 3))
POLARITY, PILOTS = 1 - 2 * register([1] * 7, (0, 3), 7 + 127)[7:], [11, 25, 39, 53]


def bits_of(value, count):
    return [value >> n & 1 for n in range(count)]


def symbol(values, training, number, roll=0):
    grid = np.zeros(64, complex)
    grid[np.setdiff1d(np.flatnonzero(training), PILOTS)] = values
    grid[PILOTS] = POLARITY[number % 127] * np.roll([1, 1, 1, -1], -roll)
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


def header(rate, length):
    signal = [*rate, 0, *bits_of(length, 12)]
    return coded([*signal, sum(signal) % 2, *[0] * 6])


def ht_header(mcs, length, is_ldpc=0):
    fields = [*bits_of(mcs, 7), 0, *bits_of(length, 16), 1, 1, 1, 0, 0, 0, is_ldpc, 0, 0, 0]
    return 1j * coded([*fields, *crc(fields), *[0] * 6])


def test_newer_kinds_of_packet_are_not_taken_for_the_old():
    lowest, other = header([1, 1, 0, 1], 100), rng(0).choice([-1, 1], (2, 48))
    assert read_header(np.vstack([lowest, other])).rate_mbps == 6
    kinds = {"ac": [lowest, other * [[1], [1j]]], "ax": [lowest, lowest, other[:1]]}
    kinds["greenfield"] = [ht_header(3, 100)[:1] + 0.01 * lowest, other]
    assert not [name for name, rows in kinds.items() if read_header(np.vstack(rows))]


@pytest.mark.parametrize(
    ("mcs", "length", "symbols"),
    # Worked by hand from clause 19.3.11.7.5. The convolutional code has 6, 11, 5 and 5.
    [(4, 100, 6), (3, 140, 12), (0, 11, 5), (7, 128, 4)],
)
def test_the_length_of_an_ldpc_packet(mcs, length, symbols):
    rows = np.vstack([header([1, 1, 0, 1], 100), ht_header(mcs, length, 1)])
    assert read_header(rows).symbols == symbols


def test_a_long_packet_of_bpsk_under_a_clocks_error():
    data = rng(0).choice([-1, 1], (400, 48))
    rows = [*header([1, 1, 0, 1], 1197), *data]
    grid = np.array([LONG, LONG, *(symbol(row, LONG, n) for n, row in enumerate(rows))])
    late = 40e-6 * 80 * np.arange(len(grid))[:, None] * np.arange(-32, 32) / 64
    iq = np.pad(modulated(grid * np.exp(-2j * np.pi * late), 64, [32, 0] + [16] * 401), 200)
    packets = wifi_packets(Recording.of(iq[None] + 0.05 * gauss(rng(1), 1, len(iq))))
    assert_allclose(packets.sent[0, 0, 3:], grid[3:])
    assert packets.is_decided.sum() == data.size and packets.headers[0].length == 1197
