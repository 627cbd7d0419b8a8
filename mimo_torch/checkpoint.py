"""Save and load a trained module. ``docs/formats.md`` describes the format."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mimo_torch.errors import InputError

FORMAT_VERSION = 1
KEY = "mimo_torch"  # under which a Lightning checkpoint holds the same record

Module = TypeVar("Module", bound=nn.Module)
_USERS = {
    "doppler": "the prediction of a tracker, as doppler_checkpoint",
    "taps": "learned_p or learned_r",
    "beams": "learned_beam_p or learned_beam_r",
    "site": "path_p, as site",
    "own": "a module of your own",
}


def as_record(module: Any, training: dict[str, Any], own_config: Any = None) -> dict[str, Any]:
    """Tensors and plain values only, so that it loads with ``weights_only=True``.

    A user's own module comes with the ``own_config`` that it was built from.
    """
    weights = {name: value.detach().cpu().clone() for name, value in module.state_dict().items()}
    return {
        "format_version": FORMAT_VERSION,
        "family": module.family if own_config is None else "own",
        "config": module.config if own_config is None else own_config,
        "training": training,
        "weights": weights,
        "sha256": _digest(weights),
    }


def load(kind: Callable[..., Module], path: str | Path, shipped: bool = False) -> Module:
    """The module of class ``kind`` in a ``sharing.pt``, or in a ``.ckpt`` of a training run."""
    record = _shipped_record(path) if shipped else read_checkpoint(path)[KEY]
    family = str(record.get("family", "taps"))
    if family != getattr(kind, "family", None):
        raise InputError(f"checkpoint {path} is for {_USERS.get(family, family)}")
    try:
        intact = _digest(record["weights"]) == record["sha256"]
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's generator
            module = kind(**record["config"])
        module.load_state_dict(record["weights"])
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"checkpoint {path} is damaged: weights and config differ") from error
    if not intact or not all(value.isfinite().all() for value in module.parameters()):
        raise InputError(f"checkpoint {path} is damaged: its weights fail their check")
    return module.requires_grad_(False)


def with_weights(module: Module, path: str | Path) -> Module:
    """A user's own module, with the weights of a training run or of a saved ``state_dict``."""
    weights = _content(path)
    if isinstance(weights, dict) and KEY in weights:
        record = read_checkpoint(path)[KEY]
        if (family := str(record.get("family", "taps"))) != "own":
            raise InputError(f"checkpoint {path} is for {_USERS.get(family, family)}")
        if _digest(weights := record["weights"]) != record["sha256"]:
            raise InputError(f"checkpoint {path} is damaged: its weights fail their check")
    try:
        module.load_state_dict(weights)
    except (RuntimeError, TypeError, AttributeError) as error:
        said = " ".join(str(error).split())
        raise InputError(
            f"checkpoint {path} does not fit {type(module).__name__}: {said}"
        ) from error
    return module


def _content(path: str | Path) -> Any:
    if not Path(path).is_file():
        raise InputError(f"checkpoint {path} does not exist")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many different ways
        raise InputError(f"checkpoint {path} is damaged, or holds more than tensors") from error


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    content = _content(path)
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
def _shipped_record(path: Path) -> dict[str, Any]:
    return read_checkpoint(path)[KEY]


def _digest(weights: dict[str, Tensor]) -> str:
    parts = (weights[name] for name in sorted(weights))
    parts = (torch.view_as_real(part) if part.is_complex() else part for part in parts)
    data = b"".join(part.float().numpy().astype("<f4").tobytes() for part in parts)
    return hashlib.sha256(data).hexdigest()
