"""A user's own function or module: what it is given, and what it has to return."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import InputError
from mimo_torch.family import Family, Traits
from mimo_torch.ofdm.slot import Slot


class Own(Family):
    """``function(y, sent, **options)``, on slots as they were received, without any scaling."""

    traits = Traits(window_margin=None)

    def __init__(self, function: Callable[..., Any], name: str, options: dict[str, Any]) -> None:
        super().__init__()
        if inspect.isclass(function):
            raise InputError(f"algo is the class {name}; give an instance of it, as in {name}()")
        self.function, self.name, self.options = function, name, options
        self.takes_noise = self._checked_signature()

    def forward(self, slot: Slot, topology: Topology) -> tuple[Tensor, Tensor | None]:
        """``cfr`` and any ``error_var``, each ``[trials, users, antennas, symbols, carriers]``."""
        array, weight = array_axes(topology), next(self.parameters(), slot.y)
        is_single = weight.dtype in (torch.float32, torch.complex64)
        given = slot.y.unflatten(1, array), slot.pilots.masked_fill(slot.is_data, math.nan)
        # Copies, which it may change, in the precision and on the device of its weights.
        dtype = torch.complex64 if is_single else slot.y.dtype
        dtype = torch.complex128 if weight.dtype == torch.float64 else dtype
        y, sent = (part.to(weight.device, dtype, copy=True) for part in given)
        options = self.options
        if self.takes_noise and slot.noise_var is not None:
            noise_var = slot.noise_var.to(y.real, copy=True).reshape(-1, *array, 1, 1)
            options = options | {"noise_var": noise_var}
        try:
            result = self.function(y, sent, **options)
        except Exception as error:
            shapes = f"y {list(y.shape)} and sent {list(sent.shape)}"
            raise failure(
                self.name, error, f"the complex tensors {shapes}, with NaN for data"
            ) from error
        shape = (*sent.shape[:2], *y.shape[1:])
        axes = f"[trials, users, {'2, ' * (len(shape) == 7)}rows, cols, symbols, carriers]"
        cfr, error_var = checked_result(self.name, result, shape, axes)
        cfr = cfr.to(slot.y).flatten(2, -3)
        return cfr, None if error_var is None else error_var.to(slot.y.real).flatten(2, -3)

    def _checked_signature(self) -> bool:
        """Whether it has a parameter ``noise_var``."""
        function = self.function.forward if isinstance(self.function, nn.Module) else self.function
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # compiled functions have none
            return False
        takes_noise = "noise_var" in signature.parameters
        try:
            signature.bind("y", "sent", **{"noise_var": 0} if takes_noise else {}, **self.options)
        except TypeError as error:
            wanted = ", ".join(["y", "sent", *(f"{key}=..." for key in self.options)])
            raise InputError(f"{self.name} cannot be called with ({wanted}): {error}") from None
        return takes_noise


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """In evaluation mode, and free to take gradients of its own. Its modes are restored."""
    modes = [(each, each.training) for each in module.modules()]
    module.eval()
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        for each, was_training in modes:
            each.training = was_training


def failure(name: str, error: Exception, given: str) -> InputError:
    *_, last = inspect.getinnerframes(error.__traceback__)  # type: ignore[arg-type]
    said = " ".join(str(error).split())
    return InputError(
        f"{name} raised {type(error).__name__}: {said} (line {last.lineno} of {last.filename}); it "
        f"was given {given}"
    )


def checked_result(
    name: str, result: Any, shape: tuple[int, ...], axes: str
) -> tuple[Tensor, Tensor | None]:
    """``cfr`` and any ``error_var``, both of that ``shape``, whose ``axes`` a message names."""
    if not isinstance(result, tuple | list):
        result = result, None
    if len(result) != 2:
        raise InputError(f"{name} returned {len(result)} values, not cfr or (cfr, error_var)")
    cfr = _checked(name, "cfr", result[0], shape, axes)
    return cfr, None if result[1] is None else _checked(name, "error_var", result[1], shape, axes)


def _checked(algo: str, name: str, values: Any, shape: tuple[int, ...], axes: str) -> Tensor:
    if isinstance(values, np.ndarray | np.number | float | int):
        values = np.array(values)
        values = torch.from_numpy(values) if values.dtype.kind in "iufc" else values
    if not isinstance(values, Tensor):
        raise InputError(
            f"{algo} returned a {type(values).__name__} as {name}, not an array {axes}"
        )
    if name == "error_var" and _fills(values.shape, shape):
        values = values.expand(shape)
    if values.shape != shape:
        raise InputError(
            f"{algo} returned {name} of shape {list(values.shape)}, not {list(shape)}, "
            f"which is {axes}"
        )
    if values.is_complex() != (name == "cfr"):
        kind = "complex" if name == "cfr" else "real"
        raise InputError(f"{algo} returned {name} as {values.dtype}; it must be {kind}")
    if not values.isfinite().all():
        raise InputError(
            f"{algo} returned NaN or infinity in {name}, which must be finite; its input holds NaN "
            "wherever a value is unknown"
        )
    if name == "error_var" and (values < 0).any():
        raise InputError(f"{algo} returned a negative error_var")
    return values


def array_axes(topology: Topology) -> tuple[int, ...]:
    """``((2,) rows, cols)``. An array without rows has one."""
    shape = topology.shape[topology.polarisations > 1 :]
    return (
        *[topology.polarisations] * (topology.polarisations > 1),
        math.prod(shape[:-1]),
        shape[-1],
    )


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _fills(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """One number, or all axes with some of size 1. Fewer axes could be meant for any."""
    pairs = zip(own, shape, strict=False)
    return not own or (len(own) == len(shape) and all(size in (1, full) for size, full in pairs))
