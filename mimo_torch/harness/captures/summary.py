"""What ``mimo-estimate`` prints and draws."""

import warnings

import numpy as np
from matplotlib.figure import Figure

from mimo_torch.harness.captures.contents import Capture
from mimo_torch.harness.captures.decoding import crc_table
from mimo_torch.harness.captures.stored import PATHS, PREFIX
from mimo_torch.harness.reports.overview import Shown, overview
from mimo_torch.harness.reports.paths import columns_of, table_of_paths
from mimo_torch.harness.reports.pictures import delay_profile
from mimo_torch.ofdm.paths import Paths
from mimo_torch.ofdm.report import SYMBOL_TIME

_MOST_ROWS = 50
_SAMPLES, _SPACINGS = "samples", "spacings"
_COLUMNS = {
    "snr_db": ("SNR", "dB"),
    "delay": ("delay", _SAMPLES),
    "delay_spread": ("spread", _SAMPLES),
    "frequency_offset": ("offset", _SPACINGS),
    "doppler_spread": ("Doppler", _SPACINGS),
    "direction": ("direction", "sine"),
}


def summary(capture: Capture, estimated: dict[str, np.ndarray]) -> str:
    lines = [_sizes(capture, estimated), _settings_line(estimated)]
    if (timebase := capture.timebase) is not None and capture.notes:
        offset = np.median(timebase.frequency_offset) * (timebase.spacing or np.nan)
        lines += [*capture.notes, f"Carrier offset: {offset:+.0f} Hz in the median"]
    if "rate_mbps" in capture.facts:
        lines.append(_packet_table(capture, estimated))
    elif capture.is_slot:
        lines.append(_report_table(estimated, capture.timebase and capture.timebase.spacing))
    if capture.is_slot and capture.y[0, ..., 0, 0].size > 1:
        levels = _antenna_levels(capture, estimated)
        lines.append(f"Antenna gains: {levels.min():+.1f} to {levels.max():+.1f} dB")
    number = _shown_slot(capture, estimated) if capture.is_slot else 0
    for user, paths in enumerate(_paths_of(estimated, number)):
        spacing = capture.timebase and capture.timebase.spacing
        unit = ("ns", 1e9 / spacing / capture.y.shape[-1]) if spacing else (_SAMPLES, 1.0)
        whose = f"user {user} in slot {number}" if capture.is_slot else "the first trial"
        lines += [f"The paths of {whose}:", table_of_paths(columns_of(paths, unit))]
    if "crc" in estimated:
        lines.append(crc_table(estimated["crc"]))
    return "\n".join(lines)


def picture_of(capture: Capture, estimated: dict[str, np.ndarray], carrier_order: str) -> Figure:
    """Of slots, a typical one; of single symbols, the mean delay profile."""
    if not capture.is_slot:
        figure = delay_profile(*_tap_power(estimated))
        for paths in _paths_of(estimated, 0):
            for delay in paths.delay[~np.isnan(paths.delay)]:
                figure.axes[0].axvline(delay, color="C3", linewidth=0.8)
        return figure
    sent, timebase = capture.pilots[0], capture.timebase
    number = _shown_slot(capture, estimated)
    users, grid = sent.shape[1], sent.shape[2:]
    sent, orders = sent[number], estimated["qam"][number]
    if capture.is_decided is not None and capture.is_decided[number].any():
        sent, orders = np.where(capture.is_decided[number], np.nan, sent), np.full_like(orders, 2)
    parts = (
        capture.y[number].reshape(-1, *grid),
        sent,
        estimated["cfr"][number].reshape(users, -1, *grid),
    )
    y, sent, cfr = (np.fft.fftshift(x, -1) if carrier_order == "fft" else x for x in parts)
    directed = ~np.isnan(estimated[f"{PREFIX}direction"][number])
    spacing, period = (timebase.spacing, timebase.symbol_time) if timebase else (None, SYMBOL_TIME)
    shown = Shown(y, sent, cfr, orders, directed, capture.y.shape[3], spacing, period)
    verdict = ": doubtful" * bool(estimated["doubtful"][number])
    return overview(
        shown._replace(
            paths=_paths_of(estimated, number), gains_db=_antenna_levels(capture, estimated)
        ),
        f"Slot {number} of {len(capture.y)}{verdict}",
    )


