"""Recordings by the SigMF specification 1.2: a pair of files, a collection, or an archive.

The ``sigmf`` package reads headers between chunks as samples, and one recording of an archive.
"""

import hashlib
import io
import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError, positive, whole, within_limit
from mimo_torch.harness.files.sample_streams import Samples, Segment, as_complex, whole_samples
from mimo_torch.harness.files.text import decoded

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_JITTER = 2e-3  # seconds by which a capture's time may be late without a gap
_PIECE = 2**24  # bytes


class _Bytes(NamedTuple):
    """A file, or a member of an archive. ``read`` takes an offset and a count."""

    read: Callable[[int, int], bytes]
    size: int


class _Archive:
    def __init__(self, path: Path) -> None:
        self.path, self.is_zip = path, zipfile.is_zipfile(path) and not tarfile.is_tarfile(path)
        with self._opened() as archive:
            if self.is_zip:
                members = {
                    x.filename: (x, x.file_size) for x in archive.infolist() if not x.is_dir()
                }
            else:
                members = {x.name: (x, x.size) for x in archive.getmembers() if x.isfile()}
        # macOS adds a hidden twin of each file.
        named = ((PurePosixPath(name), member) for name, member in members.items())
        self.members = {name: member for name, member in named if not name.name.startswith("._")}

    def __call__(self, name: Any) -> _Bytes | None:
        if name not in self.members:
            return None
        member, size = self.members[name]
        with self._opened() as archive:
            if (
                not self.is_zip
                and isinstance(archive.fileobj, io.BufferedReader)
                and not member.issparse()
            ):
                return _Bytes(partial(_read, self.path, member.offset_data), size)
            within_limit("file bytes", size)
            unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts as long as its reader)
            shutil.copyfileobj(
                (archive.open if self.is_zip else archive.extractfile)(member), unpacked
            )
        return _Bytes(partial(_read_from, unpacked), size)

    def _opened(self) -> Any:
        return zipfile.ZipFile(self.path) if self.is_zip else tarfile.open(self.path)


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((_META, _DATA, _COLLECTION, *_ARCHIVES))


def open_sigmf(path: Path, chosen: Any) -> Samples:
    """``chosen`` names one of the recordings of an archive."""
    try:
        if path.name.lower().endswith(_ARCHIVES):
            return _of_archive(_Archive(path), chosen)
        if path.suffix.lower() == _COLLECTION:
            names = [path.parent / (name + _META) for name in _streams(_on_disk(path))]
            return _side_by_side([_recording(_on_disk, name) for name in names], path)
        is_meta = path.suffix.lower() == _META
        return _recording(_on_disk, path if is_meta else path.with_suffix(_META))
    except InputError:
        raise
    except Exception as error:  # archives and JSON have many ways to be broken
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is truncated, damaged or incomplete ({cause})") from error


def _of_archive(archive: _Archive, chosen: Any) -> Samples:
    metas = {name.stem: name for name in archive.members if name.suffix == _META}
    collections = [name for name in archive.members if name.suffix == _COLLECTION]
    names = [str(chosen)] if chosen is not None else list(metas)
    if chosen is None and len(collections) == 1:
        names = [PurePosixPath(name).name for name in _streams(archive(collections[0]))]
    elif len(names) != 1 or len(metas) < sum(name.suffix == _META for name in archive.members):
        raise InputError(
            f"{archive.path} holds the recordings {', '.join(metas) or '(none)'}; choose one with "
            "variables.iq=NAME, or unpack it and list them in a collection"
        )
    if missing := [name for name in names if name not in metas]:
        raise InputError(f"{archive.path} has no recording {missing[0]}, only {', '.join(metas)}")
    return _side_by_side([_recording(archive, metas[name]) for name in names], archive.path)


def _streams(collection: _Bytes | None) -> list[str]:
    streams = _content(collection)["collection"]["core:streams"]
    names = (own["name"] if isinstance(own, dict) else own[0] for own in streams)
    return [name.removesuffix(_META) for name in names]


def _side_by_side(streams: list[Samples], path: Path) -> Samples:
    if len(rates := {own.rate for own in streams}) != 1:
        raise InputError(f"{path} must list recordings of one sample rate, not {len(rates)}")
    tunings = {tuple((x.first, x.frequency) for x in own.segments) for own in streams}
    if len(tunings - {((0, None),)}) > 1:
        raise InputError(f"the recordings of {path} are tuned differently, so they are no array")
    return streams[0]._replace(
        read=lambda first, end: np.vstack([own.read(first, end) for own in streams]),
        channels=sum(own.channels for own in streams),
        length=min(own.length for own in streams),
    )


