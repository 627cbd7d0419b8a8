"""When nothing is found: other settings, each tried on the first samples, and a picture."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mimo_torch.errors import InputError
from mimo_torch.harness.captures.signals import NAMES, Config, signal_in
from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.waveform.diagnosis import (
    SWAPPED,
    NothingFound,
    first_samples,
    numerology_of,
    occupied_band,
    spectrum_of,
)
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.scan import Scan
from mimo_torch.waveform.tuning import Tuning

Changes = dict[str, Any]
_CARRIER_PRBS = (11, 24, 25, 38, 51, 52, 78, 79, 106, 133, 162, 217, 273)  # of TS 38.104
_OF_DMRS = {
    "config_type": (1, 2),
    "n_scid": (0, 1),
    "type_a_position": (2, 3),
    "additional_position": (0,),
}
_TRIED_SECONDS, _SHOWN_POINTS = 0.022, 4000


def with_hint(nothing: NothingFound, tuning: Tuning, config: Config) -> InputError:
    samples = first_samples(nothing.recording.raw, nothing.frame)
    if config["pilots"] in ("pusch", "ssb", "lte") and tuning.rate:
        samples = samples[:, : int(_TRIED_SECONDS * tuning.rate)]

    config = config | {"carrier_frequency": tuning.carrier}  # no second search of the raster

    def guesses() -> Iterator[tuple[str, Callable[[], object]]]:
        yield SWAPPED, partial(signal_in, Recording.of(samples.conj()), tuning, config)
        for changes in _changes(samples, nothing, tuning, config):
            other = _changed(config, changes)
            rate, carrier = (changes.get(x) for x in ("sample_rate", "carrier_frequency"))
            own = Tuning(
                rate or tuning.rate, tuning.centre, tuning.carrier if carrier is None else carrier
            )
            words = " ".join(f"{key}={_typed(value)}" for key, value in changes.items())
            yield f"with {words}", partial(signal_in, Recording.of(samples), own, other)

    return nothing.explained(guesses())


def search_picture(nothing: NothingFound, rate: float | None) -> Figure:
    figure, recording, frame = (
        Figure((10, 3.4), layout="constrained"),
        nothing.recording,
        nothing.frame,
    )
    spectrum, correlation = figure.subplots(1, 2)
    samples = first_samples(recording.raw, frame)
    cycles, level = spectrum_of(samples)
    spectrum.plot(
        cycles * (rate / 1e6 if rate else 1), decibels(level / max(level.max(), 1e-30) + 1e-12)
    )
    unit = "MHz" if rate else "cycles a sample"
    spectrum.set(title="Spectrum", xlabel=f"From the centre ({unit})", ylabel="dB")
    end = max(min(int(samples.shape[1] * recording.ratio), 2**18), frame.fft_size)
    best = Scan(frame).scores(recording, 0, end).max((0, 1))
    firsts = np.arange(0, len(best), -(-len(best) // _SHOWN_POINTS))
    correlation.plot(
        firsts * end / len(best) / recording.ratio, np.maximum.reduceat(best, firsts), linewidth=0.7
    )
    correlation.axhline(1, color="C3", label="What noise seldom reaches")
    correlation.set(title="Correlation with the pilots", xlabel="Sample", ylim=(0, None))
    correlation.legend()
    return figure


def _changes(
    samples: np.ndarray, nothing: NothingFound, tuning: Tuning, config: Config
) -> Iterator[Changes]:
    pilots, shown, rate = config["pilots"], numerology_of(samples), tuning.rate
    if shown and pilots not in NAMES:
        yield {"fft_size": shown[0], "prefix": shown[1]}
    if pilots == "ssb" and config["ssb"]["spacing"] is not None:
        yield {"ssb.spacing": None}
    if not rate:
        return
    size = round(nothing.frame.fft_size / nothing.recording.ratio)
    centre, width = (rate * x for x in occupied_band(samples, max(size, 256)))
    here = {} if tuning.centre else {"centre_frequency": 0}
    moved = here | {"carrier_frequency": round((tuning.centre or 0) + centre, -3)}
    if abs(centre - tuning.shift) > 2 * rate / size:
        yield moved
        if pilots == "ssb" and config["ssb"]["spacing"] is not None:
            yield moved | {"ssb.spacing": None}
    if pilots == "pusch":
        yield from _of_pusch(config["pusch"], centre - tuning.shift, width)
    if shown and pilots in NAMES and config["fft_size"] is None:
        yield {"sample_rate": round(shown[0] * rate / size)}


def _of_pusch(settings: Config, centre: float, width: float) -> Iterator[Changes]:
    """``centre`` and ``width`` are those of the band that is occupied, in hertz."""
    for khz in dict.fromkeys((settings["spacing"], 15, 30, 60)):
        prbs = max(round(width / (12e3 * khz)), 1)
        spacing = {"pusch.spacing": khz} if khz != settings["spacing"] else {}
        if spacing:
            yield spacing
        if prbs != settings["prbs"]:
            yield spacing | {"pusch.prbs": prbs}
    for key, values in _OF_DMRS.items():
        yield from ({f"pusch.dmrs.{key}": x} for x in values if x != settings["dmrs"][key])
    yield from ({"pusch.cell_id": x} for x in (0, 1) if x != settings["cell_id"])
    yield from ({"pusch.ports": [x]} for x in (0, 2) if x not in np.ravel(settings["ports"]))
    if settings["slots"] is not None:
        yield {"pusch.slots": None}
    # The first PRB sets the pilots' values too, so each usual carrier is tried.
    prbs, place = settings["prbs"], centre / (12e3 * settings["spacing"])
    for total in (2 * settings["first_prb"] + prbs - round(2 * place), *_CARRIER_PRBS):
        first = (total - prbs) / 2 + place
        if abs(first - round(first)) < 0.25 and 0 <= round(first) <= total - prbs:
            yield {"pusch.carrier_prbs": total, "pusch.first_prb": round(first)}


def _changed(config: Config, changes: Changes) -> Config:
    for key, value in changes.items():
        first, _, rest = key.partition(".")
        config = config | {first: _changed(config[first], {rest: value}) if rest else value}
    return config


def _typed(value: Any) -> str:
    return "null" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
