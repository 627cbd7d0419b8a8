"""The variables of Octave's default text format, plain or gzipped.

A variable is a ``# name:`` line, more such lines for its type and size, and then its numbers.
"""

import gzip
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mimo_torch.errors import LIMITS, within_limit
from mimo_torch.harness.files.text import decoded
from mimo_torch.harness.files.variable import Variable, array_variable, not_numbers, range_variable

_NAME = re.compile(r"^[#%] name: *(\S+) *$(?=\n[#%] type:)", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] (\w+): *(.*?) *$", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
_NUMERIC = re.compile(r"((float )?(complex )?(scalar|matrix)|u?int\d+ \w+|bool( matrix)?)")
_SEPARATORS = str.maketrans("(),", "   ")


def is_octave_text(start: bytes) -> bool:
    return bool(re.search(r"^[#%] name: .*\n[#%] type: ", decoded(start, "ignore"), re.MULTILINE))


def list_octave_text(path: Path, zipped: bool) -> Iterator[tuple[str, Variable]]:
    with (gzip.open if zipped else open)(path, "rb") as file:
        content = file.read(LIMITS["text bytes"] + 1)
    within_limit("text bytes", len(content))
    text = decoded(content)
    if not text.endswith("\n"):  # a cut in the last number would pass for another number
        raise ValueError("its last line is not whole; Octave ends each with a line break")
    _, *parts = _NAME.split(text)
    entries = iter(zip(parts[::2], parts[1::2], strict=True))
    for name, body in entries:
        yield from _variables(name, body, entries)


def _variables(
    name: str, body: str, rest: Iterator[tuple[str, str]]
) -> Iterator[tuple[str, Variable]]:
    """One entry, with the entries that it takes from the ``rest`` as its parts."""
    keywords = dict(_KEYWORD.findall(body))
    kind, numbers = keywords["type"].removeprefix("global "), _COMMENT.sub("", body)
    if kind == "lazy_index":  # what sort and find return
        yield from _variables(name, next(rest)[1], rest)
    elif kind == "scalar struct":
        for _ in range(int(keywords["length"])):
            field, inner = next(rest)
            yield from _variables(f"{name}.{field}", inner, rest)
    elif kind in ("struct", "cell"):
        count = (
            int(keywords["length"]) if kind == "struct" else math.prod(_shape(keywords, numbers)[0])
        )
        for _ in range(count):
            list(_variables(*next(rest), rest))
        yield (
            name,
            not_numbers("a cell" if kind == "cell" else "a struct array; save one of its elements"),
        )
    elif kind.endswith("range"):
        yield name, range_variable(*map(float, numbers.split()[:3]))
    elif _NUMERIC.fullmatch(kind):
        shape, numbers = _shape(keywords, numbers)
        dtype = np.dtype(complex if "complex" in kind else bool if "bool" in kind else float)
        order = "F" if "ndims" in keywords else "C"
        yield name, array_variable(shape, dtype, partial(_parse, numbers, shape, dtype, order))
    else:
        yield name, not_numbers("text" if "string" in kind else kind)


def _shape(keywords: dict[str, str], numbers: str) -> tuple[tuple[int, ...], str]:
    """The shape, and the numbers that follow it."""
    if "ndims" in keywords:
        *sizes, rest = (numbers + " .").split(maxsplit=int(keywords["ndims"]))
        return tuple(map(int, sizes)), rest[:-1]
    return (int(keywords.get("rows", 1)), int(keywords.get("columns", 1))), numbers


def _parse(numbers: str, shape: tuple[int, ...], dtype: np.dtype, order: str) -> np.ndarray:
    values = np.array(re.sub(r"\bNA\b", "NaN", numbers).translate(_SEPARATORS).split(), float)
    values = values.view(complex) if dtype.kind == "c" else values.astype(dtype)
    return values.reshape(shape[::-1]).T if order == "F" else values.reshape(shape)
