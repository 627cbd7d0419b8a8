"""A variable of a file, described before it is loaded."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
MATLAB_TYPES = {"double": "c16", "single": "c8", "logical": "?"} | {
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


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.dtype.kind == "u":
        raise InputError("unsigned IQ samples have an unknown offset; subtract it first")
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _COMPLEX_FIELDS:
        if names.keys() == {real, imag} and dtype[0].kind in "iuf":
            return names[real], names[imag]
    return None


def array_variable(shape: Any, dtype: np.dtype, load: Callable[[], np.ndarray]) -> Variable:
    numeric = dtype.kind in "biufc" or complex_fields(dtype)
    kind = "pickled objects, which are never loaded" if dtype.hasobject else f"of type {dtype}"
    return Variable(tuple(shape or ()), dtype.itemsize if numeric else 0, kind, load)


def not_numbers(kind: str) -> Variable:
    return Variable((), 0, kind, partial(np.zeros, 0))


def range_variable(base: float, limit: float, step: float) -> Variable:
    """Octave's ``base:step:limit``."""
    count = max(0, math.floor((limit - base) / step + 1e-9) + 1)
    return array_variable((1, count), np.dtype(float), lambda: base + step * np.arange(count)[None])
