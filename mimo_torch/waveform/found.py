"""The slots of a recording, before they are cut into grids."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from mimo_torch.errors import InputError, one_of, within_limit
from mimo_torch.waveform.diagnosis import NothingFound, check_prefix, clipped_share
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.rotation import DECISIVE, SymbolPhase, rotations, symbol_phases
from mimo_torch.waveform.search import Located, grid_of, slots_in, unit_grid, with_fine_offset

Array = TypeVar("Array")
_WITNESSES = 8  # slots by which the symbol phase is chosen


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


class Found(NamedTuple):
    """``removed`` is an offset, in spacings, that the ``recording`` has lost already."""

    recording: Recording
    frame: Frame
    slots: list[Located]
    removed: float = 0.0

    @classmethod
    def of(cls, recording: Recording, frame: Frame, what: str = "slot") -> Self:
        """At least one slot. It warns of clipped samples."""
        slots, clipped = [], []
        for slot in slots_in(recording, frame):
            slots.append(slot)
            ends = (round(x / recording.ratio) for x in (slot.start, slot.start + frame.length))
            first, end = (min(max(x, 0), recording.raw.length) for x in ends)
            clipped.append(clipped_share(recording.raw.read(first, end)))
        if not slots:
            raise NothingFound(recording, frame, what)
        if any(clipped):
            warnings.warn(
                f"{np.count_nonzero(clipped)} of {len(slots)} slots have clipped samples, up to "
                f"{max(clipped):.1%} at one antenna; lower the receiver's gain",
                stacklevel=4,
            )
        return cls(recording, frame, slots)

    def checked(self) -> Self:
        check_prefix(self.recording, self.frame, self.slots)
        return self

    def symbol_phases(self, named: Sequence[float], told: object = None) -> list[SymbolPhase]:
        """The likeliest first. ``named`` is from a ``Tuning``, and ``told`` is the user's word."""
        one_of("symbol_phase", told, (None, True, False))
        if told and not named:
            raise InputError("symbol_phase=true needs centre_frequency, and the sample rate")
        if told is not None or not (named or self.frame.is_like_5g):
            return [SymbolPhase(named[0] if told else 0.0, 0.0, True)]
        some = self.slots[:: -(-len(self.slots) // _WITNESSES)]
        readings = [
            (
                rotations(unit_grid(self.recording, x, self.frame), self.frame, x.turn, True),
                x.variance,
            )
            for x in some
        ]
        return symbol_phases(readings, self.frame, named)

    def demodulated(self, symbol_phase: float = 0.0) -> Demodulated[np.ndarray]:
        """With one axis of antennas."""
        shape = len(self.slots), self.recording.antennas, *self.frame.sent.shape[2:]
        within_limit("samples", math.prod(shape))
        y, slots = np.empty(shape, np.complex64), []
        for number, slot in enumerate(self.slots):
            slots.append(with_fine_offset(self.recording, slot, self.frame, symbol_phase))
            y[number] = grid_of(self.recording, slots[-1], self.frame)
        return self._replace(slots=slots).described(y)

    def described(self, y: np.ndarray) -> Demodulated[np.ndarray]:
        start, turn, offset = (np.array([slot[n] for slot in self.slots]) for n in range(3))
        start = (start / self.recording.ratio).round().astype(np.int64)
        return Demodulated(
            y, start, (offset + self.removed).astype(np.float32), turn.astype(np.int64)
        )


def doubt_of(phases: Sequence[SymbolPhase], margin: float = DECISIVE) -> str | None:
    """A warning, if a rival is within ``margin`` nats or no known frequency fits."""
    best = phases[0]
    if not best.is_named:
        return (
            "the symbols turn as by the symbol phase of 5G (TS 38.211, 5.4), and a steady step was "
            "taken off; give the exact centre_frequency and carrier_frequency"
        )
    rivals = [own for own in phases[1:] if own.nats > best.nats - margin]
    if not rivals:
        return None
    taken = "taken off" if best.frequency else "taken as absent"
    needs = "" if any(own.is_named for own in rivals) else " with centre_frequency"
    return (
        f"nothing shows whether the symbols have the phase of TS 38.211, 5.4, and it was {taken}; "
        f"set symbol_phase=true{needs} for a real transmitter, or symbol_phase=false"
    )
