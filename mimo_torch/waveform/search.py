"""Find every slot: scan for candidates, examine each, and follow a stream from slot to slot."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from mimo_torch.waveform.evidence import evidence, needed_evidence
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.offset import Offset, by_prefixes
from mimo_torch.waveform.recording import Recording, of_unit_size
from mimo_torch.waveform.rotation import rest_of_offset, rotations
from mimo_torch.waveform.scan import Candidate, Scan
from mimo_torch.waveform.timing import Correlator, timing_of
from mimo_torch.waveform.tuning import turning

_PIECE, _PIECE_VALUES = 2**17, 2**21  # samples that are scanned at once, and with all antennas
_SCAN_DEVIATION = 0.2  # of a candidate's offset, in spacings
_MOST_MISSES = 3  # candidates within a slot's length that are examined in vain


class Located(NamedTuple):
    """``early`` and ``shifts`` are those of a ``Timing``.

    The search takes the offset, and its ``variance``, from the prefixes alone. ``symbol_phase`` is
    the frequency whose phase is to be taken off the symbols.
    """

    start: int
    turn: int
    frequency_offset: float
    early: int
    shifts: np.ndarray
    variance: float = _SCAN_DEVIATION**2
    symbol_phase: float = 0.0


def slots_in(recording: Recording, frame: Frame) -> Iterator[Located]:
    """In order of time, without those that an end of the recording cuts."""
    scan, examine = Scan(frame), _Examiner(recording, frame)
    piece = max(2 * frame.length, min(_PIECE, _PIECE_VALUES // recording.antennas))
    first, slack = -frame.length, frame.guard // 2 + 1
    while first < recording.length:
        end = min(first + piece, recording.length)
        # A slot that starts in the next piece may still explain a candidate of this one.
        candidates = scan.candidates(recording, first, end + frame.length)
        located = sorted(_apart(candidates, examine, frame), key=lambda slot: slot.start)
        for slot in _followed([slot for slot in located if slot.start < end], examine, frame):
            end = max(end, slot.start + frame.length - frame.fft_size // 2)
            if -slack <= slot.start <= recording.length - frame.length + slack:
                yield slot
        first = end


def aligned(recording: Recording, slot: Located, first: int, end: int) -> np.ndarray:
    """``[antennas, end - first]`` from the slot's start, each radio on its own timing."""
    low, high = slot.shifts.min(), slot.shifts.max()
    samples = recording.read(slot.start + first + low, slot.start + end + high)
    if low == high:
        return samples
    return np.stack(
        [x[n - low :][: end - first] for x, n in zip(samples, slot.shifts, strict=True)]
    )


def grid_of(recording: Recording, slot: Located, frame: Frame) -> np.ndarray:
    """``[antennas, symbols, carriers]``, as if each window opened at the end of its prefix."""
    size, opening = frame.fft_size, frame.bodies - slot.early
    samples = aligned(recording, slot, opening[0], opening[-1] + size)
    windows = np.stack([samples[:, at : at + size] for at in opening - opening[0]], 1)
    windows *= turning(-slot.frequency_offset / size, np.arange(size))
    grid = scipy.fft.fft(windows, norm="ortho", overwrite_x=True)[..., frame.bins]
    common = turning(-slot.frequency_offset / size, opening)[:, None]
    common *= turning(slot.symbol_phase / size, frame.bodies)[:, None]
    return grid * (common * turning(slot.early / size, frame.bins))


def unit_grid(recording: Recording, slot: Located, frame: Frame) -> np.ndarray:
    """The same, with each antenna of about unit size."""
    grid = grid_of(recording, slot, frame)
    return of_unit_size(np.ascontiguousarray(grid).reshape(len(grid), -1)).reshape(grid.shape)


def with_coarse_offset(recording: Recording, slot: Located, frame: Frame) -> Located:
    samples = of_unit_size(aligned(recording, slot, 0, frame.length))
    offset = by_prefixes(Offset(slot.frequency_offset, _SCAN_DEVIATION**2), samples, frame)
    return slot._replace(frequency_offset=offset.mean, variance=offset.variance)


def with_fine_offset(
    recording: Recording, slot: Located, frame: Frame, symbol_phase: float = 0.0
) -> Located:
    readings = rotations(unit_grid(recording, slot, frame), frame, slot.turn)
    offset = slot.frequency_offset + rest_of_offset(readings, slot.variance, symbol_phase)
    return slot._replace(frequency_offset=offset, symbol_phase=symbol_phase)


class _Examiner:
    def __init__(self, recording: Recording, frame: Frame) -> None:
        self.recording, self.frame = recording, frame
        self.correlator, self.needed = Correlator(frame), needed_evidence(frame)

    def __call__(self, candidate: Candidate) -> Located | None:
        """The slot near the ``candidate``, if its pilots are plainly there."""
        recording, frame, (start, turn, coarse) = self.recording, self.frame, candidate
        reach, users = self.correlator.reach, frame.pilots[turn]
        samples = of_unit_size(recording.read(start - reach, start + frame.length + reach))
        samples *= turning(-coarse / frame.fft_size, np.arange(samples.shape[1]))
        terms = sum(len(own.symbols) for own in users)
        timing = timing_of(self.correlator.profiles(samples, reach, turn), terms, frame.guard)
        slot = Located(start + timing.delay, turn, coarse, timing.early, timing.shifts)
        slot = with_coarse_offset(recording, slot, frame)
        is_there = evidence(unit_grid(recording, slot, frame), frame, users) >= self.needed
        return slot if is_there else None


def _apart(candidates: list[Candidate], examine: _Examiner, frame: Frame) -> list[Located]:
    """The slots among the ``candidates``. A part of a slot's pilots matches beside it too."""
    located: list[Located] = []
    missed: list[int] = []
    first = min((candidate.start for candidate in candidates), default=0)

    def overlaps(start: int) -> bool:
        return any(abs(start - x.start) < frame.length - frame.fft_size // 2 for x in located)

    for candidate in candidates:
        misses = sum(abs(candidate.start - start) < frame.length / 2 for start in missed)
        if misses >= _MOST_MISSES or overlaps(candidate.start):
            continue
        slot = examine(candidate)
        if slot is None or overlaps(slot.start) or slot.start < first - frame.fft_size // 2:
            missed.append(candidate.start)
        else:
            located.append(slot)
    return located


def _followed(located: list[Located], examine: _Examiner, frame: Frame) -> Iterator[Located]:
    """With the slots that follow the last one without a gap, which need no scan."""
    yield from located
    last = located[-1] if located else None
    while last is not None:
        start = last.start + frame.length
        last = examine(Candidate(start, (last.turn + 1) % len(frame.sent), last.frequency_offset))
        if last is None or abs(last.start - start) > frame.fft_size // 4:
            return
        yield last
