"""The files of one finished run. ``docs/formats.md`` describes them."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mimo_torch.errors import InputError
from mimo_torch.harness.files.writing import atomically

FORMAT_VERSION = 1
ERROR_FILE = "error.txt"


@dataclass(frozen=True)
class Result:
    """``overrides`` are what the command line or the sweep set; ``records`` are per trial."""

    overrides: dict[str, Any]
    config: dict[str, Any]
    metrics: dict[str, float]
    records: dict[str, np.ndarray]

    def save(self, folder: Path) -> None:
        columns = zip(*self.records.values(), strict=True)
        write_csv(folder / "trials.csv", (dict(zip(self.records, c, strict=True)) for c in columns))
        write_json(folder / "settings.json", {"overrides": self.overrides, "config": self.config})
        # Last, because it marks the run as finished. JSON has no NaN.
        finite = {key: x if math.isfinite(x) else None for key, x in self.metrics.items()}
        write_json(folder / "metrics.json", finite)

    @staticmethod
    def load(folder: Path) -> "Result":
        try:
            settings, metrics = (_read_json(folder / f"{n}.json") for n in ("settings", "metrics"))
            with (folder / "trials.csv").open(newline="", encoding="utf-8") as file:
                rows = list(csv.DictReader(file))
            records = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
            metrics = {key: math.nan if x is None else x for key, x in metrics.items()}
            return Result(settings["overrides"], settings["config"], metrics, records)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"the results in {folder} are damaged: {error}") from error


def is_finished(folder: Path) -> bool:
    return (folder / "metrics.json").is_file()


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    rows = list(rows)
    with atomically(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with atomically(path) as partial:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
        partial.write_text(text + "\n", encoding="utf-8")


def _read_json(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_text(encoding="utf-8"))
    if (version := content.pop("format_version", None)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}; this release reads {FORMAT_VERSION}"
        )
    return content
