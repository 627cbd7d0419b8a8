"""The ``pusch`` settings of a recording, as ``sent`` and as coded users."""

import re
from typing import Any

import numpy as np

from mimo_torch.channels.transport import Format, User
from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.waveform.sequences import gold_qpsk

_MOST_PRBS = 275


def pusch_slots(settings: dict[str, Any]) -> np.ndarray:
    """``sent [slots, ports, 14, carriers]`` (TS 38.211, 6.4.1.1), with Sionna's tables."""
    from sionna.phy import nr

    first = whole("pusch.first_prb", settings["first_prb"], 0, 10 * _MOST_PRBS)
    prbs, slots = whole("pusch.prbs", settings["prbs"], 1, _MOST_PRBS), settings["slots"]
    numbers = range(10 * settings["spacing"] // 15) if slots is None else np.ravel(slots).tolist()
    ports, symbols = np.ravel(settings["ports"]).tolist(), _symbols(settings)
    if len(set(ports)) < max(len(ports), 1) or not numbers:
        raise InputError("pusch.ports must differ, and neither they nor pusch.slots may be empty")
    sent = np.zeros((len(numbers), len(ports), 14, 12 * prbs), np.complex64)
    try:
        config = nr.PUSCHConfig(pusch_dmrs_config=nr.PUSCHDMRSConfig(**settings["dmrs"]))
        config.carrier.subcarrier_spacing = settings["spacing"]
        config.carrier.n_cell_id, config.carrier.n_size_grid = settings["cell_id"], prbs
        config.mapping_type = str(settings["mapping_type"]).upper()
        config.symbol_allocation, dmrs = [symbols.start, len(symbols)], config.dmrs
        # Pairs of pilots lie a step apart, and their sequence starts at the carrier's first PRB.
        pair, step = ([0, 2], 4) if dmrs.config_type == 1 else ([0, 1], 6)
        carriers = np.arange(0, 12 * prbs, step)[:, None] + pair
        for own, port in zip(sent.swapaxes(0, 1), ports, strict=True):
            dmrs.dmrs_port_set = [port]
            config.check_config()
            own[:, symbols] = np.where(config.dmrs_mask.T[symbols], 0, np.nan)
            for grid, number in zip(own, numbers, strict=True):
                config.carrier.slot_number = number
                for place, symbol in enumerate(config.dmrs_symbol_indices):
                    values = gold_qpsk(config.c_init(symbol), 24 * (first + prbs) // step)
                    cover = dmrs.w_f[:, 0] * dmrs.w_t[place % dmrs.length, 0] * dmrs.beta
                    grid[symbol, carriers + dmrs.deltas[0]] = (
                        values.reshape(-1, 2)[-len(carriers) :] * cover
                    )
    except (ValueError, AssertionError, TypeError, IndexError) as error:
        raise InputError(f"this is no valid PUSCH: {error}") from error
    return sent


def allocation_centre(settings: dict[str, Any]) -> int:
    """In carriers from the carrier's centre."""
    if settings["carrier_prbs"] is None:
        return 0
    width = whole("pusch.carrier_prbs", settings["carrier_prbs"], 1, _MOST_PRBS)
    first, prbs = int(settings["first_prb"]), int(settings["prbs"])
    if first + prbs > width:
        raise InputError(f"PRB {first} to {first + prbs - 1} do not lie in a carrier of {width}")
    return 12 * first + 6 * (prbs - width)


def pusch_users(settings: dict[str, Any], elements: int) -> list[User]:
    """One on each run of ``layers`` ports, with so many ``elements`` of data on a port."""
    ports, layers = np.size(settings["ports"]), whole("pusch.layers", settings["layers"], 1, 4)
    given = settings["rnti"]
    numbers = (
        list(range(1, ports // layers + 1)) if given is None else list(map(_rnti, _listed(given)))
    )
    if ports != layers * len(numbers):
        raise InputError(
            f"pusch.ports needs {layers} for each user of pusch.rnti, "
            f"but has {ports} for {len(numbers)}"
        )
    schemes, identity = _listed(settings["mcs"]), settings["scrambling_id"]
    if len(schemes) not in (1, len(numbers)):
        raise InputError(f"pusch.mcs has {len(schemes)} entries for {len(numbers)} users")
    identity = whole(
        "pusch.scrambling_id", settings["cell_id"] if identity is None else identity, 0, 1023
    )
    return [
        User.of(
            Format.standard(elements, settings["prbs"], mcs, settings["mcs_table"], layers),
            rnti,
            identity,
        )
        for mcs, rnti in zip(schemes * len(numbers), numbers, strict=False)
    ]


def versions_of(settings: dict[str, Any]) -> list[int]:
    """Of redundancy, for the transmissions of one block."""
    if not (versions := _listed(settings["rv"])):
        raise InputError("pusch.rv needs a redundancy version")
    return [whole("pusch.rv", version, 0, 3) for version in versions]


def _symbols(settings: dict[str, Any]) -> range:
    first = whole("pusch.first_symbol", settings["first_symbol"], 0, 13)
    count = 14 - first if settings["symbols"] is None else settings["symbols"]
    one_of("pusch.mapping_type", str(settings["mapping_type"]).upper(), ("A", "B"))
    return range(first, first + whole("pusch.symbols", count, 1, 14 - first))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _rnti(given: Any) -> int:
    if isinstance(given, str) and re.fullmatch(r"0x[\da-f]+", given, re.IGNORECASE):
        given = int(given, 16)
    # A bare 4e01 has been read as the float 40.
    if not isinstance(given, int):
        raise InputError(f"pusch.rnti must be whole, or hexadecimal as in 0x4601, not {given!r}")
    return whole("pusch.rnti", given, 0, 65535)
