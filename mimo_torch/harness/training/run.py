"""One training run."""

import math
from typing import Any

from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from omegaconf import DictConfig

from mimo_torch.checkpoint import load, read_checkpoint
from mimo_torch.errors import InputError, number, one_of, positive, whole
from mimo_torch.harness.files.results import write_json
from mimo_torch.harness.runtime import flattened, make_trainer, run_folder, tensorboard
from mimo_torch.harness.scenario import plain
from mimo_torch.harness.terminal import on_interrupt
from mimo_torch.harness.training.base import MONITOR
from mimo_torch.harness.training.beams import BeamTraining
from mimo_torch.harness.training.doppler import DopplerTraining
from mimo_torch.harness.training.sharing import SharingTraining
from mimo_torch.numerics.precision import full_precision

_MODELS: dict[str, Any] = {
    "network": SharingTraining,
    "linear": SharingTraining,
    "beams": BeamTraining,
    "doppler": DopplerTraining,
}


def train(hydra_config: DictConfig) -> float:
    """Train, and return the best validation NMSE in dB."""
    config, folder = _checked(plain(hydra_config)), run_folder()
    seed_everything(config["seed"], verbose=False)
    module = _MODELS[config["model"]](config, folder)
    if config["resume"]:
        _check_resumable(config["resume"], module.sharing)
    elif start := config.get("start_from"):
        module.sharing.load_state_dict(_of_same_size(start, module.sharing).state_dict())
    logger = tensorboard(folder)
    logger.log_hyperparams(flattened(config), {MONITOR: math.nan, "validation/gain_db": math.nan})
    trainer = make_trainer(
        config["trainer"],
        logger=logger,
        max_epochs=config["epochs"],
        callbacks=[
            EarlyStopping(MONITOR, patience=config["patience"]),
            ModelCheckpoint(folder, "last", enable_version_counter=False),
        ],
        gradient_clip_val=1.0,
        log_every_n_steps=min(10, config["steps_per_epoch"]),
        num_sanity_val_steps=0,
    )
    last = folder / "last.ckpt"
    on_interrupt(lambda: _resume_hint(last if last.is_file() else config["resume"]))
    with full_precision():
        trainer.fit(module, ckpt_path=config["resume"], weights_only=True)
    module.export()
    best = {key: value for key, value in module.best["training"].items() if key != "config"}
    write_json(folder / "metrics.json", best)
    print(
        f"validation NMSE  {best['nmse_db']:.2f} dB learned, {best['fixed_nmse_db']:.2f} dB fixed"
    )
    print(f"Use it with: algo={module.algo} {module.option}={folder / 'sharing.pt'}")
    return best["nmse_db"]


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    one_of("model", config["model"], tuple(_MODELS))
    every = config.pop("model_defaults")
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
        raise InputError("training uses one device: the model has about a thousand parameters")
    return config


def _resume_hint(checkpoint: Any) -> str:
    if not checkpoint:
        return "the first epoch had not finished, so there is nothing to resume; start it again"
    return f"to resume, repeat the command with resume={checkpoint}"


def _check_resumable(path: str, sharing: Any) -> None:
    load(type(sharing), path)
    if "optimizer_states" not in read_checkpoint(path):
        raise InputError(f"{path} holds weights only; resume from the run's last.ckpt")
    _of_same_size(path, sharing)


def _of_same_size(path: str, sharing: Any) -> Any:
    saved = load(type(sharing), path)
    if saved.config != sharing.config:
        settings = " and ".join(f"{name}={value}" for name, value in saved.config.items())
        raise InputError(
            f"{path} was trained with {settings} (hidden=0 is model=linear); "
            "resume it with the same"
        )
    return saved
