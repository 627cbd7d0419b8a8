"""A user's own channels: records of frequency responses, or of paths."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mimo_torch.errors import InputError
from mimo_torch.numerics.batches import of_trials
from mimo_torch.numerics.complexmath import phasor, power

SPLITS = ("all", "train", "validation")
_VALIDATION_SHARE = 0.2  # taken from the end, since adjacent records are often near each other


@dataclass(frozen=True, eq=False)
class DataSet:
    """Each record is one user's channel, scaled to unit power.

    Attributes:
        values: complex ``[records, antennas, times, carriers or paths]``; 0 on unused carriers.
        delays: ``[records, antennas or 1, 1, paths]``, seconds after the first; None for responses.
        doppler: likewise, in Hz; None if it is not known.
        snr_offset: ``[records]``, the power that is left to each after power control.
        numbers: int64 ``[records]``, their places in the file.
        panel: polarisations, rows and columns.
        skipped: how many of the file's records have no path.
    """

    values: Tensor
    delays: Tensor | None
    doppler: Tensor | None
    snr_offset: Tensor
    numbers: Tensor
    panel: tuple[int, int, int]
    skipped: int

    @classmethod
    def of(
        cls,
        values: Tensor,
        panel: tuple[int, int, int],
        delays: Tensor | None = None,
        doppler: Tensor | None = None,
        power_control: float = 1.0,
    ) -> Self:
        """``power_control`` is the share of each record's dB from the median that is made up for.

        NaN at all antennas marks an unused carrier or an absent path, as does a delay of -1.
        """
        absent = values.isnan().all(1, keepdim=True)
        if delays is not None:
            absent = absent | delays.isnan() | (delays == -1)
        values = values.masked_fill(absent, 0)
        broken = ~values.isfinite()
        for part in (delays, doppler):
            broken |= False if part is None else ~part.isfinite() & (values != 0)
        if broken.any():
            record = int(broken.flatten(1).any(-1).byte().argmax())
            raise InputError(f"record {record} holds NaN or infinity on a used carrier or path")
        peak = values.abs().flatten(1).amax(-1)
        numbers = peak.nonzero()[:, 0]
        if not len(numbers):
            raise InputError(f"all {len(values)} records are empty")
        values, (delays, doppler) = (
            values[numbers],
            (of_trials(x, numbers) for x in (delays, doppler)),
        )
        values = values / peak[numbers, None, None, None]  # ray tracers' gains underflow squared
        is_used = (values != 0).any(1, keepdim=True).any(2, keepdim=True)
        level = power(values).mean((1, 2)).sum(-1)
        if delays is None:
            level = level / is_used.flatten(1).sum(-1)
        else:
            # A path may reach only some antennas.
            is_used = (values != 0).any(2, keepdim=True) if delays.shape[1] > 1 else is_used
            first = delays.where(is_used, math.inf).amin((1, 3), keepdim=True)
            delays = (delays - first).where(is_used, 0)
        log_power = level.double().log() + 2 * peak[numbers].double().log()
        offset = ((log_power - log_power.median()) * (1 - power_control)).exp()
        values = values / level.sqrt()[:, None, None, None]
        doppler = None if doppler is None else doppler.nan_to_num(0, 0, 0)
        return cls(values, delays, doppler, offset, numbers, panel, len(peak) - len(numbers))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def carriers(self) -> int | None:
        """Of responses. Paths can be sampled on any number."""
        return self.values.shape[-1] if self.delays is None else None

    def part(self, split: str) -> Self:
        """``all``, or the records for ``train`` or ``validation``, which share none."""
        if split == "all":
            return self
        if len(self) < 2:
            raise InputError("training needs two records or more: some are kept for validation")
        cut = len(self) - max(1, round(_VALIDATION_SHARE * len(self)))
        return self.select(slice(cut) if split == "train" else slice(cut, None))

    def select(self, records: slice | Tensor) -> Self:
        return of_trials(self, records)

    def moving(self, shifts: Tensor) -> Self:
        """With these Doppler ``shifts [records, paths]``, unless it has a motion of its own."""
        is_still = self.delays is not None and self.doppler is None and self.values.shape[2] == 1
        return replace(self, doppler=shifts[:, None, None]) if is_still else self

    def responses(self, carriers: int, spacing: float, symbols: range, period: float = 0) -> Tensor:
        """complex ``[records, antennas, symbols, carriers]``, each record of unit power.

        The carriers lie ``spacing`` Hz apart, and the ``symbols`` a ``period`` in seconds.
        """
        values, times = self.values, self.values.shape[2]
        if 1 < times < symbols.stop:
            raise InputError(
                f"the records have {times} times, and this scenario needs {symbols.stop}; name "
                "that axis trial in channel.axes to take each time as a record of its own"
            )
        values = values[:, :, list(symbols)] if times > 1 else values
        if self.delays is None:
            first = (values.shape[-1] - carriers) // 2
            if first < 0:
                raise InputError(
                    f"the records have {values.shape[-1]} carriers, and this scenario needs "
                    f"{carriers}; a PRB has 12, so lower scenario.prbs or scenario.fft_size"
                )
            return values[..., first : first + carriers].expand(-1, -1, len(symbols), -1)
        if self.doppler is not None and times == 1:
            time = period * torch.tensor(symbols, dtype=torch.float64)[:, None]
            values = values * phasor(2 * math.pi * self.doppler * time).to(values)
        frequency = spacing * (torch.arange(carriers, dtype=torch.float64) - carriers // 2)
        steering = phasor(-2 * math.pi * self.delays.mT * frequency).to(values)
        return (values @ steering).expand(-1, -1, len(symbols), -1)
