"""Run one point, alone or in a Hydra sweep that survives failures and can resume."""

import gc
import hashlib
import math
import re
import sys
import traceback
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mimo_torch.errors import InputError
from mimo_torch.harness.files.results import ERROR_FILE, Result, is_finished
from mimo_torch.harness.ignored import check_settings, of_evaluation
from mimo_torch.harness.reports.report import report
from mimo_torch.harness.reports.tables import run_table
from mimo_torch.harness.scenario import plain, with_given
from mimo_torch.harness.terminal import on_interrupt

# These change how a point is computed or shown, not its figures.
_INCIDENTAL = ("trainer", "batch_size", "pictures", "plot", "experiment", "checks")


def point_folder(overrides: str) -> str:
    """A folder name that depends on the point's settings, not on its place in the sweep."""
    readable = re.sub(r"[^\w=,.+-]", "_", overrides, flags=re.ASCII)
    if readable == overrides and 0 < len(readable) <= 120:
        return readable
    return f"{readable[:110]}-{hashlib.sha256(overrides.encode()).hexdigest()[:8]}"


OmegaConf.register_new_resolver("point_folder", point_folder, replace=True)


def run_point(config: DictConfig) -> float:
    """Evaluate one configuration and return its NMSE in dB."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    if HydraConfig.get().mode != RunMode.MULTIRUN:
        result = _run(plain(config), folder)
        print(f"{run_table(result)}\nResults: {folder}")
        return result.metrics["nmse_db"]
    try:
        result = _finished(plain(config), folder) or _run(plain(config), folder)
    except Exception as error:  # the other points go on; the report lists this one
        details = "" if isinstance(error, InputError) else traceback.format_exc()
        (folder / ERROR_FILE).write_text(f"{error}\n{details}", encoding="utf-8")
        return math.nan
    finally:
        gc.collect()  # a trainer and its module refer to each other
    bler, nmse_db = result.metrics.get("bler"), result.metrics["nmse_db"]
    figure = f"{nmse_db:.2f} dB" if bler is None else f"{bler:.1%} block errors"
    if "throughput" in result.metrics:
        figure = f"{result.metrics['throughput']:.1%} throughput"
    elif "snr_70_db" in result.metrics:
        figure = f"70% throughput at {result.metrics['snr_70_db']:.2f} dB"
    print(f"{folder.name}: {figure}", flush=True)
    return result.metrics["nmse_db"]


class ReportWhenDone(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        for failure in Path(config.hydra.sweep.dir).glob(f"*/{ERROR_FILE}"):
            failure.unlink()  # a point that still fails writes it again
        on_interrupt(
            lambda: f"to resume, repeat the command with hydra.sweep.dir={config.hydra.sweep.dir}"
        )
        print(f"To resume this sweep, add: hydra.sweep.dir={config.hydra.sweep.dir}", flush=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            failed = report(Path(config.hydra.sweep.dir), _plot_settings(config))
        except InputError as error:  # Hydra would demote it to a warning
            sys.exit(f"error: {error}")
        if failed:
            sys.exit(f"error: {failed} of the sweep's points failed")


def _plot_settings(config: DictConfig) -> dict[str, Any]:
    """Of this command, since finished points keep those of the one that made them."""
    plot: Any = OmegaConf.to_container(config.plot, resolve=True) if config.get("plot") else {}
    return {key: value for key, value in plot.items() if value is not None}


def _run(config: dict[str, Any], folder: Path) -> Result:
    from mimo_torch.harness.evaluation.run import evaluate  # Lightning takes seconds to import

    overrides = {}
    for override in OverridesParser.create().parse_overrides(
        list(HydraConfig.get().overrides.task)
    ):
        value = override.value()
        if override.key_or_group.split(".")[0] not in _INCIDENTAL:
            overrides[override.key_or_group] = (
                value.text if isinstance(value, QuotedString) else value
            )
    given, is_sweep = with_given(config, "evaluate"), HydraConfig.get().mode == RunMode.MULTIRUN
    check_settings(given, "evaluate", of_evaluation(given, is_sweep))
    result = Result(overrides, config, *evaluate(given, folder))
    result.save(folder)
    return result


def _finished(config: dict[str, Any], folder: Path) -> Result | None:
    if is_finished(folder):
        result = Result.load(folder)
        if key := _difference(result.config, config):
            raise InputError(f"this folder holds results for another {key}; use a new sweep folder")
        return result
    # An experiment that has gained a swept key finds its older points under shorter names.
    parts = HydraConfig.get().job.override_dirname.split(",")
    for part in parts:
        older = folder.with_name(point_folder(",".join(p for p in parts if p != part)))
        if part.partition("=")[0] in config and is_finished(older):
            result = Result.load(older)
            if not _difference(result.config, config):
                return result
    return None


def _difference(stored: dict[str, Any], config: dict[str, Any]) -> str | None:
    """A setting that differs. One that an older release lacked counts as null, its default."""
    keys = sorted((stored.keys() | config.keys()) - set(_INCIDENTAL))
    return next((k for k in keys if _given(stored.get(k)) != _given(config.get(k))), None)


def _given(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _given(each) for key, each in value.items() if each is not None}
