"""``mimo-estimate`` and ``mimo-example``: from a file of received symbols to a file of channels."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from mimo_torch.api import estimate
from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.link import Link
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.checks import InputError, whole
from mimo_torch.harness.captures.contents import Capture, read_capture
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.writing import atomically, check_writable, write_arrays
from mimo_torch.harness.reports.pictures import delay_profile
from mimo_torch.harness.scenario import algorithm_options, complex_dtype, plain
from mimo_torch.ofdm.inputs import NUM_TAPS, QAM, as_tensor
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.screening.diagnostics import PoorFitWarning

FORMAT_VERSION = 1
_CHUNK_SAMPLES = 2**21


def estimate_file(hydra_config: DictConfig) -> None:
    config = plain(hydra_config)
    source, target = (Path(str(config[key])).expanduser() for key in ("input", "output"))
    file, picture = ArrayFile(source), target.with_name(f"{target.stem}_delay_profile.png")
    if any(path.exists() and path.samefile(source) for path in (target, picture)):
        raise InputError(f"output would replace the input {source}; choose another name")
    check_writable(target, config["mat_version"])
    capture = read_capture(file, config)
    results, layout = _estimate_in_chunks(capture, config), capture.layout

    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        **{
            name: layout.restore(results[name]) for name in ("cfr", "cir", "error_var", "noise_var")
        },
        "symbols": results["symbols"].reshape(*layout.trial_shape, -1),
        "axes": ",".join(layout.names),
        "algo": config["algo"]["name"],
        "carrier_order": config["carrier_order"],
        **{name: int(capture.settings[name]) for name in ("first_tap", "qam")},
    }
    write_arrays(target, content, config["mat_version"])
    tap_power = np.square(np.abs(results["cir"]), dtype=float).mean((0, 1, 2))
    with atomically(picture) as partial:
        delay_profile(tap_power, content["first_tap"]).savefig(partial, format="png")
    trials, rows, cols, carriers = capture.y.shape
    print(f"{content['algo']}: {trials} trials, {rows} x {cols} antennas, {carriers} carriers")
    print(f"Wrote {target} and {picture}")


def write_example(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; choose another name")
    shape, window = (8, 8), DelayWindow(512, NUM_TAPS)
    link = Link(SparseRayleigh(3), Topology.grid(*shape), window, Qam(QAM), pilots=16, snr_db=15)
    trials = link.simulate(range(4))
    content = {
        "y": trials.observation.y.unflatten(1, shape),
        "pilot_index": trials.observation.pilot_index,
        "pilot_symbols": trials.observation.pilot_symbols,
        "true_cfr": trials.cfr.unflatten(1, shape),
    }
    write_arrays(path, {name: value.numpy() for name, value in content.items()} | {"index_base": 0})
    print(f"Wrote {path}")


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
    results: dict[str, np.ndarray] = {}
    with (
        warnings.catch_warnings(record=True) as caught,
        tqdm(total=trials, unit="trial", leave=False, delay=0.2) as bar,
    ):
        warnings.simplefilter("always", PoorFitWarning)
        for start in range(0, trials, size):
            chunk = slice(start, start + size)
            y = as_tensor("y", capture.y[chunk]).to(device, dtype)
            index, pilots = capture.pilot_index[chunk], capture.pilot_symbols[chunk]
            noise_var = None if capture.noise_var is None else capture.noise_var[chunk]
            try:
                result = estimate(y, index, pilots, algo, noise_var=noise_var, **options)
            except InputError as error:
                raise InputError(
                    f"{error}" + f" (counting from trial {start})" * (start > 0)
                ) from None
            symbols = _detect(y, result.cfr, Qam(capture.settings["qam"]))
            symbols.scatter_(
                -1, as_tensor("", index).long().to(device), as_tensor("", pilots).to(symbols)
            )
            for name, values in (result.arrays() | {"symbols": symbols}).items():
                part = values.cpu().numpy()
                if name not in results:
                    results[name] = np.empty((trials, *part.shape[1:]), part.dtype)
                results[name][chunk] = part
            bar.update(len(y))
    if caught:
        others = f" (and {len(caught) - 1} more warnings)" * (len(caught) > 1)
        warnings.warn(f"{caught[0].message}{others}", caught[0].category, stacklevel=1)
    return results


def _detect(y: Tensor, cfr: Tensor, qam: Qam) -> Tensor:
    """Decisions ``[trials, carriers]`` after maximum-ratio combining; NaN on unused carriers."""
    y, cfr = (part.flatten(1, 2).to(torch.complex128) for part in (y, cfr))
    equalised = (y * cfr.conj()).sum(1) / (cfr * cfr.conj()).real.sum(1)
    return qam.decide(equalised).where((y != 0).any(1), torch.nan)


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device {name!r} is not available") from error
