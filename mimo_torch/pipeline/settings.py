"""Find the delay window and the modulation where they are "auto", and run a family in them."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.window import antenna_sample, find_windows, matched_filter
from mimo_torch.detection.equalise import equalise
from mimo_torch.detection.modulation_fit import fit_modulation
from mimo_torch.family import SymbolFamily
from mimo_torch.numerics.batches import merge_trials, of_trials, with_trials
from mimo_torch.numerics.complexmath import phasor
from mimo_torch.ofdm.estimate import Estimate, of_antennas
from mimo_torch.ofdm.inputs import has_values
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow

_CLEAR = 0.2  # the variance below which an equalised symbol can stand in for a pilot


def with_settings(
    family: SymbolFamily,
    observation: Observation,
    topology: Topology,
    windows: list[DelayWindow] | None = None,
) -> Estimate[Tensor]:
    margin = family.traits.window_margin
    if not observation.find_window:  # a copy would lose what it has cached
        return _with_modulation(family, observation, topology)
    if margin is None or not has_values(observation.y):
        return _with_modulation(family, replace(observation, find_window=False), topology)

    def search(symbols: Tensor) -> list[DelayWindow]:
        return find_windows(
            *matched_filter(observation.y, symbols), observation.earliest_tap, margin
        )

    windows = windows or search(observation.pilot_grid)
    estimate = _in_windows(family, observation, topology, windows)
    if not family.traits.decodes_data or topology.streams > 1:
        return estimate
    # The data show paths that are too weak for the pilots.
    symbols, variance = _equalised(observation, estimate)
    symbols = symbols.where(observation.is_data & (variance < _CLEAR), observation.pilot_grid)
    better = [old.covering(new, margin) for old, new in zip(windows, search(symbols), strict=True)]
    changed = [old != new for old, new in zip(windows, better, strict=True)]
    if not any(changed):
        return estimate
    windows = [window for window, redo in zip(better, changed, strict=True) if redo]
    again = torch.tensor(changed, device=symbols.device)
    wider = _in_windows(family, observation.select(again), topology, windows)
    lower = _unexplained(wider) < _unexplained(of_trials(estimate, again))
    return with_trials(estimate, again.masked_scatter(again, lower), of_trials(wider, lower))


def _in_windows(
    family: SymbolFamily, observation: Observation, topology: Topology, windows: list[DelayWindow]
) -> Estimate[Tensor]:
    """Each trial is shifted to start at delay 0, so that equally long windows run together.

    For a family that interpolates, a window that holds delay 0 stays where it is.
    """
    y, carriers = observation.y, observation.window.carriers
    stays = [family.traits.interpolates and -w.num_taps < w.first_tap < 0 for w in windows]
    starts = [window.first_tap * stay for window, stay in zip(windows, stays, strict=True)]
    first = torch.tensor([window.first_tap for window in windows], device=y.device)
    shift = first - torch.tensor(starts, device=y.device)
    turns = (shift[:, None] * torch.arange(carriers, device=y.device)) % carriers
    ramp = phasor(turns.to(y.real.dtype) * (2 * torch.pi / carriers))[:, None]
    shifted = replace(observation, y=y * ramp, find_window=False)
    least = min(carriers, 2 * round(observation.sparsity or 0))
    kinds = [(max(w.num_taps, least), start) for w, start in zip(windows, starts, strict=True)]
    parts = []
    for kind in sorted(set(kinds)):
        rows = torch.tensor([kind == each for each in kinds], device=y.device)
        group = replace(shifted.select(rows), window=DelayWindow(carriers, *kind))
        parts.append((rows, _with_modulation(family, group, topology)))
    estimate = merge_trials(len(y), parts)
    return replace(estimate, cfr=estimate.cfr * ramp.conj(), first_tap=first)


def _with_modulation(
    family: SymbolFamily, observation: Observation, topology: Topology
) -> Estimate[Tensor]:
    if not observation.find_qam or not has_values(observation.y):
        return _labelled(family, observation, topology)
    rough = family.rough(observation, topology)
    if rough is None:
        estimate = _labelled(family, observation, topology)
        if family.traits.decodes_data:
            return estimate
        return replace(estimate, qam=_order(observation, estimate, topology))
    orders, parts = _order(observation, rough, topology), []
    for order in orders.unique().tolist():
        told = replace(observation.select(orders == order), qam=Qam(order), find_qam=False)
        parts.append((orders == order, _labelled(family, told, topology)))
    return merge_trials(len(orders), parts)


def _labelled(
    family: SymbolFamily, observation: Observation, topology: Topology
) -> Estimate[Tensor]:
    """The family's estimate, with the settings that it ran with."""
    estimate, window = family.estimate(observation, topology), observation.window
    ones = torch.ones_like(observation.pilot_index[:, 0])
    qam = ones * observation.qam.order if estimate.qam is None else estimate.qam
    return replace(
        estimate, first_tap=ones * window.first_tap, num_taps=ones * window.num_taps, qam=qam
    )


def _unexplained(estimate: Estimate[Tensor]) -> Tensor:
    return estimate.noise_var.mean(1) + estimate.error_var.mean((1, 2))


def _equalised(observation: Observation, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor]:
    distortion = antenna_sample(estimate.error_var).mean(1) + estimate.noise_var.mean(
        1, keepdim=True
    )
    return equalise(antenna_sample(observation.y), antenna_sample(estimate.cfr), distortion)


def _order(observation: Observation, estimate: Estimate[Tensor], topology: Topology) -> Tensor:
    links = slice(topology.antennas // topology.streams)
    symbols = _equalised(observation.of_antennas(links), of_antennas(estimate, links))
    return fit_modulation(*symbols, observation.is_data).order
