"""The variables of .npy and .npz files."""

import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from mimo_torch.errors import InputError, within_limit
from mimo_torch.harness.files.other_formats import unreadable_archive
from mimo_torch.harness.files.variable import Variable, array_variable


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
    return array_variable(shape, dtype, load)


def list_npy(path: Path) -> Iterator[tuple[str, Variable]]:
    with path.open("rb") as file:
        load = partial(np.load, path, allow_pickle=False)
        yield path.stem, _npy_variable(file, path.stat().st_size, load)


def list_npz(path: Path) -> Iterator[tuple[str, Variable]]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(f"{path} is {unreadable_archive(archive.namelist())}")
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    loader = partial(load, member.filename)
                    yield member.filename[:-4], _npy_variable(file, member.file_size, loader)
