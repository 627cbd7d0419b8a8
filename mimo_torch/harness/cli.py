"""The commands. Each imports only what it needs, and turns a user's mistake into one line."""

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mimo_torch.errors import InputError
from mimo_torch.harness import terminal
from mimo_torch.harness.user_config import (
    CONFIG_FOLDER,
    ReadableInWorkers,
    blaming_own_files,
    completed,
    readable_configs,
)

_CHECKPOINTS = ("algo.checkpoint", "algo.doppler_checkpoint")  # null is the packaged one
_PATH_KEYS = (
    *("input", "output", "resume", "site", "channel.path", "channel.delays", "algo.covariance"),
    *("hydra.run.dir", "hydra.sweep.dir", "channel.variable", "start_from", "variables.iq"),
    *_CHECKPOINTS,
    *("variables.y", "variables.pilot_index", "variables.pilot_symbols", "variables.sent"),
)


def evaluate_main() -> None:
    with _one_line_errors():  # importing torch takes long enough to be interrupted
        from mimo_torch.harness.evaluation.sweep import run_point

    _run_hydra("evaluate", run_point)


def train_main() -> None:
    with _one_line_errors():
        from mimo_torch.harness.training.run import train

    _run_hydra("train", train)


def estimate_main() -> None:
    with _one_line_errors():
        from mimo_torch.harness.captures.estimate import estimate_file

    terminal.SAID.clear()
    # Composed by hand: this command leaves no run folder behind.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    options, words = parser.parse_known_args()
    with (
        _one_line_errors(),
        readable_configs(),
        hydra.initialize_config_dir(CONFIG_FOLDER, version_base="1.3"),
    ):
        if not words or {"-h", "--help"} & set(words):
            print(
                "usage: mimo-estimate [--config-dir DIR] input=FILE output=FILE [key=value ...]\n"
            )
            print(OmegaConf.to_yaml(hydra.compose("estimate")))
            return
        overrides = _with_quoted_paths(words, False, "pilots")
        if (folder := options.config_dir) is not None:
            if not folder.is_dir():
                raise InputError(f"--config-dir {folder} is not a folder")
            overrides.append(f"hydra.searchpath=[{_quoted(f'file://{folder.resolve()}')}]")
        config = hydra.compose("estimate", overrides)

        def with_algo(name: str) -> DictConfig:
            if not any(word.startswith("algo=") for word in words):
                with suppress(HydraException):  # an option that only the default for symbols has
                    return hydra.compose("estimate", [f"algo={name}", *overrides])
            return config

        estimate_file(config, overrides, with_algo)


def example_main() -> None:
    parser = argparse.ArgumentParser(description="Write a capture to try mimo-estimate on.")
    parser.add_argument("path", type=Path, help="a new .npz, .mat or .h5 file; with --iq, a name")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--slot", action="store_true", help="a slot of four users, not one symbol")
    kind.add_argument("--iq", action="store_true", help="a SigMF recording, and its pilots")
    with _one_line_errors():
        from mimo_torch.harness.captures.example import write_example

        write_example(**vars(parser.parse_args()))


def report_main() -> None:
    parser = argparse.ArgumentParser(description="Merge and plot the finished points of a sweep.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--x", help="the swept key or metric on the horizontal axis")
    parser.add_argument("--lines", help="the swept key that gets one curve a value")
    parser.add_argument("--metrics", nargs="+", help="keys of metrics.json")
    parser.add_argument("--baseline", help="of paired gains: an algorithm, or KEY=VALUE")
    parser.add_argument("--title")
    parser.add_argument("--width", help="inches, or column or page for those of an IEEE paper")
    parser.add_argument("--labels", nargs="+", metavar="NAME=WORDS", help="for values and keys")
    options = vars(parser.parse_args())
    with _one_line_errors():
        from mimo_torch.harness.reports.report import report

        report(options.pop("folder"), {key: value for key, value in options.items() if value})


def _run_hydra(name: str, task: Callable[[DictConfig], Any]) -> None:
    def job(config: DictConfig, _: object = ReadableInWorkers()) -> Any:
        with _one_line_errors(), blaming_own_files():  # before Hydra can add a line of its own
            return task(completed(config, name))

    terminal.RESUME_HINT.clear()
    terminal.SAID.clear()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise instead of printing
    sys.argv[1:] = _with_quoted_paths(sys.argv[1:], bool({"-m", "--multirun"} & set(sys.argv)))
    with _one_line_errors(), readable_configs(), blaming_own_files():
        hydra.main(CONFIG_FOLDER, name, version_base="1.3")(job)()


def _with_quoted_paths(arguments: list[str], sweep: bool, *more_keys: str) -> list[str]:
    """Hydra's grammar rejects accents and brackets unless the value is quoted."""
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        # A plain baseline stays as typed, since the names of a sweep's folders hold it.
        is_odd = key == "plot.baseline" and not re.fullmatch(r"[\w./-]*", value, re.ASCII)
        is_path = is_odd or key in (*_PATH_KEYS, *more_keys)
        if is_path and value not in ("", "null") and value[0] not in "'\"":
            parts = value.split(",") if sweep and not key.startswith("hydra") else [value]
            is_null = [part == "null" and key in (*_CHECKPOINTS, "site") for part in parts]
            each = (x if null else _quoted(x) for x, null in zip(parts, is_null, strict=True))
            argument = f"{key}={','.join(each)}"
        quoted.append(argument)
    return quoted


def _quoted(text: str) -> str:
    return "'" + text.replace("'", r"\'") + "'"


@contextmanager
def _one_line_errors() -> Iterator[None]:
    def brief(message: Warning | str, *_: Any, **__: Any) -> str:
        return f"warning: {message}\n"

    warnings.formatwarning = brief
    try:
        yield
    except (InputError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(" ".join(["error:", _describe(error), *getattr(error, "__notes__", ())]))
    except ValueError as error:
        if not hasattr(error, "__notes__"):  # Hydra's word for a malformed list of defaults
            raise
        sys.exit(" ".join(["error:", _describe(error), *error.__notes__]))
    except (KeyboardInterrupt, SystemExit) as stop:
        if type(stop).__name__ == "SIGTERMException":  # Lightning's, whose status would be 0
            _stop("terminated", signal.SIGTERM)
        # Lightning turns Ctrl-C into a silent exit with status 1.
        silent = isinstance(stop, SystemExit) and stop.code == 1
        if isinstance(stop.__context__ if silent else stop, KeyboardInterrupt):
            _stop("interrupted", signal.SIGINT)
        raise


def _stop(word: str, number: int) -> None:
    print("; ".join([word, *(hint() for hint in terminal.RESUME_HINT)]), file=sys.stderr)
    sys.exit(128 + number)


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
