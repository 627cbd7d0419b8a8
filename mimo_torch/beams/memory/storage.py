"""A tracker's state as a versioned dictionary. ``docs/formats.md`` describes it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.memory.recall import Memory
from mimo_torch.beams.memory.record import FIRST_SPREAD
from mimo_torch.beams.model.panel import Panel
from mimo_torch.errors import InputError
from mimo_torch.numerics.batches import map_tensors

FORMAT_VERSION = 1
_KIND = "mimo_torch.Tracker"
# The format's keys are fixed, whatever the fields are called.
_STORED_AS = {
    "snapshots": "looks",
    "ls": "seen",
    "drift": "radio",
    "bins": "cells",
    "error_var": "doubt",
}


class Stored(NamedTuple):
    """A memory, and of the last slot: its ``grid``, which is the shape of ``y`` without the
    symbols; its ``start`` and ``end`` in symbols; whether it came as NumPy; and its noise."""

    memory: Memory
    grid: tuple[int, ...]
    start: float
    end: float
    as_numpy: bool
    noise_var: Tensor


def as_state(stored: Stored | None, polarisations: int, carrier_order: str) -> dict[str, Any]:
    state = {"format": _KIND, "format_version": FORMAT_VERSION}
    state |= {"polarisations": polarisations, "carrier_order": carrier_order}
    if stored is None:
        return state
    return state | {k: x.clone() if isinstance(x, Tensor) else x for k, x in _leaves(stored)}


def from_state(state: Any, polarisations: int, carrier_order: str) -> Stored | None:
    if not isinstance(state, dict) or state.get("format") != _KIND:
        raise InputError("this is not the state_dict of a mimo_torch.Tracker")
    if state.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"the tracker's state has format version {state.get('format_version')}, but this "
            f"release reads version {FORMAT_VERSION}; upgrade mimo-torch"
        )
    for name, own in (("polarisations", polarisations), ("carrier_order", carrier_order)):
        if state.get(name) != own:
            raise InputError(f"the state has {name}={state.get(name)!r}, and this tracker {own!r}")
    if state.keys() == as_state(None, polarisations, carrier_order).keys():
        return None
    try:
        return _checked(_with_spread(_built(_template(state), state)))
    except (KeyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the tracker's state is damaged: {error}") from error


def _template(state: dict[str, Any]) -> Stored:
    """A blank one of the state's sizes, on no device."""
    trials, users, carriers, antennas = state["memory.users.latest"].shape
    y = torch.empty(trials, antennas, 1, carriers, dtype=torch.complex64, device="meta")
    panel = Panel(
        state["memory.calibration"][0, 0], 1, 1, (1, 1), state["memory.users.map.cells"].shape[-2:]
    )
    return Stored(Memory.blank(users, y, panel), (), 0.0, 0.0, False, y.real[:, :, 0, 0])


def _built(template: Any, state: dict[str, Any], name: str = "") -> Any:
    if hasattr(template, "_fields"):
        names = (_key(name, field) for field in template._fields)
        return type(template)(*(_built(x, state, n) for x, n in zip(template, names, strict=True)))
    if not isinstance(template, Tensor):
        return type(template)(state[name])
    shapes = zip(state[name].shape, template.shape, strict=True)
    if any(size != wanted and wanted != 1 for size, wanted in shapes):  # the delays vary in number
        raise ValueError(f"{name} has the wrong shape")
    return state[name]


def _with_spread(stored: Stored) -> Stored:
    """Version 1 may hold NaN as the spread of a user whose last two slots were the same."""
    users = stored.memory.users
    users = users._replace(spread=users.spread.nan_to_num(FIRST_SPREAD))
    return stored._replace(memory=stored.memory._replace(users=users))


def holds_nan(memory: Memory) -> bool:
    """Such a memory could not be loaded again."""
    return any(bool(values.isnan().any()) for _, values in _leaves(memory))


def _checked(stored: Stored) -> Stored:
    for name, values in _leaves(stored):
        if isinstance(values, Tensor) and values.isnan().any():
            raise ValueError(f"{name} holds NaN")
    return map_tensors(Tensor.clone, stored)


def _leaves(batch: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if not hasattr(batch, "_fields"):
        yield name, batch
        return
    for field, part in zip(batch._fields, batch, strict=True):
        yield from _leaves(part, _key(name, field))


def _key(parent: str, field: str) -> str:
    return f"{parent}.{_STORED_AS.get(field, field)}".lstrip(".")
