"""Cut a user's recording of samples into slots, by the pilots that the settings name."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, number, positive, whole
from mimo_torch.harness.captures.contents import SETTINGS, Capture, Timebase
from mimo_torch.harness.captures.decoding import BLOCK_SETTINGS
from mimo_torch.harness.files.layout import SLOT_AXES, Layout
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.samples import is_sample_file, open_samples
from mimo_torch.waveform import wifi
from mimo_torch.waveform.demodulation import demodulated
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording


def holds_samples(path: Path, config: dict[str, Any]) -> bool:
    asked = config["pilots"] is not None or config["variables"]["iq"] is not None
    if asked or is_sample_file(path, config["sample_type"]):
        return True
    file = ArrayFile(path)
    return bool(file.named("iq") and file.named("sent") and not file.named("y"))


def read_recording(path: Path, config: dict[str, Any]) -> Capture:
    pilots = config["pilots"]
    if pilots is None and is_sample_file(path, config["sample_type"]):
        raise InputError(f"{path} holds samples; set pilots= to wifi, pusch, or a file with sent")
    kind = config["sample_type"] or ("ci16" if pilots == "wifi" and path.suffix == ".dat" else None)
    samples = open_samples(path, kind, config["channels"], config["variables"]["iq"])
    rate = samples.rate if config["sample_rate"] is None else config["sample_rate"]
    rate = None if rate is None else positive("sample_rate", rate)
    array = _array_shape(config, samples.channels)
    if config["carrier_order"] != "increasing":
        raise InputError(
            "carrier_order is for grids; the sent of a recording is centred in the FFT"
        )

    if pilots == "wifi":
        if rate not in (None, wifi.SAMPLE_RATE):
            raise InputError(
                f"pilots=wifi needs 20 MS/s, not {rate / 1e6:g}; resample the recording"
            )
        grids, sent = wifi.wifi_packets(Recording(*samples[:3], wifi.FFT_SIZE))
        size, prefix, rate = wifi.FFT_SIZE, float(wifi.PREFIX), wifi.SAMPLE_RATE
    else:
        frame = _pusch(config, rate) if pilots == "pusch" else _frame(Path(pilots or path), config)
        grids = demodulated(Recording(*samples[:3], frame.fft_size), frame)
        size, prefix, sent = frame.fft_size, float(frame.prefix.mean()), frame.sent[grids.turn]
        rate = rate or (1e3 * config["pusch"]["spacing"] * size if pilots == "pusch" else None)
    y = grids.y.reshape(-1, *array, *grids.y.shape[2:])
    kept = [axis for axis, name in enumerate(SLOT_AXES) if name != "polarisation" or array[0] > 1]
    layout = Layout(tuple(SLOT_AXES[n] for n in kept), tuple(y.shape[n] for n in kept), SLOT_AXES)
    told = config["noise_var"]
    noise_var = None if told is None else np.full(y.shape[:4], number("noise_var", told, 0))
    timebase = Timebase(
        grids.start, grids.frequency_offset, 1 + prefix / size, rate and rate / size, size
    )
    settings = {key: config[key] for key in SETTINGS if config[key] is not None}
    return Capture(y, (sent,), noise_var, settings, layout, timebase)


def _array_shape(config: dict[str, Any], channels: int) -> tuple[int, int, int]:
    sets, rows = (whole(key, config[key] or 1, 1) for key in ("polarisations", "rows"))
    if channels % (sets * rows):
        raise InputError(f"{channels} channels do not fill {rows} rows and {sets} polarisations")
    return sets, rows, channels // (sets * rows)


def _frame(path: Path, config: dict[str, Any]) -> Frame:
    if not path.expanduser().is_file():
        raise InputError(f"pilots={path} is neither wifi, pusch, nor a file")
    file = ArrayFile(path.expanduser())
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


def _pusch(config: dict[str, Any], rate: float | None) -> Frame:
    from mimo_torch.sionna_adapter.grids import nr_prefix, pusch_slots

    settings = {key: value for key, value in config["pusch"].items() if key not in BLOCK_SETTINGS}
    size = config["fft_size"]
    spacing = whole("pusch.spacing", settings["spacing"], 15, 960)
    if size is None:
        if rate is None:
            raise InputError("pilots=pusch needs fft_size= or sample_rate=")
        size = rate / (1e3 * spacing)
        if not math.isclose(size, round(size), rel_tol=1e-6):
            raise InputError(f"{rate:g} samples a second are no multiple of {spacing} kHz")
        size = round(size)
    size, sent = whole("fft_size", size, 2), pusch_slots(**settings)
    return Frame.of(
        sent, size, nr_prefix(size, spacing) if config["prefix"] is None else config["prefix"]
    )
