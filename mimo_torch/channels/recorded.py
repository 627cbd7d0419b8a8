"""A data set as the channels of the one-symbol link, or of the slot scenarios."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.channels.data_set import DataSet
from mimo_torch.errors import InputError
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.window import DelayWindow


@dataclass(frozen=True, eq=False)
class Recorded:
    """Trials cycle through the ``records``. Paths are sampled ``spacing`` Hz apart."""

    records: DataSet
    spacing: float
    sparsity: int | None = None

    def record_of(self, trial: int) -> DataSet:
        return self.records.select(torch.tensor([trial % len(self.records)]))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        record = self.record_of(trial)
        cfr = record.responses(window.carriers, self.spacing, range(1))[0, :, 0]
        if len(cfr) != topology.antennas:
            raise InputError(f"the records have {len(cfr)} antennas, not {topology.antennas}")
        offset = float(record.snr_offset)
        return Channel(cfr.to(torch.complex128) * offset**0.5, (cfr != 0).any(0), None, offset)


@dataclass(frozen=True, eq=False)
class RecordedUsers:
    """It stands in for a ``Drop``. The users of a trial are different records, drawn at random.

    Attributes:
        doppler: the least and the greatest of a user's largest shift, in Hz. Paths without a
            motion of their own each get a random direction to the user's.
    """

    records: DataSet
    doppler: tuple[float, float] = (0.0, 0.0)

    @property
    def panel(self) -> tuple[int, int, int]:
        return self.records.panel

    def drawn(self, users: int, generator: torch.Generator) -> DataSet:
        if users > len(self.records):
            raise InputError(
                f"{users} users need as many records with a path, and there are {len(self.records)}"
            )
        chosen = self.records.select(torch.randperm(len(self.records), generator=generator)[:users])
        uniform = torch.rand(users, 1 + chosen.values.shape[-1], generator=generator).double()
        fastest = self.doppler[0] + (self.doppler[1] - self.doppler[0]) * uniform[:, :1]
        return chosen.moving(fastest * (2 * math.pi * uniform[:, 1:]).cos())


def on_grid(users: DataSet, carriers: int, spacing: float, symbols: int, period: float) -> Tensor:
    """complex64 ``[users, antennas, symbols, carriers]``, at the power left by power control."""
    cfr = users.responses(carriers, spacing, range(symbols), period)
    level = power(cfr).mean((1, 2, 3))
    if not level.all():
        raise InputError(f"record {int(users.numbers[level.argmin()])} is 0 on these carriers")
    gain = (users.snr_offset / level.clamp_min(TINY)).sqrt()
    return (cfr * gain[:, None, None, None].to(level)).to(torch.complex64)
