"""Open a recording of samples: SigMF, WAV, a bare file, or an array. Files are read in pieces."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, one_of, whole, within_limit
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.sample_streams import Samples, as_complex, whole_samples
from mimo_torch.harness.files.sigmf_files import is_sigmf, open_sigmf
from mimo_torch.harness.files.variable import Variable, joined

SAMPLE_TYPES = {"cf32": "<f4", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}
_SUFFIXES = {"cs16": "ci16", "cs8": "ci8", "cfile": "cf32", "fc32": "cf32", "sc16": "ci16"}
_UNTYPED = (".bin", ".iq", ".raw", ".dat")
_MOST_CHANNELS = 4096
_SENT = re.compile(r"(^|[./])(tx|sent|ref|pilot|preamble)|_(tx|sent)$", re.IGNORECASE)


def is_sample_file(path: Path, sample_type: str | None) -> bool:
    return is_sigmf(path) or _is_wav(path) or (sample_type or _type_by_name(path)) is not None


def array_file(path: Path) -> ArrayFile:
    """A bare file of an unknown type is told of the setting."""
    try:
        return ArrayFile(path)
    except InputError:
        if path.suffix.lower() not in _UNTYPED or not path.is_file():
            raise
    kinds = ", ".join(SAMPLE_TYPES)
    raise InputError(f"{path} does not say what it holds; for samples, set sample_type= to {kinds}")


def open_samples(path: Path, sample_type: str | None, channels: Any, variable: Any) -> Samples:
    if not path.is_file():
        raise InputError(f"{path} does not exist or is not a file")
    if is_sigmf(path):
        samples = open_sigmf(path, variable)
    elif _is_wav(path):
        samples = _wav(path)
    elif kind := sample_type or _type_by_name(path):
        samples = _bare(path, kind, whole("channels", channels or 1, 1, _MOST_CHANNELS))
    else:
        samples = _array(array_file(path), variable)
    if not samples.length:
        raise InputError(f"{path} holds no samples")
    if samples.channels > _MOST_CHANNELS:
        raise InputError(f"{path} has {samples.channels} channels; the limit is {_MOST_CHANNELS}")
    return samples


def _type_by_name(path: Path) -> str | None:
    suffix = path.suffix.lower()[1:]
    return suffix if suffix in SAMPLE_TYPES else _SUFFIXES.get(suffix)


def _bare(path: Path, kind: str, channels: int) -> Samples:
    one_of("sample_type", kind, tuple(SAMPLE_TYPES))
    part = np.dtype(SAMPLE_TYPES[kind])
    step = 2 * channels * part.itemsize

    def read(first: int, end: int) -> np.ndarray:
        values = np.fromfile(path, part, 2 * channels * (end - first), offset=first * step)
        return as_complex(values, channels, 127.5 * (kind == "cu8"))

    return Samples(read, channels, whole_samples(path, path.stat().st_size, step))


def _is_wav(path: Path) -> bool:
    return path.suffix.lower() in (".wav", ".rf64")


def _wav(path: Path) -> Samples:
    """Each pair of channels is I and Q."""
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Chunk")  # recorders add their own
            try:
                rate, values = wavfile.read(path, mmap=True)
            except ValueError:  # 24 bits, or a file that ends early, cannot be mapped
                within_limit("file bytes", path.stat().st_size)
                rate, values = wavfile.read(path)
    except InputError:
        raise
    except Exception as error:  # the reader has many ways to fail on a broken file
        raise InputError(f"{path} is truncated or damaged ({error})") from error
    if values.ndim < 2 or values.shape[1] % 2:
        raise InputError(f"{path} must have a channel for I and one for Q")
    channels, kind = values.shape[1] // 2, values.dtype.kind
    full = 1 if kind == "f" else 2 ** (8 * values.itemsize - 1)

    def read(first: int, end: int) -> np.ndarray:
        return as_complex(values[first:end], channels, full * (kind == "u"), full)

    return Samples(read, channels, len(values), float(rate))


def _array(file: ArrayFile, variable: Any) -> Samples:
    """The longest axis is the samples."""
    name = file.find(variable or _only_waveform(file), "iq", "variables.iq")
    within_limit("samples", math.prod(file.variables[name].shape))
    values = np.atleast_1d(file.load(name).squeeze())
    if values.dtype.kind != "c":
        if values.ndim < 2 or values.shape[-1] != 2:
            raise InputError(
                f"{name} must be complex, or end in an axis of I and Q; {file.describe()}"
            )
        values = joined(values[..., 0], values[..., 1])
    print(f"The samples are the variable {name}")
    values = np.moveaxis(values, int(np.argmax(values.shape)), -1)
    values = values.reshape(-1, values.shape[-1])
    return Samples(lambda first, end: values[:, first:end], *values.shape)


def _only_waveform(file: ArrayFile) -> str | None:
    """Of the long variables with I and Q, the one that is not named as sent."""
    if file.named("iq"):
        return None
    if len(file.variables) == 1:
        return next(iter(file.variables))

    def length(variable: Variable) -> int:
        return max(variable.shape, default=0) * bool(variable.item_bytes)

    def has_iq(name: str) -> bool:
        values = file.load(name).squeeze()
        return values.dtype.kind == "c" or values.shape[1:][-1:] == (2,)

    names = [name for name in file.variables if not _SENT.search(name)]
    longest = max((length(file.variables[name]) for name in names), default=0)
    fitting = [x for x in names if 4 * length(file.variables[x]) > longest and has_iq(x)]
    if len(fitting) != 1:
        which = " or ".join(fitting) or "one variable"
        raise InputError(f"are the samples {which}? {file.describe()}; set variables.iq=NAME")
    return fitting[0]