def _recording(opened: Callable[[Any], _Bytes | None], name: Any) -> Samples:
    if (meta := opened(name)) is None:
        raise InputError(f"{name} is missing: it describes the samples")
    content = _content(meta)
    fields, captures = content["global"], content.get("captures") or [{}]
    part, channels = (
        _part(fields["core:datatype"], name),
        whole("core:num_channels", fields.get("core:num_channels", 1), 1),
    )
    own = fields.get("core:dataset")
    data_name = name.with_name(PurePosixPath(own).name) if own else name.with_suffix(_DATA)
    if (data := opened(data_name) or opened(name.with_suffix(_DATA))) is None:
        raise InputError(f"{data_name.name} is missing: {name} describes samples, but holds none")
    if (stated := fields.get("core:sha512")) and stated.lower() != _sha512(data):
        raise InputError(f"{data_name.name} is truncated or damaged: it has another hash")

    starts = np.array([int(own.get("core:sample_start", 0)) for own in captures])
    offset = int(fields.get("core:offset", 0))
    starts -= offset * (starts[0] >= offset)  # some writers count from the file all the same
    if (np.diff(starts) < 0).any() or starts[0] < 0:
        raise InputError(f"the captures of {name} are not in the order of their samples")
    headers = np.cumsum([int(own.get("core:header_bytes", 0)) for own in captures])
    step, size = 2 * channels * part.itemsize, data.size - int(fields.get("core:trailing_bytes", 0))
    present = max(int((starts * step + headers <= size).sum()), 1)
    length = whole_samples(data_name.name, max(size - int(headers[present - 1]), 0), step)
    edges = np.r_[0, starts[1:present], length]

    def read(first: int, end: int) -> np.ndarray:
        bounds, parts = edges.clip(first, end), []
        for chunk in np.flatnonzero(np.diff(bounds)):
            low, high = bounds[chunk : chunk + 2].tolist()
            parts.append(data.read(low * step + int(headers[chunk]), (high - low) * step))
        full = 1 if part.kind == "f" else 2 ** (8 * part.itemsize - 1)
        return as_complex(
            np.frombuffer(b"".join(parts), part), channels, full * (part.kind == "u"), full
        )

    rate = fields.get("core:sample_rate")
    rate = None if rate is None else positive("core:sample_rate", float(rate))
    return Samples(
        read, channels, length, rate, _segments(captures[:present], edges.tolist(), rate, offset)
    )


def _segments(
    captures: list[dict[str, Any]], starts: list[int], rate: float | None, offset: int
) -> tuple[Segment, ...]:
    """A capture that goes on from the last, at the same frequency, starts none."""
    segments: list[Segment] = []
    last: dict[str, float] = {"index": offset}  # where each clock has put the file's start
    for own, first in zip(captures, starts, strict=False):
        clocks, lost = {}, 0
        if rate and (seconds := _seconds(own.get("core:datetime"))) is not None:
            clocks["time"] = seconds * rate - first
            late = clocks["time"] - last.get("time", clocks["time"])
            lost = round(late) * (late > _JITTER * rate)
        if "core:global_index" in own:
            clocks["index"] = int(own["core:global_index"]) - first
            lost = max(round(clocks["index"] - last["index"]), 0)
        before, last = segments[-1] if segments else None, last | clocks
        frequency = own.get("core:frequency", before and before.frequency)
        frequency = None if frequency is None else float(frequency)
        if before is None or lost or frequency != before.frequency:
            segments.append(Segment(first, frequency, 0 if before is None else before.lost + lost))
    return tuple(segments)


def _seconds(text: Any) -> float | None:
    try:
        time = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        return None
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _part(datatype: str, name: Any) -> np.dtype:
    """The type of I and of Q."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", str(datatype).lower())
    if not match:
        raise InputError(f"{name} has the unknown core:datatype {datatype!r}")
    if match[1] == "r":
        raise InputError(f"{name} holds real samples ({datatype}), not I and Q")
    return np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def _content(file: _Bytes | None) -> Any:
    assert file is not None
    within_limit("text bytes", file.size)
    return json.loads(decoded(file.read(0, file.size)))


def _sha512(data: _Bytes) -> str:
    digest = hashlib.sha512()
    for offset in range(0, data.size, _PIECE):
        digest.update(data.read(offset, min(_PIECE, data.size - offset)))
    return digest.hexdigest()


def _on_disk(path: Path) -> _Bytes | None:
    return _Bytes(partial(_read, path, 0), path.stat().st_size) if path.is_file() else None


def _read(path: Path, base: int, offset: int, count: int) -> bytes:
    with path.open("rb") as file:
        return _read_from(file, base + offset, count)


def _read_from(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    if len(content := file.read(count)) < count:
        raise InputError(f"{file.name} is truncated")
    return content
