"""The variables of HDF5 files: plain, or laid out as MATLAB 7.3 or Octave does it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.harness.files.variable import (
    MATLAB_TYPES,
    Variable,
    array_variable,
    not_numbers,
    range_variable,
)


def list_hdf5(path: Path) -> Iterator[tuple[str, Variable]]:
    import h5py

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#"):
                continue
            if item.external or item.is_virtual:
                yield name, not_numbers("stored in another file")
            elif "OCTAVE_NEW_FORMAT" not in item.parent.attrs:
                yield (
                    name.replace("/", "." if from_matlab else "/"),
                    _variable(path, item, from_matlab),
                )
            elif name.endswith("/value"):  # a variable is a group of its type and its value
                yield ".".join(name.split("/")[::2]), _octave_variable(path, item)


def _load(path: Path, name: str, by_columns: bool, logical: bool = False) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name][()])
    array = array.T if by_columns else array
    return array.astype(bool) if logical else array


def _variable(path: Path, item: Any, from_matlab: bool) -> Variable:
    kind = item.attrs.get("MATLAB_class", "double" if from_matlab else None)
    kind = kind.decode() if isinstance(kind, bytes) else kind
    shape = item.shape if kind is None else item.shape[::-1]
    load = partial(_load, path, item.name, kind is not None, kind == "logical")
    variable = array_variable(shape, item.dtype, load)
    if item.attrs.get("MATLAB_empty"):
        return variable._replace(shape=(0, 0), load=partial(np.zeros, (0, 0)))
    if kind is not None and kind not in MATLAB_TYPES:
        return variable._replace(item_bytes=0, kind=kind)
    return variable


def _octave_variable(path: Path, item: Any) -> Variable:
    kind = item.parent["type"][()].decode()
    if "OCTAVE_EMPTY_MATRIX" in item.parent.attrs or "OCTAVE_EMPTY_MATRIX" in item.attrs:
        return array_variable((0, 0), np.dtype(float), partial(np.zeros, (0, 0)))
    if kind.endswith("range"):
        return range_variable(*item[()].item()[:3])
    if "string" in kind:
        return not_numbers("text")
    load = partial(_load, path, item.name, True, kind.startswith("bool"))
    return array_variable(item.shape[::-1], item.dtype, load)
