"""Simulate whole slots of several users over the 3GPP channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.coded_links import CodedLink, sent_on
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.radios import Radios
from mimo_torch.channels.recorded import RecordedUsers, on_grid
from mimo_torch.channels.tr38901 import DelayLines, Drop, responses, seeded
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.qam import Qam

_ERASED = 1e-3  # of the channel; Sionna's detector divides by it


class SlotTrial(NamedTuple):
    """One slot and the truth behind it.

    Attributes:
        y: complex ``[antennas, symbols, carriers]``.
        cfr: complex ``[users, antennas, symbols, carriers]``.
        symbols: complex ``[users, symbols, carriers]``, pilots included.
        records: the users', if they are drawn from a data set.
    """

    y: Tensor
    cfr: Tensor
    symbols: Tensor
    bits: Tensor
    records: DataSet | None = None


@dataclass(frozen=True, eq=False)
class SlotLink:
    """A trial depends only on the seed and its own number.

    Attributes:
        normalised: each user's channel has unit mean power in each trial.
        interferer_db: the power of one more user, who is not in ``sent``, over a served one's.
        ptrs_prbs: each user has a tracking pilot once in so many PRB; 0 for none.
        slots: consecutive ones in a trial, over which the channels go on.
    """

    coded: CodedLink
    drop: Drop | DelayLines | RecordedUsers
    noise_var: float
    normalised: bool
    interferer_db: float | None = None
    seed: int = 0
    split: str = "test"
    radios: Radios | None = None
    ptrs_prbs: int = 0
    slots: int = 1

    @cached_property
    def topology(self) -> Topology:
        return Topology.grid(*self.drop.panel[1:]).with_polarisations(self.drop.panel[0])

    @cached_property
    def sent(self) -> Tensor:
        sent = sent_on(self.coded.grid)
        labels = torch.randint(
            4, sent.shape, generator=generator_of(self.seed, "test", 0, "pilots")
        )
        return sent.where(~self.is_tracking, Qam(4).symbols(labels).to(sent))

    @cached_property
    def is_tracking(self) -> Tensor:
        """bool ``[users, symbols, carriers]``: where a tracking pilot punctures the data."""
        is_data = sent_on(self.coded.grid).isnan()
        if not self.ptrs_prbs:
            return torch.zeros_like(is_data)
        place = torch.arange(is_data.shape[-1]) % (12 * self.ptrs_prbs)
        return is_data & (place == torch.arange(len(is_data))[:, None, None])

    @property
    def interference(self) -> float:
        return 0.0 if self.interferer_db is None else 10 ** (self.interferer_db / 10)

    def for_split(self, split: str) -> "SlotLink":
        """With other draws; of a data set, only its part for ``train`` or ``validation``."""
        drop = self.drop
        if isinstance(drop, RecordedUsers):
            drop = replace(drop, records=drop.records.part(split))
        return replace(self, drop=drop, split=split)

    def simulate(self, trial: int) -> SlotTrial:
        """A trial's first slot."""
        return next(self.sequence(trial))

    def sequence(self, trial: int) -> Iterator[SlotTrial]:
        users, source, records = len(self.sent), self._generator(trial, "channel"), None
        channels: Iterator[Tensor]
        if isinstance(self.drop, RecordedUsers):
            records = self.drop.drawn(users + (self.interferer_db is not None), source)
            recorded, records = self._recorded(records), records.select(slice(users))
            channels = (cfr[:users].clone() for cfr in recorded)
        else:
            channels = self._channels(users, source, self.slots)
        data, noise, radios = (self._generator(trial, name) for name in ("data", "noise", "radios"))
        gains = None
        for number, cfr in enumerate(channels):
            with seeded(
                data if number == 0 else torch.Generator().manual_seed(data.initial_seed() + number)
            ):
                symbols, bits = self.coded.transmit()
            symbols = on_air = symbols.flatten(0, 2).where(~self.is_tracking, self.sent)
            factor = torch.ones_like(symbols)
            if self.radios is not None:
                on_air, factor = self.radios.transmitted(symbols, radios)
                if gains is None:
                    gains = self.radios.antenna_gains(cfr.shape[1], cfr.shape[-1], radios)[:, None]
                cfr = cfr * gains
            y = torch.randn(cfr.shape[1:], dtype=cfr.dtype, generator=noise) * math.sqrt(
                self.noise_var
            )
            for own, sent in zip(cfr, on_air, strict=True):
                y.addcmul_(own, sent)
            if self.interferer_db is not None:
                sent = Qam(16).symbols(torch.randint(16, y.shape[1:], generator=noise))
                other = next(self._channels(1, noise, 1)) if records is None else recorded[number]
                other = other[-1] * (1 if gains is None else gains)
                y.addcmul_(other, sent * math.sqrt(self.interference))
            yield SlotTrial(y, cfr.mul_(factor[:, None]), symbols, bits, records)

    def without_tracking(self, y: Tensor, cfr: Tensor) -> tuple[Tensor, Tensor]:
        """For a decoder that expects data there: cancel the pilots, and erase their bits."""
        if not self.ptrs_prbs:
            return y, cfr
        pilots = self.sent.where(self.is_tracking, 0)[:, None]
        return y - (cfr * pilots).sum(0), cfr.where(pilots == 0, _ERASED * cfr)

    def _recorded(self, users: DataSet) -> tuple[Tensor, ...]:
        """Each slot's channels. An interferer, the last user, has no path loss of its own."""
        grid, symbols = self.coded.grid, self.coded.grid.num_ofdm_symbols
        offset = users.snr_offset.clone()
        offset[len(self.sent) :] = 1
        timing = grid.subcarrier_spacing, self.slots * symbols, grid.ofdm_symbol_duration
        return on_grid(replace(users, snr_offset=offset), grid.fft_size, *timing).split(symbols, 2)

    def _channels(self, users: int, generator: torch.Generator, slots: int) -> Iterator[Tensor]:
        assert not isinstance(self.drop, RecordedUsers)
        grid, symbols = self.coded.grid, self.coded.grid.num_ofdm_symbols
        with seeded(generator):
            gains, delays = self.drop.paths(users, slots * symbols, 1 / grid.ofdm_symbol_duration)

        def each() -> Iterator[Tensor]:
            for own in gains.split(symbols, 2):
                yield responses(own, delays, grid.fft_size, grid.subcarrier_spacing)

        if not self.normalised:
            return each()
        level = torch.stack([power(cfr).mean((1, 2, 3), keepdim=True) for cfr in each()]).mean(0)
        return (cfr / level.sqrt() for cfr in each())

    def _generator(self, trial: int, stream: str) -> torch.Generator:
        return generator_of(self.seed, self.split, trial, stream)
