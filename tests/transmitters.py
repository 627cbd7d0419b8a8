"""Samples of 5G and LTE transmitters, by the standards' formulas, in plain NumPy."""

import numpy as np
from faults import gauss, qam_symbols


def register(start, taps, count):
    bits = list(start)
    while len(bits) < count:
        bits.append(sum(bits[len(bits) - len(start) + tap] for tap in taps) % 2)
    return np.array(bits)


def gold(seed, count):
    first = register([1] + [0] * 30, (0, 3), 1600 + count)
    return (first ^ register([seed >> n & 1 for n in range(31)], (0, 1, 2, 3), 1600 + count))[1600:]


def gold_symbols(seed, count):
    bits = gold(seed, 2 * count)
    return (1 - 2 * bits[::2] + 1j * (1 - 2 * bits[1::2])) / 2**0.5


def on_air(grid, bins, spacing, prefixes, rate, carrier=0.0, tuned=None):
    """Of ``[..., symbols, carriers]``, sampled at any rate by a radio that is ``tuned``.

    ``prefixes`` are in FFT lengths. A ``carrier`` adds the symbol phase of TS 38.211, 5.4.
    """
    ends, parts = np.cumsum(np.add(prefixes, 1)) / spacing, []
    firsts = np.ceil(np.append(0, ends) * rate - 1e-6).astype(int)
    for number, body in enumerate(ends - 1 / spacing):
        time = np.arange(firsts[number], firsts[number + 1]) / rate
        turns = np.outer(bins, spacing * (time - body)) - carrier * body % 1
        turns += 0 if tuned is None else (carrier - tuned) * time
        parts.append(grid[..., number, :] @ np.exp(2j * np.pi * turns))
    return np.concatenate(parts, -1) * (spacing / rate) ** 0.5


def heard(rng, waves, antennas=2, snr_db=25, offset=0.0, lead=400):
    """``waves [ports, samples]`` through three taps; the ``offset`` is in cycles a sample."""
    waves = np.pad(np.atleast_2d(waves), [(0, 0), (lead, lead)])
    taps = np.exp(2j * np.pi * rng.random((3, antennas, len(waves))))
    iq = sum(size * taps[n] @ np.roll(waves, n, 1) for n, size in enumerate((0.9, 0.35, 0.25)))
    iq = iq + gauss(rng, *iq.shape) * 10 ** (-snr_db / 20)
    return (iq * np.exp(2j * np.pi * offset * np.arange(iq.shape[1]))).astype(np.complex64)


def nr_prefixes(slots, khz):
    numbers = (14 * np.array(slots)[:, None] + np.arange(14)).ravel()
    return (144 + 16 * (khz // 15) * (numbers % (7 * khz // 15) == 0)) / 2048


def ssb(rng, cell, index):
    """``[4, 240]``."""
    group, sector = divmod(cell, 3)
    x, n = register([0, 1, 1, 0, 1, 1, 1], (4, 0), 127), np.arange(127)
    x0, x1 = (register([1, 0, 0, 0, 0, 0, 0], (tap, 0), 127) for tap in (4, 1))
    block = qam_symbols(rng, 4, 4, 240)
    block[0], block[2, 48:192] = 0, 0
    block[0, 56:183] = 1 - 2 * x[(n + 43 * sector) % 127]
    m0, m1 = 15 * (group // 112) + 5 * sector, group % 112
    block[2, 56:183] = (1 - 2 * x0[(n + m0) % 127]) * (1 - 2 * x1[(n + m1) % 127])
    places = [
        (s, k) for s in (1, 2, 3) for k in range(cell % 4, 240, 4) if s != 2 or not 48 <= k < 192
    ]
    seed = 2**11 * (index + 1) * (cell // 4 + 1) + 2**6 * (index + 1) + cell % 4
    block[*np.transpose(places)] = gold_symbols(seed, 144)
    return block


def lte_secondary(cell, subframe):
    group, sector = divmod(cell, 3)
    s, c, z = (
        1 - 2 * register([0, 0, 0, 0, 1], taps, 31) for taps in ((2, 0), (3, 0), (4, 2, 1, 0))
    )
    # Table 6.11.2.1-1 lists the pairs by their distance.
    m0, m1 = [(m, m + apart) for apart in range(1, 8) for m in range(31 - apart)][group]
    m0, m1 = (m1, m0) if subframe else (m0, m1)
    values = np.zeros(62)
    values[::2] = np.roll(s, -m0) * np.roll(c, -sector)
    values[1::2] = np.roll(s, -m1) * np.roll(c, -sector - 3) * np.roll(z, -(m0 % 8))
    return values


def lte(rng, cell, prbs, ports, subframes, rate, tdd=False, extended=False, load=1.0):
    """``[ports, samples]``. In TDD, subframe 1 is special and 2 and 3 are silent."""
    length, n = 7 - extended, np.arange(62)
    grid = qam_symbols(rng, 4, ports, len(subframes), 2 * length, 12 * prbs) / ports**0.5
    grid *= rng.random(grid.shape[1:]) < load
    middle, root = slice(6 * prbs - 31, 6 * prbs + 31), (25, 29, 34)[cell % 3]
    primary = np.exp(-1j * np.pi * root * (n + (n > 30)) * (n + 1 + (n > 30)) / 63)
    for own, number in zip(grid.swapaxes(0, 1), np.mod(subframes, 10), strict=True):
        for port, half in np.ndindex(ports, 2):
            slot = 2 * number + half
            for symbol in (0, length - 3) if port < 2 else (1,):
                shift = 3 * ((symbol > 0) != port) if port < 2 else 3 * (slot % 2 + port - 2)
                seed = (
                    2**10 * (7 * (slot + 1) + symbol + 1) * (2 * cell + 1) + 2 * cell + 1 - extended
                )
                places = half * length + symbol, slice((shift + cell) % 6, None, 6)
                own[:, *places] = 0
                own[port, *places] = gold_symbols(int(seed), 110 + prbs)[110 - prbs :]
        signals = (
            {2 * length - 1 if tdd else length - 2: lte_secondary(cell, number)}
            if number % 5 == 0
            else {}
        )
        signals |= {2 if tdd else length - 1: primary} if number % 5 == tdd else {}
        for symbol, values in signals.items():
            own[:, symbol, middle] = 0
            own[0, symbol, middle] = values
        if tdd and number % 5 in (1, 2, 3):
            own[:, 6 * (number % 5 == 1) :] = 0
    prefixes = ([512] * 6 if extended else [160] + [144] * 6) * 2 * len(subframes)
    bins = np.r_[-6 * prbs : 0, 1 : 6 * prbs + 1]
    return on_air(grid.reshape(ports, -1, 12 * prbs), bins, 15e3, np.divide(prefixes, 2048), rate)
