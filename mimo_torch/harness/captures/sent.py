"""Find what was sent in a file of slots."""

import math
from typing import Any

import numpy as np

from mimo_torch.errors import InputError
from mimo_torch.harness.captures.reference_grids import from_indices, with_data_marked
from mimo_torch.harness.files.layout import Layout, parsed_axes
from mimo_torch.harness.files.reading import ArrayFile

_REFERENCES = {"refind": "refsym", "dmrsindices": "dmrssymbols", "dmrsind": "dmrssym"}
_AXES = ("trial", "user", "symbol", "carrier")


def has_references(file: ArrayFile) -> bool:
    """Under the names of MATLAB's 5G Toolbox."""
    return bool(file.named("refgrid") or any(map(file.named, _REFERENCES)))


def read_sent(
    file: ArrayFile, beside: str, y: np.ndarray, layout: Layout, config: dict[str, Any]
) -> np.ndarray:
    """``[trials, users, symbols, carriers]``, for the ``y`` in the variable ``beside``."""
    chosen = config["variables"]["sent"]
    usual = next((name for name in ("sent", "refgrid") if file.named(name)), None)
    if chosen is None and usual is None:
        roles = next(pair for pair in _REFERENCES.items() if file.named(pair[0]))
        names = [file.find(None, role, None, beside=beside) for role in roles]
        name, (indices, values) = " and ".join(names), map(file.load, names)
        sent = from_indices(indices, values, len(y), *y.shape[-2:])
    else:
        name = file.find(chosen, usual or "sent", "variables.sent", beside=beside)
        sent = _arranged(file, name, layout, config["sent_axes"])
    print(f"What was sent is taken from {name}")
    sent = np.broadcast_to(sent, (len(y), *sent.shape[1:]))
    if np.isnan(sent[0]).any() or np.isnan(sent).any():
        return sent
    sent = with_data_marked(sent, y)
    if np.isnan(sent).any():
        print("The zeros among the reference symbols count as data where the grid has power")
    return sent


def _arranged(file: ArrayFile, name: str, layout: Layout, axes: Any) -> np.ndarray:
    """Unnamed axes are in the usual order, or all reversed."""
    values, trials = file.load(name), layout.size("trial")
    grid = layout.size("symbol"), layout.size("carrier")
    if axes is not None:
        values = _named(values, parsed_axes(axes))
    elif values.shape[-2:] != grid and values.shape[1::-1] == grid:
        values = values.T
        if values.ndim == 3 and len(values) == trials > 1:
            raise InputError(
                f"the last axis of {name} may be {trials} slots or {trials} users; set "
                "sent_axes=[carrier,symbol,slot] or sent_axes=[carrier,symbol,user]"
            )
    leading = [size for size in values.shape[:-3] if size > 1]
    slots = [size for size in layout.trial_shape if size > 1]
    if values.shape[-2:] != grid or leading not in ([], [trials], slots):
        raise InputError(
            f"{name} must be [users, {grid[0]} symbols, {grid[1]} carriers], alone or after the "
            f"axes of the slots; {file.describe()}; check axes= and sent_axes="
        )
    return values.reshape(math.prod(leading), -1, *grid)


def _named(values: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    if not set(names) <= set(_AXES) or len(set(names)) < max(len(names), values.ndim):
        raise InputError(
            f"sent_axes must name the axes of {list(values.shape)} once each, from slot, user, "
            "symbol and carrier"
        )
    names += tuple(axis for axis in _AXES if axis not in names)
    values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    return values.transpose([names.index(axis) for axis in _AXES])
