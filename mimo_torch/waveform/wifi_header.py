"""The signal fields of 802.11a/g and n (IEEE 802.11-2020, clauses 17.3.4 and 19.3.9)."""

import math
from typing import NamedTuple

import numpy as np

_GENERATORS = 0o133, 0o171
_STATES = 64
_DATA_BITS = {0b1101: 24, 0b1111: 36, 0b0101: 48, 0b0111: 72, 0b1001: 96, 0b1011: 144}
_DATA_BITS |= {0b0001: 192, 0b0011: 216}  # of a symbol, by the rate field
_HT_DATA_BITS = 26, 52, 78, 104, 156, 208, 234, 260  # by the MCS
_SERVICE_AND_TAIL = 22
_INTERLEAVED = 3 * (np.arange(48) % 16) + np.arange(48) // 16  # the carrier of each coded bit
# The two coded bits, as signs, for each content of the shift register; the newest bit is highest.
_SIGNS = np.array([[2 * ((n & g).bit_count() % 2) - 1 for g in _GENERATORS] for n in range(128)])


class Header(NamedTuple):
    """``symbols`` counts those of the data, and ``prefix`` is theirs."""

    is_ht: bool
    is_bpsk: bool
    symbols: int
    prefix: int = 16


def read_header(equalised: np.ndarray) -> Header | None:
    """From the equalised ``[3, 48]`` after the long training field.

    None for a header that fails its check, and for 802.11n with more than 20 MHz or one stream.
    """
    bits = decoded(equalised[:1].real)
    rate, length = _number(bits[3::-1]), _number(bits[5:17])
    if bits[:18].sum() % 2 or bits[4] or rate not in _DATA_BITS or not length:
        return None
    if rate != 0b1101 or (equalised[1:] ** 2).real.sum() > 0:  # 802.11n turns its own header
        symbols = math.ceil((8 * length + _SERVICE_AND_TAIL) / _DATA_BITS[rate])
        return Header(False, _DATA_BITS[rate] < 48, symbols)
    bits = decoded(equalised[1:].imag)
    mcs, length = _number(bits[:7]), _number(bits[8:24])
    is_wide, has_more_streams = bits[7], bits[[28, 29, 32, 33]].any()
    if (_crc(bits[:34]) != bits[34:42]).any() or mcs > 7 or is_wide or has_more_streams:
        return None
    symbols = math.ceil((8 * length + _SERVICE_AND_TAIL) / _HT_DATA_BITS[mcs])
    return Header(True, mcs == 0, symbols, 8 if bits[31] else 16)


def decoded(soft: np.ndarray) -> np.ndarray:
    """Viterbi's algorithm on BPSK ``[symbols, 48]``, from the zero state and back to it."""
    metric, choices = np.where(np.arange(_STATES) == 0, 0, -np.inf), []
    for pair in soft[:, _INTERLEAVED].reshape(-1, 2):
        paths = (np.tile(metric, 2) + _SIGNS @ pair).reshape(_STATES, 2)
        metric = paths.max(1)
        choices.append(paths.argmax(1))
    state, bits = 0, []
    for choice in reversed(choices):
        bits.append(state >> 5)
        state = (2 * state + choice[state]) % _STATES
    return np.array(bits[::-1])


def _number(bits: np.ndarray) -> int:
    """The lowest bit comes first."""
    return int(bits @ 2 ** np.arange(len(bits)))


def _crc(bits: np.ndarray) -> np.ndarray:
    register = 0xFF
    for bit in bits.tolist():
        register = (register << 1 & 0xFF) ^ 0x07 * (bit ^ register >> 7)
    return 1 - (register >> np.arange(7, -1, -1) & 1)
