"""The merged tables, figure and curves of a sweep."""

import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context

from mimo_torch.errors import InputError, number, one_of
from mimo_torch.harness.evaluation.metrics import OF_SLOT, mean_nmse, paired_gain, weights
from mimo_torch.harness.files.results import (
    ERROR_FILE,
    FORMAT_VERSION,
    Result,
    is_finished,
    write_csv,
)
from mimo_torch.harness.files.writing import atomically
from mimo_torch.harness.reports.figure import VARIANTS, Layout, draw_sweep, sort_key, style_of
from mimo_torch.harness.reports.labels import Labels
from mimo_torch.harness.reports.pictures import pixels
from mimo_torch.harness.reports.tables import latex_table, sweep_table

_OPTIONAL = ("gain_db", "ber", "bler", "throughput", "margin_db")  # not every sweep has them
_WIDTHS = {"column": 3.5, "page": 7.16}  # inches, in IEEE's journals


def report(folder: Path, plot: dict[str, Any]) -> int:
    """Merge the finished points in ``folder``. Returns how many others have failed."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    points = sorted(path for path in folder.iterdir() if path.is_dir())
    failed = [path for path in points if (path / ERROR_FILE).is_file()]
    for path in failed:
        reason = (path / ERROR_FILE).read_text(encoding="utf-8").partition("\n")[0]
        print(f"failed: {path.name}: {reason}", file=sys.stderr)
    results = [Result.load(path) for path in points if is_finished(path)]
    if not results:
        raise InputError(f"{folder} holds no finished point of a sweep")

    plot = results[0].config["plot"] | plot
    keys = list(dict.fromkeys(key for result in results for key in result.overrides))
    settings = [{key: _setting(result, key) for key in keys} for result in results]
    swept = [key for key in keys if len({point[key] for point in settings}) > 1]
    rows = [
        {"algo": result.config["algo"]["name"], **point, **result.metrics}
        for point, result in zip(settings, results, strict=True)
    ]
    baseline = _add_gains(rows, results, swept, str(plot["baseline"])) if plot["baseline"] else None
    labels = _labels(plot.get("labels"), baseline)
    if (results[0].config.get("scenario") or {}).get("kind") in ("sionna_bench", "two_users"):
        labels.own.setdefault("snr_db", "Eb/N0 (dB)")
    by_slot = _by_slot(rows, results) if plot["x"] == "slot" else None
    rows.sort(key=lambda row: [sort_key(row[key]) for key in swept])

    write_csv(folder / "results.csv", ({**row, "format_version": FORMAT_VERSION} for row in rows))
    with atomically(folder / "results.tex") as partial:
        partial.write_text(latex_table(rows, swept or ["algo"], labels), encoding="utf-8")
    print(sweep_table(rows, swept or ["algo"]))
    if baseline is not None:
        print(f"gain_db is the paired gain over {plot['baseline']}")
    if "required_snr_db" in rows[0]:
        print("This is a simulation of TS 38.104, Table 8.2.1.2-4, not a certificate")
    if skipped := max(row.get("skipped_records", 0) for row in rows):
        print(f"{skipped} records were skipped for having no path")
    rows = by_slot or rows
    layout = _layout(rows, swept, plot, labels)
    with rc_context(style_of(layout)):
        figure = draw_sweep(rows, layout)
        for suffix in ("png", "pdf"):
            with atomically(folder / f"figure.{suffix}") as partial:
                figure.savefig(partial, format=suffix, dpi=300 if layout.width else 110)
        _write_curves(folder / "curves", rows, layout, pixels(figure))
    print(f"Results: {folder / 'results.csv'}, results.tex, figure.png, figure.pdf")
    return len(failed)


def _setting(result: Result, key: str) -> Any:
    """The override, or else the configured value, as something hashable."""
    value: Any = result.config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict):
        value = value.get("name", value.get("kind"))
    value = result.overrides.get(key, value)
    return json.dumps(value) if isinstance(value, list | dict) else value


def _by_slot(rows: list[dict[str, Any]], results: list[Result]) -> list[dict[str, Any]]:
    """A row for each of the consecutive slots of each point."""
    return [
        row | {"slot": int(name.removeprefix(OF_SLOT))} | mean_nmse(nmse, weights(result.records))
        for row, result in zip(rows, results, strict=True)
        for name, nmse in result.records.items()
        if name.startswith(OF_SLOT)
    ]


def _add_gains(
    rows: list[dict[str, Any]], results: list[Result], swept: list[str], baseline: str
) -> tuple[str, Any] | None:
    """Returns the key and the value that the ``baseline`` names, if it has a finished point."""
    wanted, _, name = baseline.rpartition("=")
    named = [
        (key, row[key])
        for key in ("algo", *swept)
        for row in rows
        for text in ["null" if row[key] is None else str(row[key])]
        if text == baseline or (key, text) == (wanted, name)
    ]
    if not named:
        print(
            f"warning: baseline {baseline} has no effect: it is no finished point", file=sys.stderr
        )
        return None
    (key, value), pairs = named[0], list(zip(rows, results, strict=True))
    others = [other for other in swept if other != key]
    records = {tuple(map(row.get, others)): one.records for row, one in pairs if row[key] == value}
    for row, result in pairs:
        own, theirs = result.records, records.get(tuple(map(row.get, others)))
        if theirs is not None:
            # A point that stops at its block errors has fewer trials, so only the first are pairs.
            both = slice(min(len(own["nmse"]), len(theirs["nmse"])))
            row |= paired_gain(theirs["nmse"][both], own["nmse"][both], weights(own)[both])
            row["baseline"] = baseline
    return key, value


def _labels(given: Any, baseline: tuple[str, Any] | None) -> Labels:
    if isinstance(given, list) and all("=" in str(pair) for pair in given):
        given = dict(str(pair).split("=", 1) for pair in given)
    if not isinstance(given, dict | None):
        raise InputError(f"labels must give words for names, as in {{mine: Our CNN}}, not {given}")
    return Labels({str(name): str(words) for name, words in (given or {}).items()}, baseline)


def _width(given: Any) -> float | None:
    if given is None or given in _WIDTHS:
        return _WIDTHS.get(given)
    with suppress(ValueError):
        given = float(given)
    return number("the width in inches (or column, or page)", given, 2, 50)


def _layout(
    rows: list[dict[str, Any]], swept: list[str], plot: dict[str, Any], labels: Labels
) -> Layout:
    known = list(dict.fromkeys(key for row in rows for key in row))
    numeric = [key for key in swept if all(type(row[key]) in (int, float) for row in rows)]
    most_values = sorted(numeric or swept, key=lambda key: len({row[key] for row in rows}))
    x = plot["x"] or (most_values[-1] if most_values else "algo")
    rest = sorted((key for key in swept if key != x), key=lambda key: key != "algo")
    lines = plot["lines"] or (rest[0] if rest else "algo")
    metrics = [name for name in plot["metrics"] if name not in _OPTIONAL or name in known]
    for key in (x, lines, *metrics):
        one_of("key to plot", key, known)
    rest = [key for key in rest if key != lines]
    if metrics == ["gain_db"] and len({row["algo"] for row in rows}) == 2:
        rest = [key for key in rest if key != "algo"]  # the baseline has no gain to show
    dashes = [key for key in rest if key in VARIANTS]
    rest = [key for key in rest if key not in dashes]
    panels, along = ([], rest) if x.endswith(("_per_antenna", "_per_array")) else (rest, [])
    return Layout(
        x, lines, dashes, panels, along, metrics, plot["title"], labels, _width(plot.get("width"))
    )


def _write_curves(
    folder: Path, rows: list[dict[str, Any]], layout: Layout, image: np.ndarray
) -> None:
    """One TensorBoard run a curve. The step is the swept value if whole, else its rank.

    The figure goes there as an ``image`` too, since TensorBoard's smoothing bends the curves.
    """
    from torch.utils.tensorboard import SummaryWriter

    shutil.rmtree(folder, ignore_errors=True)
    with SummaryWriter(str(folder)) as writer:
        writer.add_image("figure", image, dataformats="HWC")
    values = sorted({row[layout.x] for row in rows}, key=sort_key)
    integers = all(isinstance(value, int | float) and value % 1 == 0 for value in values)
    for name, curve in layout.curves(rows).items():
        with SummaryWriter(str(folder / name.replace("/", "_"))) as writer:
            for row in curve:
                step = int(row[layout.x]) if integers else values.index(row[layout.x])
                for metric in set(layout.metrics) & row.keys():
                    writer.add_scalar(f"against_{layout.x}/{metric}", row[metric], step)
