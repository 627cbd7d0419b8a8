"""No setting is ignored in silence: one without an effect gets a warning by name.

A command's config carries under ``given`` the dotted keys that the user has set.
"""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mimo_torch.errors import InputError
from mimo_torch.harness.algorithms import CHECKPOINTS, algo_name, is_own, takes
from mimo_torch.harness.terminal import SAID
from mimo_torch.harness.user_config import shipped
from mimo_torch.registry import ALGORITHMS, exchanges, option_names

Config = dict[str, Any]
Reasons = Iterator[tuple[Iterable[str], str]]  # keys, and why they have no effect

_FILES = (
    "channel.path",
    "algo.checkpoint",
    "algo.doppler_checkpoint",
    "resume",
    "start_from",
    "site",
)
_LINK = tuple(
    key for key in shipped("link") if key not in ("snr_db", "tell_noise", "dtype", "seed")
)
_GROUPS = ("algo", "array", "channel", "trainer", "scenario", "experiment", "case", "size")
_OF_SAMPLES = ("fft_size", "prefix", "sample_rate", "sample_type", "channels", "rows", "pusch")
_OF_TUNING = ("centre_frequency", "carrier_frequency", "symbol_phase", "ssb")
_OF_ONE_SYMBOL = ("variables.pilot_index", "variables.pilot_symbols")
_OF_GRIDS = ("variables.y", "axes", "sent_axes", "index_base", "unused", "slot_period")
_TOLD_SPARSITY = ("somp",)  # beside the paper's estimators


def warn_ignored(config: Config, keys: Iterable[str], reason: str) -> None:
    """Of those ``keys``, and the keys under them, that were given."""
    prefixes = tuple(f"{key}." for key in keys)
    for key in config.get("given", ()):
        if (
            f"{key}.".startswith(prefixes)
            and (text := f"{key} has no effect: {reason}") not in SAID
        ):
            SAID.add(text)
            warnings.warn(text, stacklevel=1)


def check_settings(config: Config, command: str, *reasons: Reasons) -> None:
    """Each key gets the first reason that names it. A missing file is an error all the same."""
    for key in _FILES:
        group, _, name = key.rpartition(".")
        path = ((config.get(group) or {}) if group else config).get(name)
        if path is not None and not Path(str(path)).expanduser().is_file():
            raise InputError(f"{key}: {path} does not exist or is not a file")
    left = list(config.get("given", ()))
    for some in (_unknown(config, command), *reasons):
        for keys, reason in some:
            warn_ignored({"given": left}, keys := list(keys), reason)
            left = [key for key in left if not f"{key}.".startswith(tuple(f"{k}." for k in keys))]


def of_evaluation(config: Config, is_sweep: bool) -> Reasons:
    if not is_sweep:
        yield ["plot"], "only a sweep (-m) draws a figure"
    scenario = config.get("scenario") or {}
    if scenario.get("kind") != "prediction":
        yield ["algo.doppler_checkpoint"], "only scenario=prediction predicts"
    elif config["algo"]["name"] in ALGORITHMS:
        yield ["checks"], "a prediction has no self-check"
    if scenario.get("kind") == "prediction":
        yield ["pictures"], "a prediction has none"
    if scenario.get("kind") != "sounding" or config["algo"]["name"] != "path_p":
        yield ["site"], "only path_p takes a site, on soundings"
    if scenario.get("kind") == "sounding":
        yield ["rounds", "checks"], "soundings do not have this choice"
    yield from of_algorithm(config)
    yield from of_problem(config)


