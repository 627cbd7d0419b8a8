"""A grid's last two axes, cut into tiles of so many symbols and carriers."""

import torch
from torch import Tensor
from torch.nn.functional import pad

PRB = 12  # carriers


def tiled(values: Tensor, tile: tuple[int, int]) -> Tensor:
    """The sum over each tile."""
    if tile[0] > 1:  # symbols first: whole rows add up fastest, and need no padding
        values = torch.stack([rows.sum(-2) for rows in values.split(tile[0], -2)], -2)
    if tile[1] == 1:
        return values
    if missing := -values.shape[-1] % tile[1]:
        values = pad(values, (0, missing))
    return values.unflatten(-1, (-1, tile[1])).sum(-1)


def untiled(values: Tensor, tile: tuple[int, int], like: Tensor) -> Tensor:
    """Each tile's value on all its elements."""
    values = values.repeat_interleave(tile[0], -2).repeat_interleave(tile[1], -1)
    return values[..., : like.shape[-2], : like.shape[-1]]
