"""The signal fields of 802.11a/g and n (IEEE 802.11-2020, clauses 17.3.4 and 19.3.9)."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_GENERATORS = 0o133, 0o171
_STATES = 64
_DATA_BITS = {0b1101: 24, 0b1111: 36, 0b0101: 48, 0b0111: 72, 0b1001: 96, 0b1011: 144}
_DATA_BITS |= {0b0001: 192, 0b0011: 216}  # of a symbol, by the rate field
_HT_DATA_BITS = 26, 52, 78, 104, 156, 208, 234, 260  # by the MCS
_HT_CODED_BITS = 1, 2, 2, 4, 4, 6, 6, 6  # of a carrier
# Table 19-16: up to so many coded bits, the code words, the spare bits for long ones, their sizes.
_LDPC_WORDS = (
    (648, 1, 912, (648, 1296)),
    (1296, 1, 1464, (1296, 1944)),
    (1944, 1, 0, (1944, 1944)),
    (2592, 2, 2916, (1296, 1944)),
)
_SERVICE_AND_TAIL = 22
_INTERLEAVED = 3 * (np.arange(48) % 16) + np.arange(48) // 16  # the carrier of each coded bit
# The two coded bits, as signs, for each content of the shift register; the newest bit is highest.
_SIGNS = np.array([[2 * ((n & g).bit_count() % 2) - 1 for g in _GENERATORS] for n in range(128)])


class Header(NamedTuple):
    """``symbols`` counts those of the data, and ``prefix`` is theirs. ``length`` is in bytes."""

    is_ht: bool
    is_bpsk: bool
    symbols: int
    length: int
    data_bits: int
    prefix: int = 16

    @property
    def rate_mbps(self) -> float:
        return 20 * self.data_bits / (64 + self.prefix)


def read_header(equalised: np.ndarray) -> Header | None:
    """From the equalised ``[3, 48]`` after the long training field.

    None for a header that fails its check, for greenfield, 802.11ac and later, and for 802.11n
    with more than 20 MHz or one stream.
    """
    is_turned = (equalised**2).real.sum(1) < 0
    if is_turned[0]:  # greenfield has its own header here
        return None
    bits = decoded(equalised[:1].real)
    rate, length = _number(bits[3::-1]), _number(bits[5:17])
    if bits[:18].sum() % 2 or bits[4] or rate not in _DATA_BITS or not length:
        return None
    # Later kinds claim the lowest rate. 802.11n turns both next symbols, and 802.11ac the second.
    if rate != 0b1101 or not is_turned[1:].any():
        if rate == 0b1101 and (decoded(equalised[1:2].real) == bits).all():
            return None  # 802.11ax and be repeat the header
        symbols = math.ceil((8 * length + _SERVICE_AND_TAIL) / _DATA_BITS[rate])
        return Header(False, _DATA_BITS[rate] < 48, symbols, length, _DATA_BITS[rate])
    if not is_turned[1]:
        return None
    bits = decoded(equalised[1:].imag)
    mcs, length = _number(bits[:7]), _number(bits[8:24])
    is_wide, has_more_streams = bits[7], bits[[28, 29, 32, 33]].any()
    if (_crc(bits[:34]) != bits[34:42]).any() or mcs > 7 or is_wide or has_more_streams:
        return None
    symbols = math.ceil((8 * length + _SERVICE_AND_TAIL) / _HT_DATA_BITS[mcs])
    symbols = _ldpc_symbols(length, mcs) if bits[30] else symbols
    return Header(
        True, mcs == 0, symbols * bool(length), length, _HT_DATA_BITS[mcs], 8 if bits[31] else 16
    )


def _ldpc_symbols(length: int, mcs: int) -> int:
    """Clause 19.3.11.7.5: no tail, but one more symbol if too much would be punctured."""
    payload, coded = 8 * length + 16, 52 * _HT_CODED_BITS[mcs]
    rate, symbols = Fraction(_HT_DATA_BITS[mcs], coded), math.ceil(payload / _HT_DATA_BITS[mcs])
    room = symbols * coded
    for most, words, spare, (short, long) in _LDPC_WORDS:
        if room <= most:
            total = words * (long if room >= payload + spare * (1 - rate) else short)
            break
    else:
        total = 1944 * math.ceil(payload / (1944 * rate))
    shortened = max(total * rate - payload, Fraction(0))
    punctured, parity = max(total - room - shortened, Fraction(0)), total * (1 - rate)
    is_thin = 10 * punctured > parity and 5 * shortened * (1 - rate) < 6 * punctured * rate
    return symbols + (is_thin or 10 * punctured > 3 * parity)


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
