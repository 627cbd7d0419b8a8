"""The figure of a sweep: a row of panels for each metric, with confidence intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimo_torch.harness.reports.labels import Labels

Row = dict[str, Any]

_PAPER_STYLES = {
    "mb_r": ("red", "|"),
    "ib_r": ("blue", "o"),
    "mb_p": ("saddlebrown", "*"),
    "ib_p": ("black", "d"),
    "bsbl": ("black", "^"),
    "oracle_ls": ("green", "s"),
    "known_channel": ("black", "."),
}
_OTHER_COLOURS = ("C1", "C4", "C9", "C6", "C8", "C7", "C0", "C3", "C2", "C5")
_DASHES = ("-", "--", ":", "-.")
_LONG_LABEL = 24  # characters
_CHARACTER, _NARROWEST = 0.055, 1.7  # inches, of a legend's letter and of a panel
_RATES = ("ber", "bler")
# Swept keys that make a variant of a curve, drawn dashed beside it. Their default comes first.
VARIANTS: dict[str, tuple[Any, ...]] = {
    "pilot_pattern": ("random",),
    "as_printed": (False, None),
    "scenario.receiver": ("iterative",),
}


@dataclass(frozen=True)
class Layout:
    """Which swept keys go on the axis, get a curve each, a dash each and a panel each.

    Against a metric, such as bits, the keys ``along`` move along each curve and label its points.
    """

    x: str
    lines: str
    dashes: list[str]
    panels: list[str]
    along: list[str]
    metrics: list[str]
    title: str | None
    labels: Labels
    width: float | None = None  # inches

    def panel_of(self, row: Row) -> str:
        return self.in_words(row, self.panels)

    def in_words(self, row: Row, keys: list[str]) -> str:
        return ", ".join(self.labels.setting(key, row[key]) for key in keys)

    def curves(self, rows: list[Row]) -> dict[str, list[Row]]:
        curves: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: sort_key(row[self.x])):
            keys = dict.fromkeys((*self.panels, self.lines, *self.dashes, "algo"))
            name = ",".join(f"{key}={row[key]}" for key in keys)
            curves.setdefault(name, []).append(row)
        return curves


def sort_key(value: Any) -> tuple[bool, float, str]:
    is_number = isinstance(value, int | float)
    return not is_number, value if is_number else 0, str(value)


def style_of(layout: Layout) -> Any:
    """Matplotlib's settings. Publishers refuse its default, the Type 3 fonts."""
    small = {"font.size": 8, "legend.fontsize": 7, "lines.markersize": 4, "lines.linewidth": 1}
    return {"pdf.fonttype": 42, **(small if layout.width else {})}


