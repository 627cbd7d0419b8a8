"""Build the link that a slot scenario describes."""

import math
from dataclasses import fields
from typing import Any

from mimo_torch.arrays.rules import SPEED_OF_LIGHT
from mimo_torch.channels.coded_links import CodedLink, KroneckerLink, Pusch
from mimo_torch.channels.radios import Radios
from mimo_torch.channels.recorded import RecordedUsers
from mimo_torch.channels.slot_link import SlotLink
from mimo_torch.channels.tr38901 import URBAN, DelayLines, Drop, require_sionna
from mimo_torch.errors import number, one_of, positive, whole, within_limit
from mimo_torch.harness.files.data_sets import read_data_set
from mimo_torch.harness.ignored import warn_ignored

# The two users of NVIDIA's neural receiver, as in ``DelayLines``, and their DMRS ports.
_TWO_LINES, _TWO_PORTS = (("B100", 100e-9, 400.0), ("C300", 300e-9, 100.0)), (0, 2)
_MOST_SLOTS = 1000


def build_slot_link(config: dict[str, Any]) -> SlotLink:
    require_sionna()
    scenario, snr_db = config["scenario"], decibels("snr_db", config["snr_db"])
    kind, panel = scenario["kind"], panel_of(scenario)
    one_of("scenario.kind", kind, ("pusch", "sionna_bench", "two_users", "prediction"))
    users = 2 if kind == "two_users" else whole("scenario.users", scenario["users"], 1, 12)
    prbs = whole("scenario.prbs", scenario["prbs"], 1, 275)
    within_limit("channel values of one slot", users * math.prod(panel) * 14 * 12 * prbs)
    frequency = positive("scenario.frequency", scenario["frequency"])

    coded: CodedLink
    drop: Drop | DelayLines | RecordedUsers
    if kind == "two_users":
        coded, drop = _pusch(scenario, _TWO_PORTS, prbs), DelayLines(_TWO_LINES, panel, frequency)
        noise_var = coded.noise_var(snr_db)
    else:
        speed = number("scenario.speed", scenario["speed"], 0) / 3.6
        spread = positive("scenario.delay_spread", scenario["delay_spread"])
        if kind == "pusch":
            coded, slowest, noise_var = (
                _pusch(scenario, tuple(range(users)), prbs),
                0.0,
                10 ** (-snr_db / 10),
            )
        else:
            coded = bench = KroneckerLink(users, prbs)
            slowest, noise_var = speed, bench.noise_var(snr_db)
        drop = Drop(model_of(scenario), panel, frequency, spread, (slowest, speed))
    if is_recorded(config):
        speeds = (0.0, 0.0) if isinstance(drop, DelayLines) else drop.speeds
        drop = recorded_users(config, frequency, speeds)
    interferer = scenario["interferer_db"]
    return SlotLink(
        coded,
        drop,
        noise_var,
        kind == "pusch",
        None if interferer is None else number("scenario.interferer_db", interferer, -100, 100),
        whole("seed", config["seed"], 0),
        radios=_radios(scenario),
        ptrs_prbs=whole("scenario.ptrs_prbs", scenario.get("ptrs_prbs") or 0, 0),
        slots=1
        if scenario.get("slots") is None
        else whole("scenario.slots", scenario["slots"], 1, _MOST_SLOTS),
    )


def is_recorded(config: dict[str, Any]) -> bool:
    return (config.get("channel") or {}).get("kind") == "recorded"


def recorded_users(config: dict[str, Any], frequency: float, speeds: Any) -> RecordedUsers:
    """``speeds`` are the least and the greatest, in m/s."""
    records = read_data_set(config, "scenario")
    if records.delays is None or records.doppler is not None or records.values.shape[2] > 1:
        keys = ["scenario.speed", "scenario.frequency"]
        warn_ignored(config, keys, "only paths without a motion of their own can be moved")
    slowest, fastest = (speed * frequency / SPEED_OF_LIGHT for speed in speeds)
    return RecordedUsers(records, (slowest, fastest))


def panel_of(scenario: dict[str, Any]) -> tuple[int, int, int]:
    rows, cols = (whole(f"scenario.{key}", scenario[key], 1) for key in ("rows", "cols"))
    return whole("scenario.polarisations", scenario["polarisations"], 1, 2), rows, cols


def model_of(scenario: dict[str, Any]) -> str:
    """As a ``Drop`` names it."""
    model = str(scenario["model"]).lower()
    one_of("scenario.model", model, (*URBAN, *(f"cdl_{letter}" for letter in "abcde")))
    return model if model in URBAN else model[-1].upper()


def decibels(name: str, value: Any) -> float:
    return math.inf if value == math.inf else number(name, value, -100, 300)


def _pusch(scenario: dict[str, Any], ports: tuple[int, ...], prbs: int) -> Pusch:
    positions = whole("scenario.additional_positions", scenario["additional_positions"], 0, 3)
    mcs, kind = whole("scenario.mcs", scenario["mcs"], 0, 28), scenario.get("dmrs_type")
    kind = 1 + (len(ports) > 8) if kind is None else whole("scenario.dmrs_type", kind, 1, 2)
    return Pusch(ports, prbs, mcs, positions, kind)


def _radios(scenario: dict[str, Any]) -> Radios | None:
    names = [field.name for field in fields(Radios) if scenario.get(field.name) is not None]
    given = {name: number(f"scenario.{name}", scenario[name], 0, 1000) for name in names}
    return Radios(**given) if given else None
