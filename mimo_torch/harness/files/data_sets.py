"""Read a file of channels: responses, or lists of paths. ``docs/evaluation.md`` has the layouts."""

import math
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.channels.data_set import SPLITS, DataSet
from mimo_torch.errors import InputError, number, one_of, whole, within_limit
from mimo_torch.harness.files.layout import RECORD_AXES, Layout, parsed_axes, read_grid
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.ignored import warn_ignored
from mimo_torch.ofdm.carrier_order import ORDERS
from mimo_torch.ofdm.inputs import as_tensor

_GAINS, _DELAYS = ("gains", "a", "coeff"), ("delays", "tau", "delay")
_PANEL: tuple[str, ...] = ("polarisation", "row", "col")
_PATH_AXES = (*RECORD_AXES[:-1], "path")
_LONGEST_DELAY = 1e-3  # seconds


def read_data_set(config: dict[str, Any], group: str, fewest_carriers: int = 1) -> DataSet:
    """Of ``channel=recorded``. The settings of the ``group`` shape a flat axis of antennas."""
    channel = config["channel"]
    file, delays, doppler = ArrayFile(Path(str(channel["path"])).expanduser()), None, None
    if (delay_name := _delay_name(file, channel)) is None:
        values, order = _responses(file, channel, fewest_carriers)
        warn_ignored(config, ["carriers", "channel.subcarrier_spacing"], "the file holds responses")
    else:
        values, delays, doppler, order = _paths(file, channel, delay_name)
        warn_ignored(config, ["channel.carrier_order"], "the file holds paths")
    order = order if channel.get("antenna_order") is None else _order(channel["antenna_order"])
    panel, antennas = _panel(config, group, values.shape[1:4], order)

    def by_antenna(name: str, part: np.ndarray) -> Tensor:
        flat = as_tensor(name, part).flatten(1, 3)
        return flat[:, antennas] if flat.shape[1] > 1 else flat

    control = channel.get("power_control")
    records = DataSet.of(
        by_antenna("the channels", values),
        panel,
        None if delays is None else by_antenna("the delays", delays).double(),
        None if doppler is None else by_antenna("the Doppler shifts", doppler).double(),
        1.0 if control is None else number("channel.power_control", control, 0, 1),
    )
    if records.delays is not None and records.delays.max() > _LONGEST_DELAY:
        raise InputError(
            f"{delay_name} spans {records.delays.max():.3g}; delays must be in seconds"
        )
    one_of("channel.records", channel.get("records") or "all", SPLITS)
    return records.part(channel.get("records") or "all")


def _responses(
    file: ArrayFile, channel: dict[str, Any], fewest_carriers: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """As ``RECORD_AXES``, in increasing frequency; and the usual order of their antennas."""
    one_of("channel.carrier_order", channel["carrier_order"], ORDERS)
    name = file.find(channel["variable"], "cfr", "channel.variable", any_grid=True)
    axes, order, shape = channel["axes"], _PANEL, file.variables[name].shape
    if axes is None and len(shape) == 6 and shape[4] == 1 and shape[5] > 2:  # Sionna's, at one time
        names, order = _usual_axes(shape, is_quadriga=False)
        axes = [*names[:4], "symbol", "carrier"]
    values, _ = read_grid(file, name, axes, "channel.axes", fewest_carriers, wanted=RECORD_AXES)
    return np.fft.fftshift(values, -1) if channel["carrier_order"] == "fft" else values, order


def _delay_name(file: ArrayFile, channel: dict[str, Any]) -> str | None:
    """None for a file of responses, which may hold delays for other purposes."""
    if channel.get("delays") is not None:
        return file.find(channel["delays"], "delays", "channel.delays")
    chosen = str(channel["variable"]).replace("/", ".").rpartition(".")[2].lower()
    is_named = "path" in parsed_axes(channel["axes"] or [])
    has_gains = chosen in _GAINS if channel["variable"] else any(map(file.named, _GAINS))
    delays = [name for usual in _DELAYS for name in file.named(usual, str(channel["variable"]))]
    if is_named and not delays:
        raise InputError(f"paths need delays; {file.describe()}; set channel.delays=NAME")
    is_paths = is_named or (has_gains and channel["axes"] is None and not file.named("cfr"))
    return delays[0] if delays and is_paths else None


def _paths(
    file: ArrayFile, channel: dict[str, Any], delay_name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """Gains, delays and any Doppler shifts, as ``RECORD_AXES``; and the usual order of antennas."""
    usual = next((name for name in _GAINS if file.named(name)), "gains")
    name = file.find(channel["variable"], usual, "channel.variable")
    within_limit("samples", math.prod(file.variables[name].shape))
    gains, order = file.load(name), _PANEL
    if channel["axes"] is None:
        names, order = _usual_axes(gains.shape, name.lower().endswith("coeff"))
    else:
        names = parsed_axes(channel["axes"])
        gains = gains.reshape(
            gains.shape + (1,) * (len(names) - gains.ndim)
        )  # as MATLAB drops them
    is_valid = len(names) == gains.ndim and names.count("path") == 1 and {*names} <= {*_PATH_AXES}
    if not is_valid or gains.dtype.kind != "c" or not gains.size:
        raise InputError(
            f"cannot read {name} as complex gains of paths; {file.describe()}; name its axes from "
            f"{', '.join(_PATH_AXES)}, as in channel.axes=[trial,antenna,path]"
        )

    def beside(other: str) -> np.ndarray:
        values = _aligned(other, file.load(other), gains.shape, names)
        return Layout(names, values.shape, _PATH_AXES).arrange(values)

    shifts = file.named("doppler", name)
    arranged = Layout(names, gains.shape, _PATH_AXES).arrange(gains)
    return arranged, beside(delay_name), beside(shifts[0]) if shifts else None, order


def _usual_axes(shape: tuple[int, ...], is_quadriga: bool) -> tuple[tuple[str, ...], ...]:
    """Of a link's two ends, the array is that with more antennas. The other's are further users."""
    if is_quadriga and len(shape) in (3, 4):
        ends = ("col", "trial") if shape[0] >= shape[1] else ("trial", "col")
        return (*ends, "path", "trial")[: len(shape)], ("col", "row", "polarisation")
    if len(shape) == 6:  # Sionna's
        at_receiver = shape[1] >= shape[3]
        ends = ("col", "trial") if at_receiver else ("trial", "col")
        names = ("trial", ends[0], "trial", ends[1], "path", "symbol")
        return names, ("polarisation", "col", "row")
    return ("trial", *_PANEL[5 - len(shape) :], "path"), _PANEL


def _aligned(
    name: str, values: np.ndarray, shape: tuple[int, ...], names: tuple[str, ...]
) -> np.ndarray:
    """With the axes of the gains. It may lack any but the paths', and keeps the first time."""
    sizes = [size for size in values.shape if size > 1]
    options = [
        kept
        for kept in combinations([n for n, size in enumerate(shape) if size > 1], len(sizes))
        if [shape[n] for n in kept] == sizes
        and (names.index("path") in kept or not shape[names.index("path")] > 1)
    ]
    if not options or values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} of shape {list(values.shape)} must be real, with some of the axes of the "
            f"gains, {list(shape)}"
        )
    # Where sizes agree by chance, the delays differ between records rather than between antennas.
    kept = max(options, key=lambda kept: sum(names[n] == "trial" for n in kept))
    values = values.reshape([size if n in kept else 1 for n, size in enumerate(shape)])
    first = tuple(slice(1) if axis == "symbol" else slice(None) for axis in names)
    varies = any(names[n] in _PANEL for n in kept)
    whole_axes = ("trial", *_PANEL * varies)
    full = [size if axis in whole_axes else 1 for size, axis in zip(shape, names, strict=True)]
    return values[first] * np.ones(full)


