"""Users' own YAML files: read in any Unicode encoding, or refused in one line."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mimo_torch.errors import InputError
from mimo_torch.harness.files.text import decoded, encoding

_GROUPS = ("algo", "array", "channel", "trainer", "scenario", "plot", "mix", "variables")
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the configs inside the package; a checkout has them beside it.
CONFIG_FOLDER = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")
_own_files: dict[str, list[str]] = {}  # those that the running command has read, with their keys


@contextmanager
def readable_configs() -> Iterator[None]:
    """Hydra has no setting for the encoding, so its ``open`` is replaced while it composes."""
    _own_files.clear()
    with patch.object(file_config_source, "open", _open_config, create=True):
        yield


class ReadableInWorkers:
    """A launcher's worker composes its config anew, after it has unpickled the job with this."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, ()


def _in_worker() -> ReadableInWorkers:
    vars(file_config_source)["open"] = _open_config
    return ReadableInWorkers()


@contextmanager
def blaming_own_files() -> Iterator[None]:
    """The shipped files are complete, so a missing or misshapen setting comes from a user's."""
    try:
        yield
    except KeyError as error:
        if not _own_files:
            raise
        raise InputError(f"{_own()} lacks the setting {error}; compare it with conf/") from None
    except (InputError, HydraException, OmegaConfBaseException, ValueError) as error:
        if _own_files and not any(name in str(error) for name in _own_files):
            error.add_note(f"(with {_own()})")
        raise


def completed(config: DictConfig, command: str) -> DictConfig:
    """A file that replaces the shipped ``command.yaml`` gets the plain settings that it lacks."""
    for group in _GROUPS:
        if config.get(group) is not None and not isinstance(config[group], DictConfig):
            raise InputError(f"{group} must hold 'key: value' lines, not {config[group]!r}")
    if not _own_files:
        return config
    for group in ("case", "experiment", "size", "scenario"):
        settings = config.get(group)
        if (
            isinstance(settings, DictConfig)
            and "kind" not in settings
            and (lost := [key for key in settings if key in config])
        ):
            raise InputError(
                f"{lost[0]!s} would be ignored; start the {group} file with '# @package _global_'"
            )
    ours = [OmegaConf.load(Path(CONFIG_FOLDER, f"{name}.yaml")) for name in ("link", command)]
    whole: Any = OmegaConf.merge(*ours, config)
    return OmegaConf.masked_copy(whole, [key for key in whole if key not in ("defaults", "hydra")])


def shipped(name: str) -> dict[str, Any]:
    """The settings of one of our files, or none if there is no such file."""
    path = Path(CONFIG_FOLDER, f"{name}.yaml")
    return deepcopy(_shipped(path)) if path.is_file() else {}


@cache
def _shipped(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def given_keys(config: dict[str, Any], overrides: list[str], command: str) -> list[str]:
    """What the ``overrides`` set, and what the user's files set to other values than ours."""
    typed = [each.key_or_group for each in OverridesParser.create().parse_overrides(overrides)]
    usual = {key: value for name in ("link", command) for key, value in shipped(name).items()}
    if kind := (config.get("scenario") or {}).get("kind"):
        usual |= shipped(f"scenario/{kind}")
    in_files = [key for keys in _own_files.values() for key in keys]
    changed = [key for key in in_files if _at(config, key) != _at(usual, key)]
    chosen = [key for key in typed if key.partition(".")[0] in config]
    return [key for key in dict.fromkeys(chosen + changed) if _at(config, key) is not None]


def _at(settings: Any, key: str) -> Any:
    for part in key.split("."):
        settings = settings.get(part) if isinstance(settings, dict) else None
    return settings


def _leaves(settings: dict[Any, Any], prefix: str) -> Iterator[str]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif key != "defaults":
            yield f"{prefix}{key}"


def _own() -> str:
    return ", ".join(_own_files)


def _open_config(path: str, **_: Any) -> io.StringIO:
    content = Path(path).read_bytes()
    if not Path(path).is_relative_to(Path(CONFIG_FOLDER).resolve()):
        _own_files[path] = []
    try:
        text = decoded(content, "strict")
        settings = _parsed(text)
    except UnicodeError:
        raise InputError(
            f"{path} is not valid {encoding(content)[:6].strip('-')} text; save it as UTF-8"
        ) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{place} is not valid YAML: {cause}") from None
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold 'key: value' lines")
    if not isinstance((settings or {}).get("defaults", []), list):
        raise InputError(f"{path}: 'defaults' must be a list")
    # Hydra overlooks this line after a comment or a '---', and the settings with it.
    header = re.search(r"^# *@package .*$", text, re.MULTILINE)
    if path in _own_files:
        group = Path(path).parent.name
        is_global = group not in _GROUPS or (header is not None and "_global_" in header[0])
        _own_files[path] = list(_leaves(settings or {}, "" if is_global else f"{group}."))
    return io.StringIO(f"{header[0]}\n{text}" if header and header.start() else text)


@cache
def _parsed(text: str) -> Any:
    settings = yaml.safe_load(text)
    if isinstance(settings, dict):
        with suppress(OmegaConfBaseException):
            OmegaConf.create(text)  # its loader also refuses a key that is given twice
    return settings
