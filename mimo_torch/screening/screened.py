"""The base of the one-symbol estimators: settings found before, checks made after."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.blocks import block_rows, even_slices
from mimo_torch.complexmath import phasor, scaled
from mimo_torch.estimator import Estimator, normalised, rescaled
from mimo_torch.ofdm.estimate import Estimate, merged, of_antennas, of_trials, with_trials
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.precision import full_precision
from mimo_torch.screening import outliers
from mimo_torch.screening.diagnosis import judge
from mimo_torch.screening.equalise import equalise
from mimo_torch.screening.modulation import fit_modulation
from mimo_torch.screening.verdict import Cause, Traits, Verdict
from mimo_torch.screening.window import find_windows, sampled

_REPAIRS = 4


class Screened(Estimator):
    """Finds the window and the modulation where they are "auto", and ``check``s an estimate."""

    traits = Traits()
    window_margin = 0.25  # spare taps cost a sparse estimator little
    repairs_outliers = False  # the references stay as they are defined
    decodes_data = False
    is_local = False  # it works by neighbour exchanges, so one far antenna must not steer it

    @torch.no_grad()
    @full_precision()
    def check(
        self,
        observation: Observation,
        estimate: Estimate[Tensor],
        topology: Topology,
        explain: bool = True,
    ) -> Verdict:
        """Which trials are doubtful; with ``explain``, also the likeliest cause."""
        trials, antennas, carriers = observation.y.shape
        doubtful = observation.used.new_zeros(trials)
        causes: list[Cause] = []
        if not has_values(observation.y):
            return Verdict(doubtful, [])
        at_once = block_rows(max(1, min(antennas, 32) * carriers // 2), doubtful.device)
        for block in even_slices(trials, at_once):
            seen, scale = normalised(observation.select(block))
            found = of_trials(estimate, block)
            if holds(scale != 1):
                found = rescaled(found, 1 / scale)
            raw, _ = seen, (seen.is_data, seen.pilot_grid)  # cached outside the inference mode
            if self.repairs_outliers:
                seen, found = _without_outliers(seen, found)
            for links in even_slices(antennas, antennas // topology.streams):
                stream = seen.of_antennas(links), of_antennas(found, links)
                asked = raw.of_antennas(links) if explain and len(causes) < 3 else None
                with torch.inference_mode():  # its hundreds of small steps are a seventh faster
                    part = judge(*stream, self.traits, asked)
                doubtful[block] |= part.doubtful
                causes += part.causes
        return Verdict(doubtful, causes)

    def _rough(self, observation: Observation, topology: Topology) -> Estimate[Tensor] | None:
        """An estimate that needs no modulation, if ``_estimate`` has to be told one."""
        return None

    def _estimate_block(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if not self.repairs_outliers or not has_values(observation.y):
            return self._with_window(observation, topology)
        known = outliers.told_outliers(observation)
        if not self.is_local:
            known = outliers.with_drowned_antennas(observation, known)
        return self._repaired(observation, topology, known, _REPAIRS)

    def _repaired(
        self, observation: Observation, topology: Topology, known: outliers.Outliers, tries: int
    ) -> Estimate[Tensor]:
        """Estimate without the ``known`` outliers, and again wherever that shows more."""
        weigh = holds(known.present())
        seen = outliers.weighed_down(observation, known) if weigh else observation
        estimate = self._with_window(seen, topology)
        more = outliers.find_outliers(seen, estimate, self.is_local)
        if weigh:
            estimate = outliers.restored(estimate, known.noise_ratio)
        if tries and holds(again := more.present()):
            ratio, jammed = known.noise_ratio * more.noise_ratio, known[1] | more.jammed_pilots
            known = outliers.Outliers(ratio[again], jammed[again])
            better = self._repaired(observation.select(again), topology, known, tries - 1)
            estimate = with_trials(estimate, again, better)
        return estimate

    def _with_window(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if not observation.find_window or not has_values(observation.y):
            return self._with_modulation(observation, topology)
        search = (observation.earliest_tap, self.window_margin)
        windows = find_windows(observation.y, observation.pilot_grid, *search)
        estimate = self._in_windows(observation, topology, windows)
        if not self.decodes_data or topology.streams > 1:
            return estimate
        # The data show paths that are too weak for the pilots.
        symbols = _decisions(observation, estimate)
        pairs = zip(windows, find_windows(observation.y, symbols, *search), strict=True)
        better = [old.covering(new, self.window_margin) for old, new in pairs]
        again = torch.tensor([old != new for old, new in zip(windows, better, strict=True)])
        if again.any():
            windows = [window for window, redo in zip(better, again, strict=True) if redo]
            again = again.to(symbols.device)
            wider = self._in_windows(observation.select(again), topology, windows)
            lower = _unexplained(wider) < _unexplained(of_trials(estimate, again))
            estimate = with_trials(
                estimate, again.masked_scatter(again, lower), of_trials(wider, lower)
            )
        return estimate

    def _in_windows(
        self, observation: Observation, topology: Topology, windows: list[DelayWindow]
    ) -> Estimate[Tensor]:
        """Each trial is shifted to start at delay 0, so that equally long windows run together."""
        y, carriers = observation.y, observation.window.carriers
        first = torch.tensor([window.first_tap for window in windows], device=y.device)
        turns = (first[:, None] * torch.arange(carriers, device=y.device)) % carriers
        ramp = phasor(turns.to(y.real.dtype) * (2 * torch.pi / carriers))[:, None]
        shifted = replace(observation, y=y * ramp, find_window=False)
        least = min(carriers, 2 * round(observation.sparsity or 0))
        lengths, parts = [max(window.num_taps, least) for window in windows], []
        for length in sorted(set(lengths)):
            rows = torch.tensor([length == each for each in lengths], device=y.device)
            group = replace(shifted.select(rows), window=DelayWindow(carriers, length))
            parts.append((rows, self._with_modulation(group, topology)))
        estimate = merged(len(y), parts)
        return replace(estimate, cfr=estimate.cfr * ramp.conj(), first_tap=first)

    def _with_modulation(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if not observation.find_qam or not has_values(observation.y):
            return self._labelled(observation, topology)
        rough = self._rough(observation, topology)
        if rough is None:
            estimate = self._labelled(observation, topology)
            found = estimate.qam if self.decodes_data else _order(observation, estimate, topology)
            return replace(estimate, qam=found)
        orders, parts = _order(observation, rough, topology), []
        for order in orders.unique().tolist():
            told = replace(observation.select(orders == order), qam=Qam(order), find_qam=False)
            parts.append((orders == order, self._labelled(told, topology)))
        return merged(len(orders), parts)

    def _labelled(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        """``_estimate``, with the settings that it ran with."""
        estimate, window = self._estimate(observation, topology), observation.window
        ones = torch.ones_like(observation.pilot_index[:, 0])
        qam = ones * observation.qam.order if estimate.qam is None else estimate.qam
        return replace(
            estimate, first_tap=ones * window.first_tap, num_taps=ones * window.num_taps, qam=qam
        )


def _unexplained(estimate: Estimate[Tensor]) -> Tensor:
    return estimate.noise_var.mean(1) + estimate.error_var.mean((1, 2))


def _equalised(observation: Observation, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor]:
    distortion = sampled(estimate.error_var).mean(1) + estimate.noise_var.mean(1, keepdim=True)
    return equalise(sampled(observation.y), sampled(estimate.cfr), distortion)


def _order(observation: Observation, estimate: Estimate[Tensor], topology: Topology) -> Tensor:
    links = slice(topology.antennas // topology.streams)
    seen = _equalised(observation.of_antennas(links), of_antennas(estimate, links))
    return fit_modulation(*seen, observation.is_data).order


def _decisions(observation: Observation, estimate: Estimate[Tensor]) -> Tensor:
    """``[trials, carriers]``: the equalised data where they are clear, and the pilots."""
    symbols, variance = _equalised(observation, estimate)
    return symbols.where(observation.is_data & (variance < 0.2), observation.pilot_grid)


def _without_outliers(
    observation: Observation, estimate: Estimate[Tensor]
) -> tuple[Observation, Estimate[Tensor]]:
    """Both as the estimator saw them after its repair."""
    found = outliers.find_outliers(observation, estimate)
    if not holds(found.present()):
        return observation, estimate
    ratio = found.noise_ratio
    estimate = replace(
        estimate,
        cfr=scaled(estimate.cfr, ratio.rsqrt()[..., None]),
        error_var=estimate.error_var / ratio[..., None],
        noise_var=estimate.noise_var / ratio,
    )
    for _ in range(_REPAIRS):
        observation = outliers.weighed_down(observation, found)
        found = outliers.find_outliers(observation, estimate)._replace(noise_ratio=ratio * 0 + 1)
    return observation, estimate
