"""Learn the sharing step by unrolling its rounds. The greedy search stays gradient-free."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import binary_cross_entropy
from torch.utils.data import DataLoader
from tqdm import tqdm

from mimo_torch.channels.link import Trials
from mimo_torch.checks import InputError, number, one_of, positive, whole
from mimo_torch.complexmath import energy, power
from mimo_torch.estimator import normalised
from mimo_torch.harness.files.results import write_json
from mimo_torch.harness.files.writing import atomically
from mimo_torch.harness.runtime import flattened, make_trainer, run_folder, tensorboard
from mimo_torch.harness.scenario import plain
from mimo_torch.harness.training.curriculum import Curriculum
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.sharing.checkpoint import KEY, as_record, load_sharing, read_checkpoint
from mimo_torch.paper.sharing.learned import LearnedSharing
from mimo_torch.paper.sharing.marginal import MarginalSharing

_MONITOR = "validation/nmse_db"
_SIGNIFICANT = 0.01  # in a channel that is not exactly sparse, the power share of an active tap


class SharingTraining(LightningModule):
    """The validation figure is the mean of the scenarios' NMSE in dB, so that each counts alike."""

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__()
        self.config, self.folder = config, folder
        self.curriculum = Curriculum.from_config(config)
        self.sharing = LearnedSharing(
            config["rounds"], whole("hidden", config["hidden"], 1) * (config["model"] == "network")
        )
        self.best: dict[str, Any] = {}
        self.fixed_db: dict[int, float] = {}
        self.learned_db: list[float] = []

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.config["steps_per_epoch"]), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(range(self.config["validation_scenarios"]), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.config["learning_rate"])

    def on_train_start(self) -> None:
        self.bar = tqdm(total=self._total_steps, initial=self.global_step, unit="step", leave=False)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # A function of the step alone, so a resumed run may also be given more epochs.
        decay = 0.5 + 0.49 * math.cos(math.pi * self.global_step / self._total_steps)
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.config["learning_rate"] * decay

    def training_step(self, batch: int) -> Tensor:
        count = self.config["scenarios_per_step"]
        numbers = range(self.global_step * count, (self.global_step + 1) * count)
        losses = [self._losses(self._scenario("train", number)) for number in numbers]
        nmse_db, nmse, cross_entropy = torch.stack(losses).mean(0)
        loss = nmse_db + self.config["failure_loss_weight"] * nmse
        loss = loss + self.config["support_loss_weight"] * cross_entropy
        self.log_dict(
            {"train/loss": loss, "train/nmse_db": nmse_db, "train/support": cross_entropy}
        )
        self.bar.update()
        return loss

    def validation_step(self, number: int) -> None:
        trials = self._scenario("validation", number)
        if number not in self.fixed_db:
            self.fixed_db[number] = self._nmse_db(MarginalSharing(self.sharing.rounds), trials)
        self.learned_db.append(self._nmse_db(self.sharing, trials))

    def on_validation_epoch_end(self) -> None:
        learned = sum(self.learned_db) / len(self.learned_db)
        fixed = sum(self.fixed_db.values()) / len(self.fixed_db)
        self.learned_db.clear()
        self.log_dict({_MONITOR: learned, "validation/gain_db": fixed - learned})
        writer, step = self.logger.experiment, self.global_step  # type: ignore[union-attr]
        writer.add_scalar("validation/fixed_nmse_db", fixed, step)
        for round_, weights in enumerate(self.sharing.weights.tolist(), 1):
            writer.add_scalar(f"weights/own_round_{round_}", weights[0], step)
            writer.add_scalar(f"weights/neighbour_round_{round_}", weights[1], step)
        if not self.best or learned < self.best["training"]["nmse_db"]:
            settings = {key: value for key, value in self.config.items() if key != "resume"}
            figures = {"nmse_db": learned, "fixed_nmse_db": fixed, "steps": step}
            self.best = as_record(self.sharing, figures | {"config": settings})
            self.export()

    def on_train_end(self) -> None:
        self.bar.close()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = as_record(self.sharing, {"config": self.config})
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint["best"]

    def export(self) -> None:
        with atomically(self.folder / "sharing.pt") as partial, partial.open("wb") as file:
            torch.save({KEY: self.best}, file)

    @property
    def _total_steps(self) -> int:
        return self.config["epochs"] * self.config["steps_per_epoch"]

    def _scenario(self, split: str, number: int) -> Trials:
        return self.curriculum.scenario(split, number).to(self.device)

    def _nmse_db(self, sharing: MarginalSharing, trials: Trials) -> float:
        cfr = Coordinated(sharing)(trials.observation, self.curriculum.base.topology).cfr
        error = energy((cfr - trials.cfr) * trials.observation.used[:, None]).sum()
        return 10 * math.log10(error / energy(trials.cfr).sum())

    def _losses(self, trials: Trials) -> Tensor:
        """The NMSE in dB, the NMSE, and the cross-entropy of the beliefs.

        The NMSE's gradient runs through the weights of the nested supports. The cross-entropy
        teaches the choice of taps, which has no gradient.
        """
        observation, scale = normalised(trials.observation)
        window, estimator = observation.window, Coordinated(self.sharing)
        equations = pilot_equations(observation)
        beliefs = estimator.share(observation, equations, self.curriculum.base.topology)[-1]
        prior = estimator.shared_prior(observation, beliefs)
        posterior = estimator.pursuit.solve(equations, prior, observation.noise_var)
        cir = posterior.on_all_taps(posterior.gains, window.num_taps) * scale[:, None, None]
        if trials.cir is None:
            truth = window.to_cir(trials.cfr)
            active = power(truth) > _SIGNIFICANT * energy(truth)[..., None]
        else:
            truth, active = trials.cir, trials.cir != 0
        nmse = energy(cir - truth).sum() / energy(truth).sum()
        beliefs = 1e-4 + (1 - 2e-4) * beliefs
        cross_entropy = binary_cross_entropy(beliefs, active.to(beliefs.dtype))
        return torch.stack([10 * nmse.log10(), nmse, cross_entropy])


