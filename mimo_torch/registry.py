"""Estimators by name."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from torch import nn

from mimo_torch.baselines.bsbl import Bsbl
from mimo_torch.baselines.linear import Lmmse, Ls
from mimo_torch.baselines.oracle import GenieLs, OracleLs
from mimo_torch.baselines.own import Own, name_of
from mimo_torch.baselines.somp import Somp
from mimo_torch.beams.estimator import DETECTIONS, Beams
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.sharing.learned import load_beam_sharing
from mimo_torch.checkpoint import with_weights
from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.family import Family
from mimo_torch.joint.joint_data import JointData
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.data_aided import RELIABLE_FRACTION, DataAided
from mimo_torch.paper.printed import PrintedPursuit
from mimo_torch.paper.pursuit import Pursuit
from mimo_torch.paper.sabmp import Rs1, Sabmp
from mimo_torch.paper.sharing.base import ROUNDS
from mimo_torch.paper.sharing.integer import IntegerSharing
from mimo_torch.paper.sharing.learned import load_sharing, shipped_sharing
from mimo_torch.paper.sharing.marginal import MarginalSharing, PrintedMarginalSharing
from mimo_torch.pipeline.module import Estimator, Pipeline
from mimo_torch.pipeline.own import OwnPipeline

Algo = str | Callable[..., Any]

_SEARCH = tuple(field.name for field in fields(Pursuit))
_PAPER = ("as_printed", *_SEARCH)
_U = "reliable_fraction"


class _Recipe(NamedTuple):
    """``build`` takes the ``options`` that were given, and ``rounds`` too if it ``exchanges``."""

    build: Callable[..., Family]
    options: tuple[str, ...] = ()
    exchanges: bool = True


def _pursuit(as_printed: bool = False, **search: Any) -> Pursuit:
    one_of("as_printed", as_printed, (True, False))
    return PrintedPursuit(**search) if as_printed else Pursuit(**search)


def _mb(rounds: int = ROUNDS, **search: Any) -> Coordinated:
    pursuit = _pursuit(**search)
    if pursuit.as_printed:
        return Coordinated(PrintedMarginalSharing(rounds, pursuit.belief_floor), pursuit)
    return Coordinated(MarginalSharing(rounds), pursuit)


def _ib(rounds: int = ROUNDS, **search: Any) -> Coordinated:
    return Coordinated(IntegerSharing(rounds), _pursuit(**search))


def _learned(
    model: str, checkpoint: str | None = None, rounds: int | None = None, **search: Any
) -> Coordinated:
    sharing = (
        shipped_sharing(model, rounds) if checkpoint is None else load_sharing(checkpoint, rounds)
    )
    return Coordinated(sharing, Pursuit(**search))


def _data_aided(
    pilot_only: Callable[..., Coordinated],
    reliable_fraction: float = RELIABLE_FRACTION,
    **options: Any,
) -> DataAided:
    return DataAided(pilot_only(**options), reliable_fraction)


def _beams(**options: Any) -> Beams:
    return Beams(FixedSharing(), **options)


def _learned_beams(checkpoint: str | None = None, **options: Any) -> Beams:
    return Beams(load_beam_sharing(checkpoint), **options)


_network, _linear = partial(_learned, "network"), partial(_learned, "linear")

_RECIPES = {
    "sabmp": _Recipe(lambda **search: Sabmp(_pursuit(**search)), _PAPER, exchanges=False),
    "rs1": _Recipe(lambda **search: Rs1(_pursuit(**search)), _PAPER, exchanges=False),
    "mb_p": _Recipe(_mb, _PAPER),
    "ib_p": _Recipe(_ib, _PAPER),
    "mb_r": _Recipe(partial(_data_aided, _mb), (*_PAPER, _U)),
    "ib_r": _Recipe(partial(_data_aided, _ib), (*_PAPER, _U)),
    "learned_p": _Recipe(_network, ("checkpoint", *_SEARCH)),
    "learned_r": _Recipe(partial(_data_aided, _network), ("checkpoint", *_SEARCH, _U)),
    "learned_linear_p": _Recipe(_linear, ("checkpoint", *_SEARCH)),
    "joint_p": _Recipe(JointPilot, ("oversampling", "iterations", "adaptations")),
    "joint_r": _Recipe(JointData, ("oversampling", "detections")),
    "beam_p": _Recipe(_beams),
    "beam_r": _Recipe(partial(_beams, detections=DETECTIONS), ("detections",)),
    "learned_beam_p": _Recipe(_learned_beams, ("checkpoint",)),
    "learned_beam_r": _Recipe(
        partial(_learned_beams, detections=DETECTIONS), ("checkpoint", "detections")
    ),
    "path_p": _Recipe(partial(_beams, finds_paths=True)),
    "path_r": _Recipe(partial(_beams, detections=DETECTIONS, finds_paths=True), ("detections",)),
    "oracle_ls": _Recipe(OracleLs, exchanges=False),
    "genie_ls": _Recipe(GenieLs, exchanges=False),
    "bsbl": _Recipe(Bsbl, ("iterations",)),
    "somp": _Recipe(Somp),
    "ls": _Recipe(Ls, exchanges=False),
    "lmmse": _Recipe(Lmmse, ("covariance",), exchanges=False),
}

ALGORITHMS = tuple(_RECIPES)
# These default to "auto".
SLOT_ALGORITHMS = ("beam_p", "beam_r", "learned_beam_p", "learned_beam_r", "path_p", "path_r")


def build_estimator(algo: Algo, rounds: int | None = None, **options: Any) -> Pipeline:
    """The estimator module called ``algo``. An option of None keeps its default.

    ``rounds`` has no effect on an algorithm that exchanges nothing. ``algo`` may also be a function
    or module of your own, which gets the ``options``; a ``checkpoint`` holds a module's weights.

    Example:
        >>> import mimo_torch
        >>> mimo_torch.build_estimator("mb_r", rounds=2, reliable_fraction=0.9).reliable_fraction
        0.9
    """
    if isinstance(algo, Pipeline) and not options:
        return algo
    if callable(algo):
        return own_estimator(algo, name_of(algo), options)
    one_of("algo", algo, ALGORITHMS)
    recipe = _RECIPES[algo]
    if unknown := sorted(options.keys() - recipe.options):
        known = ", ".join(recipe.options) or "none"
        raise InputError(f"{algo} has no option {unknown[0]!r}; its options are: {known}")
    if rounds is not None:
        rounds = whole("rounds", rounds, 0)
    if recipe.exchanges:
        options["rounds"] = rounds
    given = {name: value for name, value in options.items() if value is not None}
    return Pipeline(recipe.build(**given), algo)


def own_estimator(function: Callable[..., Any], name: str, options: dict[str, Any]) -> OwnPipeline:
    if isinstance(function, Estimator):
        raise InputError(f"{name} takes an observation, not (y, sent); call it directly")
    if isinstance(function, nn.Module) and (path := options.pop("checkpoint", None)) is not None:
        function = with_weights(deepcopy(function), path)
    return OwnPipeline(Own(function, name, options), name)


def exchanges(algo: str) -> bool:
    """Whether ``rounds`` has an effect on it."""
    return _RECIPES[algo].exchanges


def option_names(algo: str) -> tuple[str, ...]:
    return _RECIPES[algo].options
