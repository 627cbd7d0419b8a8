"""The variables of MATLAB files of versions 4 to 7. Version 7.3 is HDF5."""

import math
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import within_limit
from mimo_torch.harness.files.variable import MATLAB_TYPES, Variable, array_variable, not_numbers


def is_mat_v4(start: bytes) -> bool:
    """The format has no magic number, so the first variable's header must make sense."""
    for order, machine in (("<", 0), (">", 1)) if len(start) > 21 else ():
        kind, rows, cols, imaginary, length = struct.unpack(order + "5i", start[:20])
        named = (
            1 < length <= 64
            and start[20:21].isalpha()
            and start[19 + length : 20 + length] == b"\0"
        )
        if kind // 100 == 10 * machine and min(rows, cols) >= 0 and imaginary in (0, 1) and named:
            return True
    return False


def list_mat_v4(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat

    yield from _listed(path)
    with path.open("rb") as file:  # a cut file is listed without complaint, but does not load
        loadmat(file)


def list_mat(path: Path) -> Iterator[tuple[str, Variable]]:
    _check_is_whole(path)
    yield from _listed(path)


def _listed(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat, whosmat

    def load(name: str, matlab_class: str) -> np.ndarray:
        with path.open("rb") as file:
            array = loadmat(file, variable_names=[name])[name]
        return array.astype(bool) if matlab_class == "logical" else _unpacked(array, matlab_class)

    with path.open("rb") as file:
        listed = whosmat(file)
    for name, shape, kind in listed:
        if kind == "struct" and math.prod(shape) == 1:
            within_limit("file bytes", path.stat().st_size)
            yield from _fields(name, load(name, kind))
        else:
            size = np.dtype(MATLAB_TYPES[kind]).itemsize if kind in MATLAB_TYPES else 0
            described = "a struct array; save one of its elements" if kind == "struct" else kind
            yield name, Variable(shape, size, described, partial(load, name, kind))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The shapes inside a struct are known only once it is loaded."""
    value = value if isinstance(value, np.ndarray) else np.array(None)
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, array_variable(value.shape, value.dtype, partial(np.asarray, value))
    else:
        yield name, not_numbers("text, a cell or a struct array")


def _unpacked(array: np.ndarray, matlab_class: str) -> np.ndarray:
    """MATLAB stores doubles that are whole numbers as integers."""
    return array.astype(float) if matlab_class == "double" and array.dtype.kind in "iu" else array


def _check_is_whole(path: Path) -> None:
    """SciPy lists a cut file without complaint, as if its last variables had never been there."""
    end, position = path.stat().st_size, 128
    with path.open("rb") as file:
        little = file.read(128)[126:] == b"IM"
        while position < end:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if position > end:
        raise ValueError(f"it declares {position:,} bytes and holds {end:,}")
