"""Turn a user's arrays into a checked ``Observation``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.errors import InputError, one_of, positive, whole, within_limit
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow

NUM_TAPS = 64
QAM = 4
AUTO = "auto"


def observe(
    y: Any,
    pilot_index: Any,
    pilot_symbols: Any,
    *,
    num_taps: int | str = NUM_TAPS,
    first_tap: int | None = None,
    qam: int | str = QAM,
    noise_var: Any = None,
    sparsity: float | None = None,
    tap_prior: Any = None,
    dtype: torch.dtype | None = None,
    antenna_axes: int = 1,
) -> Observation:
    """Check the inputs of ``estimate`` and flatten them for an estimator module.

    ``y`` is ``[..., antennas, carriers]``, with ``antenna_axes`` axes for the antennas.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> mimo_torch.observe(np.ones((4, 32), complex), [0, 5, 9], [1, 1, 1], num_taps=4).y.shape
        torch.Size([1, 4, 32])
    """
    shape = shape_of(y)
    if len(shape) <= antenna_axes or 0 in shape:
        layout = "rows, cols" if antenna_axes == 2 else "antennas"
        raise InputError(f"y must have shape [..., {layout}, carriers], none 0, not {list(shape)}")
    leading, array = shape[: -antenna_axes - 1], shape[-antenna_axes - 1 : -1]
    trials, antennas, carriers = math.prod(leading), math.prod(array), shape[-1]
    within_limit("antennas", antennas)
    find_window, find_qam = is_auto("num_taps", num_taps), is_auto("qam", qam)
    length = min(NUM_TAPS, carriers) if find_window else num_taps
    window = checked_window(carriers, length, 0 if first_tap is None else first_tap)
    if find_window and tap_prior is not None:
        raise InputError("tap_prior belongs to a given window; num_taps cannot be 'auto' with it")
    within_limit("samples", math.prod(shape))
    constellation = Qam(QAM if find_qam else whole("qam", qam))
    if sparsity is not None:
        sparsity = positive("sparsity", sparsity, window.num_taps)

    y = complex_tensor(y, dtype).reshape(trials, antennas, carriers).contiguous()
    index, symbols = _pilots(pilot_index, pilot_symbols, leading, y)
    y, used = _find_used(y, index)

    if noise_var is not None:
        noise_var = checked_noise_var(as_tensor("noise_var", noise_var), leading, array)
        noise_var = noise_var.to(y.real.dtype).to(y.device)
    if tap_prior is not None:
        tap_prior = as_tensor("tap_prior", tap_prior)
        if tap_prior.is_complex() or holds(~((tap_prior >= 0) & (tap_prior <= 1))):
            raise InputError("tap_prior must hold probabilities between 0 and 1")
        tap_prior = spread("tap_prior", tap_prior.to(y.real), (*shape[:-1], window.num_taps))
        tap_prior = tap_prior.reshape(trials, antennas, -1)
    return Observation(
        y,
        index,
        symbols,
        used,
        window,
        constellation,
        noise_var,
        sparsity,
        tap_prior,
        find_window,
        None if first_tap is None else window.first_tap,
        find_qam,
    )


def complex_tensor(y: Any, dtype: torch.dtype | None) -> Tensor:
    y = as_tensor("y", y)
    if not y.is_complex():
        raise InputError(f"y must be complex, not {y.dtype}; join its parts as real + 1j * imag")
    dtype = dtype or (torch.complex128 if y.dtype == torch.complex128 else torch.complex64)
    one_of("dtype", dtype, (torch.complex64, torch.complex128))
    return y.to(dtype)


def is_auto(name: str, value: object) -> bool:
    if isinstance(value, str) and value != AUTO:
        raise InputError(f"{name} must be a whole number or 'auto', not {value!r}")
    return isinstance(value, str)


def checked_window(carriers: int, num_taps: Any, first_tap: int) -> DelayWindow:
    carriers, num_taps = whole("carriers", carriers, 1), whole("num_taps", num_taps, 1)
    if num_taps > carriers:
        raise InputError(f"num_taps={num_taps} exceeds the {carriers} carriers")
    return DelayWindow(carriers, num_taps, whole("first_tap", first_tap, -carriers, carriers))


def shape_of(y: Any) -> tuple[int, ...]:
    """Without copying an array, so that limits are checked before memory is taken."""
    return tuple((y if hasattr(y, "shape") else as_tensor("y", y)).shape)


def as_tensor(name: str, values: Any) -> Tensor:
    """A tensor from a tensor, list or NumPy array of any byte order and strides."""
    if isinstance(values, Tensor):
        return values.detach().resolve_conj().resolve_neg()
    try:
        array = np.asarray(values)
        native = array.dtype.newbyteorder("=")
        if array.dtype.kind == "u":  # torch has little arithmetic for unsigned integers
            native = np.dtype(np.int64)
        return torch.from_numpy(np.require(array, native, ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error


def spread(name: str, values: Tensor, shape: Sequence[int]) -> Tensor:
    try:
        return values.broadcast_to(shape)
    except RuntimeError:
        given = list(values.shape)
        raise InputError(f"{name} has shape {given}, which does not match {list(shape)}") from None


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have only a shape."""
    return tensor.untyped_storage().device.type != "meta"


