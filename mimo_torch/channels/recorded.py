"""Frequency responses that were measured, or made by another simulator."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.errors import InputError
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True, eq=False)
class Recorded:
    """Trials cycle through ``cfr``, complex ``[records, antennas, carriers]``, NaN where unused."""

    cfr: Tensor
    sparsity: int | None = None

    def __post_init__(self) -> None:
        for record, cfr in enumerate(self.cfr):
            heard = cfr[:, ~cfr.isnan().all(0)]
            if not heard.isfinite().all():
                raise InputError(f"record {record} holds NaN or infinity on a used carrier")
            if not heard.any():
                raise InputError(f"record {record} is empty, so it has no SNR or NMSE")

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        cfr = self.cfr[trial % len(self.cfr)].to(torch.complex128).nan_to_num(0)
        if cfr.shape != (topology.antennas, window.carriers):
            raise InputError(
                f"the recording has {cfr.shape[0]} antennas and {cfr.shape[1]} carriers, "
                f"not {topology.antennas} and {window.carriers}"
            )
        return Channel(cfr, (cfr != 0).any(0))
