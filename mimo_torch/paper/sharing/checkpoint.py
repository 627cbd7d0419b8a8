"""Save and load a trained ``LearnedSharing``. ``docs/formats.md`` describes the format."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mimo_torch.checks import InputError, whole
from mimo_torch.paper.sharing.learned import LearnedSharing

FORMAT_VERSION = 1
KEY = "mimo_torch"  # under which a Lightning checkpoint holds the same record


def as_record(sharing: LearnedSharing, training: dict[str, Any]) -> dict[str, Any]:
    """Tensors and plain values only, so that it loads with ``weights_only=True``."""
    weights = {name: value.detach().cpu().clone() for name, value in sharing.state_dict().items()}
    return {
        "format_version": FORMAT_VERSION,
        "config": {"rounds": len(sharing.log_weights), "hidden": sharing.hidden},
        "training": training,
        "weights": weights,
        "sha256": _digest(weights),
    }


def load_sharing(path: str | Path, rounds: int | None = None) -> LearnedSharing:
    """From ``sharing.pt`` or a ``.ckpt`` of a training run. ``rounds`` defaults to the trained."""
    return _build(read_checkpoint(path)[KEY], rounds, path)


def shipped_sharing(model: str, rounds: int | None = None) -> LearnedSharing:
    """The packaged ``network`` or ``linear`` model."""
    return _build(_shipped_record(model), rounds, model)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"checkpoint {path} does not exist")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many different ways
        raise InputError(f"checkpoint {path} is damaged, or holds more than tensors") from error
    record = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict):
        raise InputError(f"{path} is not a mimo-torch checkpoint")
    if record.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"checkpoint {path} has format version {record.get('format_version')}, but this "
            f"release reads version {FORMAT_VERSION}; upgrade mimo-torch"
        )
    return content


@cache
def _shipped_record(model: str) -> dict[str, Any]:
    return read_checkpoint(Path(__file__).with_name(f"{model}.pt"))[KEY]


def _build(record: dict[str, Any], rounds: int | None, source: object) -> LearnedSharing:
    try:
        intact = _digest(record["weights"]) == record["sha256"]
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's generator
            sharing = LearnedSharing(**record["config"])
        sharing.load_state_dict(record["weights"])
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"checkpoint {source} is damaged: weights and config differ") from error
    if not intact or not all(value.isfinite().all() for value in sharing.parameters()):
        raise InputError(f"checkpoint {source} is damaged: its weights fail their check")
    if rounds is not None:
        sharing.rounds = whole("rounds", rounds, 0)
    return sharing.requires_grad_(False)


def _digest(weights: dict[str, Tensor]) -> str:
    data = b"".join(weights[name].numpy().astype("<f4").tobytes() for name in sorted(weights))
    return hashlib.sha256(data).hexdigest()
