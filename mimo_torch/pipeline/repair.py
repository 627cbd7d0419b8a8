"""Estimate one symbol without its jammed pilots and very noisy antennas."""

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays import outliers
from mimo_torch.delays.outliers import Outliers
from mimo_torch.family import SymbolFamily
from mimo_torch.numerics.batches import of_trials, with_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.pipeline.settings import with_settings


def repaired_estimate(
    family: SymbolFamily,
    observation: Observation,
    topology: Topology,
    windows: list[DelayWindow] | None = None,
) -> Estimate[Tensor]:
    """``windows``, one for each trial, take the place of a search of this symbol's pilots."""
    traits = family.traits
    if not traits.adapts or not has_values(observation.y):
        return with_settings(family, observation, topology, windows)

    def without(
        known: Outliers, observation: Observation, windows: list[DelayWindow] | None, tries: int
    ) -> Estimate[Tensor]:
        """Without the ``known`` outliers, and again wherever that shows more."""
        weigh = holds(known.present())
        weighted = outliers.weighed_down(observation, known) if weigh else observation
        estimate = with_settings(family, weighted, topology, windows)
        more = outliers.find_outliers(weighted, estimate, traits.is_local)
        if weigh:
            estimate = outliers.restored(estimate, known.noise_ratio)
        if not tries or not holds(again := more.present()):
            return estimate
        windows = windows and [windows[trial] for trial in again.nonzero()[:, 0].tolist()]
        known = of_trials(known.joined(more), again)
        better = without(known, observation.select(again), windows, tries - 1)
        return with_trials(estimate, again, better)

    known = outliers.told_outliers(observation)
    if not traits.is_local:
        known = outliers.with_drowned_antennas(observation, known)
    return without(known, observation, windows, outliers.REPAIRS)
