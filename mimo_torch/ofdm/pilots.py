"""Pilot placement."""

import torch
from torch import Tensor

from mimo_torch.checks import InputError, one_of

PATTERNS = ("random", "uniform")


def place_pilots(used: Tensor, count: int, pattern: str, generator: torch.Generator) -> Tensor:
    """Sorted positions ``[pilots]`` among the carriers that ``used [carriers]`` marks."""
    one_of("pilot_pattern", pattern, PATTERNS)
    candidates = used.nonzero()[:, 0]
    if count > len(candidates):
        raise InputError(f"{count} pilots do not fit on {len(candidates)} used carriers")
    if pattern == "uniform":
        return candidates[(2 * torch.arange(count) + 1) * len(candidates) // (2 * count)]
    return candidates[torch.randperm(len(candidates), generator=generator)[:count]].sort().values
