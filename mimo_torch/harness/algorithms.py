"""The estimator of an ``algo`` config: one of ours by name, or a user's ``_target_``."""

import inspect
import pkgutil
import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import hydra.utils
from hydra.core.hydra_config import HydraConfig
from torch import nn

from mimo_torch.checkpoint import with_weights
from mimo_torch.errors import InputError
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.pipeline.own import OwnPipeline
from mimo_torch.registry import ALGORITHMS, Algo, option_names, own_estimator

# Every algo config has these keys, so that one sweep can give them to some of its algorithms.
CHECKPOINTS = ("checkpoint", "doppler_checkpoint")


def is_own(algo: dict[str, Any]) -> bool:
    return "_target_" in algo


def algo_name(algo: dict[str, Any]) -> str:
    if algo.get("name") is None:
        raise InputError("the algo config needs a name")
    return str(algo["name"])


def takes(algo: dict[str, Any], checkpoint: str) -> bool:
    """Whether it uses that one of the ``CHECKPOINTS``."""
    if is_own(algo):
        target = _target(algo)
        is_factory = not algo.get("_partial_") and not _is_estimator(target)
        return checkpoint == "checkpoint" and (is_factory or _has(target, checkpoint))
    if checkpoint == "doppler_checkpoint":
        return algo_name(algo).startswith("learned_beam")
    return algo["name"] in ALGORITHMS and checkpoint in option_names(algo["name"])


def algorithm_options(algo: dict[str, Any]) -> tuple[Algo, dict[str, Any]]:
    """What ``build_estimator`` takes, with a covariance file read."""
    if is_own(algo):
        return own_algorithm(algo), {}
    unused = [key for key in CHECKPOINTS if algo.get(key) is None or not takes(algo, key)]
    options = {key: value for key, value in algo.items() if key not in (*unused, "name")}
    if options.get("covariance") not in (None, "channel"):
        file = ArrayFile(Path(str(options["covariance"])))
        options["covariance"] = file.load(file.find(None, "covariance", None))
    return algo_name(algo), options


def own_algorithm(algo: dict[str, Any]) -> OwnPipeline:
    function, options = own_function(algo)
    return own_estimator(function, algo_name(algo), options)


def own_function(algo: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """With any checkpoint loaded; and the options to call it with."""
    name, target = algo_name(algo), _target(algo)
    given = {key: value for key, value in algo.items() if key not in ("name", *CHECKPOINTS)}
    weights: dict[str, Any] = {}
    if algo.get("checkpoint") is not None and takes(algo, "checkpoint"):
        (given if _has(target, "checkpoint") else weights)["checkpoint"] = str(algo["checkpoint"])
    options: dict[str, Any] = {}
    is_function = given.pop("_partial_", False) or _is_estimator(target)
    try:
        if is_function:  # Hydra's own partial would hide the signature
            options = hydra.utils.instantiate(given | {"_target_": dict}, _convert_="all")
            function = target
        else:
            function = hydra.utils.instantiate(given, _convert_="all")
    except Exception as error:
        raise InputError(f"{name} cannot be built: {_first_cause(error)}") from error
    if not callable(function):
        raise InputError(
            f"the _target_ of {name} gives a {type(function).__name__}, not a function"
        )
    if weights and not isinstance(function, nn.Module):
        raise InputError(f"{name} is no torch module, so it takes no checkpoint")
    if is_function and inspect.isclass(target):
        raise InputError(f"{name} is a class; leave _partial_ out of its config")
    if weights and isinstance(function, nn.Module):
        function = with_weights(deepcopy(function), weights["checkpoint"])
    return function, options


def _target(algo: dict[str, Any]) -> Callable[..., Any]:
    """The working folder is searched too, in a launcher's workers as well."""
    folder = HydraConfig.get().runtime.cwd if HydraConfig.initialized() else str(Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(str(algo["_target_"]))
    except Exception as error:
        raise InputError(
            f"cannot import {algo['_target_']}, the _target_ of {algo_name(algo)}, from {folder} "
            f"or the installed packages: {_first_cause(error)}"
        ) from error


def _is_estimator(target: Any) -> bool:
    """It is the estimator itself, and not a class or function that makes one."""
    if inspect.isclass(target) or not callable(target):
        return False
    parameters = inspect.signature(getattr(target, "forward", target)).parameters
    return list(parameters)[:2] in (["y", "sent"], ["y", "receiver"])


def _has(target: Any, parameter: str) -> bool:
    return callable(target) and parameter in inspect.signature(target).parameters


def _first_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
