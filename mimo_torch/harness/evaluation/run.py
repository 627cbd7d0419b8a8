"""One Monte Carlo run: simulate, estimate and score, on one or several devices."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.channels.link import Link, Trials
from mimo_torch.checks import whole
from mimo_torch.estimator import Estimator
from mimo_torch.harness.evaluation import metrics
from mimo_torch.harness.reports import pictures
from mimo_torch.harness.runtime import flattened, make_trainer, tensorboard
from mimo_torch.harness.scenario import build_link, configured_estimator
from mimo_torch.ofdm.observation import Estimate

_BATCH_SAMPLES = 2**20


class Evaluation(LightningModule):
    """Each process takes every n-th batch and leaves its scores in ``folder``."""

    def __init__(
        self, estimator: Estimator, link: Link, batches: list[range], folder: Path, label: str
    ) -> None:
        super().__init__()
        self.estimator, self.link = estimator, link
        self.batches, self.folder, self.label = batches, folder, label

    def test_dataloader(self) -> DataLoader:
        own = self.batches[self.global_rank :: self.trainer.world_size]
        return DataLoader([list(batch) for batch in own], batch_size=None)  # type: ignore[arg-type]

    def on_test_start(self) -> None:
        total = sum(map(len, self.batches[:: self.trainer.world_size]))
        quiet = {"disable": True} if self.global_rank else {}
        self.bar = tqdm(total=total, desc=self.label, unit="trial", leave=False, **quiet)
        self.rows: list[Tensor] = []

    def test_step(self, batch: list[int]) -> None:
        trials = self.link.simulate(batch).to(self.device)
        start = self._clock()
        estimate = apply(self.estimator, trials, self.link)
        seconds = (self._clock() - start) / len(batch)
        scores = {name: value.cpu() for name, value in metrics.score(trials, estimate).items()}
        bits = self.estimator.bits_sent(trials.observation)
        shared = {"seconds": seconds, "bits_per_antenna": bits}
        scores |= {name: torch.full((len(batch),), value) for name, value in shared.items()}
        self.names = ["trial", *scores]
        self.rows.append(torch.stack([torch.tensor(batch), *scores.values()], -1))
        self.bar.update(len(batch))

    def on_test_end(self) -> None:
        self.bar.close()
        columns = dict(zip(self.names, torch.cat(self.rows).T, strict=True))
        torch.save(columns, self.folder / f"{self.global_rank}.pt")

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def apply(estimator: Estimator, trials: Trials, link: Link) -> Estimate[Tensor]:
    """Only an oracle gets to see any of the truth."""
    observation = trials.for_oracle() if isinstance(estimator, OracleLs) else trials.observation
    return estimator(observation, link.topology)


def evaluate(
    config: dict[str, Any], folder: Path
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """The summary and the per-trial records. TensorBoard events go to ``folder``."""
    count = whole("trials", config["trials"], 1, 10**7)
    link = build_link(config)
    estimator = configured_estimator(config, link)
    images = _try_first_trial(estimator, link, config["pictures"])

    size = config["batch_size"]
    if size is None:
        size = min(64, max(1, _BATCH_SAMPLES // (link.topology.antennas * link.window.carriers)))
    size = whole("batch_size", size, 1)
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    devices = min(whole("trainer.devices", config["trainer"]["devices"], 1), len(batches))
    trainer = make_trainer(
        config["trainer"] | {"devices": devices}, logger=False, enable_checkpointing=False
    )
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        module = Evaluation(estimator, link, batches, Path(scratch), config["algo"]["name"])
        trainer.test(module, verbose=False)
        shards = [torch.load(path, weights_only=True) for path in Path(scratch).iterdir()]
    order = torch.cat([shard["trial"] for shard in shards]).argsort()
    records = {name: torch.cat([s[name] for s in shards])[order].numpy() for name in shards[0]}
    summary = metrics.summarise(records)

    logger = tensorboard(folder)
    logger.log_hyperparams(_hyperparameters(config), summary)
    for trial, nmse_db in enumerate(metrics.decibels(records["nmse"])):
        logger.experiment.add_scalar("per_trial/nmse_db", nmse_db, trial)
    for name, image in images.items():
        logger.experiment.add_image(name, image, dataformats="HWC")
    logger.finalize("success")
    return summary, records


def _try_first_trial(estimator: Estimator, link: Link, draw: bool) -> dict[str, np.ndarray]:
    """Its pictures. A bad setting fails here, and one-off set-up stays out of the timing."""
    first = link.simulate([0])
    estimate = apply(estimator, first, link)
    figures = pictures.of_trial(estimator, link, first, estimate) if draw else {}
    return {name: pictures.pixels(figure) for name, figure in figures.items()}


def _hyperparameters(config: dict[str, Any]) -> dict[str, Any]:
    """TensorBoard opens with the first five in alphabetical order, so the others get a prefix."""
    rest = flattened({key: config[key] for key in config.keys() - {"plot", "pictures", "rounds"}})
    leading = {
        "algo": rest.pop("algo.name"),
        "channel": rest.pop("channel.kind"),
        "pilots": rest.pop("pilots"),
        "rounds": "default" if config["rounds"] is None else str(config["rounds"]),
        "snr_db": rest.pop("snr_db"),
    }
    return leading | {f"with.{key}": value for key, value in rest.items()}
