"""Track slots in which only some of the users are scheduled."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mimo_torch.beams.memory.recall import Memory
from mimo_torch.numerics.batches import map_tensors, merge_trials, of_trials, padded
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import OF_ALL_USERS, Estimate
from mimo_torch.ofdm.report import Report
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import joined, rescaled, slot_width, unit_blocks
from mimo_torch.pipeline.tracking import Tracking


def tracked(tracking: Tracking, memory: Memory, slot: Slot) -> tuple[Memory, Estimate[Tensor]]:
    """The memory after any number of slots at one time, and their estimate."""
    schedules = slot.is_sent.flatten(2).any(-1).cpu()
    kinds, groups = schedules.unique(dim=0, return_inverse=True)
    parts = []
    for number, kind in enumerate(kinds):
        rows = slice(None) if len(kinds) == 1 else (groups == number).to(slot.y.device)
        users = kind.nonzero()[:, 0].tolist()
        parts.append(
            (rows, _of_schedule(tracking, of_trials(memory, rows), slot.select(rows), users))
        )
    memory, estimate = (_together(len(slot.y), [(r, x[n]) for r, x in parts]) for n in (0, 1))
    return memory._replace(received=power(slot.y).mean((1, 2, 3)).double()), estimate


def _of_schedule(
    tracking: Tracking, memory: Memory, slot: Slot, users: list[int]
) -> tuple[Memory, Estimate[Tensor]]:
    if len(users) == slot.pilots.shape[1]:
        return _in_blocks(tracking, memory, slot)
    idle = _idle(memory, slot)
    if not users:
        return memory, idle

    def placed(every: Tensor | None, own: Tensor | None) -> Tensor | None:
        if own is None:
            return every
        every = (
            own.new_zeros(len(own), slot.pilots.shape[1], *own.shape[2:])
            if every is None
            else every
        )
        shape = list(map(max, every.shape[2:], own.shape[2:]))
        every = padded(every, [every.shape[1], *shape]).clone()
        every[:, users] = padded(own, [len(users), *shape])
        return every

    records = map_tensors(lambda values: values[:, users], memory.users)
    after, scheduled = _in_blocks(tracking, memory._replace(users=records), slot.of_users(users))
    assert scheduled.report is not None
    arrays = {
        k: x if k in OF_ALL_USERS else placed(getattr(idle, k), x)
        for k, x in scheduled.arrays().items()
    }
    report = {
        k: x if k in OF_ALL_USERS else placed(getattr(idle.report, k), x)
        for k, x in scheduled.report.arrays().items()
    }
    nobody = map_tensors(lambda x: x[:, [0] * slot.pilots.shape[1]] * torch.nan, scheduled.paths)
    arrays["paths"] = map_tensors(placed, nobody, scheduled.paths)
    estimate = replace(scheduled, **arrays, report=replace(scheduled.report, **report))  # type: ignore[arg-type]
    return after._replace(users=map_tensors(placed, memory.users, after.users)), estimate


def _in_blocks(tracking: Tracking, memory: Memory, slot: Slot) -> tuple[Memory, Estimate[Tensor]]:
    memories, estimates = [], []
    for block, unit, scale in unit_blocks(slot, slot_width(slot)):
        after, estimate = tracking(of_trials(memory, block), unit, scale)
        memories.append((block, after))
        estimates.append((block, rescaled(estimate, scale)))
    return _together(len(slot.y), memories), joined(len(slot.y), estimates)


def _together(trials: int, parts: list[tuple[Any, Any]]) -> Any:
    return parts[0][1] if len(parts) == 1 else merge_trials(trials, parts)


def _idle(memory: Memory, slot: Slot) -> Estimate[Tensor]:
    """Channels of zero, whose error is the power that is remembered."""
    cfr = slot.y.new_zeros(*slot.pilots.shape[:2], *slot.y.shape[1:])
    received, nobody = power(slot.y).mean((2, 3)), torch.zeros_like(memory.users.helps)
    level = memory.power.where(memory.power > 0, received.mean(1, keepdim=True)).to(received)
    unknown, gains = (
        torch.full_like(level, torch.nan),
        torch.full_like(slot.y[:, :, 0, 0], torch.nan),
    )
    return Estimate(
        cfr,
        cfr[..., :1],
        level[..., None, None, None].expand_as(cfr).contiguous(),
        received,
        first_tap=nobody.long(),
        num_taps=nobody.long() + 1,
        qam=nobody.long() + 4,
        doubtful=nobody[:, 0],
        report=Report(nobody, *[unknown] * 7, gains),  # type: ignore[call-arg]
    )
