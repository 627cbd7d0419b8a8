"""Cut a user's recording of samples into slots, stretch by stretch."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError, number, whole
from mimo_torch.harness.captures.contents import SETTINGS, Capture, Timebase
from mimo_torch.harness.captures.hints import search_picture, with_hint
from mimo_torch.harness.captures.signals import NAMES, Signal, signal_in, symbol_samples
from mimo_torch.harness.files.layout import SLOT_AXES, Layout
from mimo_torch.harness.files.sample_streams import Samples, Segment
from mimo_torch.harness.files.samples import array_file, is_sample_file, open_samples
from mimo_torch.harness.files.writing import atomically
from mimo_torch.waveform.diagnosis import NothingFound
from mimo_torch.waveform.found import doubt_of
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.rotation import DECISIVE, UNNAMED, SymbolPhase
from mimo_torch.waveform.tuning import Tuning

# Whether any block of these slots passes its CRC.
Decodes = Callable[[Capture], bool]
_PROBED = 4  # slots that are decoded under each symbol phase
_HOPELESS = 30.0  # nats behind the likeliest symbol phase


class _Stretch(NamedTuple):
    segment: Segment
    signal: Signal


def holds_samples(path: Path, config: dict[str, Any]) -> bool:
    asked = config["pilots"] is not None or config["variables"]["iq"] is not None
    if asked or is_sample_file(path, config["sample_type"]):
        return True
    file = array_file(path)
    return bool(file.named("iq") and file.named("sent") and not file.named("y"))


def read_recording(
    path: Path, config: dict[str, Any], decodes: Decodes | None, picture: Path
) -> Capture:
    """If nothing is found, the search is drawn as ``picture``."""
    pilots = config["pilots"]
    if pilots is None and is_sample_file(path, config["sample_type"]):
        raise InputError(
            f"{path} holds samples; set pilots= to {', '.join(NAMES)}, or a file with sent"
        )
    kind = config["sample_type"] or ("ci16" if pilots == "wifi" and path.suffix == ".dat" else None)
    samples = open_samples(path, kind, config["channels"], config["variables"]["iq"])
    array = _array_shape(config, samples.channels)
    if config["carrier_order"] != "increasing":
        raise InputError(
            "carrier_order is for grids; the sent of a recording is centred in the FFT"
        )
    stretches = _stretches(samples, config, picture)
    phases = [_symbol_phase(own, array, config, decodes) for own in stretches]
    return _capture(stretches, [phase.frequency for phase in phases], array, config)


def _stretches(samples: Samples, config: dict[str, Any], picture: Path) -> list[_Stretch]:
    """Those that have slots."""
    ends, stretches, failures = [*(x.first for x in samples.segments[1:]), samples.length], [], []
    for segment, end in zip(samples.segments, ends, strict=True):
        if (length := min(end, samples.length) - segment.first) <= 0:
            continue
        rate, centre = (config[key] for key in ("sample_rate", "centre_frequency"))
        centre = segment.frequency if centre is None else centre
        tuning = Tuning.of(
            samples.rate if rate is None else rate, centre, config["carrier_frequency"]
        )

        def read(first: int, end: int, base: int = segment.first) -> np.ndarray:
            return samples.read(base + first, base + end)

        raw = Recording(read, samples.channels, length, symbol_samples(tuning, config))
        try:
            stretches.append(_Stretch(segment, signal_in(raw, tuning, config)))
        except InputError as error:
            failures.append((isinstance(error, NothingFound), length, error, tuning))
    if not stretches:
        *_, failure, tuning = max(failures, key=lambda own: own[:2])
        if not isinstance(failure, NothingFound):
            raise failure
        with atomically(picture) as partial:
            search_picture(failure, tuning.rate).savefig(partial, format="png")
        raise InputError(f"{with_hint(failure, tuning, config)}; {picture} shows the search")
    alike = [
        own for own in stretches if _kind(own.signal, config) == _kind(stretches[0].signal, config)
    ]
    if left := len(failures) + len(stretches) - len(alike):
        why = failures[0][2] if failures else "another kind of cell was found"
        warnings.warn(f"{left} of {left + len(alike)} captures are left out: {why}", stacklevel=1)
    return alike


def _kind(signal: Signal, config: dict[str, Any]) -> Any:
    """Slots of one kind fit into one output. Packets are padded to one length."""
    return config["pilots"] == "wifi" or (signal.sent.shape[1:], signal.spacing)


def _symbol_phase(
    stretch: _Stretch, array: tuple[int, ...], config: dict[str, Any], decodes: Decodes | None
) -> SymbolPhase:
    """The likeliest one under which a block passes its CRC; else the likeliest, with any doubt."""
    phases = stretch.signal.phases
    rivals = [own for own in phases if own.nats > phases[0].nats - _HOPELESS]
    for phase in rivals if decodes is not None and len(rivals) > 1 else ():
        assert decodes is not None
        if decodes(_capture([stretch], [phase.frequency], array, config).first(_PROBED)):
            phases = (phase,)
            break
    # A PUSCH is surely 5G, so it needs no known frequency to have a symbol phase.
    is_open = config["pilots"] == "pusch" and not any(x.is_named and x.frequency for x in phases)
    if doubt := doubt_of(phases, DECISIVE + UNNAMED * is_open):
        warnings.warn(doubt, stacklevel=1)
    return phases[0]


def _capture(
    stretches: list[_Stretch], phases: list[float], array: tuple[int, ...], config: dict[str, Any]
) -> Capture:
    signals, first = [own.signal for own in stretches], stretches[0].signal
    grids = [own.grids(phase) for own, phase in zip(signals, phases, strict=True)]
    y = _joined([own.y for own in grids])
    y = y.reshape(-1, *array, *y.shape[2:])
    kept = [axis for axis, name in enumerate(SLOT_AXES) if name != "polarisation" or array[0] > 1]
    layout = Layout(tuple(SLOT_AXES[n] for n in kept), tuple(y.shape[n] for n in kept), SLOT_AXES)
    told = config["noise_var"]
    noise_var = None if told is None else np.full(y.shape[:4], number("noise_var", told, 0))
    segments = [x.segment for x, own in zip(stretches, grids, strict=True) for _ in own.start]
    start = np.concatenate([own.start for own in grids]) + [own.first for own in segments]
    timebase = Timebase(
        start,
        np.concatenate([own.frequency_offset for own in grids]),
        (start + [own.lost for own in segments]) / (first.symbol_time * first.fft_size),
        np.array([own.frequency or 0.0 for own in segments]),
        first.symbol_time,
        first.spacing,
    )
    settings = {"qam": 4} if config["pilots"] == "ssb" else {}
    settings |= {key: config[key] for key in SETTINGS if config[key] is not None}
    facts = {
        name: np.concatenate([(x.facts or {})[name] for x in signals]) for name in first.facts or ()
    }
    if len(first.phases) > 1 or any(phases):
        facts["symbol_phase"] = np.repeat(
            np.not_equal(phases, 0), [len(own.start) for own in grids]
        )
    is_heard, is_decided = (
        None if getattr(first, name) is None else _joined([getattr(own, name) for own in signals])
        for name in ("is_heard", "is_decided")
    )
    notes = tuple(dict.fromkeys(own.note for own in signals if own.note))
    sent = _joined([own.sent for own in signals])
    return Capture(
        y, (sent,), noise_var, settings, layout, timebase, is_heard, is_decided, facts, notes
    )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Of ``[slots, ..., symbols, carriers]``, with silence after the shorter ones."""
    if len(parts) == 1:
        return parts[0]
    longest = max(part.shape[-2] for part in parts)
    return np.concatenate(
        [np.pad(x, [*[(0, 0)] * (x.ndim - 2), (0, longest - x.shape[-2]), (0, 0)]) for x in parts]
    )


def _array_shape(config: dict[str, Any], channels: int) -> tuple[int, int, int]:
    sets, rows = (whole(key, config[key] or 1, 1) for key in ("polarisations", "rows"))
    if channels % (sets * rows):
        raise InputError(f"{channels} channels do not fill {rows} rows and {sets} polarisations")
    return sets, rows, channels // (sets * rows)
