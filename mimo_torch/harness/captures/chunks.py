"""Estimate a capture, a few trials at a time, or slot after slot with a tracker."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mimo_torch.api import estimate, estimate_slot
from mimo_torch.check.constellation import ModulationWarning
from mimo_torch.check.verdict import PoorFitWarning, recounted
from mimo_torch.detection.modulation import Modulation, nearest_points
from mimo_torch.errors import LIMITS, InputError, number, one_of, whole
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.captures.contents import Capture
from mimo_torch.harness.captures.long_slots import in_pieces
from mimo_torch.harness.captures.stored import PATHS, PREFIX
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.harness.terminal import progress
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import as_tensor
from mimo_torch.pipeline.blocks import joined
from mimo_torch.registry import Algo
from mimo_torch.tracker import Tracker

_CHUNK_SAMPLES = 2**21


def estimate_in_chunks(capture: Capture, config: dict[str, Any]) -> dict[str, np.ndarray]:
    algo, options = algorithm_options(config["algo"])
    options |= capture.settings | {name: config[name] for name in ("rounds", "carrier_order")}
    dtype, device, trials = (
        complex_dtype(config["dtype"]),
        device_of(config["device"]),
        len(capture.y),
    )
    size = config["batch_size"]
    size = (
        max(1, _CHUNK_SAMPLES // capture.y[0].size)
        if size is None
        else whole("batch_size", size, 1)
    )

    if isinstance(algo, nn.Module):
        algo.to(device)
    one_of("track", config["track"], (True, False))
    if config["track"] and not capture.is_slot:
        raise InputError("track=true needs slots, and this file holds single symbols")
    tracking = _Tracking(capture, config["slot_period"], algo, options) if config["track"] else None
    is_long = capture.is_slot and capture.y.shape[-2] > LIMITS["symbols"]
    size = 1 if tracking or is_long else size

    def run(first: int, y: Tensor, pilots: list[Tensor], noise_var: Any) -> Estimate[Tensor]:
        if not capture.is_slot:
            return _of_symbols(y, pilots, algo, noise_var, options)
        y, noise_var, polarisations = _as_given(y, noise_var)

        def of_slots(y: Tensor, sent: Tensor, symbol: int | None = 0) -> Estimate[Tensor]:
            if tracking is not None and symbol is not None:
                return tracking(first, symbol, y, sent, noise_var)
            return estimate_slot(
                y, sent, algo, polarisations=polarisations, noise_var=noise_var, **options
            )

        if is_long:
            return in_pieces(of_slots, y, pilots[0].to(y), options["carrier_order"] != "fft")
        return of_slots(y, pilots[0])

    def chunks(bar: Any) -> Iterator[tuple[slice, Estimate[Tensor]]]:
        for chunk in even_slices(trials, size):
            y = as_tensor("y", capture.heard(chunk)).to(dtype).to(device)
            pilots = [
                as_tensor("the pilots", part[chunk]) for part in capture.pilots
            ]  # maybe doubles
            noise_var = None if capture.noise_var is None else capture.noise_var[chunk]
            try:
                result = run(chunk.start, y, pilots, noise_var)
            except InputError as error:
                raise InputError(
                    f"{error}" + f" (counting from trial {chunk.start})" * (chunk.start > 0)
                ) from None
            bar.update(len(y))
            yield chunk, map_tensors(Tensor.cpu, result)

    with (
        warnings.catch_warnings(record=True) as caught,
        progress(trials, "trial", delay=0.2) as bar,
    ):
        warnings.simplefilter("always", PoorFitWarning)
        warnings.simplefilter("always", ModulationWarning)
        result = map_tensors(Tensor.numpy, joined(trials, chunks(bar)))
    report = {} if result.report is None else result.report.arrays()
    estimated = result.arrays() | {PREFIX + name: values for name, values in report.items()}
    if result.paths is not None:
        estimated |= {PATHS + name: values for name, values in result.paths.arrays().items()}
    if poor := [str(each.message) for each in caught if each.category is PoorFitWarning]:
        warnings.warn(
            recounted(poor[0], int(estimated["doubtful"].sum()), trials),
            PoorFitWarning,
            stacklevel=1,
        )
    if unsure := [str(each.message) for each in caught if each.category is ModulationWarning]:
        count = min(sum(int(message.split()[0]) for message in unsure), trials)
        warnings.warn(recounted(unsure[0], count, trials), ModulationWarning, stacklevel=1)
    return estimated


def _of_symbols(
    y: Tensor, pilots: list[Tensor], algo: Algo, noise_var: Any, options: dict[str, Any]
) -> Estimate[Tensor]:
    """With decisions after maximum-ratio combining: NaN on unused carriers, the pilots in place."""
    result = estimate(y, pilots[0], pilots[1], algo, noise_var=noise_var, **options)
    assert result.qam is not None
    peak = y.nan_to_num(0).abs().amax((1, 2, 3), keepdim=True)
    y, cfr = ((part / peak).flatten(1, 2) for part in (y, result.cfr))
    equalised = (y * cfr.conj()).sum(1) / (cfr * cfr.conj()).real.sum(1)
    unit = torch.ones_like(peak.flatten())
    symbols = (
        nearest_points(equalised, Modulation(result.qam, unit, unit))
        if result.symbols is None
        else result.symbols
    )
    symbols = symbols.where((y.nan_to_num(0) != 0).any(1), torch.nan)
    symbols = symbols.cpu().scatter(-1, pilots[0].long(), pilots[1].to(symbols.dtype))
    return replace(result, symbols=symbols.to(torch.complex128))


def _as_given(y: Tensor, noise_var: Any) -> tuple[Tensor, Any, int]:
    """A capture has an axis of polarisations, which the estimators want only if there are two."""
    if y.shape[1] > 1:
        return y, noise_var, y.shape[1]
    return y[:, 0], None if noise_var is None else noise_var[:, 0], 1


class _Tracking:
    """A tracker on the capture's own times. It starts anew after a retune, and on another cell."""

    def __init__(self, capture: Capture, period: Any, algo: Algo, options: dict[str, Any]) -> None:
        slots, polarisations, *_, symbols, _ = capture.y.shape
        period = symbols if period is None else number("slot_period", period, symbols)
        self.times, self.links = period * np.arange(slots, dtype=float), np.zeros((slots, 1))
        if (timebase := capture.timebase) is not None:
            self.times = np.ceil(16 * (timebase.time - timebase.time[0])) / 16
            self.links = np.column_stack(
                [timebase.tuning, capture.facts.get("cell_id", np.zeros(slots))]
            )
        # Each block of a burst has a beam of its own, and so a channel of its own.
        self.beams = capture.facts.get("ssb_index", np.zeros(slots))
        self.new = partial(Tracker, algo, polarisations=polarisations, **options)
        self.trackers: dict[float, Tracker] = {}
        self.link, self.end = self.links[0], 0.0

    def __call__(
        self, slot: int, symbol: int, y: Tensor, sent: Tensor, noise_var: Any
    ) -> Estimate[Tensor]:
        if (self.links[slot] != self.link).any():
            self.link, self.trackers = self.links[slot], {}
        if self.beams[slot] not in self.trackers:
            self.trackers[self.beams[slot]] = self.new()
        time = max(float(self.times[slot]) + symbol, self.end)  # a start jitters by a few samples
        self.end = time + y.shape[-2]
        return self.trackers[self.beams[slot]](y, sent, time, noise_var=noise_var)


def device_of(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device {name!r} is not available") from error