def holds(condition: Tensor) -> bool:
    """Whether ``condition`` is known to be true anywhere."""
    return has_values(condition) and bool(condition.any())


def _pilots(
    pilot_index: Any, pilot_symbols: Any, leading: tuple[int, ...], y: Tensor
) -> tuple[Tensor, Tensor]:
    """Positions and symbols, both ``[trials, pilots]``."""
    carriers = y.shape[-1]
    index = torch.atleast_1d(as_tensor("pilot_index", pilot_index))
    symbols = torch.atleast_1d(as_tensor("pilot_symbols", pilot_symbols)).to(y.dtype)
    if index.dtype == torch.bool:
        index = _positions(index, carriers)
    if index.is_complex() or holds(index != index.round()):
        raise InputError("pilot_index must hold whole numbers")
    count = index.shape[-1]
    if count == 0:
        raise InputError("pilot_index is empty; at least one pilot is needed")
    if symbols.shape[-1] != count:
        raise InputError(
            f"pilot_index has shape {list(index.shape)} but pilot_symbols has shape "
            f"{list(symbols.shape)}; they must list the same number of pilots"
        )
    index = index.clamp(-(2**62), 2**62).long() if index.is_floating_point() else index.long()
    if holds(outside := (index < 0) | (index >= carriers)):
        raise InputError(
            f"pilot_index {index[outside][0]} is out of range 0 ... {carriers - 1}; "
            "positions count from 0"
        )
    ordered = index.sort().values
    if holds(repeated := ordered.diff() == 0):
        raise InputError(
            f"pilot_index has repeated entries, such as {ordered[..., 1:][repeated][0]}"
        )
    if holds(~symbols.isfinite()):
        raise InputError("pilot_symbols holds NaN or infinity")
    if holds(symbols == 0):
        raise InputError("pilot_symbols holds a zero; leave that carrier out of the pilots")
    index = spread("pilot_index", index, (*leading, count))
    symbols = spread("pilot_symbols", symbols, (*leading, count))
    return index.reshape(-1, count).to(y.device), symbols.reshape(-1, count).to(y.device)


def _positions(mask: Tensor, carriers: int) -> Tensor:
    if mask.shape[-1] != carriers:
        raise InputError(f"the pilot mask has {mask.shape[-1]} entries for {carriers} carriers")
    counts = mask.sum(-1).unique()
    if len(counts) > 1:
        raise InputError("the pilot mask must mark the same number of pilots in every trial")
    return mask.nonzero()[:, -1].reshape(*mask.shape[:-1], int(counts))


def _find_used(y: Tensor, pilot_index: Tensor) -> tuple[Tensor, Tensor]:
    """``y`` with unused carriers zeroed, and bool ``[trials, carriers]`` of the others."""
    # One cheap pass clears ordinary input: a sum over antennas keeps NaN, infinity and silence.
    total = torch.view_as_real(y).sum(1).abs().sum(-1)
    ordinary = total.isfinite() & (total > 0)
    if not holds(~ordinary):
        return y, ordinary
    missing = y.isnan().all(1)
    if holds(on_missing := missing.gather(-1, pilot_index)):
        raise InputError(
            f"pilot_index {pilot_index[on_missing][0]} is an unused carrier (NaN at every antenna)"
        )
    y = y.masked_fill(missing[:, None], 0)
    if holds(broken := ~y.isfinite()):
        trial, antenna, carrier = np.unravel_index(int(broken.byte().argmax()), y.shape)
        raise InputError(
            f"y holds NaN or infinity on used carrier {carrier} (trial {trial}, antenna "
            f"{antenna}); an unused carrier is NaN at every antenna, a dead antenna is zero"
        )
    return y, (y != 0).any(1).scatter_(-1, pilot_index, True)


def checked_noise_var(values: Tensor, leading: tuple[int, ...], array: tuple[int, ...]) -> Tensor:
    """``[trials, antennas]`` from one number, one per trial or one per antenna."""
    if values.is_complex() or holds(~(values.isfinite() & (values >= 0))):
        raise InputError("noise_var must be real, finite and not negative")
    full = (*leading, *array)
    if values.ndim <= len(leading):
        values = spread("noise_var", values, leading).reshape(*leading, *[1] * len(array))
    elif values.numel() == 1:
        values = values.reshape(())
    elif values.ndim == len(full) + 1 and values.shape[-1] == 1:
        values = values[..., 0]
    elif values.ndim != len(full):
        raise InputError(
            f"noise_var has shape {list(values.shape)}; give one number, one per trial "
            f"{list(leading)} or one per antenna {list(full)}"
        )
    return spread("noise_var", values, full).reshape(math.prod(leading), -1)
