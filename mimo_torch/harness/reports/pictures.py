"""Pictures of one trial and of a delay profile."""

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.link import Link, Trials
from mimo_torch.harness.evaluation.metrics import antenna_nmse, decibels
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.data_aided import DataAided
from mimo_torch.pipeline.blocks import normalised
from mimo_torch.pipeline.module import Pipeline

_MOST_PANELS = 6


def pixels(figure: Figure) -> np.ndarray:
    """uint8 ``[height, width, 3]``."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def of_trial(
    estimator: Pipeline, link: Link, trials: Trials, estimate: Estimate[Tensor]
) -> dict[str, Figure]:
    truth = link.window.to_cir(trials.cfr[0])
    figures = {
        "taps": _taps(truth, link.window.to_cir(estimate.cfr[0]), link.window.first_tap),
        "error_per_antenna": _error_map(antenna_nmse(trials, estimate)[0], link.topology),
    }
    if isinstance(estimator.family, Coordinated | DataAided):
        with torch.no_grad():
            beliefs = estimator.beliefs(normalised(trials.observation)[0], link.topology)
        figures["beliefs"] = _beliefs([each[0] for each in beliefs], truth)
    return figures


def delay_profile(tap_power: np.ndarray, first_tap: int) -> Figure:
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes, level = figure.subplots(), decibels(tap_power / max(tap_power.max(), 1e-300)).clip(-60)
    axes.stem(first_tap + np.arange(len(level)), level, bottom=-60, basefmt="k-")
    axes.set(xlabel="Delay (samples)", ylabel="Mean power (dB below the peak)", ylim=(-60, 3))
    axes.set_title("Estimated delay profile")
    axes.grid(alpha=0.3)
    return figure


def beam_delay_map(truth: Tensor, estimate: Tensor, panel: tuple[int, int, int]) -> Figure:
    """One user's ``[antennas, symbols, carriers]``, over the beams along the panel's columns."""
    carriers, beams = truth.shape[-1], 4 * panel[2]

    def bins(cfr: Tensor) -> Tensor:
        middle = cfr[:, cfr.shape[1] // 2].view(-1, panel[2], carriers) * torch.hann_window(
            carriers
        )
        spectrum = power(torch.fft.ifft2(middle, (beams, 2 * carriers))).mean(0)
        return torch.fft.fftshift(spectrum)

    maps = {
        "True channel": bins(truth),
        "Estimate": bins(estimate),
        "Error": bins(estimate - truth),
    }
    peak = maps["True channel"].amax()
    visible = (maps["True channel"].amax(0) > 1e-4 * peak).nonzero()[:, 0]
    low, high = max(int(visible[0]) - 4, 0), int(visible[-1]) + 5
    figure = Figure(figsize=(10, 3), layout="constrained")
    row, edges = (
        figure.subplots(1, 3, sharey=True),
        ((low - carriers) / 2, (high - carriers) / 2, -1, 1),
    )
    for axes, (title, values) in zip(row, maps.items(), strict=True):
        level = decibels((values[:, low:high] / peak).double().numpy())
        image = axes.imshow(level, aspect="auto", origin="lower", extent=edges, vmin=-50, vmax=0)
        axes.set(title=title, xlabel="Delay (samples)")
    row[0].set_ylabel("Sine of the azimuth")
    figure.colorbar(image, ax=row, label="Power (dB below the peak)")
    return figure


def _taps(truth: Tensor, estimate: Tensor, first_tap: int) -> Figure:
    figure = Figure(figsize=(8, 3.2))
    figure.subplots_adjust(0.08, 0.16, 0.98, 0.9)
    axes, antenna = figure.subplots(), len(truth) // 2
    delays = first_tap + np.arange(truth.shape[-1])
    axes.stem(delays, truth[antenna].abs().numpy(), basefmt="k-", label="true")
    axes.plot(delays, estimate[antenna].abs().numpy(), "C1x", label="estimated")
    axes.set(xlabel="Delay (samples)", ylabel="Magnitude", title=f"Antenna {antenna}, first trial")
    axes.legend()
    return figure


def _error_map(nmse: Tensor, topology: Topology) -> Figure:
    figure = Figure(figsize=(5, 4))
    axes = figure.subplots()
    image = axes.imshow(decibels(nmse.numpy()).reshape(-1, topology.shape[-1]), aspect="auto")
    axes.set(xlabel="Column", ylabel="Row", title="Error per antenna, first trial")
    axes.locator_params(integer=True)
    figure.colorbar(image, label="NMSE (dB)")
    return figure


def _beliefs(rounds: list[Tensor], truth: Tensor) -> Figure:
    shown = np.unique(np.linspace(0, len(rounds) - 1, _MOST_PANELS - 1).round().astype(int))
    panels = {f"After round {d}" if d else "Before sharing": rounds[d] for d in shown}
    panels["True power"] = power(truth) / power(truth).amax(-1, keepdim=True)
    figure = Figure(figsize=(2.3 * len(panels) + 1.5, 3.6))
    figure.subplots_adjust(0.08, 0.14, 1.0, 0.9, wspace=0.06)
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        image = axes.imshow(values.numpy(), aspect="auto", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xlabel="Tap")
    row[0].set_ylabel("Antenna")
    figure.colorbar(image, ax=row, label="Belief", pad=0.02)
    return figure
