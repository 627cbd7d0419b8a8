"""Learn the sharing over Doppler by unrolling the rounds of the prediction."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.memory.prediction import TILE, Compressed, compressed
from mimo_torch.beams.memory.spectrum import extrapolated, learned_spectrum
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import FixedDopplerSharing, LearnedDopplerSharing
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.link import SPLITS, generator_of
from mimo_torch.channels.moving import moving_clusters
from mimo_torch.channels.recorded import RecordedUsers, on_grid
from mimo_torch.channels.tr38901 import Drop, require_sionna, responses, seeded
from mimo_torch.errors import InputError, whole
from mimo_torch.harness.files.data_sets import read_data_set
from mimo_torch.harness.slot_scenario import is_recorded
from mimo_torch.harness.training.base import Training
from mimo_torch.harness.training.muon import Muon
from mimo_torch.numerics.blocks import warm_heap
from mimo_torch.numerics.complexmath import power

_PANELS = [
    *[(2, 4, 4)] * 3,
    (1, 4, 4),
    *[(2, 2, 4)] * 3,
    (2, 1, 8),
    (1, 1, 8),
    (2, 2, 2),
    (1, 1, 2),
]
_SNAPSHOTS = (16, 16, 16, 16, 16, 16, 12, 8, 4, 2)
_AHEAD, _CARRIERS = 4, 32
_RATE, _FASTEST = 500.0, 350.0  # Hz: of the soundings, and the Doppler shift at 30 m/s
_DEEP_FADE = 0.02
_IRREGULAR = 0.1  # the chance that the snapshots come at random times
_UMI_SHARE, _USERS_A_DROP, _LESSONS_A_DROP = 0.4, 8, 12
_POOR, _FINE_WEIGHT = 0.3, 0.04  # errors near the first set the loss; small ones count by this much


class _Lesson(NamedTuple):
    """One channel's past, and its true ``cfr [times, carriers, antennas]`` ahead."""

    found: Compressed
    panel: Panel
    times: Tensor
    cfr: Tensor


