"""``mimo-estimate`` on a file of soundings."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.baselines.own_sounding import own_result
from mimo_torch.errors import one_of
from mimo_torch.harness.algorithms import algo_name, is_own, own_function
from mimo_torch.harness.captures.stored import FORMAT_VERSION, PATHS
from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.soundings import read_soundings
from mimo_torch.harness.files.writing import atomically, write_arrays
from mimo_torch.harness.ignored import check_settings, of_sounding_file
from mimo_torch.harness.reports.paths import columns_of, picture_of_paths, table_of_paths
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.harness.terminal import progress
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.paths import Paths, SoundingEstimate
from mimo_torch.paths.inputs import Soundings
from mimo_torch.paths.site import load_site
from mimo_torch.pipeline.soundings import BASELINES, SOUNDING_ALGORITHMS, estimate_soundings


def estimate_sounding_file(
    file: ArrayFile, config: dict[str, Any], device: torch.device, target: Path, picture: Path
) -> None:
    check_settings(config, "estimate", of_sounding_file(config))
    soundings = read_soundings(file, config, complex_dtype(config["dtype"]), device)
    result = map_tensors(lambda values: values.cpu().numpy(), _estimated(soundings, config))
    arrays = {name: getattr(result, name) for name in ("cfr", "error_var", "noise_var", "doubtful")}
    if result.paths is not None:
        arrays |= {PATHS + name: values for name, values in result.paths.arrays().items()}
    content = {k: x.reshape((*soundings.leading, *x.shape[1:])) for k, x in arrays.items()}
    axes = ",".join(["trial"] * len(soundings.leading) + ["receiver", "transmitter", "carrier"])
    content |= {"format_version": FORMAT_VERSION, "algo": algo_name(config["algo"]), "axes": axes}
    with atomically(picture) as partial:
        picture_of_paths(result).savefig(partial, format="png")
        write_arrays(target, content, config["mat_version"])
    print(f"{content['algo']}: {_summary(soundings, result)}")
    print(f"Wrote {target} and {picture}")


@isolated
def _estimated(soundings: Soundings, config: dict[str, Any]) -> SoundingEstimate[Tensor]:
    name = algo_name(config["algo"])
    if is_own(config["algo"]):
        function, options = own_function(config["algo"])
        if isinstance(function, torch.nn.Module):
            function.to(soundings.y.device)
        return own_result(function, soundings, name, options)
    one_of("algo for a sounding", name, SOUNDING_ALGORITHMS)
    site = load_site(config["site"]) if config["site"] and name == "path_p" else None
    with progress(len(soundings.y), "sounding", delay=1) as bar:
        result, verdict = estimate_soundings(soundings, BASELINES.get(name), site, bar.update)
    verdict.warn(stacklevel=1)
    return result


def _summary(soundings: Soundings, result: SoundingEstimate[np.ndarray]) -> str:
    receiving, sending, carriers = soundings.channel_shape
    chains, symbols = soundings.y.shape[1:3]
    lines = [
        f"{len(result.cfr)} soundings of {receiving} x {sending} antennas, through {chains} chains "
        f"on {symbols} symbols and {carriers} carriers"
    ]
    error, level = (x.reshape(len(x), -1).mean(1) for x in (result.error_var, abs(result.cfr) ** 2))
    if np.isfinite(error).all():
        nmse = np.median(decibels(error / (level + error).clip(1e-300)))
        lines.append(f"Predicted NMSE: {nmse:.1f} dB in the median")
    if result.paths is not None:
        first = Paths(**{name: values[0] for name, values in result.paths.arrays().items()})
        lines += ["The paths of the first:"] * (len(result.cfr) > 1) + [
            table_of_paths(columns_of(first))
        ]
    return "\n".join(lines)
