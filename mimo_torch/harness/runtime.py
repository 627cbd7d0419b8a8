"""A quiet Lightning trainer, and the TensorBoard log of a run."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from mimo_torch.errors import InputError, one_of, whole

# At import, so that the processes of a sharded run are quiet too.
for _name in ("lightning", "lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module=r"lightning\.")


def run_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def make_trainer(config: dict[str, Any], **options: Any) -> Trainer:
    devices = whole("trainer.devices", config["devices"], 1, 256)
    one_of("trainer.accelerator", config["accelerator"], ("cpu", "cuda"))
    if config["accelerator"] == "cuda" and torch.cuda.device_count() < devices:
        raise InputError(f"{devices} CUDA devices asked for, {torch.cuda.device_count()} found")
    return Trainer(
        accelerator=config["accelerator"],
        devices=devices,
        # Spawning does not rerun the command line, so it also works inside a sweep.
        strategy="ddp_spawn" if devices > 1 else "auto",
        # A Slurm job is one point of a sweep, not one rank of a cluster.
        plugins=[LightningEnvironment()],
        use_distributed_sampler=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


def tensorboard(folder: Path) -> TensorBoardLogger:
    return TensorBoardLogger(folder, name="", version="", default_hp_metric=False)


def flattened(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys with the plain values that TensorBoard's hparams tab takes; nulls left out."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, int | float | str) else str(value)
    return flat
