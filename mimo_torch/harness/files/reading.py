"""Read the numeric variables of NumPy, MATLAB, Octave and HDF5 files. Nothing is ever unpickled.

Shapes are read before values, so that an oversized file is refused before memory is taken.
"""

import gzip
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, within_limit
from mimo_torch.harness.files.hdf5 import list_hdf5
from mimo_torch.harness.files.matlab import is_mat_v4, list_mat, list_mat_v4
from mimo_torch.harness.files.numpy_files import list_npy, list_npz
from mimo_torch.harness.files.octave import is_octave_text, list_octave_text
from mimo_torch.harness.files.other_formats import unreadable
from mimo_torch.harness.files.variable import Variable, complex_fields, joined

_START = 2**14  # bytes that tell the format


class ArrayFile:
    """The format is told from the content. MATLAB's variables have the shape that MATLAB shows."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path} does not exist or is not a file")
        self.path = path
        with path.open("rb") as file:
            start = file.read(_START)
        with self._reading():
            self.variables = dict(_lister(path, start)(path))

    def describe(self) -> str:
        listing = (
            f"{name} {list(variable.shape)}"
            + ("" if variable.item_bytes else f" ({variable.kind})")
            for name, variable in self.variables.items()
        )
        return f"{self.path.name} holds: {', '.join(listing) or 'nothing'}"

    def named(self, usual: str, beside: str = "") -> list[str]:
        """The variables called ``usual``, or else so called in any case, group or struct.

        Those in the same struct or group as the variable ``beside`` come first.
        """
        names = [name for name in self.variables if _path(name.lower())[-1] == usual]
        siblings = [name for name in names if _path(name)[:-1] == _path(beside)[:-1]]
        exact = [name for name in siblings if _path(name)[-1] == usual]
        return exact or siblings or ([usual] if usual in names else names)

    def find(
        self, chosen: Any, usual: str, setting: str | None, any_grid: bool = False, beside: str = ""
    ) -> str:
        """The ``chosen`` variable, else the ``usual`` one, else the only one that can be meant."""
        if chosen is not None:
            names = [name for name in self.variables if _path(name) == _path(str(chosen))]
        else:
            names = self.named(usual, beside)
            if not names and any_grid:
                names = [name for name, variable in self.variables.items() if variable.is_grid]
            if not names and len(self.variables) == 1 and (any_grid or setting is None):
                names = list(self.variables)
        if len(names) != 1:
            problem = (
                f"no variable {chosen!r}" if chosen else f"cannot tell which variable is {usual}"
            )
            remedy = f"set {setting}=NAME" if setting else f"call it {usual}"
            raise InputError(f"{problem}; {self.describe()}; {remedy}")
        return names[0]

    def load(self, name: str) -> np.ndarray:
        """In native byte order, with compound real and imaginary parts joined."""
        variable = self.variables[name]
        if not variable.item_bytes:
            raise InputError(f"{name} in {self.path.name} is {variable.kind}, not numbers")
        within_limit("file bytes", math.prod(variable.shape) * variable.item_bytes)
        with self._reading():
            array = variable.load()
        if fields := complex_fields(array.dtype):
            return joined(array[fields[0]], array[fields[1]])
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def text(self, name: str) -> str:
        values = np.zeros(0)
        with suppress(ValueError):  # NumPy's refusal to unpickle
            values = self.variables[name].load().ravel()
        if values.size > 1 and values.dtype.kind == "u":  # MATLAB 7.3 stores its characters' codes
            return "".join(chr(int(code)) for code in values)
        if values.size != 1 or values.dtype.kind not in "USO":
            raise InputError(
                f"cannot read {name} in {self.path.name} as text; set {_path(name)[-1]}="
            )
        word = values.item()
        return word.decode() if isinstance(word, bytes) else str(word)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each library has its own ways to fail on a broken file
            raise InputError(f"{self.path} is truncated or damaged ({error})") from error


def _path(name: str) -> list[str]:
    """``capture.y`` and ``capture/y`` name the same field."""
    return re.split(r"[./]", name.lstrip("/"))


def _lister(path: Path, start: bytes) -> Callable[[Path], Iterator[tuple[str, Variable]]]:
    import h5py

    if start.startswith(b"\x93NUMPY"):
        return list_npy
    if start.startswith(b"PK"):
        return list_npz
    if h5py.is_hdf5(path) or start.startswith(b"MATLAB 7.3"):
        return list_hdf5
    if start[126:128] in (b"IM", b"MI") and b"\0" in start[124:126]:
        return list_mat
    if is_mat_v4(start):
        return list_mat_v4
    zipped = start.startswith(b"\x1f\x8b")
    if zipped:
        with gzip.open(path) as file:
            start = file.read(_START)
    if is_octave_text(start):
        return partial(list_octave_text, zipped=zipped)
    raise InputError(f"{path} is {'gzipped: ' * zipped}{unreadable(start)}")
