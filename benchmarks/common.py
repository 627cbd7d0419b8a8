"""Scenarios, timing and the Sionna estimators that the benchmarks share."""

import statistics
import time
from collections.abc import Callable

import hydra
import torch

from mimo_torch.channels.link import Link, Trials
from mimo_torch.harness.cli import CONFIG_FOLDER
from mimo_torch.harness.scenario import build_link, plain


def configure(overrides: str = "") -> dict:
    """The configuration that ``evaluate.py`` would run with these overrides."""
    with hydra.initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        return plain(hydra.compose("evaluate", overrides.split()))


def link_for(overrides: str = "") -> Link:
    return build_link(configure(overrides))


def median_seconds(calls: dict[str, Callable], repeats: int, device: str) -> dict[str, float]:
    """The calls take turns, so that a change in the machine's speed hits all alike.

    Each timed call follows an untimed one, so that each finds the caches equally warm.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            call()
            start = clock(device)
            call()
            times[name].append(clock(device) - start)
    return {name: statistics.median(values) for name, values in times.items()}


def nmse_db(cfr: torch.Tensor, truth: torch.Tensor) -> float:
    error = (cfr.reshape(truth.shape).to(truth.device) - truth).abs().square().sum((1, 2))
    return float(10 * (error / truth.abs().square().sum((1, 2))).mean().log10())


def print_table(header: list[str], rows: list[list]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def sionna_estimator(
    link: Link, kind: str, frequency=None, device: str = "cpu"
) -> Callable[[Trials], torch.Tensor]:
    """Sionna's ``ls`` or ``lmmse``, told the noise, on a link with evenly spaced pilots."""
    from sionna.phy import ofdm

    index = link.simulate([0]).observation.pilot_index[0]
    mask = torch.zeros(1, 1, 1, link.window.carriers, dtype=torch.int32).index_fill_(-1, index, 1)
    ones = torch.ones(1, 1, len(index), dtype=torch.complex64)
    pattern = ofdm.PilotPattern(mask, ones, device=device)
    grid = ofdm.ResourceGrid(1, link.window.carriers, 30e3, pilot_pattern=pattern, device=device)
    if kind == "ls":
        estimator = ofdm.LSChannelEstimator(grid, "lin", device=device)
    else:
        in_time, frequency = ones[0, :, :1].to(device), frequency.to(device, ones.dtype)
        estimator = ofdm.LMMSEChannelEstimator(grid, in_time, frequency, order="f-t", device=device)

    # All antennas pass through one linear filter. Reading it off once, from unit pilots, gives the
    # same estimates as Sionna's solving for every antenna anew.
    noise_var = torch.tensor(10 ** (-link.snr_db / 10), device=device)
    units = torch.eye(link.window.carriers)[None, None, index, None].to(ones).to(device)
    matrix = estimator(units, noise_var)[0].reshape(len(index), -1)

    def run(trials: Trials) -> torch.Tensor:
        y = trials.observation.y * trials.observation.pilot_grid[:, None].conj()
        return y[..., index] @ matrix

    return run


def clock(device: str) -> float:
    if device != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()
