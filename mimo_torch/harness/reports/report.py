"""Tables for the terminal, and the merged table, figure and curves of a sweep."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError, one_of
from mimo_torch.harness.evaluation.metrics import OF_SLOT, mean_nmse, paired_gain, weights
from mimo_torch.harness.files.results import (
    ERROR_FILE,
    FORMAT_VERSION,
    Result,
    is_finished,
    write_csv,
)
from mimo_torch.harness.files.writing import atomically
from mimo_torch.harness.reports.figure import VARIANTS, Layout, draw_sweep, sort_key
from mimo_torch.harness.reports.pictures import pixels

_OPTIONAL = ("gain_db", "ber", "bler")  # not every sweep has them
_COLUMNS = {
    "nmse_db": ".2f",
    "nmse_db_low": ".2f",
    "nmse_db_high": ".2f",
    "gain_db": ".2f",
    "tracking_gain_db": ".2f",
    "nmse_ratio": ".3f",
    "sum_rate": ".2f",
    "ber": ".2e",
    "bler": ".3f",
    "success_rate": ".2f",
    "seconds_per_array": ".4f",
}


# A line is shown if the run has the figure that it is listed under.
_LINES = {
    "trials": "algorithm         {algo}, {trials} trials",
    "nmse_db": "NMSE              {nmse_db:.2f} dB (95%: {nmse_db_low:.2f} to {nmse_db_high:.2f}), "
    "median {nmse_median_db:.2f} dB",
    "ber": "BER               {ber:.3e} (known channel: {ber_known_channel:.3e})",
    "bler": "block errors      {bler:.4f} (95%: {bler_low:.4f} to {bler_high:.4f})",
    "tracking_gain_db": "gain of tracking  {tracking_gain_db:.2f} dB "
    "(95%: {tracking_gain_db_low:.2f} to {tracking_gain_db_high:.2f})",
    "nmse_ratio": "NMSE as a ratio   {nmse_ratio:.3f} "
    "(95%: {nmse_ratio_low:.3f} to {nmse_ratio_high:.3f})",
    "sum_rate": "sum rate          {sum_rate:.2f} bit/s/Hz",
    "success_rate": "success           {success_rate:.1%} of arrays, "
    "{success_rate_antenna:.1%} of antennas",
    "doubtful_rate": "doubtful          {doubtful_rate:.1%} of estimates",
    "bits_per_antenna": "sent per antenna  {bits_per_antenna:,.0f} bits",
    "seconds_per_array": "time per array    {seconds_per_array:.4f} s",
}


_EXACT = "-3000.00"  # the dB that an error of zero is stored as


def run_table(result: Result) -> str:
    template = "\n".join(line for key, line in _LINES.items() if key in result.metrics)
    return template.format(algo=result.config["algo"]["name"], **result.metrics)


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
    if plot["baseline"]:
        _add_gains(rows, results, [key for key in swept if key != "algo"], plot["baseline"])
    by_slot = _by_slot(rows, results) if plot["x"] == "slot" else None
    rows.sort(key=lambda row: [sort_key(row[key]) for key in swept])

    write_csv(folder / "results.csv", ({**row, "format_version": FORMAT_VERSION} for row in rows))
    print(_sweep_table(rows, swept or ["algo"]))
    rows = by_slot or rows
    layout = _layout(rows, swept, plot)
    kind = (results[0].config.get("scenario") or {}).get("kind")
    if layout.x == "snr_db" and kind in ("sionna_bench", "two_users"):
        layout = replace(layout, x_label="Eb/N0 (dB)")
    figure = draw_sweep(rows, layout)
    for suffix in ("png", "pdf"):
        with atomically(folder / f"figure.{suffix}") as partial:
            figure.savefig(partial, format=suffix, dpi=110)
    _write_curves(folder / "curves", rows, layout, pixels(figure))
    print(f"Results: {folder / 'results.csv'}, figure.png, figure.pdf")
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
    rows: list[dict[str, Any]], results: list[Result], others: list[str], baseline: str
) -> None:
    nmse = {
        (row["algo"], *(row[key] for key in others)): result.records["nmse"]
        for row, result in zip(rows, results, strict=True)
    }
    for row, result in zip(rows, results, strict=True):
        reference = nmse.get((baseline, *(row[key] for key in others)))
        if reference is not None:
            row |= paired_gain(reference, result.records["nmse"], weights(result.records))


def _layout(rows: list[dict[str, Any]], swept: list[str], plot: dict[str, Any]) -> Layout:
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
    return Layout(x, lines, dashes, panels, along, metrics, plot["title"])


def _sweep_table(rows: list[dict[str, Any]], swept: list[str]) -> str:
    formats = dict.fromkeys(swept, "") | {k: f for k, f in _COLUMNS.items() if k in rows[0]}
    cells = [list(formats)]
    cells += [
        [format(row.get(k, ""), f if k in row else "") for k, f in formats.items()] for row in rows
    ]
    cells = [[cell.replace(_EXACT, "exact") for cell in line] for line in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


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
