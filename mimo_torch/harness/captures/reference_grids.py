"""``sent`` from the reference symbols of MATLAB's 5G Toolbox, which do not mark the data."""

import numpy as np

from mimo_torch.errors import InputError, within_limit

_BLOCK = 12  # carriers
_HEARD = 0.25  # of the power that the pilots promise for the data
_AS_FULL = 0.7  # of the power on symbols without pilots


def from_indices(
    indices: np.ndarray, values: np.ndarray, symbols: int, carriers: int
) -> np.ndarray:
    """``[ports, symbols, carriers]``; the linear ``indices`` count its transpose from 1."""
    if indices.size != values.size or not indices.size:
        raise InputError(f"refInd has {indices.size} entries, and refSym {values.size}")
    if indices.dtype.kind == "c" or not ((indices % 1 == 0) & (indices >= 1)).all():
        raise InputError("refInd must hold linear indices: whole numbers from 1")
    ports = -(-int(indices.max()) // (symbols * carriers))
    within_limit("users", ports)
    grid = np.zeros(ports * symbols * carriers, complex)
    grid[indices.ravel("F").astype(np.int64) - 1] = values.ravel("F")
    return grid.reshape(ports, symbols, carriers)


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
