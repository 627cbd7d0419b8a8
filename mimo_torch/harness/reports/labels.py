"""Settings and figures of merit in words, for titles, axes and legends."""

from typing import Any, NamedTuple

_AXES = {
    "snr_db": "SNR (dB)",
    "pilots": "Number of pilots",
    "rounds": "Rounds of sharing (D)",
    "sparsity": "Active taps",
    "algo": "Estimator",
    "nmse_db": "Mean NMSE (dB)",
    "nmse_median_db": "Median NMSE (dB)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "success_rate": "Success rate of arrays",
    "success_rate_antenna": "Success rate of antennas",
    "nmse_ratio": "Mean NMSE",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "throughput": "Throughput (share of the highest)",
    "snr_70_db": "SNR for 70% throughput (dB)",
    "required_snr_db": "Required SNR (dB)",
    "margin_db": "Margin (dB)",
    "scenario.row": "Row",
    "slot": "Slot",
    "scenario.speed": "Speed (km/h)",
    "gain_db": "Paired gain (dB)",
    "tracking_gain_db": "Gain of tracking (dB)",
    "doubtful_rate": "Doubtful share",
    "bits_per_antenna": "Bits sent per antenna",
    "seconds_per_array": "Time per estimate (s)",
}
_CHANNELS = {
    "rayleigh": "Rayleigh taps",
    "sia": "Fading SIA",
    "sva": "Fading SVA",
    "scatterers": "Point scatterers, SIA",
    "scatterers_sva": "Point scatterers, SVA",
    "cdl": "CDL",
    "umi": "UMi",
    "uma": "UMa",
    "plane_waves": "Plane waves",
    "recorded": "Recorded channels",
}
_VALUES: dict[str, dict[Any, str]] = {
    "channel": _CHANNELS,
    "case": {
        "rayleigh": _CHANNELS["rayleigh"],
        "sia": _CHANNELS["scatterers"],
        "sva": _CHANNELS["scatterers_sva"],
        "sia_16qam": "Point scatterers, SIA, 16-QAM",
        "sia_8_pilots": "Point scatterers, SIA, 8 pilots",
        "fading_sia": _CHANNELS["sia"],
        "fading_sva": _CHANNELS["sva"],
        "fading_sia_16qam": "Fading SIA, 16-QAM",
        "fading_sia_8_pilots": "Fading SIA, 8 pilots",
        **{f"snr_{snr}": f"Rayleigh, {snr} dB" for snr in (0, 10, 25)},
        "array_8x8": "8 x 8 antennas",
        "cylinder": "Cylinder",
        "taps_128": "128 taps",
        "laplace": "Laplace taps",
    },
    "scenario.model": {"umi": "UMi", "uma": "UMa"}
    | {f"cdl_{m}": f"CDL-{m.upper()}" for m in "abcde"},
    "scenario.interferer_db": {None: "no interferer"},
    "scenario.receiver": dict.fromkeys(("iterative", "quick"), "SionnaReceiver")
    | dict.fromkeys((None, "sionna"), "PUSCHReceiver"),
    "as_printed": {True: "as printed", False: "default settings", None: "default settings"},
    "algo.checkpoint": {None: "packaged weights"},
    "rounds": {None: "default rounds", "auto": "D by the paper's rule"},
}
_TEMPLATES = {
    "algo": "{}",
    "snr_db": "{} dB SNR",
    "qam": "{}-QAM",
    "sparsity": "{} active taps",
    "rounds": "D = {}",
    "scenario.users": "{} users",
    "scenario.prbs": "{} PRB",
    "scenario.mcs": "MCS {}",
    "scenario.speed": "{} km/h",
    "scenario.interferer_db": "interferer at {} dB",
    "pilots": "{} pilots",
    "pilot_pattern": "{} pilots",
    "num_taps": "window of {} taps",
    "carriers": "{} carriers",
}


class Labels(NamedTuple):
    """The user's ``own`` words for keys and values come first. ``baseline`` is (key, value)."""

    own: dict[str, str]
    baseline: tuple[str, Any] | None = None

    def quantity(self, key: str) -> str:
        """The label of an axis."""
        if key == "gain_db" and self.baseline is not None:
            return self.own.get(key, f"Gain over {self.setting(*self.baseline)} (dB)")
        return self.own.get(key, _AXES.get(key, _spaced(key).capitalize()))

    def setting(self, key: str, value: Any) -> str:
        """One value of a swept key."""
        if (name := "null" if value is None else str(value)) in self.own:
            return self.own[name]
        if value in _VALUES.get(key, {}):
            return _VALUES[key][value]
        return _TEMPLATES.get(key, _spaced(key) + " {}").format(value)


def _spaced(key: str) -> str:
    return key.removeprefix("algo.").replace("_", " ").replace(".", " ")
