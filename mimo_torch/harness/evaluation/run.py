"""One Monte Carlo run: simulate, estimate and score, on one or several devices."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from mimo_torch.errors import InputError, whole
from mimo_torch.harness.algorithms import algo_name, is_own
from mimo_torch.harness.evaluation import metrics
from mimo_torch.harness.evaluation.conformance import ConformanceExperiment
from mimo_torch.harness.evaluation.experiment import Experiment, SymbolExperiment
from mimo_torch.harness.evaluation.prediction import REPEATING, PredictionExperiment
from mimo_torch.harness.evaluation.slots import BASELINES, SlotExperiment
from mimo_torch.harness.evaluation.soundings import SoundingExperiment
from mimo_torch.harness.reports import pictures
from mimo_torch.harness.runtime import flattened, make_trainer, tensorboard
from mimo_torch.harness.terminal import progress

_NO_HYPERPARAMETERS = {"plot", "pictures", "rounds", "given"}


class Evaluation(LightningModule):
    """Each process takes every n-th batch and leaves its scores in ``folder``.

    It skips its remaining batches once it has seen ``wanted_errors`` of blocks itself.
    """

    def __init__(
        self,
        experiment: Experiment,
        batches: list[range],
        folder: Path,
        label: str,
        wanted_errors: float,
    ) -> None:
        super().__init__()
        self.experiment, self.batches, self.folder, self.label = experiment, batches, folder, label
        self.wanted_errors, self.errors = wanted_errors, 0.0

    def test_dataloader(self) -> DataLoader:
        own = self.batches[self.global_rank :: self.trainer.world_size]
        return DataLoader([list(batch) for batch in own], batch_size=None)  # type: ignore[arg-type]

    def on_test_start(self) -> None:
        total = sum(map(len, self.batches[:: self.trainer.world_size]))
        self.bar = progress(total, "trial", self.global_rank == 0, desc=self.label)
        self.rows: list[Tensor] = []
        # One-off set-up on this very device stays out of the timing.
        self.experiment.scores([0], self.device)

    def test_step(self, batch: list[int]) -> None:
        if self.errors >= self.wanted_errors:
            return
        batch_scores = self.experiment.scores(batch, self.device)
        scores = {name: value.cpu().double() for name, value in batch_scores.items()}
        self.errors += float(_block_errors(scores).sum())
        self.names = ["trial", *scores]
        self.rows.append(torch.stack([torch.tensor(batch), *scores.values()], -1))
        self.bar.update(len(batch))

    def on_test_end(self) -> None:
        self.bar.close()
        columns = dict(zip(self.names, torch.cat(self.rows).T, strict=True))
        torch.save(columns, self.folder / f"{self.global_rank}.pt")


def evaluate(
    config: dict[str, Any], folder: Path
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """The summary and the per-trial records. TensorBoard events go to ``folder``."""
    count = whole("trials", config["trials"], 1, 10**7)
    experiment, wanted = _experiment(config), _wanted_errors(config)
    if config["trainer"]["devices"] != 1:  # a bad setting must fail here, not in each process
        experiment.scores([0], torch.device("cpu"))
    figures = experiment.pictures() if config["pictures"] else {}
    images = {name: pictures.pixels(figure) for name, figure in figures.items()}

    size = experiment.batch_size if config["batch_size"] is None else config["batch_size"]
    size = whole("batch_size", size, 1)
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    devices = min(whole("trainer.devices", config["trainer"]["devices"], 1), len(batches))
    trainer = make_trainer(
        config["trainer"] | {"devices": devices}, logger=False, enable_checkpointing=False
    )
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        module = Evaluation(experiment, batches, Path(scratch), config["algo"]["name"], wanted)
        trainer.test(module, verbose=False)
        shards = [torch.load(path, weights_only=True) for path in Path(scratch).iterdir()]
    order = torch.cat([shard["trial"] for shard in shards]).argsort()
    records = {name: torch.cat([s[name] for s in shards])[order].numpy() for name in shards[0]}
    # The point ends with the same trial, however the work was shared out.
    last = int(np.searchsorted(_block_errors(records).cumsum(), wanted))
    records = {name: values[: last + 1] for name, values in records.items()}
    summary = metrics.summarise(records)
    if (data_set := experiment.data_set) is not None:
        summary |= {"records": len(data_set), "skipped_records": data_set.skipped}

    logger = tensorboard(folder)
    logger.log_hyperparams(_hyperparameters(config), summary)
    for trial, nmse_db in enumerate(metrics.decibels(records["nmse"])):
        logger.experiment.add_scalar("per_trial/nmse_db", nmse_db, trial)
    for name, image in images.items():
        logger.experiment.add_image(name, image, dataformats="HWC")
    logger.finalize("success")
    return summary, records


def _wanted_errors(config: dict[str, Any]) -> float:
    if config.get("block_errors") is None:
        return math.inf
    if not (config.get("scenario") or {}).get("decode"):
        raise InputError("block_errors needs a slot scenario that decodes")
    return whole("block_errors", config["block_errors"], 1)


def _block_errors(scores: dict[str, Any]) -> Any:
    return (scores.get("bler", 0 * scores["nmse"]) * scores.get("blocks", 0)).round()


def _experiment(config: dict[str, Any]) -> Experiment:
    kind, algo = (config.get("scenario") or {}).get("kind"), algo_name(config["algo"])
    algo = "" if is_own(config["algo"]) else algo
    if kind == "prediction":
        return PredictionExperiment(config)
    if kind == "sounding":
        return SoundingExperiment(config)
    if kind == "conformance" and algo not in ("omp", "polar_omp", REPEATING):
        return ConformanceExperiment(config)
    if algo in ("omp", "polar_omp"):
        raise InputError(f"{algo} needs a scenario of soundings, such as scenario=hybrid")
    if algo == REPEATING:
        raise InputError(f"{algo} needs scenario=prediction")
    if kind:
        return SlotExperiment(config)
    if algo in BASELINES:
        other = "; on one symbol, use algo=lmmse algo.covariance=channel" * algo.endswith("lmmse")
        raise InputError(f"{algo} needs scenario=pusch or scenario=sionna_bench{other}")
    return SymbolExperiment(config)


def _hyperparameters(config: dict[str, Any]) -> dict[str, Any]:
    """TensorBoard opens with the first five in alphabetical order, so the others get a prefix."""
    rest = flattened({key: config[key] for key in config.keys() - _NO_HYPERPARAMETERS})
    leading = {
        "algo": rest.pop("algo.name"),
        "channel": rest.get("scenario.kind") or rest.pop("channel.kind"),
        "pilots": rest.pop("pilots"),
        "rounds": "default" if config["rounds"] is None else str(config["rounds"]),
        "snr_db": rest.pop("snr_db", "required"),
    }
    return leading | {f"with.{key}": value for key, value in rest.items()}
