"""The subframes of an LTE cell's downlink, with its width and ports read off its pilots."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.waveform import lte_signals
from mimo_torch.waveform.cell_search import Synchronisation, strongest_cell
from mimo_torch.waveform.diagnosis import NothingFound
from mimo_torch.waveform.found import Found
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.lte_signals import Layout, reference_signals
from mimo_torch.waveform.recording import Recording, power
from mimo_torch.waveform.search import Located, unit_grid, with_coarse_offset
from mimo_torch.waveform.tuning import Tuning

SPACING, WIDTHS = 15e3, (6, 15, 25, 50, 75, 100)
_LAYOUTS = [
    Layout(is_tdd, is_extended) for is_tdd in (False, True) for is_extended in (False, True)
]
_SEARCH_SIZE, _LARGEST_SIZE, _SEARCHED = 128, 2048, 1.0  # the last is in seconds
_REACH = 10  # subframes that are taken around a synchronisation signal
_WITNESSES = 20  # subframes that show the width and the ports
_PLAIN = 3.5  # deviations
_WEAKEST_PORT = 0.01  # of the first; the pilots of one port leak onto those of the next


class Subframes(NamedTuple):
    """A slot's turn is its subframe's number.

    Attributes:
        sent: ``[subframes, ports, symbols, carriers]``, without the pilots that were not sent.
        may_be_wider: the recording holds no more of the cell.
    """

    found: Found
    sent: np.ndarray
    cell: int
    layout: Layout
    may_be_wider: bool


def lte_subframes(raw: Recording, tuning: Tuning) -> Subframes:
    """Those of the strongest cell."""
    tuning.check_room(_carriers(WIDTHS[0]) * SPACING, "LTE")
    narrow, signals = tuning.retuned(raw, _SEARCH_SIZE * SPACING), _signals()
    cell = strongest_cell(narrow, signals, int(_SEARCHED * _SEARCH_SIZE * SPACING), 6)
    if cell is None:
        raise NothingFound(narrow, signals.primary, "LTE cell")
    size, layout = min(tuning.fft_size(SPACING), _LARGEST_SIZE), _LAYOUTS[cell.layout]
    recording = tuning.retuned(raw, size * SPACING, cell.offset * SPACING)
    widths = [prbs for prbs in WIDTHS if _carriers(prbs) * SPACING <= tuning.room]
    widest = Frame.of(reference_signals(cell.number, widths[-1], layout), size, layout.prefix(size))
    if not (slots := _timed(recording, widest, cell.number, layout)):
        raise NothingFound(recording, widest, f"whole subframe of cell {cell.number}")
    prbs, ports = _width_and_ports(recording, widest, slots, widths)
    frame = Frame.of(reference_signals(cell.number, prbs, layout)[:, :ports], size, widest.prefix)
    slots = [with_coarse_offset(recording, slot, frame) for slot in slots]
    sent = _as_sent(recording, frame, slots, layout)
    kept = sent.any((1, 2, 3))
    if not kept.any():
        raise NothingFound(recording, frame, f"downlink subframe of cell {cell.number}")
    found = Found(recording, frame, [slots[n] for n in np.flatnonzero(kept)], cell.offset)
    return Subframes(found, sent[kept], cell.number, layout, prbs == widths[-1] < WIDTHS[-1])


def _carriers(prbs: int) -> int:
    return 12 * prbs + 1


def _signals() -> Synchronisation:
    primary = np.stack([lte_signals.primary(sector) for sector in range(3)])
    lags = [
        -int((_SEARCH_SIZE + own.prefix(_SEARCH_SIZE, own.sync_symbols)[1:]).sum())
        for own in _LAYOUTS
    ]
    frame = Frame.of(primary[:, None, None], _SEARCH_SIZE, 9)
    return Synchronisation(frame, lte_signals.secondary, lags, lte_signals.GROUPS)


def _timed(recording: Recording, frame: Frame, cell: int, layout: Layout) -> list[Located]:
    """Each subframe has the timing of the nearest synchronisation signal."""
    size, symbols = frame.fft_size, layout.sync_symbols
    sent = np.full((2, 1, len(symbols), 63), np.nan, complex)
    sent[:, 0, 0] = lte_signals.secondary(cell % 3)[cell // 3 :: lte_signals.GROUPS]
    sent[:, 0, -1] = lte_signals.primary(cell % 3)
    syncs = Found.of(
        recording, Frame.of(sent, size, layout.prefix(size, symbols)), "LTE cell"
    ).slots
    before = int((size + layout.prefix(size, range(symbols[0]))).sum())
    starts, slack, slots = np.array([x.start for x in syncs]) - before, frame.guard // 2, []
    for number, sync in enumerate(syncs):
        for step in range(-_REACH, _REACH + 1):
            start = int(starts[number]) + step * frame.length
            near = starts[max(number - 1, 0) : number + 2]
            # A quarter of a subframe settles the tie between two signals that are 10 ms apart.
            is_nearest = near[abs(near - start + frame.length / 4).argmin()] == starts[number]
            if is_nearest and -slack <= start <= recording.length - frame.length + slack:
                slots.append(sync._replace(start=start, turn=(5 * sync.turn + step) % 10))
    return slots


def _products(recording: Recording, frame: Frame, slot: Located) -> np.ndarray:
    """``[ports, symbols, carriers]``: each pilot's channel times that of its neighbour."""
    sent, grid = frame.sent[slot.turn], unit_grid(recording, slot, frame)
    port, symbol, carrier = np.nonzero(sent)
    channel = grid[:, symbol, carrier] * sent[port, symbol, carrier].conj()
    products = np.zeros(sent.shape, complex)
    pairs = (channel[:, 1:] * channel[:, :-1].conj()).sum(0) * (np.diff(carrier) > 0)
    # Each pair counts at its outer pilot, so that it lies within a width only if both do.
    outer = np.arange(len(pairs)) + (2 * carrier[1:] > sent.shape[-1])
    np.add.at(products, (port[outer], symbol[outer], carrier[outer]), pairs)
    return products