def _order(axes: Any) -> tuple[str, ...]:
    named = parsed_axes(axes)
    if len({*named}) < len(named) or not {*named} <= {*_PANEL}:
        raise InputError(
            f"channel.antenna_order lists {', '.join(_PANEL)} from the slowest to the fastest, not "
            f"{axes}"
        )
    return (*(axis for axis in _PANEL if axis not in named), *named)


def _panel(
    config: dict[str, Any], group: str, stored: tuple[int, ...], order: tuple[str, ...]
) -> tuple[tuple[int, int, int], Tensor]:
    """Polarisations, rows and columns; and the file's number of each antenna in that order."""
    settings = config["channel"] | config[group]
    keys = [
        f"{'channel' if group == 'array' else group}.polarisations",
        f"{group}.rows",
        f"{group}.cols",
    ]
    usual = [whole(key, settings.get(key.partition(".")[2]) or 1, 1) for key in keys]
    given = [
        size if key in config.get("given", ()) else None
        for key, size in zip(keys, usual, strict=True)
    ]
    (sets, rows, cols), count = stored, math.prod(stored)
    if rows > 1 and cols > 1:
        differing = [
            k for k, x, own in zip(keys, given, stored, strict=True) if x not in (None, own)
        ]
        warn_ignored(config, differing, f"the file has a panel of {sets} x {rows} x {cols}")
        return (sets, rows, cols), torch.arange(count)
    if sets > 1:  # the file has an axis for them
        given[0], order = (
            sets,
            ("polarisation", *(axis for axis in order if axis != "polarisation")),
        )
    panel = _flat_panel(count, given, usual)
    if panel is None:
        asked = [key for key, size in zip(keys, given, strict=True) if size is not None]
        warn_ignored(config, asked, f"the file's {count} antennas make no such panel")
        panel = sets, rows, cols
    elif panel[1] == 1 and given[1] is None and given[2] is None:
        panel = panel[0], *((panel[2], 1) if rows > 1 else (1, panel[2]))
    sizes = dict(zip(_PANEL, panel, strict=True))
    numbers = torch.arange(count).view([sizes[axis] for axis in order])
    return panel, numbers.permute([order.index(axis) for axis in _PANEL]).flatten()


def _flat_panel(
    count: int, given: list[int | None], usual: list[int]
) -> tuple[int, int, int] | None:
    """The ``usual`` sizes if they fit. Else what was ``given``, and the rest as one line."""
    if math.prod(own or size for own, size in zip(given, usual, strict=True)) == count:
        sets, rows, cols = (own or size for own, size in zip(given, usual, strict=True))
    else:
        sets = given[0] or (count // (given[1] * given[2]) if given[1] and given[2] else 1)
        rows = given[1] or (count // (sets * given[2]) if given[2] else 1)
        cols = given[2] or count // max(sets * rows, 1)
    return (sets, rows, cols) if sets * rows * cols == count and sets <= 2 else None
