"""An estimate as the variables of its file, laid out like the input."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from mimo_torch.harness.captures.contents import Capture, Timebase
from mimo_torch.ofdm.paths import Paths
from mimo_torch.ofdm.report import SYMBOL_TIME, Report

FORMAT_VERSION = 1
PREFIX, PATHS = "report_", "path_"  # before the fields of the report, and of the paths

_OF_ANTENNAS = {"noise_var", f"{PREFIX}antenna_gain"}
_SETTINGS = ("first_tap", "num_taps", "qam")
_OF_TRIALS = {
    "symbols",
    "llr",
    "bits",
    "crc",
    "block_size",
    "doubtful",
    "noise_covariance",
    *_SETTINGS,
}
_OF_TRIALS |= {PREFIX + field.name for field in fields(Report)}
_OF_TRIALS |= {PATHS + field.name for field in fields(Paths)}


def on_timebase(estimated: dict[str, np.ndarray], timebase: Timebase) -> dict[str, np.ndarray]:
    """With the report's frequencies by the recording's own prefix, and its whole offset."""
    offset, spread = (f"{PREFIX}{name}" for name in ("frequency_offset", "doppler_spread"))
    scale = SYMBOL_TIME / timebase.symbol_time
    # Where the estimator cannot follow the phase, the offset is the front end's alone.
    rest = np.where(estimated[f"{PREFIX}present"], np.nan_to_num(estimated[offset]), np.nan)
    whole = rest * scale + timebase.frequency_offset[:, None]
    return estimated | {offset: whole, spread: estimated[spread] * scale}


def as_variables(capture: Capture, estimated: dict[str, np.ndarray]) -> dict[str, Any]:
    """A slot's estimates get an axis of users, after the trials if those come first."""
    layout, users = capture.layout, estimated["qam"].shape[1:]
    place = len(layout.trial_shape) if layout.names[0] == "trial" else 0
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in ("cfr", "cir", "error_var"):
        parts = [
            layout.restore(x)
            for x in (estimated[name].swapaxes(0, 1) if users else [estimated[name]])
        ]
        content[name] = np.stack(parts, place) if users else parts[0]
    sizes = tuple(
        1 if n == "symbol" else s for n, s in zip(layout.names, layout.sizes, strict=True)
    )
    for name in estimated.keys() & _OF_ANTENNAS:
        content[name] = replace(layout, sizes=sizes).restore(estimated[name])
    for name in estimated.keys() & _OF_TRIALS - _OF_ANTENNAS:
        content[name] = estimated[name].reshape((*layout.trial_shape, *estimated[name].shape[1:]))
    for name in _SETTINGS:
        if not users and np.ptp(estimated[name]) == 0:
            content[name] = int(estimated[name][0])
    if (timebase := capture.timebase) is not None:
        content |= {"y": layout.restore(capture.y), "sent": capture.pilots[0]}
        content |= {"start": timebase.start, "frequency_offset": timebase.frequency_offset}
        content |= capture.facts
    axes = *layout.names[:place], *["user"] * len(users), *layout.names[place:]
    return content | {"axes": ",".join(axes)}
