"""Estimators by name."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from mimo_torch.baselines.bsbl import Bsbl
from mimo_torch.baselines.linear import Lmmse, Ls
from mimo_torch.baselines.oracle import GenieLs, OracleLs
from mimo_torch.baselines.somp import Somp
from mimo_torch.checks import InputError, one_of, whole
from mimo_torch.estimator import Estimator
from mimo_torch.joint.joint_data import JointData
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.data_aided import DataAided
from mimo_torch.paper.pursuit import Pursuit
from mimo_torch.paper.sabmp import Rs1, Sabmp
from mimo_torch.paper.sharing.base import Sharing
from mimo_torch.paper.sharing.checkpoint import load_sharing, shipped_sharing
from mimo_torch.paper.sharing.integer import IntegerSharing
from mimo_torch.paper.sharing.marginal import MarginalSharing


def _trained(model: str, /, checkpoint: str | None = None, rounds: int | None = None) -> Sharing:
    return (
        shipped_sharing(model, rounds) if checkpoint is None else load_sharing(checkpoint, rounds)
    )


# Each part is built from the parts before it, and from the options that its signature names.
_PARTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "sabmp": (Pursuit, Sabmp),
    "rs1": (Pursuit, Rs1),
    "mb_p": (MarginalSharing, Pursuit, Coordinated),
    "ib_p": (IntegerSharing, Pursuit, Coordinated),
    "mb_r": (MarginalSharing, Pursuit, Coordinated, DataAided),
    "ib_r": (IntegerSharing, Pursuit, Coordinated, DataAided),
    "learned_p": (partial(_trained, "network"), Pursuit, Coordinated),
    "learned_r": (partial(_trained, "network"), Pursuit, Coordinated, DataAided),
    "learned_linear_p": (partial(_trained, "linear"), Pursuit, Coordinated),
    "joint_p": (JointPilot,),
    "joint_r": (JointData,),
    "oracle_ls": (OracleLs,),
    "genie_ls": (GenieLs,),
    "bsbl": (Bsbl,),
    "somp": (Somp,),
    "ls": (Ls,),
    "lmmse": (Lmmse,),
}
_ROLES = {"sharing": Sharing, "pursuit": Pursuit, "coordinated": Coordinated}

ALGORITHMS = tuple(_PARTS)


def build_estimator(algo: str, rounds: int | None = None, **options: Any) -> Estimator:
    """The estimator module called ``algo``. An option of None keeps its default.

    ``rounds`` has no effect on an algorithm that exchanges nothing.
    """
    one_of("algo", algo, ALGORITHMS)
    known = option_names(algo)
    if unknown := sorted(options.keys() - known):
        raise InputError(
            f"{algo} has no option {unknown[0]!r}; its options are: {', '.join(known) or 'none'}"
        )
    if rounds is not None:
        options["rounds"] = whole("rounds", rounds, 0)
    values = {name: value for name, value in options.items() if value is not None}
    for part in _PARTS[algo]:
        built = part(**{name: values[name] for name in _parameters(part) if name in values})
        values |= {role: built for role, kind in _ROLES.items() if isinstance(built, kind)}
    return built


def option_names(algo: str) -> list[str]:
    names = (name for part in _PARTS[algo] for name in _parameters(part))
    return [name for name in names if name not in (*_ROLES, "rounds", "args", "kwargs")]


@cache
def _parameters(part: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(part).parameters)
