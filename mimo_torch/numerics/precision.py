"""Keep results independent of torch's global settings, and change a batch's precision."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from mimo_torch.numerics.batches import Batch, map_tensors

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _ProductPrecision:
    """The setting is the whole process's, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.saved: tuple[str | None, list[tuple[Any, str]]] | None = None

    def enter(self) -> None:
        with self.lock:
            self.users += 1
            common, own = current = self._current()
            if common != "highest" or any(value not in ("none", "ieee") for _, value in own):
                self.saved = current
                torch.set_float32_matmul_precision("highest")

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users and self.saved is not None:
                (common, own), self.saved = self.saved, None
                torch.set_float32_matmul_precision(common or "highest")
                for backend, value in own:
                    backend.fp32_precision = value

    @staticmethod
    def _current() -> tuple[str | None, list[tuple[Any, str]]]:
        """From torch 2.9 each backend has a setting of its own, beside the common one."""
        backends: list[Any] = [
            torch.backends.cuda.matmul,
            getattr(torch.backends.mkldnn, "matmul", None),
        ]
        own = [(b, b.fp32_precision) for b in backends if hasattr(b, "fp32_precision")]
        try:
            return torch.get_float32_matmul_precision(), own
        except RuntimeError:  # the user has set only a backend's own
            return None, own


_PRODUCTS = _ProductPrecision()


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch TF32 products and autocast off, and leave the settings as they were found.

    With their 10 bits or fewer, the Gram matrices of the estimators are no longer positive.
    """
    with ExitStack() as stack:
        _PRODUCTS.enter()
        stack.callback(_PRODUCTS.leave)
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point: no gradients, full precision, and outside any compiled graph.

    Tensors that name no device are on the CPU, whatever the user's default.
    """

    def eager(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with torch.no_grad(), full_precision(), ExitStack() as stack:
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            return function(*arguments, **options)

    @wraps(function)
    def entry(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        # Importing the compiler takes seconds, and nothing is compiled without it.
        chosen = _uncompiled(eager) if "torch._dynamo" in sys.modules else eager
        return chosen(*arguments, **options)

    return entry


@cache
def _uncompiled(function: Callable[..., Any]) -> Any:
    return torch.compiler.disable(function)


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def as_double(batch: Batch) -> Batch:
    return _cast(batch, torch.float64)


def cast_like(like: Tensor, batch: Batch) -> Batch:
    """With every real and complex tensor in the precision of ``like``."""
    return _cast(batch, like.dtype.to_real())


def _cast(batch: Batch, real: torch.dtype) -> Batch:
    def cast(values: Tensor) -> Tensor:
        if values.is_complex():
            return values.to(real.to_complex())
        return values.to(real) if values.is_floating_point() else values

    return map_tensors(cast, batch)
