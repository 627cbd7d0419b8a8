"""Take some trials out of a batch, and put them back.

A batch is a tensor whose first axis is the trials, or a dataclass or named tuple of batches.
Its other fields, and any class that ``is_shared``, belong to all trials alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

Batch = TypeVar("Batch")


def map_tensors(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """``function`` of the matching tensors of several batches; one that lacks it gives None."""
    every = (first, *others)
    like = next((batch for batch in every if batch is not None), None)
    if isinstance(like, Tensor):
        return function(*every)
    if getattr(like, "is_shared", False):
        return like

    def parts(names: Sequence[str]) -> dict[str, Any]:
        return {
            n: map_tensors(function, *(getattr(batch, n, None) for batch in every)) for n in names
        }

    if is_dataclass(like) and not isinstance(like, type):
        return replace(like, **parts([field.name for field in fields(like)]))
    kind: Any = type(like)
    return kind(**parts(kind._fields)) if hasattr(kind, "_fields") else like


def of_trials(batch: Batch, trials: slice | Tensor) -> Batch:
    return map_tensors(lambda values: values[trials], batch)


def merge_trials(trials: int, parts: Sequence[tuple[slice | Tensor, Batch]]) -> Batch:
    """Batches of some trials each as one. A later part wins, and what a part lacks is 0."""

    def joined(*pieces: Tensor | None) -> Tensor:
        given = [piece for piece in pieces if piece is not None]
        shape = [max(sizes) for sizes in zip(*(x.shape[1:] for x in given), strict=True)]
        whole = given[0].new_zeros(trials, *shape)
        for (rows, _), values in zip(parts, pieces, strict=True):
            whole[rows] = 0 if values is None else padded(values, shape).to(whole.dtype)
        return whole

    return map_tensors(joined, *(part for _, part in parts))


def with_trials(batch: Batch, trials: Tensor, part: Batch) -> Batch:
    """``batch``, with ``part`` in place of the ``trials`` that a bool mask marks."""
    return merge_trials(len(trials), [(slice(None), batch), (trials, part)])


def update_trials(trials: Tensor, step: Callable[..., Batch], batch: Batch, *context: Any) -> Batch:
    """``step(batch, *context)`` on the marked ``trials`` alone, so that each stays independent."""
    count = int(trials.sum())
    if count in (0, len(trials)):
        return step(batch, *context) if count else batch
    return with_trials(batch, trials, step(*(of_trials(x, trials) for x in (batch, *context))))


def padded(values: Tensor, shape: list[int]) -> Tensor:
    """``values`` with zeros after it, up to ``shape`` on all axes but the first."""
    if list(values.shape[1:]) == shape:
        return values
    result = values.new_zeros(len(values), *shape)
    result[tuple(map(slice, values.shape))] = values
    return result
