"""Open a recording of samples: SigMF, a bare file, or an array. Files are read in pieces."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError, one_of, whole, within_limit
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.variable import joined

SAMPLE_TYPES = {"cf32": "<f4", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}
_SUFFIXES = {"cs16": "ci16", "cs8": "ci8", "cfile": "cf32", "fc32": "cf32", "sc16": "ci16"}
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf-collection")
_MOST_CHANNELS = 4096


class Samples(NamedTuple):
    """``read(first, end)`` gives complex ``[channels, end - first]``. ``rate`` is in hertz."""

    read: Callable[[int, int], np.ndarray]
    channels: int
    length: int
    rate: float | None = None


def is_sample_file(path: Path, sample_type: str | None) -> bool:
    return path.suffix.lower() in _SIGMF or (sample_type or _type_by_name(path)) is not None


def open_samples(path: Path, sample_type: str | None, channels: Any, variable: Any) -> Samples:
    if not path.is_file():
        raise InputError(f"{path} does not exist or is not a file")
    if path.suffix.lower() in _SIGMF:
        samples = _sigmf(path)
    elif kind := sample_type or _type_by_name(path):
        samples = _bare(path, kind, whole("channels", channels or 1, 1, _MOST_CHANNELS))
    else:
        samples = _array(ArrayFile(path), variable)
    if not samples.length:
        raise InputError(f"{path} holds no samples")
    if samples.channels > _MOST_CHANNELS:
        raise InputError(f"{path} has {samples.channels} channels; the limit is {_MOST_CHANNELS}")
    return samples


def _type_by_name(path: Path) -> str | None:
    suffix = path.suffix.lower()[1:]
    return suffix if suffix in SAMPLE_TYPES else _SUFFIXES.get(suffix)


def _bare(path: Path, kind: str, channels: int) -> Samples:
    """Channels are interleaved sample by sample, as in SigMF."""
    one_of("sample_type", kind, tuple(SAMPLE_TYPES))
    part = np.dtype(SAMPLE_TYPES[kind])
    step = 2 * channels * part.itemsize
    length, rest = divmod(path.stat().st_size, step)
    if rest:
        raise InputError(
            f"{path} is truncated, or is not {kind} on {channels} channels: it ends {rest} bytes "
            f"into a sample of {step}"
        )

    def read(first: int, end: int) -> np.ndarray:
        values = np.fromfile(path, part, 2 * channels * (end - first), offset=first * step)
        values = values.astype(np.float32, copy=False) - np.float32(127.5 * (kind == "cu8"))
        return values.view(np.complex64).reshape(-1, channels).T

    return Samples(read, channels, length)


def _sigmf(path: Path) -> Samples:
    import sigmf

    other = {".sigmf-meta": ".sigmf-data", ".sigmf-data": ".sigmf-meta"}.get(path.suffix.lower())
    if other == ".sigmf-meta" and not path.with_suffix(other).is_file():
        raise InputError(f"{path.with_suffix(other)} is missing: the other half of {path.name}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Data source")  # its words for a file that ends early
            opened = sigmf.fromfile(path, skip_checksum=True)
            streams = [opened]
            if isinstance(opened, sigmf.SigMFCollection):
                streams = [opened.get_SigMFFile(stream_index=n) for n in range(len(opened))]
            for stream in streams:
                if stream.sample_count and stream.get_global_field("core:sha512"):
                    stream.calculate_hash()
    except Exception as error:  # the package has many ways to fail on a broken file
        raise InputError(f"{path} is truncated, damaged or incomplete ({error})") from error
    for stream in streams:
        if stream.data_file is None and stream.data_buffer is None:
            name = path.with_suffix(other).name if other else "a .sigmf-data file"
            raise InputError(f"{name} is missing: {path} describes samples, but holds none")
        if not (kind := stream.get_global_field("core:datatype")).startswith("c"):
            raise InputError(f"{path} holds real samples ({kind}), not I and Q")
    rates = {stream.get_global_field("core:sample_rate") for stream in streams}
    if len(rates) != 1:
        raise InputError(f"{path} must list recordings of one sample rate, not {len(rates)}")

    def read(first: int, end: int) -> np.ndarray:
        parts = [stream.read_samples(first, end - first) for stream in streams]
        return np.hstack([part.reshape(end - first, -1) for part in parts]).T

    channels = sum(stream.num_channels for stream in streams)
    return Samples(read, channels, min(stream.sample_count for stream in streams), rates.pop())


def _array(file: ArrayFile, variable: Any) -> Samples:
    """The longest axis is the samples."""
    name = variable
    if name is None and not file.named("iq"):
        longest = max(file.variables, key=lambda n: max(file.variables[n].shape, default=0))
        name = longest if file.variables else None
    name = file.find(name, "iq", "variables.iq")
    within_limit("samples", int(np.prod(file.variables[name].shape, dtype=float)))
    values = np.atleast_1d(file.load(name).squeeze())
    if values.dtype.kind != "c":
        if values.ndim < 2 or values.shape[-1] != 2:
            raise InputError(
                f"{name} must be complex, or end in an axis of I and Q; {file.describe()}"
            )
        values = joined(values[..., 0], values[..., 1])
    values = np.moveaxis(values, int(np.argmax(values.shape)), -1)
    values = values.reshape(-1, values.shape[-1])
    return Samples(lambda first, end: values[:, first:end], *values.shape)
