"""A grid's last two axes, cut into tiles of so many symbols and carriers."""

from torch import Tensor
from torch.nn.functional import pad

PRB = 12  # carriers


def tiled(values: Tensor, tile: tuple[int, int]) -> Tensor:
    """The sum over each tile."""
    values = pad(values, (0, -values.shape[-1] % tile[1], 0, -values.shape[-2] % tile[0]))
    return values.unflatten(-1, (-1, tile[1])).sum(-1).unflatten(-2, (-1, tile[0])).sum(-2)


def untiled(values: Tensor, tile: tuple[int, int], like: Tensor) -> Tensor:
    """Each tile's value on all its elements."""
    values = values.repeat_interleave(tile[0], -2).repeat_interleave(tile[1], -1)
    return values[..., : like.shape[-2], : like.shape[-1]]
