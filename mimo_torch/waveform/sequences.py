"""The binary sequences of 3GPP's reference signals."""

from collections.abc import Sequence

import numpy as np

_SKIPPED, _AT_ONCE, _REGISTER = 1600, 28, 31


def shift_register(start: Sequence[int], taps: Sequence[int]) -> np.ndarray:
    """One period of signs, for ``x[i + n] = sum of x[i + tap]`` and the first n bits."""
    bits = list(start)
    for place in range(2 ** len(start) - 1 - len(start)):
        bits.append(sum(bits[place + tap] for tap in taps) % 2)
    return 1.0 - 2 * np.array(bits)


def gold_qpsk(seed: int, count: int) -> np.ndarray:
    """The Gold sequence of TS 38.211, 5.2.1, which is also LTE's, as so many QPSK symbols."""
    first, second, words, mask = 1, seed, [], 2**_AT_ONCE - 1
    for _ in range(-(-(_SKIPPED + 2 * count) // _AT_ONCE)):
        words.append(first ^ second)
        new = first ^ first >> 3, second ^ second >> 1 ^ second >> 2 ^ second >> 3
        first, second = (
            old >> _AT_ONCE | (more & mask) << (_REGISTER - _AT_ONCE)
            for old, more in zip((first, second), new, strict=True)
        )
    bits = (np.array(words)[:, None] >> np.arange(_AT_ONCE) & 1).ravel()[_SKIPPED:][: 2 * count]
    return (1 - 2 * bits).reshape(-1, 2) @ np.array([1, 1j]) / 2**0.5
