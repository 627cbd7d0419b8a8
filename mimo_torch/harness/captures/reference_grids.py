"""``sent`` from the reference symbols of MATLAB's 5G Toolbox, which do not mark the data."""

import numpy as np

from mimo_torch.errors import InputError, within_limit

_BLOCK, _SLOT = 12, 14  # carriers, and symbols
_HEARD = 0.25  # of the power that the pilots promise for the data
_AS_FULL = 0.7  # of the power on symbols without pilots


def from_indices(
    indices: np.ndarray, values: np.ndarray, slots: int, symbols: int, carriers: int
) -> np.ndarray:
    """``[slots or 1, ports, symbols, carriers]``; linear ``indices`` count a transpose from 1.

    Ports lie in different planes. So where the indices fall short of the values, or columns share
    a plane, the last axis is the slots: of the file, or side by side in one long grid.
    """
    if not indices.size or not values.size or values.size % indices.size:
        raise InputError(f"refInd has {indices.size} entries, and refSym {values.size}")
    if indices.dtype.kind == "c" or not ((indices % 1 == 0) & (indices >= 1)).all():
        raise InputError("refInd must hold linear indices: whole numbers from 1")
    places, count = indices.astype(np.int64).squeeze() - 1, values.size // indices.size
    if count == 1 and places.ndim > 1:
        count = places.shape[-1] if _columns_are_slots(places, slots, symbols, carriers) else 1
    is_frame = slots == 1 and count > 1 and symbols == count * _SLOT
    if count not in (1, slots) and not is_frame:
        raise InputError(
            f"refSym {list(values.shape)} has the pilots of {count} slots, but the grid holds "
            f"{slots} of {symbols} symbols"
        )
    plane = carriers * (_SLOT if is_frame else symbols)
    ports = int(places.max()) // plane + 1
    within_limit("users", ports)
    each = np.resize(places.ravel("F"), values.size).reshape(count, -1)
    if (np.diff(np.sort(each)) == 0).any():
        raise InputError("refInd names an element twice; give each slot a column, or save refGrid")
    flat = np.zeros((count, ports * plane), complex)
    np.put_along_axis(flat, each, values.ravel("F").reshape(count, -1), 1)
    grid = flat.reshape(count, ports, -1, carriers)
    return grid.swapaxes(0, 1).reshape(1, ports, symbols, carriers) if is_frame else grid


def _columns_are_slots(places: np.ndarray, slots: int, symbols: int, carriers: int) -> bool:
    columns = places.reshape(-1, places.shape[-1])
    if len(np.unique(columns)) < columns.size:
        return True
    return columns.shape[1] == slots and not np.ptp(columns.min(0) // (symbols * carriers))


def with_data_marked(sent: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NaN for the zeros of ``sent [trials, users, symbols, carriers]`` on which ``y`` holds data.

    A user may have data in the resource blocks of its pilots, wherever nobody has a pilot. Whether
    it has is decided for each symbol, by the power received there.
    """
    pilots, block = sent != 0, np.arange(sent.shape[-1]) // _BLOCK
    in_block = np.logical_or.reduceat(pilots.any(2), np.flatnonzero(np.diff(block, prepend=-1)), -1)
    free = in_block[:, :, None, block] & ~pilots.any(1, keepdims=True)
    level = (np.abs(np.nan_to_num(y), dtype=float) ** 2).mean(tuple(range(1, y.ndim - 2)))

    def per_symbol(weights: np.ndarray) -> np.ndarray:
        return (level * (weights > 0)).sum(-1) / weights.sum(-1).clip(1e-30)

    energy, heard = (np.abs(sent) ** 2).sum(1), per_symbol(free.sum(1))
    promised = (level * (energy > 0)).sum((1, 2)) / energy.sum((1, 2)).clip(1e-30)
    holds_data, has_pilots = heard > _HEARD * promised[:, None], energy.any(-1)
    full = (heard * holds_data * ~has_pilots).sum(1) / (holds_data & ~has_pilots).sum(1).clip(1)
    # At a low SNR only that comparison tells an empty comb from one with data.
    holds_data &= ~has_pilots | (heard > _AS_FULL * full[:, None])
    return np.where(free & holds_data[:, None, :, None], np.nan, sent)
