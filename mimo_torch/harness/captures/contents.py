"""Find the received symbols, the pilots and the settings in a user's file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mimo_torch.checks import InputError, one_of, whole
from mimo_torch.harness.files.layout import Layout, read_grid
from mimo_torch.harness.files.reading import ArrayFile, joined
from mimo_torch.ofdm.inputs import NUM_TAPS, QAM

_DEFAULTS = {"num_taps": NUM_TAPS, "first_tap": 0, "qam": QAM, "sparsity": None, "index_base": 0}


@dataclass(frozen=True)
class Capture:
    """Every array starts with the trial axis.

    Attributes:
        y: complex ``[trials, rows, cols, carriers]``.
        pilot_index: ``[trials, pilots]``, counted from 0.
        pilot_symbols: ``[trials, pilots]``.
        noise_var: ``[trials, rows, cols]`` or None.
        settings: ``num_taps``, ``first_tap``, ``qam`` and ``sparsity``.
    """

    y: np.ndarray
    pilot_index: np.ndarray
    pilot_symbols: np.ndarray
    noise_var: np.ndarray | None
    settings: dict[str, Any]
    layout: Layout


def read_capture(file: ArrayFile, config: dict[str, Any]) -> Capture:
    settings = {name: _setting(file, name, config[name]) for name in _DEFAULTS}
    base = settings.pop("index_base")
    one_of("index_base", base, (0, 1))
    names = {
        role: file.find(chosen, role, f"variables.{role}", any_grid=role == "y")
        for role, chosen in config["variables"].items()
    }
    index, symbols = file.load(names["pilot_index"]), file.load(names["pilot_symbols"])
    if index.size == 0 or index.dtype.kind == "c" or not np.isfinite(index).all():
        raise InputError(f"{names['pilot_index']} must hold whole numbers, at least one")
    is_mask = index.dtype.kind == "b" or (index.size > 2 and set(np.unique(index)) == {0, 1})

    fewest = whole("num_taps", settings["num_taps"], 1)
    y, layout = read_grid(file, names["y"], config["axes"], "axes", fewest)
    carriers = y.shape[-1]
    index = _per_trial(index, layout, names["pilot_index"], file)
    if is_mask:
        index = _positions(index != 0, carriers, file)
    else:
        index = index.astype(float) - base
        if ((index < 0) | (index >= carriers)).any():
            raise InputError(
                f"pilot_index runs from {index.min() + base:g} to {index.max() + base:g}, out of "
                f"range for {carriers} carriers counted from {base:g}; {file.describe()}; check "
                "index_base= (0 or 1) and axes="
            )
    if symbols.dtype.kind != "c" and symbols.shape[-2:] == (index.shape[-1], 2):
        symbols = joined(symbols[..., 0], symbols[..., 1])
    symbols = _per_trial(symbols, layout, names["pilot_symbols"], file)
    return Capture(
        y, index, symbols, _noise_var(file, config["noise_var"], layout), settings, layout
    )


def _setting(file: ArrayFile, name: str, given: Any) -> Any:
    if given is not None:
        return given
    if not file.named(name):
        return _DEFAULTS[name]
    values = file.load(file.find(None, name, None))
    if values.size != 1:
        raise InputError(f"{name} must be one number; {file.describe()}; set {name}= instead")
    return values.item()


def _per_trial(values: np.ndarray, layout: Layout, name: str, file: ArrayFile) -> np.ndarray:
    """``[trials, entries]`` from a row or column vector, or from one vector for each trial."""
    trials = layout.size("trial")
    values, leading = values.squeeze(), tuple(size for size in layout.trial_shape if size > 1)
    if values.ndim <= 1:
        return np.broadcast_to(values, (trials, values.size))
    first, last = values.shape[:-1] == leading, values.shape[1:] == leading
    if first and last:  # a square matrix is taken to be laid out like y
        first = layout.names.index("trial") < layout.names.index("carrier")
    elif not first and not last:
        raise InputError(
            f"{name} must be a vector, or one for each of {trials} trials; {file.describe()}"
        )
    return (values if first else np.moveaxis(values, 0, -1)).reshape(trials, -1)


def _positions(mask: np.ndarray, carriers: int, file: ArrayFile) -> np.ndarray:
    if mask.shape[-1] != carriers:
        raise InputError(
            f"the pilot mask has {mask.shape[-1]} entries for {carriers} carriers; "
            f"{file.describe()}; check axes="
        )
    if len(set(mask.sum(-1))) > 1:
        raise InputError("the pilot mask must mark the same number of pilots in every trial")
    return mask.nonzero()[1].reshape(len(mask), -1)


def _noise_var(file: ArrayFile, given: Any, layout: Layout) -> np.ndarray | None:
    if given is None and not file.named("noise_var"):
        return None
    values = file.load(file.find(None, "noise_var", None)) if given is None else np.asarray(given)
    shape = (layout.size("trial"), layout.size("row"), layout.size("col"))
    one_a_trial = [size for size in layout.trial_shape if size > 1]
    if list(values.squeeze().shape) in ([], one_a_trial):
        return np.broadcast_to(values.reshape(-1, 1, 1), shape)
    sizes = tuple(
        1 if n == "carrier" else s for n, s in zip(layout.names, layout.sizes, strict=True)
    )
    if values.squeeze().shape != tuple(size for size in sizes if size > 1):
        raise InputError(
            "noise_var must be one number, one for each trial, or y's shape without the carriers; "
            f"{file.describe()}; or set noise_var="
        )
    return Layout(layout.names, sizes).arrange(values)[..., 0]