def train(hydra_config: DictConfig) -> float:
    """Train, and return the best validation NMSE in dB."""
    config, folder = _checked(plain(hydra_config)), run_folder()
    seed_everything(config["seed"], verbose=False)
    module = SharingTraining(config, folder)
    if config["resume"]:
        _check_resumable(config["resume"], module.sharing)
    logger = tensorboard(folder)
    logger.log_hyperparams(flattened(config), {_MONITOR: math.nan, "validation/gain_db": math.nan})
    trainer = make_trainer(
        config["trainer"],
        logger=logger,
        max_epochs=config["epochs"],
        callbacks=[
            EarlyStopping(_MONITOR, patience=config["patience"]),
            ModelCheckpoint(folder, "last", enable_version_counter=False),
        ],
        gradient_clip_val=1.0,
        log_every_n_steps=min(10, config["steps_per_epoch"]),
        num_sanity_val_steps=0,
    )
    trainer.fit(module, ckpt_path=config["resume"], weights_only=True)
    module.export()
    best = {key: value for key, value in module.best["training"].items() if key != "config"}
    write_json(folder / "metrics.json", best)
    print(
        f"validation NMSE  {best['nmse_db']:.2f} dB learned, {best['fixed_nmse_db']:.2f} dB fixed"
    )
    print(f"Use it with: algo=learned_p algo.checkpoint={folder / 'sharing.pt'}")
    return best["nmse_db"]


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    one_of("model", config["model"], ("network", "linear"))
    for name in ("epochs", "steps_per_epoch", "scenarios_per_step", "validation_scenarios"):
        config[name] = whole(name, config[name], 1)
    whole("patience", config["patience"], 1)
    whole("seed", config["seed"], 0, 2**32 - 1)
    positive("learning_rate", config["learning_rate"])
    for name in ("support_loss_weight", "failure_loss_weight"):
        number(name, config[name], 0)
    if config["trainer"]["devices"] != 1:
        raise InputError("training uses one device: the model has a few hundred parameters")
    return config


def _check_resumable(path: str, sharing: LearnedSharing) -> None:
    saved, content = load_sharing(path), read_checkpoint(path)
    if "optimizer_states" not in content:
        raise InputError(f"{path} holds weights only; resume from the run's last.ckpt")
    if (saved.rounds, saved.hidden) != (sharing.rounds, sharing.hidden):
        raise InputError(
            f"{path} was trained with rounds={saved.rounds} and {saved.hidden} hidden units "
            "(0 is model=linear); resume it with the same"
        )