class DopplerTraining(Training):
    """On UMi and on clusters of plane waves, so that CDL stays unseen; or on a data set."""

    algo, option = "learned_beam_p", "algo.doppler_checkpoint"

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        self.records = _records(config) if config.get("channel") else None
        self.sharing = LearnedDopplerSharing(config["hidden"])
        self.rounds = whole("rounds", config["rounds"], 1)
        if self.records is None:
            require_sionna()
        warm_heap()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return Muon(self.parameters(), self.config["learning_rate"])

    def loss(self) -> Tensor:
        count, losses = self.config["scenarios_per_step"], []
        for number in range(count):
            lesson = self._lesson("train", self.global_step * count + number)
            error, relative = _errors(lesson, self.sharing, self.rounds)
            # This part reaches the exponent of error_var alone, and makes that honest.
            variance = relative.detach() ** self.sharing.exponent
            predicted = lesson.found.restored(lesson.found.past.gains[:, :, :1], variance)[1]
            miss = (predicted.mean(-1) / error.detach().mean(-1)).log().abs().mean()
            losses.append(_loss(error, lesson) + 0.01 * miss)
        loss = torch.stack(losses).mean()
        self.log("train/loss", loss)
        return loss

    def nmse_db(self, number: int, learned: bool) -> float:
        sharing = self.sharing if learned else FixedDopplerSharing()
        error = _errors(self._lesson("validation", number), sharing, self.rounds)[0]
        return 10 * math.log10(error.mean())

    def _lesson(self, split: str, number: int) -> _Lesson:
        seed = self.config["seed"]
        rng = np.random.default_rng([seed, SPLITS.index(split), number])
        shape, snapshots = _PANELS[rng.integers(len(_PANELS))], int(rng.choice(_SNAPSHOTS))
        gaps = rng.uniform(0.3, 1.7, snapshots) if rng.random() < _IRREGULAR else np.ones(snapshots)
        times = torch.from_numpy(np.append(gaps, np.ones(_AHEAD)).cumsum())
        fastest = rng.uniform(0.8, 4.5) if rng.random() < 0.8 else 10 ** rng.uniform(-2, 0)
        cfr = moving_clusters(rng, shape, times * fastest, _CARRIERS)
        if self.records is not None or rng.random() < _UMI_SHARE:
            shape, cfr = (
                _umi(rng, seed, split, number // _LESSONS_A_DROP)
                if self.records is None
                else _recorded(
                    rng, self.records.part(split), generator_of(seed, split, number, "channel")
                )
            )
            times, cfr = torch.arange(snapshots + _AHEAD).double(), cfr[: snapshots + _AHEAD]
        cfr = cfr.to(self.device)
        snr, generator = 10 ** rng.uniform(0, 3.7), generator_of(seed, split, number, "noise")
        noise = torch.randn(cfr[:snapshots].shape, dtype=cfr.dtype, generator=generator).to(cfr)
        ls, times = cfr[:snapshots] + noise / snr**0.5, times.to(self.device)
        topology = Topology.grid(*shape[1:]).with_polarisations(shape[0])
        panel, weights = Panel.of(topology, TILE, self.device), torch.full_like(ls.real, snr)
        reduced = compressed(ls, weights[..., 0], times[:snapshots], panel)
        return _Lesson(reduced, panel, times[snapshots:], cfr[snapshots:])


def _errors(lesson: _Lesson, sharing: FixedDopplerSharing, rounds: int) -> tuple[Tensor, Tensor]:
    """The squared error ``[times, antennas]``, and the relative variance ``[delays, times]``."""
    past, panel = lesson.found.past, lesson.panel
    spectrum = learned_spectrum(past, panel, sharing, rounds)
    gains, variance = extrapolated(past, spectrum, panel, lesson.times)
    return power(lesson.found.restored(gains, variance)[0] - lesson.cfr).mean(1), variance


def _loss(error: Tensor, lesson: _Lesson) -> Tensor:
    """Each antenna and time counts by its own power, so that a fade matters too."""
    nmse = (error / (power(lesson.cfr).mean(1) + _DEEP_FADE)).mean()
    return (nmse + _POOR).log() + _FINE_WEIGHT * nmse.log()


def _records(config: dict[str, Any]) -> DataSet:
    records = read_data_set(config, "array") if is_recorded(config) else None
    if records is None or (records.delays is None and records.values.shape[2] == 1):
        raise InputError(
            "model=doppler trains on its own moving channels, or on channel=recorded with paths or "
            "with successive soundings"
        )
    return records


def _recorded(
    rng: np.random.Generator, records: DataSet, generator: torch.Generator
) -> tuple[Any, Tensor]:
    """Like ``_umi``, of one of the ``records``."""
    user, bandwidth = (
        RecordedUsers(records, (0, _FASTEST)).drawn(1, generator),
        10 ** rng.uniform(6, 7),
    )
    carriers, times = records.carriers or _CARRIERS, max(_SNAPSHOTS) + _AHEAD
    cfr = on_grid(user, carriers, bandwidth / carriers, times, 1 / _RATE)[0]
    return records.panel, (cfr / power(cfr).mean().sqrt()).permute(1, 2, 0)


def _umi(rng: np.random.Generator, seed: int, split: str, drop: int) -> tuple[Any, Tensor]:
    """A panel's shape, and one user's ``[times, carriers, antennas]`` on it."""
    shape, gains, delays = _umi_drop(seed, split, drop)
    user, bandwidth = rng.integers(_USERS_A_DROP, size=1), 10 ** rng.uniform(6, 7)
    cfr = responses(gains[user], delays[user], _CARRIERS, bandwidth / _CARRIERS)[0]
    return shape, (cfr / power(cfr).mean().sqrt()).permute(1, 2, 0)


@lru_cache(maxsize=4)
def _umi_drop(seed: int, split: str, number: int) -> tuple[Any, Tensor, Tensor]:
    shape = _PANELS[number % len(_PANELS)]
    with seeded(generator_of(seed, split, number, "channel")):
        drop = Drop("umi", shape, 3.5e9, speeds=(0.0, 30.0))
        return shape, *drop.paths(_USERS_A_DROP, max(_SNAPSHOTS) + _AHEAD, _RATE)
