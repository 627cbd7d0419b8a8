"""The synchronisation and reference signals of an LTE cell (TS 36.211, 6.10.1 and 6.11).

Grids have the unused carrier in their middle.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mimo_torch.waveform.sequences import gold_qpsk, shift_register

GROUPS, _WIDEST = 168, 110


class Layout(NamedTuple):
    is_tdd: bool
    is_extended: bool

    @property
    def symbols(self) -> int:
        """Of a subframe."""
        return 12 if self.is_extended else 14

    @property
    def sync_symbols(self) -> range:
        """From the secondary signal to the primary one, counted from the start of the frame."""
        last = self.symbols + 2 if self.is_tdd else self.symbols // 2 - 1
        return range(last - (3 if self.is_tdd else 1), last + 1)

    def prefix(self, fft_size: int, symbols: range | None = None) -> np.ndarray:
        numbers = np.array(symbols or range(self.symbols))
        return np.where(self.is_extended, 32, 9 + (numbers % 7 == 0)) * fft_size // 128


def primary(sector: int) -> np.ndarray:
    """``[63]``."""
    place = np.arange(63)
    return np.exp(-1j * np.pi * (25, 29, 34)[sector] * place * (place + 1) / 63) * (place != 31)


@cache
def secondary(sector: int) -> np.ndarray:
    """``[2 x groups, 63]``: those of subframe 0, and then those of subframe 5."""
    s, c, z = (shift_register([0, 0, 0, 0, 1], taps) for taps in ((0, 2), (0, 3), (0, 1, 2, 4)))
    group, n = np.arange(GROUPS)[:, None], np.arange(31)
    q = (group + (group // 30) * (group // 30 + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    shifts, halves = (m % 31, (m + m // 31 + 1) % 31), []
    for first, second in (shifts, shifts[::-1]):
        even = s[(n + first) % 31] * c[(n + sector) % 31]
        odd = s[(n + second) % 31] * c[(n + sector + 3) % 31] * z[(n + first % 8) % 31]
        halves.append(np.stack([even, odd], -1).reshape(GROUPS, -1))
    return np.insert(np.concatenate(halves), 31, 0, -1)


def reference_signals(cell: int, prbs: int, layout: Layout) -> np.ndarray:
    """``[10 subframes, 4 ports, symbols, 12 prbs + 1]``."""
    length = layout.symbols // 2
    grid = np.zeros((20, 4, length, 12 * prbs), np.complex64)
    for slot in range(20):
        odd = 3 * (slot % 2)
        for symbol, shifts in (
            (0, {0: 0, 1: 3}),
            (length - 3, {0: 3, 1: 0}),
            (1, {2: odd, 3: odd + 3}),
        ):
            seed = 2**10 * (7 * (slot + 1) + symbol + 1) * (2 * cell + 1) + 2 * cell
            values = gold_qpsk(seed + (not layout.is_extended), _WIDEST + prbs)[-2 * prbs :]
            for port, shift in shifts.items():
                grid[slot, port, symbol, (shift + cell) % 6 :: 6] = values
    grid = grid.reshape(10, 2, *grid.shape[1:]).swapaxes(1, 2).reshape(10, 4, 2 * length, -1)
    return np.insert(grid, 6 * prbs, 0, -1)
