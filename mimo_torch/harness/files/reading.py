"""Read the numeric variables of .npy, .npz, .mat and HDF5 files. Nothing is ever unpickled.

Shapes are read before values, so that an oversized file is refused before memory is taken.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from mimo_torch.checks import InputError, within_limit

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_MATLAB_TYPES = {"double": "c16", "single": "c8", "logical": "?"} | {
    f"{sign}int{bits}": "c8" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Variable(NamedTuple):
    """``item_bytes`` is 0 for what is not numbers; ``kind`` then says what it is."""

    shape: tuple[int, ...]
    item_bytes: int
    kind: str
    load: Callable[[], np.ndarray]

    @property
    def is_grid(self) -> bool:
        return bool(self.item_bytes) and sum(size > 1 for size in self.shape) > 1


class ArrayFile:
    """The format is told from the content. MATLAB's variables have the shape that MATLAB shows."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path} does not exist or is not a file")
        self.path = path
        with path.open("rb") as file:
            start = file.read(128)
        with self._reading():
            self.variables = dict(_lister(path, start)(path))

    def describe(self) -> str:
        found = (
            f"{name} {list(variable.shape)}"
            + ("" if variable.item_bytes else f" ({variable.kind})")
            for name, variable in self.variables.items()
        )
        return f"{self.path.name} holds: {', '.join(found) or 'nothing'}"

    def named(self, usual: str) -> list[str]:
        """The variables called ``usual``, or else so called in any case or group."""
        if usual in self.variables:
            return [usual]
        return [name for name in self.variables if name.lower().rpartition("/")[2] == usual]

    def find(self, chosen: Any, usual: str, setting: str | None, any_grid: bool = False) -> str:
        """The ``chosen`` variable, else the ``usual`` one, else the only one that can be meant."""
        if chosen is not None:
            names = [name for name in self.variables if name == str(chosen).lstrip("/")]
        else:
            names = self.named(usual)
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
            tip = "; in MATLAB, use save(file, '-struct', name)" * (variable.kind == "struct")
            raise InputError(f"{name} in {self.path.name} is {variable.kind}, not numbers{tip}")
        within_limit("file bytes", math.prod(variable.shape) * variable.item_bytes)
        with self._reading():
            array = variable.load()
        if fields := _complex_fields(array.dtype):
            return joined(array[fields[0]], array[fields[1]])
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each library has its own ways to fail on a broken file
            raise InputError(f"{self.path} is truncated or damaged ({error})") from error


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.dtype.kind == "u":
        raise InputError("unsigned IQ samples have an unknown offset; subtract it first")
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values


def _lister(path: Path, start: bytes) -> Callable[[Path], Iterator[tuple[str, Variable]]]:
    import h5py

    if start.startswith(b"\x93NUMPY"):
        return _list_npy
    if start.startswith(b"PK"):
        return _list_npz
    if h5py.is_hdf5(path) or start.startswith(b"MATLAB 7.3"):
        return _list_hdf5
    if start[126:128] in (b"IM", b"MI"):
        return _list_mat
    raise InputError(f"{path} is truncated, or is not a .npy, .npz, .mat (v5, v7.3) or HDF5 file")


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _COMPLEX_FIELDS:
        if names.keys() == {real, imag} and dtype[0].kind in "iuf":
            return names[real], names[imag]
    return None


def _variable(shape: Any, dtype: np.dtype, load: Callable[[], np.ndarray]) -> Variable:
    numeric = dtype.kind in "biufc" or _complex_fields(dtype)
    kind = "pickled objects, which are never loaded" if dtype.hasobject else f"of type {dtype}"
    return Variable(tuple(shape or ()), dtype.itemsize if numeric else 0, kind, load)


def _npy_variable(file: IO[bytes], stored: int, load: Callable[[], np.ndarray]) -> Variable:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    declared = math.prod(shape) * dtype.itemsize
    if declared > stored and not dtype.hasobject:
        within_limit("file bytes", declared)
        raise ValueError(f"it declares {declared:,} bytes and holds {stored:,}")
    return _variable(shape, dtype, load)


def _list_npy(path: Path) -> Iterator[tuple[str, Variable]]:
    with path.open("rb") as file:
        load = partial(np.load, path, allow_pickle=False)
        yield path.stem, _npy_variable(file, path.stat().st_size, load)


def _list_npz(path: Path) -> Iterator[tuple[str, Variable]]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    loader = partial(load, member.filename)
                    yield member.filename[:-4], _npy_variable(file, member.file_size, loader)


def _list_mat(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy.io import loadmat, whosmat

    def load(name: str, matlab_class: str) -> np.ndarray:
        with path.open("rb") as file:
            array = loadmat(file, variable_names=[name])[name]
        if matlab_class == "double" and array.dtype.kind in "iu":  # MATLAB packs whole numbers
            return array.astype(float)
        return array.astype(bool) if matlab_class == "logical" else array

    _check_mat_is_whole(path)
    with path.open("rb") as file:
        for name, shape, kind in whosmat(file):
            size = np.dtype(_MATLAB_TYPES[kind]).itemsize if kind in _MATLAB_TYPES else 0
            yield name, Variable(shape, size, kind, partial(load, name, kind))


def _check_mat_is_whole(path: Path) -> None:
    """SciPy lists a cut file without complaint, as if its last variables had never been there."""
    end, position = path.stat().st_size, 128
    with path.open("rb") as file:
        little = file.read(128)[126:] == b"IM"
        while position < end:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if position > end:
        raise ValueError(f"it declares {position:,} bytes and holds {end:,}")


def _list_hdf5(path: Path) -> Iterator[tuple[str, Variable]]:
    import h5py

    def load(name: str, matlab_class: str | None) -> np.ndarray:
        with h5py.File(path, "r") as file:
            array = np.asarray(file[name][()])
        if matlab_class is None:
            return array
        return array.T.astype(bool) if matlab_class == "logical" else array.T

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#"):
                continue
            kind = item.attrs.get("MATLAB_class", "double" if from_matlab else None)
            kind = kind.decode() if isinstance(kind, bytes) else kind
            shape = item.shape if kind is None else item.shape[::-1]
            variable = _variable(shape, item.dtype, partial(load, name, kind))
            if item.external or item.is_virtual:
                variable = variable._replace(item_bytes=0, kind="stored in another file")
            elif item.attrs.get("MATLAB_empty"):
                variable = variable._replace(shape=(0, 0), load=partial(np.zeros, (0, 0)))
            elif kind is not None and kind not in _MATLAB_TYPES:
                variable = variable._replace(item_bytes=0, kind=kind)
            yield name, variable
