"""A user's own estimator of soundings, which gets the arguments of ``estimate_sounding``."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn

from mimo_torch.baselines.own import checked_result, evaluating, failure, name_of
from mimo_torch.errors import InputError
from mimo_torch.ofdm.paths import SoundingEstimate
from mimo_torch.paths.inputs import Soundings

_AXES = "[trials, receive antennas, transmit antennas, carriers]"


def own_estimate(
    function: Any,
    soundings: Soundings,
    name: str | None = None,
    options: dict[str, Any] | None = None,
) -> tuple[Tensor, Tensor]:
    """``cfr`` and ``error_var``, which is NaN if it gives none."""
    name, y, trials = name or name_of(function), soundings.y, len(soundings.y)
    if inspect.isclass(function):
        raise InputError(f"algo is the class {name}; give an instance of it, as in {name}()")
    combiner, noise_var = soundings.combiner, soundings.noise_var
    offered = {
        "receiver": soundings.receiver,
        "transmitter": soundings.transmitter,
        "combiner": None
        if combiner is None
        else combiner.expand(trials, y.shape[2], -1, -1).clone(),
        "precoder": soundings.precoder.expand(trials, -1, -1).clone(),
        "frequencies": soundings.frequencies,
        "noise_at": soundings.noise_at,
        "noise_var": None if noise_var is None else noise_var.to(y.real),
    }
    is_module = isinstance(function, nn.Module)
    parameters = inspect.signature(function.forward if is_module else function).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    given = {key: value for key, value in offered.items() if takes_all or key in parameters}
    try:
        with evaluating(function if is_module else nn.Module()):
            result = function(y.clone(), **given, **options or {})
    except Exception as error:
        raise failure(
            name, error, f"y {list(y.shape)} and, by name, any of {', '.join(offered)}"
        ) from error
    cfr, error_var = checked_result(name, result, (trials, *soundings.channel_shape), _AXES)
    return cfr.to(y), torch.full_like(cfr.real, math.nan).to(
        y.real
    ) if error_var is None else error_var.to(y.real)


def own_result(
    function: Any,
    soundings: Soundings,
    name: str | None = None,
    options: dict[str, Any] | None = None,
) -> SoundingEstimate[Tensor]:
    cfr, error_var = own_estimate(function, soundings, name, options)
    unknown = cfr.real.new_full((len(cfr),), math.nan)
    noise_var = unknown if soundings.noise_var is None else soundings.noise_var.to(unknown)
    return SoundingEstimate(cfr, error_var, noise_var, torch.zeros_like(unknown, dtype=torch.bool))
