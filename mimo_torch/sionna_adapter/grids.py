"""Sionna's resource grids as ``sent``."""

from typing import Any

from torch import Tensor

from mimo_torch.channels.coded_links import sent_on
from mimo_torch.errors import InputError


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
