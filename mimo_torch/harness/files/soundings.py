"""A file of soundings: the arguments of ``estimate_sounding``, by name."""

from typing import Any

import numpy as np
import torch

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import InputError, whole
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.ofdm.inputs import complex_tensor
from mimo_torch.paths.inputs import Soundings, checked_soundings


def holds_soundings(file: ArrayFile) -> bool:
    """Slots and symbols may keep their antennas' positions too."""
    return bool(file.named("receiver")) and not any(map(file.named, ("sent", "pilot_index", "iq")))


def read_soundings(
    file: ArrayFile, config: dict[str, Any], dtype: torch.dtype, device: torch.device | str = "cpu"
) -> Soundings:
    chosen = (config.get("variables") or {}).get("y")
    name = file.find(chosen, "y", "variables.y" if "variables" in config else None)

    def value(key: str) -> Any:
        """None if it is absent, or MATLAB's empty matrix."""
        if not file.named(key, name):
            return None
        values = file.load(file.find(None, key, None, beside=name))
        return values if values.size else None

    def topology(end: str) -> Topology | None:
        if (places := value(end)) is None:
            return None
        try:
            array = Topology.from_positions(places)
        except InputError as error:
            raise InputError(f"{end} in {file.path.name}: {error}") from None
        count = value(f"{end}_polarisations")
        return (
            array
            if count is None
            else array.with_polarisations(whole(f"{end}_polarisations", count, 1, 2))
        )

    y, frequencies = file.load(name), value("frequencies")
    has_one_carrier = frequencies is None or frequencies.size == 1
    if y.ndim < 3 or (file.path.suffix.lower() == ".mat" and has_one_carrier and y.shape[-1] > 1):
        y = y.reshape(*y.shape, *[1] * max(3 - y.ndim, 1))  # MATLAB drops the last axes of size 1
    noise_var = value("noise_var") if config.get("noise_var") is None else config["noise_var"]
    if np.size(noise_var) > 1 and np.size(noise_var) == np.prod(y.shape[:-3]):
        noise_var = np.reshape(noise_var, y.shape[:-3])
    noise_at = config.get("noise_at")
    if noise_at is None and file.named("noise_at", name):
        noise_at = file.text(file.find(None, "noise_at", None, beside=name))
    if (receiver := topology("receiver")) is None:
        raise InputError(f"soundings need the positions as receiver; {file.describe()}")
    return checked_soundings(
        complex_tensor(y, dtype).to(device),
        receiver,
        topology("transmitter"),
        value("combiner"),
        value("precoder"),
        frequencies,
        noise_at or "chains",
        noise_var,
    )
