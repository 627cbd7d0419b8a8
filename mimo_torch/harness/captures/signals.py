"""Search one stretch of samples for the signal that ``pilots=`` names."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError, number, one_of, whole
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.waveform import lte, ssb, wifi
from mimo_torch.waveform.demodulation import found_by
from mimo_torch.waveform.found import Demodulated, Found
from mimo_torch.waveform.frame import Frame, nr_prefix
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.rotation import SymbolPhase
from mimo_torch.waveform.tuning import Tuning

Config = dict[str, Any]
NAMES = ("wifi", "pusch", "ssb", "lte")
_NO_PHASE = (SymbolPhase(0.0, 0.0, True),)


class Signal(NamedTuple):
    """The slots of one stretch.

    Attributes:
        grids: cuts them, without the symbol phase of a frequency in spacings.
        phases: those that it may have, the likeliest first.
        sent: ``[slots, users, symbols, carriers]``.
        fft_size: in the radio's own samples.
        spacing: in hertz, if it is known.
        is_heard: bool ``[slots, symbols, carriers]``; the other elements hold other signals.
        is_decided: bool like ``sent``, the data that stand in it as pilots.
        facts: further variables for the output, one value a slot.
        note: a line for the user.
    """

    grids: Callable[[float], Demodulated[np.ndarray]]
    phases: tuple[SymbolPhase, ...]
    sent: np.ndarray
    fft_size: float
    symbol_time: float
    spacing: float | None
    is_heard: np.ndarray | None = None
    is_decided: np.ndarray | None = None
    facts: dict[str, np.ndarray] | None = None
    note: str | None = None


def signal_in(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    kinds = {"wifi": _wifi, "pusch": _pusch, "ssb": _ssb, "lte": _lte}
    if config["pilots"] in ("ssb", "lte") and tuning.rate is None:
        raise InputError(f"pilots={config['pilots']} needs sample_rate=")
    return kinds.get(config["pilots"], _own)(raw, tuning, config)


def symbol_samples(tuning: Tuning, config: Config) -> int:
    """Roughly, before the search."""
    if config["pilots"] not in NAMES:
        return _own_frame(config).fft_size
    if config["pilots"] == "pusch" and config["fft_size"] is not None:
        return whole("fft_size", config["fft_size"], 2)
    khz = {"wifi": 312.5, "pusch": config["pusch"]["spacing"]}.get(config["pilots"], 15)
    return max(2, round((tuning.rate or wifi.SAMPLE_RATE) / 1e3 / number("the spacing", khz, 1)))


def _of_found(found: Found, tuning: Tuning, spacing: float | None, config: Config) -> Signal:
    frame, phases = (
        found.frame,
        found.symbol_phases(tuning.symbol_phases(spacing), config["symbol_phase"]),
    )
    sent, size = (
        frame.sent[[slot.turn for slot in found.slots]],
        frame.fft_size / found.recording.ratio,
    )
    return Signal(found.demodulated, tuple(phases), sent, size, frame.symbol_time, spacing)


def _own(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    frame = _own_frame(config)
    spacing = tuning.rate and tuning.rate / frame.fft_size
    if tuning.rate is None and config["centre_frequency"] is not None:
        raise InputError("centre_frequency needs sample_rate=")
    return _of_found(found_by(frame, tuning, raw), tuning, spacing, config)


def _own_frame(config: Config) -> Frame:
    path = Path(str(config["pilots"] or config["input"])).expanduser()
    if not path.is_file():
        raise InputError(f"pilots={path} is neither {', '.join(NAMES)}, nor a file")
    file = ArrayFile(path)
    sent = file.load(file.find(config["variables"]["sent"], "sent", "variables.sent"))

    def value(key: str) -> Any:
        if config[key] is None and not file.named(key):
            raise InputError(f"the recording needs {key}=, or a variable {key} in {path.name}")
        return file.load(file.named(key)[0]).squeeze() if config[key] is None else config[key]

    if sent.ndim > 1 and sent.shape[0] > max(sent.shape[1:]):  # MATLAB's order
        sent = sent.T
    if not np.isnan(sent).any() and not sent.any(-1).all():
        warnings.warn(
            "sent has no NaN, so its empty symbols count as silent, not as data", stacklevel=1
        )
    return Frame.of(sent[None] if sent.ndim == 2 else sent, value("fft_size"), value("prefix"))


def _pusch(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    from mimo_torch.sionna_adapter.pusch import allocation_centre, pusch_slots

    settings, size, prefix = (config[key] for key in ("pusch", "fft_size", "prefix"))
    khz = whole("pusch.spacing", settings["spacing"], 15, 960)
    spacing, sent = 1e3 * khz, pusch_slots(settings)
    if size is None and tuning.rate is None:
        raise InputError("pilots=pusch needs fft_size= or sample_rate=")
    if size is not None:
        size = whole("fft_size", size, 2)
        tuning = tuning._replace(rate=size * spacing)
    assert tuning.rate is not None
    centre = allocation_centre(settings)
    moved = tuning._replace(carrier=(tuning.carrier or 0) + centre * spacing)
    moved.check_room(sent.shape[-1] * spacing * (1 - 1e-4), "this allocation")
    # A prefix that was told counts the recording's own samples.
    size = tuning.fft_size(spacing) if prefix is None else round(tuning.rate / spacing)
    # A carrier that is only partly recorded needs a wider FFT for its allocation.
    size *= 1 + (2 * abs(centre) + sent.shape[-1] - 1) // size if prefix is None else 1
    frame = Frame.of(sent, size, nr_prefix(size, khz) if prefix is None else prefix, centre)
    found = Found.of(tuning.retuned(raw, size * spacing), frame).checked()
    signal = _of_found(found, tuning, spacing, config)
    is_allocated = (signal.sent != 0).any((1, 3))[..., None]
    return signal._replace(is_heard=None if is_allocated.all() else is_allocated)


def _wifi(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    tuning = tuning._replace(rate=tuning.rate or wifi.SAMPLE_RATE)
    spacing = wifi.SAMPLE_RATE / wifi.FFT_SIZE
    tuning.check_room(57 * spacing, "Wi-Fi")
    recording = tuning.retuned(raw, wifi.SAMPLE_RATE)
    packets, size = wifi.wifi_packets(recording), wifi.FFT_SIZE / recording.ratio
    facts = {
        "rate_mbps": np.array([header.rate_mbps for header in packets.headers]),
        "length_bytes": np.array([header.length for header in packets.headers]),
    }
    timing = size, 1 + wifi.PREFIX / wifi.FFT_SIZE, spacing
    return Signal(
        lambda _: packets.grids, _NO_PHASE, packets.sent, *timing, None, packets.is_decided, facts
    )


def _ssb(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    told = config["ssb"]["spacing"]
    one_of("ssb.spacing", told, (None, *ssb.SPACINGS))
    spacings = ssb.SPACINGS if told is None else [told]
    blocks = ssb.ssb_blocks(raw, tuning, spacings, config["carrier_frequency"] is None)
    signal = _of_found(blocks.found, blocks.tuning, blocks.spacing, config)
    indices = np.array([slot.turn for slot in blocks.found.slots])
    where = f" at {blocks.tuning.carrier / 1e6:.3f} MHz" if blocks.tuning.carrier else ""
    note = f"5G cell {blocks.cell}: SS/PBCH blocks{where}, {blocks.spacing / 1e3:g} kHz"
    return signal._replace(
        # Pilots on every symbol leave no doubt about the step between them.
        phases=(signal.phases[0]._replace(is_named=True),),
        is_heard=signal.sent[:, 0] != 0,
        facts={"cell_id": np.full(len(indices), blocks.cell), "ssb_index": indices},
        note=f"{note}, index {', '.join(map(str, np.unique(indices)))}",
    )


def _lte(raw: Recording, tuning: Tuning, config: Config) -> Signal:
    found, sent, cell, layout, may_be_wider = lte.lte_subframes(raw, tuning)
    numbers = np.array([slot.turn for slot in found.slots])
    width = f"{sent.shape[-1] // 12} PRB" + " or more" * may_be_wider
    kind = ("TDD" if layout.is_tdd else "FDD") + ", extended prefix" * layout.is_extended
    return Signal(
        found.demodulated,
        _NO_PHASE,
        sent,
        found.frame.fft_size / found.recording.ratio,
        found.frame.symbol_time,
        lte.SPACING,
        is_heard=np.asarray(sent.any(1)),
        facts={"cell_id": np.full(len(numbers), cell), "subframe": numbers},
        note=f"LTE cell {cell}: {kind}, {width}, {sent.shape[1]} port{'s' * (sent.shape[1] > 1)}",
    )
