"""Run per-antenna work block by block, so that it stays in cache and in bounded memory."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

_CPU_ELEMENTS = 2**18
_ACCELERATOR_ELEMENTS = 2**25  # few large kernels matter more there than the cache

_HEAP_BYTES = 31 * 2**20


@cache
def warm_heap() -> None:
    """Spare later calls the page faults of fetching their working memory anew.

    glibc returns freed memory to the system above a threshold that follows the largest block freed
    so far, up to 32 MiB. Freeing one untouched block raises it.
    """
    np.empty(_HEAP_BYTES, np.uint8)


def block_rows(width: int, device: torch.device) -> int:
    """How many rows of ``width`` elements to process at once."""
    return max(1, (_CPU_ELEMENTS if device.type == "cpu" else _ACCELERATOR_ELEMENTS) // width)


def cached_rows(width: int, device: torch.device) -> int:
    """Fewer than ``block_rows``, for a kernel whose planes should stay in each core's cache."""
    rows = block_rows(width, device)
    return -(-rows * min(torch.get_num_threads(), 4) // 4) if device.type == "cpu" else rows


def allocate(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``like.new_empty(shape)``. NumPy asks for huge pages, which fill several times faster."""
    size = math.prod(shape) * like.element_size()
    if size < _HEAP_BYTES or like.device.type != "cpu" or type(like) is not Tensor:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(shape)


def even_slices(total: int, most: int) -> list[slice]:
    """Split ``range(total)`` into near-equal slices of at most ``most``."""
    size = -(-total // -(-total // most))
    return [slice(start, start + size) for start in range(0, total, size)]


def map_blocks(
    function: Callable[..., Sequence[Any]], tensors: Sequence[Tensor | None], width: int
) -> list[Any]:
    """Apply ``function`` to blocks of trials and antennas, and join what it returns.

    Every tensor, in or out, is ``[trials, antennas, ...]`` or ``None``. An input other than the
    first may have 1 on either axis. ``width`` is the working set of one antenna, in elements.
    """
    first = tensors[0]
    assert first is not None
    trials, antennas = first.shape[:2]
    rows = block_rows(width, first.device)
    if trials * antennas <= rows:
        return list(function(*tensors))
    joined: list[Any] = []
    for block in product(
        even_slices(trials, max(1, rows // antennas)), even_slices(antennas, rows)
    ):
        parts = function(*(_cut(tensor, block) for tensor in tensors))
        joined = joined or [
            None if part is None else allocate(part, (trials, antennas, *part.shape[2:]))
            for part in parts
        ]
        for output, part in zip(joined, parts, strict=True):
            if part is not None:
                output[block] = part
    return joined


def _cut(tensor: Tensor | None, block: tuple[slice, ...]) -> Tensor | None:
    if tensor is None:
        return None
    return tensor[tuple(s if tensor.shape[i] > 1 else slice(None) for i, s in enumerate(block))]
