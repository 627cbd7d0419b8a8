"""Find the received symbols, the pilots and the settings in a user's file."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.harness.captures.sent import has_references, read_sent
from mimo_torch.harness.files.layout import SLOT_AXES, SYMBOL_AXES, Layout, read_grid
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.variable import joined

_FEWEST_CARRIERS = 8  # a shorter axis was surely meant as another
_TOOLBOX_AXES = ["carrier", "symbol", "antenna", "slot"]  # of MATLAB's 5G Toolbox
SETTINGS = ("num_taps", "first_tap", "qam", "sparsity")


class Timebase(NamedTuple):
    """Of slots that were cut from a recording.

    Attributes:
        start, frequency_offset: ``[trials]``, as from ``demodulate``.
        time: ``[trials]``, in symbols, with the gaps between captures.
        tuning: ``[trials]``, the radio's frequency, or 0.
        symbol_time: with its prefix, over the FFT's.
        spacing: of the carriers, in hertz, if the sample rate is known.
    """

    start: np.ndarray
    frequency_offset: np.ndarray
    time: np.ndarray
    tuning: np.ndarray
    symbol_time: float
    spacing: float | None


@dataclass(frozen=True)
class Capture:
    """Every array starts with the trial axis.

    Attributes:
        y: complex ``[trials, rows, cols, carriers]``, or ``SLOT_AXES`` for slots.
        pilots: ``pilot_index``, counted from 0, and ``pilot_symbols``; or ``sent`` for slots.
        noise_var: shaped like ``y`` without its grid, or None.
        settings: those of ``num_taps``, ``first_tap``, ``qam`` and ``sparsity`` that are given.
        is_heard, is_decided, facts: of a recording, as in a ``Signal``.
        notes: lines for the user.
    """

    y: np.ndarray
    pilots: tuple[np.ndarray, ...]
    noise_var: np.ndarray | None
    settings: dict[str, Any]
    layout: Layout
    timebase: Timebase | None = None
    is_heard: np.ndarray | None = None
    is_decided: np.ndarray | None = None
    facts: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def first(self, trials: int) -> "Capture":
        """For a trial run: only what the estimate needs is cut."""
        return replace(self, y=self.y[:trials], pilots=tuple(x[:trials] for x in self.pilots))

    def heard(self, trials: slice) -> np.ndarray:
        """``y`` without the elements of other signals."""
        if self.is_heard is None:
            return self.y[trials]
        return self.y[trials] * self.is_heard[: len(self.y)][trials, None, None, None]

    @property
    def is_slot(self) -> bool:
        return self.layout.wanted == SLOT_AXES


def holds_slots(file: ArrayFile, config: dict[str, Any]) -> bool:
    """A capture of one symbol may keep all that was sent beside its pilots."""
    chosen = config["variables"]
    has_pilots = chosen["pilot_index"] is not None or file.named("pilot_index")
    has_grid = bool(file.named("sent")) or has_references(file)
    return chosen["sent"] is not None or (has_grid and not has_pilots)


def read_capture(file: ArrayFile, config: dict[str, Any]) -> Capture:
    chosen, is_slot = config["variables"], holds_slots(file, config)
    role = "rxgrid" if file.named("rxgrid") and not file.named("y") else "y"
    name = file.find(chosen["y"], role, "variables.y", any_grid=True)

    def value(key: str) -> Any:
        """The command line's, else the file's, else None."""
        if config[key] is not None or not file.named(key, name):
            return config[key]
        return file.load(file.find(None, key, None, beside=name))

    def variable(role: str) -> str:
        return file.find(chosen[role], role, f"variables.{role}", beside=name)

    settings = {key: _single(file, key, value(key)) for key in SETTINGS if value(key) is not None}
    base = _single(file, "index_base", value("index_base")) or 0
    one_of("index_base", base, (0, 1))
    base = int(base)
    told = settings.get("num_taps")
    fewest = (
        _FEWEST_CARRIERS if told is None or isinstance(told, str) else whole("num_taps", told, 1)
    )
    usual = SYMBOL_AXES
    if is_slot:
        dual = _single(file, "polarisations", value("polarisations")) or 1
        usual = tuple(
            axis
            for axis in SLOT_AXES
            if axis != "polarisation" or whole("polarisations", dual, 1, 2) == 2
        )
    axes = config["axes"]
    if axes is None and is_slot and (has_references(file) or name in file.named("rxgrid")):
        axes = _TOOLBOX_AXES[: max(2, len(file.variables[name].shape))]
    y, layout = read_grid(file, name, axes, "axes", fewest, usual)
    print(f"The received grid is the variable {name}")
    pilots = (
        (read_sent(file, name, y, layout, config),)
        if is_slot
        else _pilots(file, [variable("pilot_index"), variable("pilot_symbols")], layout, base)
    )
    if (unused := value("unused")) is not None:
        y = np.where(_unused(unused, y.shape[-1], base), np.nan, y)
    return Capture(y, pilots, _noise_var(file, value("noise_var"), layout), settings, layout)


def _single(file: ArrayFile, name: str, values: Any) -> Any:
    if not isinstance(values, np.ndarray):
        return values
    if values.size != 1 and name != "qam":
        raise InputError(f"{name} must be one number; {file.describe()}; set {name}= instead")
    return values.item() if values.size == 1 else values.ravel().tolist()


def _pilots(file: ArrayFile, names: list[str], layout: Layout, base: int) -> tuple[np.ndarray, ...]:
    index, symbols = map(file.load, names)
    if index.size == 0 or index.dtype.kind == "c" or not np.isfinite(index).all():
        raise InputError(f"{names[0]} must hold whole numbers, at least one")
    is_mask, carriers = _is_mask(index), layout.size("carrier")
    index = _per_trial(index, layout, names[0], file)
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
    return index, _per_trial(symbols, layout, names[1], file)


def _is_mask(values: np.ndarray) -> bool:
    return values.dtype.kind == "b" or (values.size > 2 and set(np.unique(values)) <= {0, 1})


def _unused(given: Any, carriers: int, base: int) -> np.ndarray:
    """bool ``[carriers]`` from a mask, positions, or ranges such as ``0:5``, ends included."""
    if isinstance(given, np.ndarray) and given.size == carriers and _is_mask(given):
        return given.ravel() != 0
    items = given.ravel().tolist() if isinstance(given, np.ndarray) else given
    mask = np.zeros(carriers, bool)
    for item in items if isinstance(items, list) else str(items).replace(",", " ").split():
        ends = re.fullmatch(r"(\d+)(?:\.0)?(?:[:-](\d+))?", str(item))
        first, last = (int(end) - base for end in ends.groups(ends[1])) if ends else (-1, -1)
        if not 0 <= first <= last < carriers:
            raise InputError(
                f"unused has {item!r}, which is no position or range within {base} ... "
                f"{carriers - 1 + base}; write it as unused=[{base}:5,32]"
            )
        mask[first : last + 1] = True
    return mask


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
    if given is None:
        return None
    values, grid = np.asarray(given), ("symbol", "carrier")
    shape = [layout.size(axis) for axis in layout.wanted if axis not in grid]
    one_a_trial = [size for size in layout.trial_shape if size > 1]
    if list(values.squeeze().shape) in ([], one_a_trial):
        return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - 1)), shape)
    sizes = tuple(1 if n in grid else s for n, s in zip(layout.names, layout.sizes, strict=True))
    if values.squeeze().shape != tuple(size for size in sizes if size > 1):
        raise InputError(
            "noise_var must be one number, one for each trial, or y's shape without the carriers; "
            f"{file.describe()}; or set noise_var="
        )
    return replace(layout, sizes=sizes).arrange(values).reshape(shape)
