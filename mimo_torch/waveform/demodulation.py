"""``demodulate``: from a recording to the grids of its slots."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch

from mimo_torch.errors import InputError, within_limit
from mimo_torch.waveform.diagnosis import check_prefix, clipped_share, why_nothing
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.search import Located, aligned, grid_of, slots_in

Array = TypeVar("Array")


@dataclass(frozen=True)
class Demodulated(Generic[Array]):
    """The slots of a recording, in order of time.

    Attributes:
        y: complex64 ``[slots, ..., rows, cols, symbols, carriers]``, ready for ``estimate_slot``.
        start: int64 ``[slots]``, the first sample of the first prefix, as the first path brings it.
        frequency_offset: ``[slots]``, in carrier spacings. It is removed from ``y``.
        turn: int64 ``[slots]``, which entry of the leading axis of ``sent`` each slot is.
    """

    y: Array
    start: Array
    frequency_offset: Array
    turn: Array


def demodulate(iq: Any, sent: Any, *, fft_size: int, prefix: Any) -> Demodulated[Any]:
    """Find every slot or packet by its pilots, and cut it into a grid.

    Args:
        iq: complex ``[..., rows, cols, samples]``, a NumPy array, a memory map or a tensor. All
            axes but the last are antennas that hear the same slots.
        sent: ``[users, symbols, carriers]`` as for ``estimate_slot``, centred in the FFT. With a
            leading axis, the slots that take turns; pass ``sent[grids.turn]`` on.
        fft_size: samples of a symbol without its prefix.
        prefix: samples; one number, or one for each symbol.

    Raises:
        InputError: if there is no slot. The message names settings that would fit.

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

    grids = demodulated(Recording(source, antennas, iq.shape[-1], frame.fft_size), frame)
    y = grids.y.reshape(-1, *iq.shape[:-1], *grids.y.shape[2:])
    parts = y, grids.start, grids.frequency_offset, grids.turn
    if isinstance(iq, torch.Tensor):
        return Demodulated(*(torch.from_numpy(part).to(iq.device) for part in parts))
    return Demodulated(*parts)


def demodulated(recording: Recording, frame: Frame) -> Demodulated[np.ndarray]:
    """With one axis of antennas."""
    slots = located(recording, frame)
    check_prefix(recording, frame, slots)
    shape = len(slots), recording.antennas, *frame.sent.shape[2:]
    within_limit("samples", math.prod(shape))
    y = np.empty(shape, np.complex64)
    for number, slot in enumerate(slots):
        y[number] = grid_of(recording, slot, frame)
    return described(y, slots)


def located(recording: Recording, frame: Frame) -> list[Located]:
    """At least one slot. It warns of clipped samples."""
    slots, clipped = [], []
    for slot in slots_in(recording, frame):
        slots.append(slot)
        clipped.append(clipped_share(aligned(recording, slot, 0, frame.length)))
    if not slots:
        raise why_nothing(recording, frame)
    if any(clipped):
        warnings.warn(
            f"{np.count_nonzero(clipped)} of {len(slots)} slots have clipped samples, up to "
            f"{max(clipped):.1%} at one antenna; lower the receiver's gain",
            stacklevel=4,
        )
    return slots


def described(y: np.ndarray, slots: list[Located]) -> Demodulated[np.ndarray]:
    start, turn = (np.array([slot[n] for slot in slots], np.int64) for n in (0, 1))
    return Demodulated(
        y, start, np.array([slot.frequency_offset for slot in slots], np.float32), turn
    )


def _as_numpy(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)
