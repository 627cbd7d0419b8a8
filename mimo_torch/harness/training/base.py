"""What the training of every model has in common."""

import math
from abc import abstractmethod
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import grad_norm
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

from mimo_torch.checkpoint import KEY, as_record
from mimo_torch.harness.files.writing import atomically
from mimo_torch.harness.terminal import progress

MONITOR = "validation/nmse_db"


class Training(LightningModule):
    """The validation figure is the mean of the scenarios' NMSE in dB, so that each counts alike.

    Attributes:
        start_db, fixed_db: of each validation scenario, before training and with the fixed rule.
    """

    algo: str  # the estimator that takes the checkpoint
    option, file_name, has_fixed_rule = "algo.checkpoint", "sharing.pt", True
    fixed_rule = "the fixed rule"  # in words
    sharing: Any

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__()
        self.config, self.folder = config, folder
        self.best: dict[str, Any] = {}
        self.best_db: np.ndarray | None = None
        self.learned_db: list[float] = []

    @property
    def model(self) -> nn.Module:
        """What is trained."""
        return self.sharing

    @abstractmethod
    def loss(self) -> Tensor | None:
        """Of the scenarios of step ``global_step``."""

    @abstractmethod
    def nmse_db(self, number: int, learned: bool) -> float:
        """On a validation scenario, with the model or with the fixed rule."""

    def record(self, training: dict[str, Any]) -> dict[str, Any]:
        return as_record(self.model, training)

    def validated(self, learned: bool) -> np.ndarray:
        """``nmse_db`` of each validation scenario, outside Lightning's loop."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        with torch.no_grad():
            figures = [self.nmse_db(n, learned) for n in range(self.config["validation_scenarios"])]
        for module, was_training in modes:
            module.training = was_training
        return np.array(figures)

    def validate_start(self) -> None:
        """Before the first step, and before any resumed weights are loaded."""
        self.start_db = self.validated(learned=True)
        self.fixed_db = self.validated(learned=False) if self.has_fixed_rule else None

    def figures_of_best(self) -> np.ndarray:
        """Of each validation scenario. A best model from before a resumption is validated anew."""
        if self.best_db is None:
            last = deepcopy(self.model.state_dict())
            self.model.load_state_dict(self.best["weights"])
            self.best_db = self.validated(learned=True)
            self.model.load_state_dict(last)
        return self.best_db

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.config["steps_per_epoch"]), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(range(self.config["validation_scenarios"]), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.config["learning_rate"])

    def on_train_start(self) -> None:
        self.bar = progress(self._total_steps, "step", initial=self.global_step)
        self.plot_fixed()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # A function of the step alone, so a resumed run may also be given more epochs.
        decay = 0.5 + 0.49 * math.cos(math.pi * self.global_step / self._total_steps)
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.config["learning_rate"] * decay

    def training_step(self, batch: int) -> Tensor | None:
        self.bar.update()
        return self.loss()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Before the gradient is clipped."""
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])
        self.log("train/gradient_norm", grad_norm(self, 2).get("grad_2.0_norm_total", 0.0))

    def validation_step(self, number: int) -> None:
        self.learned_db.append(self.nmse_db(number, learned=True))

    def on_validation_epoch_end(self) -> None:
        each = np.array(self.learned_db)
        self.learned_db.clear()
        self.log_dict(self.curves(each))
        self.plot_fixed()
        if not self.best or each.mean() < self.figures_of_best().mean():
            figures = {"nmse_db": float(each.mean()), "steps": self.global_step}
            if self.fixed_db is not None:
                figures["fixed_nmse_db"] = float(self.fixed_db.mean())
            settings = {key: value for key, value in self._settings.items() if key != "resume"}
            self.best, self.best_db = self.record(figures | {"config": settings}), each
            self.export()

    def curves(self, each: np.ndarray) -> dict[str, float]:
        """The gain is over the fixed rule, or without one over the start."""
        reference = self.start_db if self.fixed_db is None else self.fixed_db
        return {MONITOR: float(each.mean()), "validation/gain_db": float((reference - each).mean())}

    def on_train_end(self) -> None:
        self.bar.close()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.record({"config": self._settings})
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint["best"]

    def plot(self, name: str, value: float) -> None:
        self.logger.experiment.add_scalar(name, value, self.global_step)  # type: ignore[union-attr]

    def plot_fixed(self) -> None:
        """As a run of its own under the same tag, which TensorBoard draws in the same chart."""
        if self.fixed_db is not None:
            with SummaryWriter(
                str(self.folder / self.fixed_rule.removeprefix("the ").replace(" ", "_"))
            ) as writer:
                writer.add_scalar(MONITOR, self.fixed_db.mean(), self.global_step)

    def export(self) -> None:
        with atomically(self.folder / self.file_name) as partial, partial.open("wb") as file:
            torch.save({KEY: self.best}, file)

    @property
    def _settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.config.items() if key != "given"}

    @property
    def _total_steps(self) -> int:
        return self.config["epochs"] * self.config["steps_per_epoch"]
