"""Sionna's resource grids and PUSCH settings as ``sent``."""

from typing import Any

import numpy as np
from torch import Tensor

from mimo_torch.channels.coded_links import sent_on
from mimo_torch.channels.tr38901 import ON_CPU
from mimo_torch.errors import InputError, whole


def sent_of(resource_grid: Any) -> Tensor:
    """A ``ResourceGrid`` as ``sent``, complex ``[streams, symbols, fft_size]``.

    Pilots have their values and data are NaN. Guards, the DC null and others' pilots are 0.

    Example:
        >>> from sionna.phy import nr
        >>> from mimo_torch.sionna_adapter import sent_of
        >>> transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
        >>> sent_of(transmitter.resource_grid).shape
        torch.Size([1, 14, 48])
    """
    if not hasattr(resource_grid, "pilot_pattern"):
        raise InputError(f"sent_of takes a ResourceGrid, not a {type(resource_grid).__name__}")
    return sent_on(resource_grid)


def pusch_slots(
    prbs: int, spacing: int, ports: Any, first_prb: int, cell_id: int, slots: Any, dmrs: Any
) -> np.ndarray:
    """``sent [slots, ports, symbols, carriers]``; ``slots=None`` is all those of a frame."""
    from sionna.phy import nr

    numbers = range(10 * spacing // 15) if slots is None else np.ravel(slots).tolist()
    first, grids = whole("pusch.first_prb", first_prb, 0), []
    try:
        config = nr.PUSCHConfig(pusch_dmrs_config=nr.PUSCHDMRSConfig(**dmrs))
        config.carrier.subcarrier_spacing, config.carrier.n_cell_id = spacing, cell_id
        # The sequence starts at the carrier's first PRB, so the grid is cut afterwards.
        config.carrier.n_size_grid = first + whole("pusch.prbs", prbs, 1)
        for number in numbers:
            config.carrier.slot_number = number
            for port in np.ravel(ports).tolist():
                config.dmrs.dmrs_port_set = [port]
                grids.append(np.where(config.dmrs_mask, config.dmrs_grid[0], np.nan).T)
    except (ValueError, AssertionError, TypeError) as error:
        raise InputError(f"this is no valid PUSCH: {error}") from error
    return np.reshape(grids, (len(numbers), -1, *grids[0].shape))[..., 12 * first :]


def pusch_transmitter(
    prbs: int,
    spacing: int,
    ports: Any,
    cell_id: int,
    dmrs: Any,
    mcs: int,
    mcs_table: int,
    rnti: Any,
    layers: int,
    scrambling_id: int | None,
) -> Any:
    """With a user on each run of ``layers`` ports. ``rnti=None`` numbers them from 1."""
    from sionna.phy import nr

    ports, layers = np.ravel(ports).tolist(), whole("pusch.layers", layers, 1, 4)
    users = len(ports) // layers
    numbers = list(range(1, users + 1)) if rnti is None else np.ravel(rnti).tolist()
    if len(ports) != layers * len(numbers):
        raise InputError(
            f"pusch.ports needs {layers} for each user of pusch.rnti, "
            f"but has {len(ports)} for {len(numbers)}"
        )
    configs = []
    try:
        for user, number in enumerate(numbers):
            config = nr.PUSCHConfig(pusch_dmrs_config=nr.PUSCHDMRSConfig(**dmrs), n_rnti=number)
            config.carrier.subcarrier_spacing, config.carrier.n_cell_id = spacing, cell_id
            config.carrier.n_size_grid = prbs
            # Only the layers count here, so any precoder serves.
            config.num_antenna_ports, config.num_layers = 4, layers
            config.precoding, config.dmrs.dmrs_port_set = (
                "codebook",
                ports[user * layers :][:layers],
            )
            config.tb.mcs_table, config.tb.mcs_index, config.tb.n_id = mcs_table, mcs, scrambling_id
            configs.append(config)
        return nr.PUSCHTransmitter(configs, **ON_CPU)
    except (ValueError, AssertionError, TypeError) as error:
        raise InputError(f"this is no valid PUSCH: {error}") from error


def nr_prefix(fft_size: int, spacing: int) -> list[int]:
    """The normal prefix of TS 38.211, 5.3.1, which is longer twice in a millisecond.

    From 60 kHz on, few slots have the long one, and the search finds those a little later.
    """
    longer = {15: (0, 7), 30: (0,)}.get(spacing, ())
    return [round((144 + 16 * spacing / 15 * (n in longer)) * fft_size / 2048) for n in range(14)]
