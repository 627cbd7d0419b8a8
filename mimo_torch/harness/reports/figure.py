"""The figure of a sweep: a row of panels for each metric, with confidence bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = dict[str, Any]

_LABELS = {
    "snr_db": "SNR (dB)",
    "pilots": "Number of pilots (K)",
    "nmse_db": "NMSE (dB)",
    "ber": "BER",
    "success_rate": "Success rate (arrays)",
    "success_rate_antenna": "Success rate (antennas)",
    "gain_db": "Paired gain (dB)",
    "bits_per_antenna": "Bits sent per antenna",
    "seconds_per_array": "Time per array (s)",
}
_PAPER_STYLES = {
    "mb_r": ("red", "|"),
    "ib_r": ("blue", "o"),
    "mb_p": ("saddlebrown", "*"),
    "ib_p": ("black", "d"),
    "bsbl": ("black", "^"),
    "oracle_ls": ("green", "s"),
}
_OTHER_COLOURS = ("C1", "C4", "C9", "C6", "C8", "C7", "C0", "C3", "C2", "C5")
_MOST_COLUMNS = 5


@dataclass(frozen=True)
class Layout:
    """Which swept keys go on the axis, get a curve each, and get a panel each."""

    x: str
    lines: str
    panels: list[str]
    metrics: list[str]
    title: str | None

    def panel_of(self, row: Row) -> str:
        return ", ".join(f"{key}={row[key]}" for key in self.panels)

    def curves(self, rows: list[Row]) -> dict[str, list[Row]]:
        curves: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: sort_key(row[self.x])):
            name = ",".join(f"{key}={row[key]}" for key in (*self.panels, self.lines))
            curves.setdefault(name, []).append(row)
        return curves


def sort_key(value: Any) -> tuple[bool, float, str]:
    is_number = isinstance(value, int | float)
    return not is_number, value if is_number else 0, str(value)


def draw_sweep(rows: list[Row], layout: Layout) -> Figure:
    panels = list(dict.fromkeys(map(layout.panel_of, rows)))
    lines = sorted({row[layout.lines] for row in rows}, key=sort_key)
    columns, metrics = min(len(panels), _MOST_COLUMNS), len(layout.metrics)
    bands = math.ceil(len(panels) / columns)
    size = (max(6.5, 3.7 * columns), 3.2 * metrics * bands + 1)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(metrics * bands, columns, squeeze=False, sharey="row")
    legend: dict[str, Any] = {}
    for number in range(bands * columns):
        for place, metric in enumerate(layout.metrics):
            axes = grid[number // columns * metrics + place, number % columns]
            if number >= len(panels):
                axes.set_visible(False)
                continue
            _draw_panel(
                axes,
                [r for r in rows if layout.panel_of(r) == panels[number]],
                layout,
                metric,
                lines,
            )
            axes.set_title(panels[number] if place == 0 else "")
            axes.set_ylabel(_LABELS.get(metric, metric) if number % columns == 0 else "")
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
    below: Any = "outside lower center"  # missing from matplotlib's type stubs
    figure.legend(legend.values(), legend.keys(), loc=below, ncols=2 + columns)
    figure.suptitle(layout.title or "")
    return figure


def _style(line: Any, lines: list[Any]) -> tuple[str, str]:
    """The paper's colour and marker for its algorithms, and the next free ones for the rest."""
    if line in _PAPER_STYLES:
        return _PAPER_STYLES[line]
    rank = [other for other in lines if other not in _PAPER_STYLES].index(line)
    return _OTHER_COLOURS[rank % len(_OTHER_COLOURS)], "vPX<>"[rank % 5]


def _draw_panel(axes: Axes, rows: list[Row], layout: Layout, metric: str, lines: list[Any]) -> None:
    numeric = all(isinstance(r[layout.x], int | float) and math.isfinite(r[layout.x]) for r in rows)

    def column(curve: list[Row], key: str) -> np.ndarray:
        values = np.array([row.get(key, math.nan) for row in curve], float)
        return np.where(values > 0, values, math.nan) if metric == "ber" else values

    for curve in layout.curves(rows).values():
        line = curve[0][layout.lines]
        colour, marker = _style(line, lines)
        x: list[Any] = [row[layout.x] if numeric else str(row[layout.x]) for row in curve]
        label = line if layout.lines == "algo" else f"{layout.lines}={line}"
        axes.plot(x, column(curve, metric), color=colour, marker=marker, mfc="none", label=label)
        low, high = column(curve, f"{metric}_low"), column(curve, f"{metric}_high")
        if numeric and len(x) > 1:
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        else:
            axes.vlines(x, low, high, color=colour)
    if metric == "ber" and any(row["ber"] > 0 for row in rows):
        axes.plot(x, column(curve, "ber_known_channel"), "--", color="grey", label="known channel")
        axes.set_yscale("log")
    if layout.x == "bits_per_antenna":
        axes.set_xscale("log")
    axes.set_xlabel(_LABELS.get(layout.x, layout.x))
    axes.grid(alpha=0.3)
