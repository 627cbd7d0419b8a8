"""Build the link that a scenario of soundings describes."""

import math
from typing import Any

import numpy as np
import torch

from mimo_torch.channels.soundings import MODELS, WEIGHTS, Array, Drawn, SoundingLink
from mimo_torch.channels.tr38901 import require_sionna
from mimo_torch.errors import InputError, number, one_of, positive, whole, within_limit
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.harness.slot_scenario import decibels
from mimo_torch.paths.inputs import Soundings, checked_soundings

_COUNTS = (
    "rows",
    "cols",
    "subarrays",
    "transmit_rows",
    "transmit_cols",
    "symbols",
    "carriers",
    "paths",
)
_SIZES = ("spacing", "frequency", "bandwidth", "nearest", "delay_spread")


def is_sounding(config: dict[str, Any]) -> bool:
    return (config.get("scenario") or {}).get("kind") == "sounding"


def build_sounding_link(config: dict[str, Any]) -> SoundingLink:
    own = dict(config["scenario"])
    own |= {key: whole(f"scenario.{key}", own[key], 1, 65_536) for key in _COUNTS}
    own |= {key: positive(f"scenario.{key}", own[key]) for key in _SIZES}
    for key, choices in (("model", MODELS), ("combiner", WEIGHTS), ("precoder", WEIGHTS)):
        one_of(f"scenario.{key}", own[key], choices)
    pitch, side = 0.0, max(own["rows"], own["cols"]) * own["spacing"]
    if own["subarrays"] > 1:
        pitch = side if own["pitch"] is None else number("scenario.pitch", own["pitch"], side)
    if own["model"].startswith("cdl"):
        require_sionna()
        if own["subarrays"] > 1:
            raise InputError("the CDL models need one panel; set scenario.subarrays=1")
    receiver = Array(own["rows"], own["cols"], own["spacing"], own["subarrays"], pitch)
    transmitter = Array(own["transmit_rows"], own["transmit_cols"], own["spacing"])
    antennas = own["rows"] * own["cols"] * own["subarrays"] ** 2, math.prod(transmitter[:2])
    within_limit("antennas at one end of a sounding", max(antennas))
    within_limit("channel values of one sounding", math.prod(antennas) * own["carriers"])
    chains = None if own["chains"] is None else whole("scenario.chains", own["chains"], 1)
    within_limit("links or measurements on one carrier", (chains or antennas[0]) * own["symbols"])
    return SoundingLink(
        receiver=receiver,
        transmitter=transmitter,
        chains=chains,
        visible=number("scenario.visible", own["visible"], 1 / antennas[0], 1),
        noise_var=10 ** (-decibels("snr_db", config["snr_db"]) / 10),
        seed=whole("seed", config["seed"], 0),
        **{
            key: own[key]
            for key in ("model", "combiner", "precoder", "noise_at", *_COUNTS[5:], *_SIZES[1:])
        },
    )


def as_soundings(
    link: SoundingLink,
    drawn: list[Drawn],
    config: dict[str, Any],
    device: torch.device | str = "cpu",
) -> Soundings:
    y = torch.from_numpy(np.stack([one.y for one in drawn])).to(
        device, complex_dtype(config["dtype"])
    )
    combiners = [one.combiner for one in drawn if one.combiner is not None]
    combiner = np.stack(combiners) if combiners else None
    precoder, told = np.stack([one.precoder for one in drawn]), config["tell_noise"]
    noise = link.noise_at, link.noise_var if told else None
    return checked_soundings(y, *link.topologies, combiner, precoder, link.frequencies, *noise)