def of_training(config: Config) -> Reasons:
    model = config["model"]
    if model == "site":
        of_others = ["mix", "support_loss_weight", "failure_loss_weight", "hidden", "rounds"]
        yield of_others, "a site has no such setting"
        if config["input"] is None:
            yield ["noise_at"], "a scenario has scenario.noise_at"
            yield from of_problem(config)
        else:
            yield (
                (*_LINK, "snr_db", "tell_noise", "array", "channel", "soundings"),
                "the soundings come from input",
            )
        return
    yield ["input", "noise_at", "soundings", "places"], "it needs model=site"
    if model not in ("network", "linear"):
        yield ["mix", "support_loss_weight", "failure_loss_weight"], f"model={model} has its own"
    if model in ("linear", "own"):
        yield ["hidden"], f"model={model} has no hidden layer of ours"
    if model == "own":
        yield ["rounds", "algo.doppler_checkpoint"], "your own module does not get it"
        yield from of_problem(config)
    elif model in ("network", "linear"):
        for key in ("pilots", "snr_db", "sparsity"):
            yield [key], f"each scenario draws it from mix.{key}"
        yield ["tell_noise", "tell_sparsity"], "each scenario draws it from mix.told"
        if config.get("channel"):
            yield ["mix.window_share"], "a chosen channel keeps its window"
            yield from of_problem(config)
    else:
        is_recorded = bool(config.get("channel"))
        kept = ("carriers", "num_taps") if is_recorded and model == "beams" else ()
        keys = (*_LINK, "snr_db", "tell_noise", "dtype", "channel.power_control")
        keys += ("array",) * (not is_recorded)
        yield (key for key in keys if key not in kept), f"model={model} draws its own links"


def of_capture(config: Config, is_recording: bool, is_slot: bool) -> Reasons:
    """Of ``mimo-estimate``."""
    yield ["noise_at", "site"], "the input holds no soundings"
    if is_recording:
        yield (*_OF_GRIDS, *_OF_ONE_SYMBOL), "the input is a recording of samples"
        if config["pilots"] != "pusch":
            yield ["pusch"], "it needs pilots=pusch"
        if config["pilots"] != "ssb":
            yield ["ssb"], "it needs pilots=ssb"
        if config["pilots"] in ("wifi", "lte"):
            yield ["symbol_phase"], "only 5G has one"
        if config["pilots"] in ("wifi", "ssb", "lte"):
            yield ["fft_size", "prefix"], f"pilots={config['pilots']} fixes it"
        if config["pilots"] in ("wifi", "pusch", "ssb", "lte"):
            yield ["variables.sent"], f"pilots={config['pilots']} makes the pilots"
        if config["pusch"]["mcs"] is None:
            block = ("mcs_table", "rv", "rnti", "layers", "scrambling_id")
            yield (f"pusch.{key}" for key in block), "nothing is decoded without pusch.mcs"
    else:
        yield (*_OF_SAMPLES, *_OF_TUNING), "the input holds grids, not samples"
        if is_slot:
            yield _OF_ONE_SYMBOL, "the input holds slots"
        else:
            yield ["sent_axes", "polarisations"], "the input holds single symbols"
    if config["track"]:
        yield ["batch_size"], "a tracker takes one slot at a time"
    else:
        yield ["slot_period"], "it needs track=true"
    if Path(str(config["output"])).suffix.lower() != ".mat":
        yield ["mat_version"], "the output is no .mat file"
    yield ["algo.doppler_checkpoint"], "mimo-estimate predicts nothing"
    if not _is_told_sparsity(config["algo"]):
        yield ["sparsity"], f"{algo_name(config['algo'])} does not use it"
    yield from of_algorithm(config)


def of_algorithm(config: Config) -> Reasons:
    algo, name = config["algo"], algo_name(config["algo"])
    is_ours = name in ALGORITHMS and not is_own(algo)
    for key in CHECKPOINTS:
        if not takes(algo, key):
            yield [f"algo.{key}"], f"{name} has no such weights"
    if not (is_ours and exchanges(name)):
        yield ["rounds"], f"{name} has no rounds of sharing"
    if not (is_ours and "as_printed" in option_names(name)):
        yield ["as_printed"], f"{name} is not in the paper"
    if not _is_told_sparsity(algo):
        yield ["tell_sparsity"], f"{name} does not use the sparsity"


