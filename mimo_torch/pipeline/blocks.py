"""Any number of symbols or slots as blocks of bounded size, each scaled to about unit size."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from mimo_torch.numerics.batches import map_tensors, merge_trials, of_trials, padded
from mimo_torch.numerics.blocks import allocate, block_rows, even_slices, warm_heap
from mimo_torch.numerics.complexmath import scaled
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot

Problem = TypeVar("Problem", Observation, Slot)
Result = TypeVar("Result")

# The power of the signal's scale that each field of an estimate carries.
_SCALE_POWERS = {
    "cfr": 1,
    "cir": 1,
    "error_var": 2,
    "noise_var": 2,
    "covariance": 2,
    "noise_covariance": 2,
}
_OCTAVES = 8  # scales are this coarse, so that ordinary input needs none


def unit_blocks(problem: Problem, width: int) -> Iterator[tuple[slice, Problem, Tensor]]:
    """Each block's trials, ``normalised``. ``width`` is one trial's working set, in elements."""
    warm_heap()
    at_once: int = block_rows(max(1, width), problem.y.device)
    for trials in even_slices(len(problem.y), at_once):
        unit, scale = normalised(problem.select(trials))
        yield trials, unit, scale


def slot_width(slot: Slot) -> int:
    """A slot's fit is thousands of small steps, so blocks that outgrow the cache still pay."""
    return slot.y[0].numel() // 4


def in_blocks(
    estimate: Callable[[Problem], Estimate[Tensor]], problem: Problem, width: int
) -> Estimate[Tensor]:
    blocks = unit_blocks(problem, width)
    return joined(len(problem.y), ((b, rescaled(estimate(x), scale)) for b, x, scale in blocks))


def joined(trials: int, blocks: Iterable[tuple[slice, Estimate[Tensor]]]) -> Estimate[Tensor]:
    """Consecutive blocks of trials as one estimate, holding one block at a time beside it."""
    whole = None
    for block, estimate in blocks:

        def placed(part: Tensor, so_far: Tensor | None, block: slice = block) -> Tensor:
            if len(part) == trials:
                return part.resolve_conj().contiguous()
            so_far = allocate(part, (trials, *part.shape[1:])) if so_far is None else so_far
            shape = list(map(max, so_far.shape[1:], part.shape[1:]))  # found windows differ
            so_far = padded(so_far, shape)
            so_far[block] = padded(part, shape)
            return so_far

        whole = map_tensors(placed, estimate, whole)
    assert whole is not None
    return whole


def rescaled(estimate: Estimate[Tensor], scale: Tensor) -> Estimate[Tensor]:
    """The estimate of a signal that is ``scale [trials]`` times as large."""
    if not holds(scale != 1):
        return estimate
    if (paths := estimate.paths) is not None:
        size = scale.view(-1, *[1] * (paths.gain.ndim - 1))
        paths = replace(paths, gain=paths.gain * size, gain_std=paths.gain_std * size)
    return replace(
        estimate,
        paths=paths,
        **{
            name: values * scale.view(-1, *[1] * (values.ndim - 1)) ** _SCALE_POWERS[name]
            for name, values in estimate.arrays().items()
            if name in _SCALE_POWERS
        },
    )


def normalised(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem divided by a ``scale [trials]``, and that scale.

    It is a power of two, so it changes no digit, and one antenna cannot affect another by it.
    """
    peak = torch.where(problem.peak > 0, problem.peak, 1)
    scale = ((peak.log2() / _OCTAVES).round() * _OCTAVES).exp2()
    if not holds(scale != 1):
        return problem, scale
    noise_var = problem.noise_var
    if noise_var is not None:
        noise_var = noise_var / scale[:, None] / scale[:, None]
    y = scaled(problem.y, 1 / scale.view(-1, *[1] * (problem.y.ndim - 1)))
    return replace(problem, y=y, noise_var=noise_var), scale


def by_layout(run: Callable[..., Result], slot: Slot, *context: Estimate[Tensor]) -> Result:
    """``run`` on the trials that have their pilots and data in the same places."""
    layouts = (slot.is_data.byte() + 2 * (slot.pilots != 0)).flatten(1)
    if len(layouts) == 1 or not holds(layouts != layouts[:1]):
        return run(slot, *context)
    groups = layouts.cpu().unique(dim=0, return_inverse=True)[1].to(layouts.device)
    masks = [groups == number for number in range(int(groups.max()) + 1)]
    return merge_trials(
        len(groups),
        [(rows, run(*(of_trials(x, rows) for x in (slot, *context)))) for rows in masks],
    )