def _shown_slot(capture: Capture, estimated: dict[str, np.ndarray]) -> int:
    """Among those of the usual length or more, the one of median SNR."""
    data = np.isnan(capture.pilots[0]) | (
        False if capture.is_decided is None else capture.is_decided
    )
    counts = data.sum((1, 2, 3))
    usual = np.flatnonzero(counts >= np.quantile(counts, 0.5, method="higher"))
    levels = np.nan_to_num(estimated[f"{PREFIX}snr_db"][usual], nan=-100).mean(1)
    return int(usual[levels.argsort(kind="stable")[len(usual) // 2]])


def _antenna_levels(capture: Capture, estimated: dict[str, np.ndarray]) -> np.ndarray:
    """``[antennas]``: the power of their channels over the mean, in dB."""
    sent, some = capture.pilots[0], slice(None, None, -(-len(capture.y) // _MOST_ROWS))
    cfr = estimated["cfr"][some]
    cfr = cfr.reshape(*cfr.shape[:2], -1, *cfr.shape[-2:])
    levels = (np.square(abs(cfr), dtype=float) * (sent[some] != 0)[:, :, None]).sum((0, 1, 3, 4))
    return 10 * np.log10(np.maximum(levels / max(levels.mean(), 1e-300), 1e-10))


def _packet_table(capture: Capture, estimated: dict[str, np.ndarray]) -> str:
    """A median would mix the transmitters."""
    timebase, count = capture.timebase, len(capture.y)
    assert timebase is not None and timebase.spacing is not None
    columns = {
        ("packet", ""): np.arange(count),
        ("start", "sample"): timebase.start,
        ("rate", "Mb/s"): capture.facts["rate_mbps"],
        ("length", "bytes"): capture.facts["length_bytes"],
        ("SNR", "dB"): estimated[f"{PREFIX}snr_db"][:, 0],
        ("offset", "Hz"): estimated[f"{PREFIX}frequency_offset"][:, 0] * timebase.spacing,
        ("spread", "ns"): estimated[f"{PREFIX}delay_spread"][:, 0]
        * 1e9
        / timebase.spacing
        / capture.y.shape[-1],
    }
    table = _table(
        [[*head, *map(_figure, values[:_MOST_ROWS])] for head, values in columns.items()]
    )
    return table + f"\nThe output has all {count} packets" * (count > _MOST_ROWS)


def _table(columns: list[list[str]]) -> str:
    return "\n".join("".join(cell.rjust(10) for cell in row) for row in zip(*columns, strict=True))


def _paths_of(estimated: dict[str, np.ndarray], trial: int) -> list[Paths[np.ndarray]]:
    """Each user's, if the estimator finds any."""
    own = {k.removeprefix(PATHS): x[trial] for k, x in estimated.items() if k.startswith(PATHS)}
    if not own or own["gain"].ndim == 1:
        return [Paths(**own)] if own else []
    return [Paths(**{k: x[user] for k, x in own.items()}) for user in range(len(own["gain"]))]


def _report_table(estimated: dict[str, np.ndarray], spacing: float | None) -> str:
    """Medians over the slots. With the carrier ``spacing`` in hertz, in seconds and hertz."""
    units = {_SAMPLES: (_SAMPLES, 1.0), _SPACINGS: (_SPACINGS, 1.0)}
    if spacing is not None:
        units = {
            _SAMPLES: ("ns", 1e9 / spacing / estimated["cfr"].shape[-1]),
            _SPACINGS: ("Hz", spacing),
        }
    present = estimated[f"{PREFIX}present"]
    columns = [
        ["user", "", *map(str, range(present.shape[1]))],
        ["present", "slots", *(f"{count}/{len(present)}" for count in present.sum(0))],
    ]
    for name, (title, unit) in _COLUMNS.items():
        unit, scale = units.get(unit, (unit, 1.0))
        columns.append(
            [title, unit, *(_figure(x * scale) for x in _median(estimated[PREFIX + name]))]
        )
    return _table(columns)


def _median(values: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a figure that no slot shows
        return np.nanmedian(values, 0)


def _figure(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _tap_power(estimated: dict[str, np.ndarray]) -> tuple[np.ndarray, int]:
    """The mean power at each delay, and the first of those delays."""
    first, taps = estimated["first_tap"].ravel(), estimated["cir"].shape[-1]
    levels = np.square(np.abs(estimated["cir"]), dtype=float).reshape(len(first), -1, taps).mean(1)
    delays = (first - first.min())[:, None] + np.arange(taps)
    return np.trim_zeros(
        np.bincount(delays.ravel(), levels.ravel()), "b"
    ) if levels.any() else levels[0], int(first.min())


def _sizes(capture: Capture, estimated: dict[str, np.ndarray]) -> str:
    size = capture.layout.size
    array = f"{size('row')} x {size('col')}{' x 2' * (size('polarisation') == 2)} antennas"
    if capture.is_slot:
        grid = f"{size('symbol')} symbols, {size('carrier')} carriers"
        return f"{size('trial')} slots of {estimated['qam'].shape[1]} users, {array}, {grid}"
    return f"{size('trial')} trials, {array}, {size('carrier')} carriers"


def _settings_line(estimated: dict[str, np.ndarray]) -> str:
    """As settings that hold for every trial, whether they were given or found."""
    first, end = (
        estimated["first_tap"].min(),
        (estimated["first_tap"] + estimated["num_taps"]).max(),
    )
    orders = ",".join(map(str, np.unique(estimated["qam"])))
    return f"Delay window and modulation: first_tap={first} num_taps={end - first} qam={orders}"
