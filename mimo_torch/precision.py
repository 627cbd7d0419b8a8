"""Keep results independent of torch's global setting for matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch TF32 and bfloat16 products off, and leave the setting as it was found.

    With their 10 bits or fewer, the Gram matrices of the estimators are no longer positive.
    """
    backends: list[Any] = [
        torch.backends.cuda.matmul,
        getattr(torch.backends.mkldnn, "matmul", None),
    ]
    # From torch 2.9 each backend has a setting of its own, beside the common one.
    own = [(b, b.fp32_precision) for b in backends if hasattr(b, "fp32_precision")]
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # the user has set only a backend's own
        common = None
    if common == "highest" and all(value in ("none", "ieee") for _, value in own):
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(common or "highest")
        for backend, value in own:
            backend.fp32_precision = value


def has_double(device: torch.device) -> bool:
    return device.type != "mps"
