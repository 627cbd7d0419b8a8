"""Paths as a table and as a picture."""

import numpy as np
from matplotlib.figure import Figure

from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.ofdm.paths import Paths, SoundingEstimate

_MOST_ROWS = 12
_Column = tuple[np.ndarray, np.ndarray]  # values and their standard deviations


def columns_of(
    paths: Paths[np.ndarray], delay_unit: tuple[str, float] = ("ns", 1e9)
) -> dict[str, _Column]:
    """Of one problem: the figures that any of its paths has, by their titles."""
    size = np.abs(paths.gain).clip(1e-30)
    columns = {
        "gain, dB": (20 * np.log10(size), 20 * np.log10(1 + paths.gain_std / size / 2**0.5)),
        f"delay, {delay_unit[0]}": (paths.delay * delay_unit[1], paths.delay_std * delay_unit[1]),
        **_angles("", paths.arrival, paths.arrival_std),
        **_angles("departure ", paths.departure, paths.departure_std),
        "distance, wavelengths": (paths.distance, paths.distance_std),
    }
    is_path = ~np.isnan(paths.gain)
    return {
        k: (x[is_path], d[is_path])
        for k, (x, d) in columns.items()
        if np.isfinite(x[is_path]).any()
    }


def table_of_paths(columns: dict[str, _Column]) -> str:
    if not columns:
        return "No path stands out."
    cells = [
        [title, *map(_with_deviation, *column)][: _MOST_ROWS + 1]
        for title, column in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True)]
    more = len(columns["gain, dB"][0]) - _MOST_ROWS
    return "\n".join(lines + [f"and {more} weaker paths"] * (more > 0))


def picture_of_paths(estimate: SoundingEstimate[np.ndarray]) -> Figure:
    """Of the first problem: its channel, and each figure of its paths against their gain."""
    columns = {}
    if estimate.paths is not None:
        columns = columns_of(Paths(**{k: x[0] for k, x in estimate.paths.arrays().items()}))
    gains = columns.pop("gain, dB", None)
    figure = Figure(figsize=(4 + 2.4 * len(columns), 3.2), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(columns), squeeze=False)[0]
    cfr = estimate.cfr[0]
    is_wide = cfr.shape[2] > 1
    level = decibels(np.abs(cfr.reshape(-1, cfr.shape[2]) if is_wide else cfr[..., 0]) ** 2)
    image = first.imshow(
        level, aspect="auto", origin="lower", vmin=level.max() - 30, interpolation="nearest"
    )
    first.set(
        xlabel="carrier" if is_wide else "transmit antenna",
        ylabel="link" if is_wide else "receive antenna",
    )
    figure.colorbar(image, label="|cfr|, dB")
    for axes, (title, (values, deviations)) in zip(others, columns.items(), strict=True):
        assert gains is not None
        axes.errorbar(values, gains[0], xerr=2 * deviations, fmt="o")
        axes.set(xlabel=title, ylabel="gain, dB")
    figure.suptitle(
        "The channel"
        + ", and its paths with two deviations" * bool(columns)
        + ": doubtful" * bool(estimate.doubtful[0])
    )
    return figure


def _angles(prefix: str, towards: np.ndarray, deviations: np.ndarray) -> dict[str, _Column]:
    """From x towards y, and up from there. A line gives the angle from its broadside."""

    def angles(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        azimuth = np.where(np.isnan(x), np.arcsin(y.clip(-1, 1)), np.arctan2(y, x))
        return np.degrees([azimuth, np.arcsin(z.clip(-1, 1))])

    values = angles(*towards.T)
    steps = (angles(*(towards + np.nan_to_num(deviations) * axis).T) - values for axis in np.eye(3))
    spread = np.sqrt(sum(((step + 180) % 360 - 180) ** 2 for step in steps))
    names = ("azimuth", "elevation")
    return {f"{prefix}{name}, degrees": (values[n], spread[n]) for n, name in enumerate(names)}


def _with_deviation(value: float, deviation: float) -> str:
    if np.isnan(value):
        return "-"
    digits = (
        int(np.clip(1 - np.floor(np.log10(max(deviation, 1e-9))), 0, 4)) if deviation < 1e9 else 0
    )
    return f"{value:.{digits}f} +- {deviation:.{digits}f}"
