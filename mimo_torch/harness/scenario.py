"""Build the link and the estimator that a configuration describes."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from mimo_torch.arrays.rules import SPEED_OF_LIGHT, auto_rounds
from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import ChannelSource
from mimo_torch.channels.clusters import Clusters
from mimo_torch.channels.fading import SpaceInvariant, SpaceVariant
from mimo_torch.channels.link import Link
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.channels.recorded import Recorded
from mimo_torch.channels.scatterers import PointScatterers
from mimo_torch.channels.tr38901 import Cdl, Urban
from mimo_torch.errors import InputError, one_of, positive, whole
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.files.data_sets import read_data_set
from mimo_torch.harness.user_config import given_keys
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.inputs import AUTO, NUM_TAPS, QAM, checked_window
from mimo_torch.ofdm.qam import Qam
from mimo_torch.pipeline.module import Pipeline
from mimo_torch.registry import build_estimator

_SOURCES: dict[str, Callable[..., ChannelSource]] = {
    "rayleigh": SparseRayleigh,
    "scatterers": PointScatterers,
    "sia": SpaceInvariant,
    "sva": SpaceVariant,
    "cdl": Cdl,
    "umi": partial(Urban, "umi"),
    "uma": partial(Urban, "uma"),
    "plane_waves": Clusters,
}
_COVARIANCE_DRAWS = 300
_SUBCARRIER_SPACING = 30e3  # Hz, at which a list of paths is sampled


def plain(config: DictConfig) -> dict[str, Any]:
    """The configuration as resolved plain values."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def with_given(config: dict[str, Any], command: str) -> dict[str, Any]:
    """With the keys that the user has set in this job of Hydra's, as ``given``."""
    return config | {"given": given_keys(config, list(HydraConfig.get().overrides.task), command)}


def complex_dtype(name: str) -> torch.dtype:
    one_of("dtype", name, ("complex64", "complex128"))
    return getattr(torch, name)


def build_link(config: dict[str, Any]) -> Link:
    channel = dict(config["channel"])
    kind, carriers = channel.pop("kind"), config["carriers"]
    polarisations = channel.pop("polarisations", None) or 1
    one_of("channel.kind", kind, (*_SOURCES, "recorded"))
    source: ChannelSource
    if kind == "recorded":
        source, topology, carriers = _recorded(config)
    else:
        from_link = {name: config[name] for name in ("sparsity", "bandwidth", "spacing")}
        known = inspect.signature(_SOURCES[kind]).parameters
        if unknown := sorted(channel.keys() - known.keys()):
            raise InputError(f"channel={kind} has no setting {unknown[0]!r}")
        options = {name: value for name, value in channel.items() if value is not None}
        source = _SOURCES[kind](**{n: v for n, v in from_link.items() if n in known} | options)
        topology = _topology(config["array"]).with_polarisations(polarisations)
    window = checked_window(carriers, _channel_taps(config, carriers), config["first_tap"])
    if source.sparsity is not None:
        whole("sparsity", source.sparsity, 1, window.num_taps)
    return Link(
        source,
        topology.with_terminal(config["terminal_antennas"]),
        window,
        Qam(QAM if config["qam"] == AUTO else config["qam"]),
        whole("pilots", config["pilots"], 1, window.carriers),
        config["snr_db"],
        config["pilot_pattern"],
        config["tell_noise"],
        config["tell_sparsity"],
        config["seed"],
        dtype=complex_dtype(config["dtype"]),
        tell_window=config["num_taps"] != AUTO and _flag(config, "tell_window"),
        tell_qam=config["qam"] != AUTO and _flag(config, "tell_qam"),
    )


def _flag(config: dict[str, Any], key: str) -> bool:
    one_of(key, config.get(key), (True, False, None))
    return config.get(key) is None or config[key]


def _channel_taps(config: dict[str, Any], carriers: int) -> Any:
    """With "auto", the simulator keeps the usual window, and the estimator has to find it."""
    return (
        min(NUM_TAPS, whole("carriers", carriers, 1))
        if config["num_taps"] == AUTO
        else config["num_taps"]
    )


def configured_estimator(config: dict[str, Any], link: Link) -> Pipeline:
    name, options = algorithm_options(config["algo"])
    if isinstance(options.get("covariance"), str):
        options["covariance"] = channel_covariance(link)
    rounds = config["rounds"]
    if rounds == "auto":
        bandwidth, spacing = config["bandwidth"], config["spacing"]
        if isinstance(link.source, Cdl | Urban):
            bandwidth = link.source.subcarrier_spacing * link.window.carriers
            spacing = SPEED_OF_LIGHT / link.source.frequency / 2
        rounds = auto_rounds(link.topology, bandwidth, spacing, link.source.sparsity, link.pilots)
    return build_estimator(name, rounds, **options)


def channel_covariance(link: Link, draws: int = _COVARIANCE_DRAWS) -> Tensor:
    """``E[H H^H]`` across carriers, from other draws than the link's own, each of unit power."""
    other = replace(link, split="train")
    total = torch.zeros(link.window.carriers, link.window.carriers, dtype=torch.complex128)
    for trial in range(draws):
        cfr = other.channel(trial).cfr
        total += cfr.T @ cfr.conj() / (power(cfr).mean() * len(cfr))
    return total / draws


def _recorded(config: dict[str, Any]) -> tuple[Recorded, Topology, int]:
    """With the number of carriers, which a file of responses sets."""
    fewest = 8 if config["num_taps"] == AUTO else whole("num_taps", config["num_taps"])
    records = read_data_set(config, "array", fewest)
    spacing = config["channel"].get("subcarrier_spacing") or _SUBCARRIER_SPACING
    carriers = records.carriers or whole("carriers", config["carriers"], 1)
    source = Recorded(records, positive("channel.subcarrier_spacing", spacing), config["sparsity"])
    polarisations, *shape = records.panel
    return source, _topology(config["array"], shape).with_polarisations(polarisations), carriers


def _topology(array: dict[str, Any], shape: list[int] | None = None) -> Topology:
    shape = shape or [array[axis] for axis in ("rows", "cols", "layers") if axis in array]
    one_of("array.kind", array["kind"], ("grid", "cylinder", "edges"))
    if array["kind"] == "edges":
        return Topology.from_edges(array["antennas"], array["edges"])
    if array["kind"] == "cylinder":
        return Topology.cylinder(*shape)
    return Topology.grid(*shape)
