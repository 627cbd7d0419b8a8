"""Write arrays as .npz, .mat or HDF5, atomically."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, one_of

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_LARGEST_V5_VARIABLE = 2**31 - 1024  # bytes
_MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which replaces ``path`` only if the block finishes."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def check_writable(path: Path, mat_version: str = "5") -> None:
    one_of("mat_version", str(mat_version), ("5", "7.3"))
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(SUFFIXES)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b" ")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def write_arrays(path: Path, content: dict[str, Any], mat_version: str = "5") -> None:
    """``content`` holds arrays, numbers and text. A .mat too large for v5 is written as v7.3."""
    check_writable(path, mat_version)
    suffix = path.suffix.lower()
    fits_v5 = all(np.asarray(value).nbytes < _LARGEST_V5_VARIABLE for value in content.values())
    with atomically(path) as partial:
        if suffix == ".npz":
            with partial.open("wb") as file:
                np.savez(file, **content)
        elif suffix == ".mat" and str(mat_version) == "5" and fits_v5:
            from scipy.io import savemat

            with partial.open("wb") as file:
                savemat(file, content)
        else:
            # HDF5 crashes the process on a full disk, so it writes to memory.
            image = io.BytesIO()
            (_write_matlab_hdf5 if suffix == ".mat" else _write_hdf5)(image, content)
            partial.write_bytes(image.getbuffer())


def _write_hdf5(file: io.BytesIO, content: dict[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as hdf5:
        hdf5.update(content)


def _write_matlab_hdf5(file: io.BytesIO, content: dict[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w", userblock_size=512) as hdf5:
        for name, value in content.items():
            is_text = isinstance(value, str)
            array = np.frombuffer(value.encode("utf-16-le"), "<u2") if is_text else value
            array = np.ascontiguousarray(np.atleast_2d(array).T)
            real = array.real.dtype
            if array.dtype.kind == "c":
                array = array.view([("real", real), ("imag", real)])
            dataset = hdf5.create_dataset(
                name, data=array.view("u1") if real.kind == "b" else array
            )
            matlab_class = "char" if is_text else _MATLAB_CLASSES.get(real.name, real.name)
            dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)
            if is_text:
                dataset.attrs["MATLAB_int_decode"] = np.int32(2)
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file, written by mimo-torch".ljust(116) + bytes(8) + b"\0\2IM")
