"""The error that users see, the size limits, and checks of single settings."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

LIMITS = {
    "antennas": 1_000_000,
    "carriers": 65_536,
    "num_taps": 4_096,
    "rounds": 1_000,
    "samples": 2**31,  # trials x antennas x carriers in one call
    "neighbour slots": 2**26,  # antennas x the largest degree
    "taps of a learned profile": 1_024,  # joint_p and joint_r; the cost is cubic in it
    "local covariance entries": 2**27,  # antennas x pilots^2, with neighbour exchanges
    "pilots in one dense system": 4_096,  # somp, bsbl, and lmmse with a covariance
    "pilots x carriers in one filter": 2**26,
    "antennas of a beam estimator": 16_384,  # each tile has a noise covariance of its own
    "antennas at one end of a sounding": 4_096,
    "links or measurements on one carrier": 2**17,
    "rows of a combiner or precoder": 4_096,  # the map of powers is cubic in them
    "channel values of one sounding": 2**24,  # receive antennas x transmit antennas x carriers
    "users": 24,
    "symbols": 56,
    "channel values of one slot": 2**28,  # users x antennas x symbols x carriers
    "channel values": 2**31,  # the same over all slots of one call
    "file bytes": 8 * 2**30,
    "text bytes": 2**29,  # parsing takes about ten times as much memory
}


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message names the cause.

    Example:
        >>> import mimo_torch
        >>> mimo_torch.build_estimator("ib_p", rounds=-1)
        Traceback (most recent call last):
        mimo_torch.errors.InputError: rounds must be at least 0, not -1
    """


def within_limit(name: str, value: int) -> None:
    if value > LIMITS[name]:
        raise InputError(f"{value:,} {name} exceed the limit of {LIMITS[name]:,}")


def whole(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """``value`` as an int in ``low ... high``, and within its limit if it has one."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    result = int(value) if isinstance(value, Integral) else int(float(value))
    number(name, result, low, high)
    if name in LIMITS:
        within_limit(name, result)
    return result


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float in ``low ... high``."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if float(value) < low:
        raise InputError(f"{name} must be at least {low:g}, not {value}")
    if float(value) > high:
        raise InputError(f"{name} must be at most {high:g}, not {value}")
    return float(value)


def positive(name: str, value: object, high: float = math.inf) -> float:
    result = number(name, value, high=high)
    if result <= 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return result


def _unwrapped(value: Any) -> Any:
    """The number in an array or tensor of one element, as loaded from a file."""
    return value.item() if hasattr(value, "item") and math.prod(value.shape) == 1 else value


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f"unsupported {name} {value!r}; choose {', '.join(map(str, choices))}")
