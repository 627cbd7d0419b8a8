"""One training run."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from omegaconf import DictConfig

from mimo_torch.checkpoint import KEY, load, read_checkpoint, with_weights
from mimo_torch.errors import InputError, number, one_of, positive, whole
from mimo_torch.harness.algorithms import is_own
from mimo_torch.harness.files.results import write_json
from mimo_torch.harness.ignored import check_settings, of_training
from mimo_torch.harness.runtime import flattened, make_trainer, run_folder, tensorboard
from mimo_torch.harness.scenario import plain, with_given
from mimo_torch.harness.sounding_scenario import is_sounding
from mimo_torch.harness.terminal import on_interrupt
from mimo_torch.harness.training.base import MONITOR, Training
from mimo_torch.harness.training.beams import BeamTraining
from mimo_torch.harness.training.doppler import DopplerTraining
from mimo_torch.harness.training.own import OwnTraining
from mimo_torch.harness.training.sharing import SharingTraining
from mimo_torch.harness.training.site import SiteTraining
from mimo_torch.harness.training.verdict import figures_of, verdict
from mimo_torch.harness.user_config import shipped
from mimo_torch.numerics.precision import full_precision

_MODELS: dict[str, Any] = {
    "network": SharingTraining,
    "linear": SharingTraining,
    "beams": BeamTraining,
    "doppler": DopplerTraining,
    "site": SiteTraining,
    "own": OwnTraining,
}


class _EarlyStopping(EarlyStopping):
    """Lightning would take the patience of a resumed run from its checkpoint."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"patience": self.patience})


def train(hydra_config: DictConfig) -> float:
    """Train, and return the best validation NMSE in dB."""
    config, folder = _checked(with_given(plain(hydra_config), "train")), run_folder()
    check_settings(config, "train", of_training(config))
    seed_everything(config["seed"], verbose=False)
    module = _MODELS[config["model"]](config, folder)
    if config["resume"]:
        _check_resumable(config["resume"], module)
        # The gain is still that over the run's own start.
        stored = read_checkpoint(config["resume"])[KEY]["training"].get("config", {})
        start = config.get("start_from") or stored.get("start_from")
        config["start_from"] = start if start and Path(start).is_file() else None
    if start := config.get("start_from"):
        module.model.load_state_dict(_of_same_size(start, module).state_dict())
    last, logger = folder / "last.ckpt", tensorboard(folder)
    on_interrupt(lambda: _resume_hint(last if last.is_file() else config["resume"]))
    trainer = make_trainer(
        config["trainer"],
        logger=logger,
        max_epochs=config["epochs"],
        callbacks=[
            _EarlyStopping(MONITOR, patience=config["patience"]),
            ModelCheckpoint(folder, "last", enable_version_counter=False),
        ],
        gradient_clip_val=1.0,
        log_every_n_steps=min(10, config["steps_per_epoch"]),
        num_sanity_val_steps=0,
    )
    device = trainer.strategy.root_device
    with full_precision():
        module.to(device).validate_start()
    settings = {key: value for key, value in config.items() if key != "given"}
    logger.log_hyperparams(flattened(settings), module.curves(module.start_db), step=0)
    with full_precision():
        trainer.fit(module, ckpt_path=config["resume"], weights_only=True)
        module.export()
        figures = figures_of(module.to(device))
    write_json(folder / "metrics.json", figures)
    print(verdict(module, figures))
    return figures["nmse_db"]


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    one_of("model", config["model"], tuple(_MODELS))
    if algo := config.get("algo"):
        if not is_own(algo) or ("model" in config["given"] and config["model"] != "own"):
            raise InputError("algo= trains a module of your own; choose one of ours with model=")
        choice = HydraConfig.get().runtime.choices.get("algo")
        config |= {"model": "own", "algo_choice": choice}
    elif config["model"] == "own" or (config.get("scenario") and config["model"] != "site"):
        raise InputError("that needs algo=, the config of your own module; see docs/extending.md")
    if config["model"] == "own" and is_sounding(config):
        raise InputError("on soundings, train.py learns a site; set model=site and no algo")
    every = shipped("train")["model_defaults"] | config.pop("model_defaults")
    defaults = every.get(config["model"], every["taps"])
    config |= {name: value for name, value in defaults.items() if config[name] is None}
    for name in ("epochs", "steps_per_epoch", "scenarios_per_step", "validation_scenarios"):
        config[name] = whole(name, config[name], 1)
    whole("patience", config["patience"], 1)
    whole("seed", config["seed"], 0, 2**32 - 1)
    positive("learning_rate", config["learning_rate"])
    for name in ("support_loss_weight", "failure_loss_weight"):
        number(name, config[name], 0)
    if config["trainer"]["devices"] != 1:
        raise InputError("training uses one device; set trainer.devices=1")
    return config


def _resume_hint(checkpoint: Any) -> str:
    if not checkpoint:
        return "the first epoch had not finished, so there is nothing to resume; start it again"
    return f"to resume, repeat the command with resume={checkpoint}"


def _check_resumable(path: str, module: Training) -> None:
    _of_same_size(path, module)
    if "optimizer_states" not in read_checkpoint(path):
        raise InputError(f"{path} holds weights only; resume from the run's last.ckpt")


def _of_same_size(path: str, module: Training) -> Any:
    if isinstance(module, OwnTraining):
        return with_weights(deepcopy(module.model), path)
    saved, sharing = load(type(module.sharing), path), module.sharing
    if saved.config != sharing.config:
        settings = " and ".join(f"{name}={value}" for name, value in saved.config.items())
        raise InputError(
            f"{path} was trained with {settings} (hidden=0 is model=linear); "
            "resume it with the same"
        )
    return saved
