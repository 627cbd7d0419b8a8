"""``mimo-estimate``: from a file of received symbols or slots to a file of channels."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from mimo_torch.api import estimate, estimate_slot
from mimo_torch.check.constellation import ModulationWarning
from mimo_torch.check.verdict import PoorFitWarning, recounted
from mimo_torch.detection.modulation import Modulation, nearest_points
from mimo_torch.errors import InputError, number, one_of, whole
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.captures.contents import Capture, read_capture
from mimo_torch.harness.captures.decoding import block_decoder, transport_blocks
from mimo_torch.harness.captures.recordings import holds_samples, read_recording
from mimo_torch.harness.captures.soundings import estimate_sounding_file
from mimo_torch.harness.captures.stored import PATHS, PREFIX, as_variables, on_timebase
from mimo_torch.harness.captures.summary import picture_of, summary
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.soundings import holds_soundings
from mimo_torch.harness.files.writing import atomically, check_writable, write_arrays
from mimo_torch.harness.ignored import check_settings, of_capture
from mimo_torch.harness.scenario import complex_dtype, plain
from mimo_torch.harness.terminal import progress
from mimo_torch.harness.user_config import given_keys
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import as_tensor
from mimo_torch.pipeline.blocks import joined
from mimo_torch.registry import Algo
from mimo_torch.tracker import Tracker

_CHUNK_SAMPLES = 2**21


def estimate_file(
    hydra_config: DictConfig, overrides: list[str], with_algo: Callable[[str], DictConfig]
) -> None:
    """``with_algo`` gives the config with another default algorithm, for what the input holds."""
    config = plain(hydra_config)
    config["given"] = given_keys(config, overrides, "estimate")
    source, target = (Path(str(config[key])).expanduser() for key in ("input", "output"))
    picture = target.with_name(f"{target.stem}_delay_profile.png")
    is_recording = holds_samples(source, config)
    for given in (source, Path(str(config["pilots"])).expanduser()):
        if given.exists() and any(x.exists() and x.samefile(given) for x in (target, picture)):
            raise InputError(f"output would replace the input {given}; choose another name")
    check_writable(target, config["mat_version"])
    if not is_recording and holds_soundings(file := ArrayFile(source)):
        config["algo"] = plain(with_algo("path_p"))["algo"]
        return estimate_sounding_file(file, config, _device(config["device"]), target, picture)
    decoder = block_decoder(config)
    capture = (
        read_recording(source, config) if is_recording else read_capture(ArrayFile(source), config)
    )
    if capture.is_slot:
        config["algo"] = plain(with_algo("beam_r"))["algo"]
    check_settings(config, "estimate", of_capture(config, is_recording, capture.is_slot))
    estimated = _estimate_in_chunks(capture, config)
    if decoder is not None:
        estimated |= transport_blocks(capture, estimated, decoder)
    if capture.timebase is not None:
        estimated = on_timebase(estimated, capture.timebase)

    names = {"algo": config["algo"]["name"], "carrier_order": config["carrier_order"]}
    write_arrays(target, as_variables(capture, estimated) | names, config["mat_version"])
    with atomically(picture) as partial:
        picture_of(capture, estimated, config["carrier_order"]).savefig(partial, format="png")
    print(f"{names['algo']}: {summary(capture, estimated)}")
    print(f"Wrote {target} and {picture}")


def _estimate_in_chunks(capture: Capture, config: dict[str, Any]) -> dict[str, np.ndarray]:
    algo, options = algorithm_options(config["algo"])
    options |= capture.settings | {name: config[name] for name in ("rounds", "carrier_order")}
    dtype, device, trials = (
        complex_dtype(config["dtype"]),
        _device(config["device"]),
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
    run: Callable[..., Estimate[Tensor]] = _of_slots if capture.is_slot else _of_symbols
    one_of("track", config["track"], (True, False))
    if config["track"]:
        run, size = _tracking(capture, config["slot_period"], algo, options), 1

    def chunks(bar: Any) -> Iterator[tuple[slice, Estimate[Tensor]]]:
        for chunk in even_slices(trials, size):
            y = as_tensor("y", capture.y[chunk]).to(dtype).to(device)
            pilots = [
                as_tensor("the pilots", part[chunk]) for part in capture.pilots
            ]  # maybe doubles
            noise_var = None if capture.noise_var is None else capture.noise_var[chunk]
            try:
                result = run(y, pilots, algo, noise_var, options)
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
        count = sum(int(message.split()[0]) for message in unsure)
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


def _of_slots(
    y: Tensor, pilots: list[Tensor], algo: Algo, noise_var: Any, options: dict[str, Any]
) -> Estimate[Tensor]:
    y, noise_var, polarisations = _as_given(y, noise_var)
    return estimate_slot(
        y, pilots[0], algo, polarisations=polarisations, noise_var=noise_var, **options
    )


def _as_given(y: Tensor, noise_var: Any) -> tuple[Tensor, Any, int]:
    """A capture has an axis of polarisations, which the estimators want only if there are two."""
    if y.shape[1] > 1:
        return y, noise_var, y.shape[1]
    return y[:, 0], None if noise_var is None else noise_var[:, 0], 1


def _tracking(
    capture: Capture, period: Any, algo: Algo, options: dict[str, Any]
) -> Callable[..., Estimate[Tensor]]:
    """In place of ``_of_slots``, for one slot after the other."""
    if not capture.is_slot:
        raise InputError("track=true needs slots, and this file holds single symbols")
    slots, polarisations, *_, symbols, _ = capture.y.shape
    gaps = np.full(slots - 1, symbols if period is None else number("slot_period", period, symbols))
    if (timebase := capture.timebase) is not None:
        gaps = (np.diff(timebase.start) / (timebase.symbol_time * timebase.fft_size)).clip(symbols)
    tracker, times = (
        Tracker(algo, polarisations=polarisations, **options),
        iter(np.append(0, np.ceil(16 * gaps).cumsum() / 16)),
    )

    def run(y: Tensor, pilots: list[Tensor], _: Algo, noise_var: Any, __: Any) -> Estimate[Tensor]:
        y, noise_var = _as_given(y, noise_var)[:2]
        return tracker(y, pilots[0], next(times), noise_var=noise_var)

    return run


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device {name!r} is not available") from error
