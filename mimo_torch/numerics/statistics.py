"""Small statistical tools that the checks share."""

from typing import TypeVar

import torch
from torch import Tensor

Count = TypeVar("Count", Tensor, float)

# How many deviations a test asks for, by how often noise alone passes it.
UNLIKELY = 3.0  # once in 700
RARE = 4.5  # once in 300,000


def chance_level(samples: Count, deviations: float) -> Count:
    """What the mean power of ``samples`` Gaussian values exceeds as rarely as that many sigmas.

    It is relative to their variance, by Wilson and Hilferty's approximation of the chi-square law.
    """
    return (1 - 1 / (9 * samples) + deviations / (3 * samples**0.5)) ** 3


def masked_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over the last axis; 0 where nothing has weight."""
    total = weights.sum(-1, dtype=values.dtype)
    return (values * weights).sum(-1) / total.clamp_min(torch.finfo(values.dtype).tiny)


def median(values: Tensor, axis: int, keepdim: bool = False) -> Tensor:
    """The lower one. In deterministic mode, torch's own raises on CUDA."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.median(axis, keepdim).values
    middle = values.sort(axis).values.narrow(axis, (values.shape[axis] - 1) // 2, 1)
    return middle if keepdim else middle.squeeze(axis)


def masked_quantile(values: Tensor, mask: Tensor, share: float) -> Tensor:
    """``[..., 1]``: the quantile over the entries of the last axis that ``mask`` marks."""
    mask = mask.expand_as(values)
    rank = ((mask.sum(-1, keepdim=True) - 1).clamp_min(0) * share).long()
    return values.where(mask, torch.inf).sort().values.gather(-1, rank).nan_to_num(posinf=0)


def spread_sample(cost: Tensor, mask: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Places ``[..., most or fewer]`` of entries that ``mask`` marks, and bool, which are filled.

    They are spread evenly over the half with the least ``cost``, or as many more as it takes.
    """
    count, width = mask.sum(-1, keepdim=True), min(most, mask.shape[-1])
    pool = count.minimum((count // 2).clamp_min(most))
    rank = torch.arange(width, device=mask.device)
    order = cost.where(mask, torch.inf).argsort(dim=-1, stable=True)
    return order.gather(-1, rank * pool.clamp_min(width) // width), rank < count


def circular_mean(values: Tensor, reach: int) -> Tensor:
    """The mean over the ``2 reach + 1`` entries around each one of a circular last axis."""
    size = values.shape[-1]
    reach = min(reach, (size - 1) // 2)
    wrapped = torch.cat([values[..., size - reach :], values, values[..., :reach]], -1)
    return wrapped.unfold(-1, 2 * reach + 1, 1).mean(-1)


def in_span(mask: Tensor) -> Tensor:
    """bool, like ``mask``: from its first true entry on the last axis to its last."""
    return (mask.cumsum(-1) > 0) & (mask.flip(-1).cumsum(-1).flip(-1) > 0)


def is_correlated(covariance: Tensor) -> Tensor:
    """bool ``[trials]``: ``covariance [trials, ..., n, n]`` has entries off its diagonal."""
    return (covariance.triu(1) != 0).flatten(1).any(-1)