def of_problem(config: Config) -> Reasons:
    """Of the link or the scenario that is simulated."""
    kind, channel = (config.get("scenario") or {}).get("kind"), config.get("channel") or {}
    is_recorded = channel.get("kind") == "recorded"
    if kind == "sounding":
        yield from _of_soundings(config["scenario"])
        return
    if kind == "conformance":
        yield (*_LINK, "array", "channel", "checks", "pictures"), "scenario.row fixes the link"
        return
    if is_recorded:
        yield ["scenario.model", "scenario.delay_spread"], "the channels come from channel.path"
    if kind is None:
        uses = channel.get("kind", "rayleigh") in ("scatterers", "sia", "sva")
        if not uses and (
            config.get("rounds") != "auto" or channel.get("kind") in ("cdl", "umi", "uma")
        ):
            yield ["bandwidth", "spacing"], "neither this channel nor the rounds depend on it"
        return
    yield (*_LINK, "array"), f"scenario={kind} replaces the link; its settings are under scenario."
    if is_recorded:
        yield ["channel.polarisations"], "a scenario has scenario.polarisations"
        yield ["channel.subcarrier_spacing"], f"scenario={kind} has its own"
    else:
        yield ["channel"], "a scenario has scenario.model, or takes channel=recorded"
    scenario = config["scenario"]
    if not str(scenario.get("model")).lower().startswith("cdl"):
        yield ["scenario.delay_spread"], "only the CDL models have one"
    if kind == "prediction":
        yield ["tell_noise"], "a prediction finds the noise itself"
    elif not scenario.get("decode"):
        yield ["scenario.receiver"], "nothing is decoded"


def of_sounding_file(config: Config) -> Reasons:
    """Of ``mimo-estimate``."""
    kept = ("input", "output", "mat_version", "noise_var", "noise_at", "dtype", "device", "algo")
    others = (key for key in shipped("estimate") if key not in (*kept, "site", "variables"))
    yield (*others, *_OF_ONE_SYMBOL, "variables.sent", "variables.iq"), "the input holds soundings"
    if config["algo"]["name"] != "path_p":
        yield ["site"], "only path_p takes a site"
    if Path(str(config["output"])).suffix.lower() != ".mat":
        yield ["mat_version"], "the output is no .mat file"
    yield from of_algorithm(config)


def _of_soundings(scenario: Config) -> Reasons:
    yield (*_LINK, "array", "channel"), "soundings have their settings under scenario."
    model = str(scenario["model"])
    unused = {
        "nearest": model != "paths",
        "visible": model != "paths",
        "paths": model not in ("paths", "terahertz"),
        "delay_spread": not model.startswith("cdl"),
    }
    yield (f"scenario.{key}" for key in unused if unused[key]), f"scenario.model={model} lacks it"
    if scenario["chains"] is None:
        yield ["scenario.combiner", "scenario.noise_at"], "each antenna has a chain of its own"
    if scenario["transmit_rows"] == scenario["transmit_cols"] == 1:
        yield ["scenario.precoder"], "the transmitter has one antenna"
    if scenario["subarrays"] == 1:
        yield ["scenario.pitch"], "there is one subarray"
    if scenario["carriers"] == 1:
        yield ["scenario.bandwidth"], "there is one carrier"


def _is_told_sparsity(algo: Config) -> bool:
    if is_own(algo) or algo["name"] not in ALGORITHMS:
        return False
    return algo["name"] in _TOLD_SPARSITY or "search_scale" in option_names(algo["name"])


def _unknown(config: Config, command: str) -> Reasons:
    """Keys that were added with a plus. Those of an algorithm or a channel are refused there."""
    known = shipped(command) | (shipped("link") if command != "estimate" else {})
    known["trainer"] = shipped("trainer/cpu")
    known["array"] = dict.fromkeys(("kind", "rows", "cols", "layers", "antennas", "edges"))
    if (kind := (config.get("scenario") or {}).get("kind")) and shipped(f"scenario/{kind}"):
        known["scenario"] = shipped(f"scenario/{kind}")["scenario"] | {"receiver": None}
    if (config.get("channel") or {}).get("kind") == "recorded":
        known["channel"] = shipped("channel/recorded")["channel"]
    known.pop("algo", None)
    for key in config.get("given", ()):
        first, *rest = key.split(".")
        inner = known.get(first)
        if first not in (*known, *_GROUPS) or (
            rest and isinstance(inner, dict) and rest[0] not in inner
        ):
            yield [key], "there is no such setting"