def _deviations(products: np.ndarray, axis: Any = None) -> np.ndarray:
    """Of their sum, which is near zero where there are no such pilots."""
    return abs(products.sum(axis)) / np.sqrt(power(products).sum(axis)).clip(1e-30)


def _width_and_ports(
    recording: Recording, frame: Frame, slots: list[Located], widths: list[int]
) -> tuple[int, int]:
    some = sorted(slots, key=lambda slot: slot.turn % 5 > 0)[:_WITNESSES]  # surely downlink
    products = np.stack([_products(recording, frame, slot) for slot in some])
    prbs, away = widths[0], abs(frame.bins)
    for inner, outer in pairwise(widths):
        ring = products[:, :2, :, (away > 6 * inner) & (away <= 6 * outer)]
        prbs = outer if _deviations(ring, (0, 2, 3)).max() > _PLAIN else prbs
    own = products[..., away <= 6 * prbs]
    levels = abs(own.sum((0, 2, 3)))
    is_there = (_deviations(own, (0, 2, 3)) > _PLAIN) & (levels > _WEAKEST_PORT * levels[0])
    return prbs, 4 if is_there[2:].any() else 2 if is_there[1] else 1


def _as_sent(
    recording: Recording, frame: Frame, slots: list[Located], layout: Layout
) -> np.ndarray:
    """An uplink subframe has no pilots, and a special or multicast one only its first."""
    sent = frame.sent[[slot.turn for slot in slots]]
    has = frame.sent[0, 0].any(-1)
    each = (_products(recording, frame, slot)[:2, has] for slot in slots)
    sums, squares = np.stack([(x.sum((0, 2)), power(x).sum((0, 2))) for x in each], 1)
    noise = np.sqrt(squares.real).clip(1e-30)
    sure = np.flatnonzero([slot.turn % 5 == 0 for slot in slots])
    for number, slot in enumerate(slots):
        if slot.turn % 5 == 0:
            continue
        expected = abs(sums[sure[abs(sure - number).argmin()]].mean()) if len(sure) else 0
        is_faint = abs(sums[number]) < 2 * noise[number]
        is_absent = is_faint & (expected > 5 * noise[number])
        if layout.is_tdd and abs(sums[number].sum()) < 2.5 * np.linalg.norm(noise[number]):
            is_absent |= is_faint[0]
        if (missing := np.logical_and.accumulate(is_absent[::-1])[::-1]).any():
            sent[number, :, np.flatnonzero(has)[missing][0] :] = 0
    return sent
