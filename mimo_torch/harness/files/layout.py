"""Bring a saved array to ``[trials, rows, cols, carriers]``, and results back to its layout."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, within_limit
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.variable import joined

SYMBOL_AXES: tuple[str, ...] = ("trial", "row", "col", "carrier")
RECORD_AXES = ("trial", "polarisation", "row", "col", "symbol", "carrier")
SLOT_AXES = ("trial", "polarisation", "row", "col", "symbol", "carrier")
_ALIASES = {
    "antenna": "col",
    "column": "col",
    "packet": "trial",
    "subcarrier": "carrier",
    "slot": "trial",
    "port": "user",
    "record": "trial",
    "time": "symbol",
    "pol": "polarisation",
    "polarization": "polarisation",
}


@dataclass(frozen=True)
class Layout:
    """The saved array's axes and their sizes, without the axis of real and imaginary parts."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    wanted: tuple[str, ...] = SYMBOL_AXES

    @property
    def trial_shape(self) -> tuple[int, ...]:
        return tuple(n for name, n in zip(self.names, self.sizes, strict=True) if name == "trial")

    def size(self, axis: str) -> int:
        return math.prod(n for name, n in zip(self.names, self.sizes, strict=True) if name == axis)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        return (
            values.reshape(self.sizes).transpose(self._order).reshape(*map(self.size, self.wanted))
        )

    def restore(self, values: np.ndarray) -> np.ndarray:
        """The inverse of ``arrange``; the last axis may have any length."""
        sizes = [-1 if self.names[axis] == "carrier" else self.sizes[axis] for axis in self._order]
        return values.reshape(sizes).transpose(np.argsort(self._order))

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.names)), key=lambda axis: self.wanted.index(self.names[axis]))


def read_grid(
    file: ArrayFile,
    name: str,
    axes: Any,
    setting: str,
    fewest_carriers: int,
    usual: tuple[str, ...] = SYMBOL_AXES,
    wanted: tuple[str, ...] | None = None,
) -> tuple[np.ndarray, Layout]:
    """Complex ``[trials, rows, cols, carriers]``, and how it was laid out in the file.

    Unnamed axes are the ``usual`` ones. The result has the ``wanted`` axes instead, which are
    ``SLOT_AXES`` if the usual ones have symbols.
    """
    wanted = wanted or (SLOT_AXES if "symbol" in usual else SYMBOL_AXES)
    known = (*wanted, "iq")

    def refuse(problem: str) -> InputError:
        return InputError(
            f"{problem}; {file.describe()}; name the axes of {name} from {', '.join(known)}, "
            f"as in {setting}=[trial,carrier,row,col]"
        )

    shape = file.variables[name].shape
    within_limit("samples", math.prod(shape))
    if not file.variables[name].item_bytes:
        file.load(name)  # raises, and says what the variable is
    if not shape or 0 in shape:
        raise InputError(f"{name} is empty or a single number; {file.describe()}")
    names = _usual_axes(shape, usual) if axes is None else parsed_axes(axes)
    if unknown := sorted(set(names) - set(known)):
        raise refuse(f"unknown axis {unknown[0]!r}")
    if names.count("carrier") != 1 or names.count("iq") > 1:
        raise refuse("exactly one axis must be the carrier axis")
    if len(names) == len(shape) - 1 and shape[-1] == 2 and "iq" not in names:
        names = (*names, "iq")
    if len(shape) > len(names):  # axes of one entry need no name
        shape = tuple(size for size in shape if size > 1)
    if len(shape) < len(names) and "carrier" in names[: len(shape)]:  # MATLAB drops trailing ones
        shape += (1,) * (len(names) - len(shape))
    if len(shape) != len(names):
        raise refuse(f"{len(names)} axes are named for an array of {len(shape)}")

    iq = names.index("iq") if "iq" in names else None
    kept = [axis for axis in range(len(names)) if axis != iq]
    layout = Layout(
        tuple(names[axis] for axis in kept), tuple(shape[axis] for axis in kept), wanted
    )
    within_limit("antennas", layout.size("row") * layout.size("col"))
    within_limit("carriers", layout.size("carrier"))
    if layout.size("carrier") < fewest_carriers:
        raise refuse(
            f"the carrier axis would have {layout.size('carrier')} entries, but num_taps and the "
            f"pilots need {fewest_carriers}"
        )
    values = file.load(name).reshape(shape)
    if (values.dtype.kind == "c") == (iq is not None) or (iq is not None and shape[iq] != 2):
        raise refuse(f"{name} must be complex, or real with an iq axis of two entries")
    if iq is not None:
        values = joined(*np.moveaxis(values, iq, 0))
    return layout.arrange(values), layout


def parsed_axes(axes: Any) -> tuple[str, ...]:
    words = axes if isinstance(axes, list) else str(axes).replace(",", " ").split()
    singular = (str(word).lower().removesuffix("s") for word in words)
    return tuple(_ALIASES.get(word, word) for word in singular)


def _usual_axes(shape: tuple[int, ...], usual: tuple[str, ...]) -> tuple[str, ...]:
    """The ``usual`` axes or the end of them, before any axis of 1 or 2 entries."""
    after: tuple[str, ...] = ()
    if len(shape) > 1 and shape[-1] == 2:
        shape, after = shape[:-1], ("iq",)
    while len(shape) > 1 and shape[-1] == 1:
        shape, after = shape[:-1], ("trial", *after)
    return (*["trial"] * len(shape), *usual[1:])[-len(shape) :] + after
