"""The SS/PBCH blocks of a 5G cell (TS 38.211, 7.4.1.4, 7.4.2 and 7.4.3)."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mimo_torch.waveform.cell_search import Synchronisation, strongest_cell
from mimo_torch.waveform.diagnosis import NothingFound
from mimo_torch.waveform.found import Found
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording, power
from mimo_torch.waveform.search import unit_grid
from mimo_torch.waveform.sequences import gold_qpsk, shift_register
from mimo_torch.waveform.tuning import Tuning

CARRIERS, SPACINGS = 240, (15, 30, 120, 240)
_FFT_SIZE, _PREFIX, _SEARCH_SIZE = 384, 27, 256
_BANDS = {15: (0, 3e9), 30: (0, 24e9), 120: (24e9, 1e12), 240: (24e9, 1e12)}  # Hz, by the spacing
_SYNC = slice(56, 183)
_INDICES = 8  # of the DM-RS
_LONGEST, _USUAL = 0.33, 0.021  # seconds that are searched: two of the longest periods, and one
_BOOST = 2**0.5  # that the primary signal may have


class Blocks(NamedTuple):
    """A slot's turn is its DM-RS index. ``tuning`` has the blocks' centre as its carrier."""

    found: Found
    cell: int
    spacing: float
    tuning: Tuning


def ssb_blocks(raw: Recording, tuning: Tuning, spacings: Sequence[int], may_roam: bool) -> Blocks:
    """Those of the strongest cell. If it ``may_roam``, the search goes on over the raster."""
    tuning.check_room(CARRIERS * 1e3 * min(spacings), "an SS/PBCH block")
    signals = _signals()
    for own, spacing, seconds in _places(tuning, spacings, may_roam):
        narrow = own.retuned(raw, _SEARCH_SIZE * spacing)
        cell = strongest_cell(
            narrow, signals, int(seconds * _SEARCH_SIZE * spacing), 5 if seconds == _LONGEST else 2
        )
        if cell is not None:
            recording = own.retuned(raw, _FFT_SIZE * spacing, cell.offset * spacing)
            found = _with_dmrs(recording, cell.number)._replace(removed=cell.offset)
            return Blocks(found, cell.number, spacing, own)
    first = tuning.retuned(raw, _SEARCH_SIZE * 1e3 * min(spacings))
    raise NothingFound(first, signals.primary, "SS/PBCH block")


def _places(
    tuning: Tuning, spacings: Sequence[int], may_roam: bool
) -> Iterator[tuple[Tuning, float, float]]:
    """Where to look, at which spacing, and for how long."""
    others = _raster(tuning) if may_roam else []
    for carrier, seconds in [(tuning.carrier, _LONGEST), *((x, _USUAL) for x in others)]:
        own = tuning._replace(carrier=carrier)
        usual = [
            x
            for x in spacings
            if seconds == _LONGEST or not carrier or _BANDS[x][0] <= carrier < _BANDS[x][1]
        ]
        fitting = (x for x in usual or spacings if own.room >= CARRIERS * 1e3 * x)
        yield from ((own, 1e3 * x, seconds) for x in fitting)


def _raster(tuning: Tuning) -> list[float]:
    """The frequencies of TS 38.104, 5.4.3.1 within the recording, the nearest first."""
    if not tuning.centre or not tuning.rate:
        return []
    points: list[float] = []
    for low, high, step, starts in (
        (0, 3e9, 1.2e6, (50e3, 150e3, 250e3)),
        (3e9, 24.25e9, 1.44e6, (3e9,)),
        (24.25e9, 100e9, 17.28e6, (24250.08e6,)),
    ):
        for start in starts:
            first, last = ((tuning.centre + x * tuning.rate / 2 - start) / step for x in (-1, 1))
            each = start + step * np.arange(np.ceil(first), last)
            points += each[(each >= low) & (each < high)].tolist()
    return sorted(points, key=lambda point: abs(point - (tuning.centre or 0)))


def _with_dmrs(recording: Recording, cell: int) -> Found:
    """The blocks are found by the two signals that they share, and then told apart."""
    every = np.stack([_block(cell, index) for index in range(_INDICES)])
    shared = np.where((every == every[0]).all(0), every[0], np.nan)
    found = Found.of(recording, Frame.of(shared[None], _FFT_SIZE, _PREFIX), "SS/PBCH block")
    is_dmrs, slots, levels = np.isnan(shared) & ~np.isnan(every[0]), [], np.zeros(2)
    for slot in found.slots:
        grid = unit_grid(recording, slot, found.frame)
        channels = grid[:, is_dmrs] * every[:, None, is_dmrs].conj()
        smoothness = abs((channels[..., 1:] * channels[..., :-1].conj()).sum((1, 2)))
        slots.append(slot._replace(turn=int(smoothness.argmax())))
        own = grid[:, ::2, _SYNC] * shared[::2, _SYNC]
        levels += np.sqrt(power((own[..., 1:] * own[..., :-1].conj()).sum((0, 2))))
    if levels[0] > _BOOST * levels[1]:
        every[:, 0] *= _BOOST
    return Found(recording, Frame.of(every[:, None], _FFT_SIZE, _PREFIX), slots)


def _block(cell: int, index: int) -> np.ndarray:
    """``[4, 240]``, with NaN for the PBCH."""
    block = np.full((4, CARRIERS), np.nan, complex)
    block[0] = block[2, 48:192] = 0
    block[0, _SYNC], block[2, _SYNC] = _primary(cell % 3), _secondary(cell % 3)[cell // 3]
    is_dmrs = np.isnan(block) & (np.arange(CARRIERS) % 4 == cell % 4)
    seed = 2**11 * (index + 1) * (cell // 4 + 1) + 2**6 * (index + 1) + cell % 4
    block[is_dmrs] = gold_qpsk(seed, int(is_dmrs.sum()))
    return block


def _signals() -> Synchronisation:
    margins = _SYNC.start, CARRIERS - _SYNC.stop
    primary = np.stack([np.pad(_primary(sector), margins) for sector in range(3)])
    frame = Frame.of(primary[:, None, None], _SEARCH_SIZE, 18)
    return Synchronisation(
        frame, lambda sector: np.pad(_secondary(sector), ((0, 0), margins)), [2 * frame.length], 336
    )


def _primary(sector: int) -> np.ndarray:
    return np.roll(shift_register([0, 1, 1, 0, 1, 1, 1], (0, 4)), -43 * sector)


@cache
def _secondary(sector: int) -> np.ndarray:
    """``[336 groups, 127]``."""
    first, second = (shift_register([1, 0, 0, 0, 0, 0, 0], (0, tap)) for tap in (4, 1))
    group, place = np.arange(336)[:, None], np.arange(127)
    return (
        first[(place + 15 * (group // 112) + 5 * sector) % 127]
        * second[(place + group % 112) % 127]
    )
