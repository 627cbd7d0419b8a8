"""The commands. Each imports only what it needs, and turns a user's mistake into one line."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mimo_torch.checks import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the configs inside the package; a checkout has them beside it.
CONFIG_FOLDER = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")
_PATH_KEYS = (
    *("input", "output", "resume", "channel.path", "algo.checkpoint", "algo.covariance"),
    *("hydra.run.dir", "hydra.sweep.dir", "channel.variable"),
    *("variables.y", "variables.pilot_index", "variables.pilot_symbols"),
)


def evaluate_main() -> None:
    from mimo_torch.harness.evaluation.sweep import run_point

    _run_hydra("evaluate", run_point)


def train_main() -> None:
    from mimo_torch.harness.training.sharing import train

    _run_hydra("train", train)


def estimate_main() -> None:
    from mimo_torch.harness.captures.estimate import estimate_file

    # Composed by hand: this command leaves no run folder behind.
    with _one_line_errors(), hydra.initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        if len(sys.argv) == 1 or {"-h", "--help"} & set(sys.argv):
            print("usage: mimo-estimate input=FILE output=FILE [key=value ...]\n")
            print(OmegaConf.to_yaml(hydra.compose("estimate")))
            return
        estimate_file(hydra.compose("estimate", _with_quoted_paths(sys.argv[1:], False)))


def example_main() -> None:
    from mimo_torch.harness.captures.estimate import write_example

    parser = argparse.ArgumentParser(description="Write a capture to try mimo-estimate on.")
    parser.add_argument("path", type=Path, help="a new .npz, .mat or .h5 file")
    with _one_line_errors():
        write_example(parser.parse_args().path)


def report_main() -> None:
    from mimo_torch.harness.reports.report import report

    parser = argparse.ArgumentParser(description="Merge and plot the finished points of a sweep.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--x", help="the swept key or metric on the horizontal axis")
    parser.add_argument("--lines", help="the swept key that gets one curve a value")
    parser.add_argument("--metrics", nargs="+", help="keys of metrics.json")
    parser.add_argument("--baseline", help="the algorithm that paired gains are measured from")
    options = vars(parser.parse_args())
    with _one_line_errors():
        report(options.pop("folder"), {key: value for key, value in options.items() if value})


def _run_hydra(name: str, task: Callable[[DictConfig], Any]) -> None:
    def job(config: DictConfig) -> Any:
        with _one_line_errors():  # before Hydra can add a line of its own
            return task(config)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise instead of printing
    sys.argv[1:] = _with_quoted_paths(sys.argv[1:], bool({"-m", "--multirun"} & set(sys.argv)))
    with _one_line_errors():
        hydra.main(CONFIG_FOLDER, name, version_base="1.3")(job)()


def _with_quoted_paths(arguments: list[str], sweep: bool) -> list[str]:
    """Hydra's grammar rejects accents and brackets unless the value is quoted."""
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _PATH_KEYS and value not in ("", "null") and value[0] not in "'\"":
            parts = value.split(",") if sweep and not key.startswith("hydra") else [value]
            value = ",".join("'" + part.replace("'", r"\'") + "'" for part in parts)
            argument = f"{key}={value}"
        quoted.append(argument)
    return quoted


@contextmanager
def _one_line_errors() -> Iterator[None]:
    def brief(message: Warning | str, *_: Any, **__: Any) -> str:
        return f"warning: {message}\n"

    warnings.formatwarning = brief
    try:
        yield
    except (InputError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {_describe(error)}")


def _describe(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"unknown {group} {name!r}; choose {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, and quote special characters"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be set"
    if unknown := re.match(r"Could not override '(.+?)'\.\s+To append", text):
        return f"unknown setting {unknown[1]!r}; --help lists the settings"
    return text.splitlines()[0]