def draw_sweep(rows: list[Row], layout: Layout) -> Figure:
    panels = list(dict.fromkeys(map(layout.panel_of, rows)))
    metrics, bands = len(layout.metrics), math.ceil(len(panels) / _most_columns(layout))
    columns = math.ceil(len(panels) / bands)
    size: tuple[float, float]
    size = (max(7.5, 3.5 * columns), (3 if metrics * bands > 1 else 4) * metrics * bands + 1)
    if layout.along and metrics * len(panels) == 1:  # labelled points need room
        size = (11, 7)
    if layout.width:
        size = layout.width, min(0.62 * layout.width / columns + 0.2, 2.6) * metrics * bands + 0.5
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(metrics * bands, columns, squeeze=False, sharey="row")
    painter = _Painter(rows, layout)
    legend: dict[str, Any] = {}
    for number in range(bands * columns):
        for place, metric in enumerate(layout.metrics):
            axes = grid[number // columns * metrics + place, number % columns]
            if number >= len(panels):
                axes.set_visible(False)
                continue
            painter.panel(axes, [r for r in rows if layout.panel_of(r) == panels[number]], metric)
            axes.set_title(panels[number] if place == 0 else "", fontsize="medium")
            if number % columns:
                axes.set_ylabel("")
            handles, names = axes.get_legend_handles_labels()
            legend |= dict(zip(names, handles, strict=True))
    below: Any = "outside lower center"  # missing from matplotlib's type stubs
    are_long = max(map(len, legend), default=0) > _LONG_LABEL
    across = max(2 if are_long else 3, columns + 1)
    if layout.width:
        longest = max(map(len, legend), default=0)
        across = max(1, int(layout.width / (0.55 + _CHARACTER * longest)))
    figure.legend(legend.values(), legend.keys(), loc=below, ncols=across)
    if layout.title:
        figure.suptitle(layout.title, wrap=True)
    return figure


def _most_columns(layout: Layout) -> int:
    return 4 if layout.width is None else min(4, max(1, int(layout.width / _NARROWEST)))


class _Painter:
    """Draws the panels of one figure, with the same style for a curve in each."""

    def __init__(self, rows: list[Row], layout: Layout) -> None:
        self.layout = layout
        self.lines = sorted({row[layout.lines] for row in rows}, key=sort_key)
        self.dashes = sorted({self._variant(row) for row in rows})
        values = list(dict.fromkeys(row[layout.x] for row in rows))
        numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
        self.categories = [] if numeric else sorted(values, key=sort_key)

    def panel(self, axes: Axes, rows: list[Row], metric: str) -> None:
        axes.grid(alpha=0.3)
        curves = sorted(self.layout.curves(rows).values(), key=self._rank)
        if metric == "gain_db":  # the baseline's gain over itself is the zero line
            curves = [curve for curve in curves if any(row.get(metric) for row in curve)]
            (axes.axvline if self.categories else axes.axhline)(0, color="black", linewidth=0.8)
        (self._dots if self.categories else self._curves)(axes, curves, metric)
        if metric in _RATES and any(row.get(metric, 0) > 0 for row in rows):
            (axes.set_xscale if self.categories else axes.set_yscale)("log")

    def _curves(self, axes: Axes, curves: list[list[Row]], metric: str) -> None:
        layout = self.layout
        for curve in curves:
            x, style = [row[layout.x] for row in curve], self._style(curve[0])
            value, low, high = _with_interval(curve, metric)
            # The whole array is no number of rounds, so no line leads to it.
            apart = np.array(["rounds" in layout.along and row["rounds"] is None for row in curve])
            axes.plot(np.array(x)[~apart], value[~apart], **style)
            axes.plot(np.array(x)[apart], value[apart], **style | {"linestyle": "", "label": None})
            if len(x) > 1 and not layout.along:
                axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
            else:
                axes.vlines(x, low, high, color=style["color"], alpha=0.2 if layout.along else 1)
            if layout.along:
                self._name_points(axes, curve, value, style["color"])
        if metric == "ber" and layout.lines == "algo" and curves:
            known = _column(curves[0], "ber_known_channel", rate=True)
            x = [row[layout.x] for row in curves[0]]
            axes.plot(x, known, ":", color="grey", label="Known channel")
        if layout.x == "bits_per_antenna":
            axes.set_xscale("log")
        elif layout.x in ("rounds", "slot"):
            axes.locator_params("x", integer=True)
        axes.set(
            xlabel=layout.labels.quantity(layout.x), ylabel=self.layout.labels.quantity(metric)
        )

    def _dots(self, axes: Axes, curves: list[list[Row]], metric: str) -> None:
        """Categories run down the side, where their names have room."""
        for rank, curve in enumerate(curves):
            offset = 0 if self.layout.x == self.layout.lines else (rank + 0.5) / len(curves) - 0.5
            places = [self.categories.index(row[self.layout.x]) + 0.6 * offset for row in curve]
            value, low, high = _with_interval(curve, metric)
            style = self._style(curve[0]) | {"linestyle": "none"}
            axes.plot(value, places, **style)
            axes.hlines(places, low, high, color=style["color"])
        names = [self.layout.labels.setting(self.layout.x, value) for value in self.categories]
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel=self.layout.labels.quantity(metric), ylim=(len(names) - 0.5, -0.5))

    def _name_points(self, axes: Axes, curve: list[Row], values: np.ndarray, colour: str) -> None:
        names: dict[tuple[float, float], str] = {}
        for row, value in zip(curve, values, strict=True):
            name = self.layout.in_words(row, self.layout.along).replace(
                "default rounds", "whole array"
            )
            names.setdefault((row[self.layout.x], value), name)  # a default repeats a point
        for rank, (point, name) in enumerate(names.items()):
            lift: dict[str, Any] = {
                "xytext": (0, -12 if rank % 2 else 6),
                "textcoords": "offset points",
            }
            if rank and len(self.layout.along) == 1:  # full names would run into each other
                name = name.rpartition(" = ")[2]
            axes.annotate(name, point, color=colour, fontsize=7, ha="center", **lift)

    def _variant(self, row: Row) -> tuple[bool, str]:
        unusual = any(row[key] not in VARIANTS[key] for key in self.layout.dashes)
        return unusual, self.layout.in_words(row, self.layout.dashes)

    def _rank(self, curve: list[Row]) -> tuple[int, tuple[bool, str]]:
        return self.lines.index(curve[0][self.layout.lines]), self._variant(curve[0])

    def _style(self, row: Row) -> dict[str, Any]:
        """The paper's colour and marker for its algorithms, and the next free ones for the rest."""
        line = row[self.layout.lines]
        if line in _PAPER_STYLES:
            colour, marker = _PAPER_STYLES[line]
        else:
            rank = [other for other in self.lines if other not in _PAPER_STYLES].index(line)
            colour, marker = _OTHER_COLOURS[rank % len(_OTHER_COLOURS)], "vPX<>"[rank % 5]
        return {
            "color": colour,
            "marker": marker,
            "mfc": "none",
            "linestyle": _DASHES[self.dashes.index(self._variant(row)) % len(_DASHES)],
            "label": self.layout.in_words(row, [self.layout.lines, *self.layout.dashes]),
        }


def _column(curve: list[Row], key: str, rate: bool) -> np.ndarray:
    """A rate of zero has no place on a logarithmic axis."""
    values = np.array([row.get(key, math.nan) for row in curve], float)
    values[values <= -1000] = math.nan  # the known channel has no error to draw
    return np.where(values > 0, values, math.nan) if rate else values


def _with_interval(curve: list[Row], metric: str) -> list[np.ndarray]:
    return [_column(curve, metric + end, metric in _RATES) for end in ("", "_low", "_high")]
