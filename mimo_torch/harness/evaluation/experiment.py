"""What a Monte Carlo run repeats: one symbol of one user, or a whole slot."""

import time
from typing import Any, Protocol

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.link import Link, Trials
from mimo_torch.channels.recorded import Recorded
from mimo_torch.errors import one_of
from mimo_torch.harness.evaluation import metrics
from mimo_torch.harness.reports import pictures
from mimo_torch.harness.scenario import build_link, configured_estimator
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.pipeline.module import Pipeline
from mimo_torch.pipeline.own import OwnPipeline

_BATCH_SAMPLES = 2**20


class Experiment(Protocol):
    """It is pickled to each process of a sharded run."""

    batch_size: int

    @property
    def data_set(self) -> DataSet | None:
        """The records that its channels are drawn from, if any."""

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        """Each value is ``[trials]``."""

    def pictures(self) -> dict[str, Figure]:
        """Of the first trial."""


class SymbolExperiment:
    def __init__(self, config: dict[str, Any]) -> None:
        one_of("checks", config["checks"], (True, False))
        self.link, self.checks = build_link(config), config["checks"]
        self.estimator = configured_estimator(config, self.link)
        samples = self.link.topology.antennas * self.link.window.carriers
        self.batch_size = min(64, max(1, _BATCH_SAMPLES // samples))

    @property
    def data_set(self) -> DataSet | None:
        return self.link.source.records if isinstance(self.link.source, Recorded) else None

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        drawn = self.link.simulate(trials).to(device)
        if isinstance(self.estimator, OwnPipeline):
            self.estimator.to(device)
        start = clock(device)
        estimate = apply(self.estimator, drawn, self.link)
        shared = {
            "seconds": (clock(device) - start) / len(trials),
            "bits_per_antenna": self.estimator.bits_sent(drawn.observation),
        }
        scores = metrics.score(drawn, estimate) | {
            k: torch.full((len(trials),), v) for k, v in shared.items()
        }
        if (records := self.data_set) is not None:
            scores["record"] = records.numbers[torch.tensor(trials) % len(records)]
        if self.checks:
            verdict = self.estimator.check(
                drawn.observation, estimate, self.link.topology, explain=False
            )
            scores["doubtful"] = verdict.doubtful
        return scores

    def pictures(self) -> dict[str, Figure]:
        first = self.link.simulate([0])
        return pictures.of_trial(
            self.estimator, self.link, first, apply(self.estimator, first, self.link)
        )


def apply(estimator: Pipeline, trials: Trials, link: Link) -> Estimate[Tensor]:
    """Only an oracle gets to see any of the truth."""
    observation = (
        trials.for_oracle() if isinstance(estimator.family, OracleLs) else trials.observation
    )
    return estimator(observation, link.topology)


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def as_columns(rows: list[dict[str, float]]) -> dict[str, Tensor]:
    return {
        name: torch.tensor([row[name] for row in rows], dtype=torch.float64) for name in rows[0]
    }
