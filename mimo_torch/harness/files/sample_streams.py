"""What every reader of samples gives."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    """Samples from ``first`` on that were taken in one go, at a ``frequency`` in hertz.

    ``lost`` counts the samples that the gaps before it would have held.
    """

    first: int = 0
    frequency: float | None = None
    lost: int = 0


class Samples(NamedTuple):
    """``read(first, end)`` gives complex ``[channels, end - first]``. ``rate`` is in hertz."""

    read: Callable[[int, int], np.ndarray]
    channels: int
    length: int
    rate: float | None = None
    segments: tuple[Segment, ...] = (Segment(),)


def whole_samples(name: object, size: int, step: int) -> int:
    """In ``size`` bytes. A recorder that is stopped may leave a part of one more."""
    length, rest = divmod(size, step)
    if rest:
        warnings.warn(
            f"{name} ends {rest} bytes into a sample of {step}, which is dropped; if it is not "
            "truncated, check the sample type and the channels",
            stacklevel=1,
        )
    return length


def as_complex(parts: np.ndarray, channels: int, zero: float = 0, full: float = 1) -> np.ndarray:
    """``[channels, samples]`` from I and Q, with the channels interleaved sample by sample."""
    values = np.ascontiguousarray(parts, np.float32).ravel()
    if zero or full != 1:
        values = (values - np.float32(zero)) / np.float32(full)
    return values.view(np.complex64).reshape(-1, channels).T
