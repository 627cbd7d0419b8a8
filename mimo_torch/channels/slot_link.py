"""Simulate whole slots of several users over the 3GPP channels."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.coded_links import CodedLink, sent_on
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.tr38901 import Drop, responses, seeded
from mimo_torch.complexmath import power
from mimo_torch.ofdm.qam import Qam


class SlotTrial(NamedTuple):
    """One slot and the truth behind it.

    Attributes:
        y: complex ``[antennas, symbols, carriers]``.
        cfr: complex ``[users, antennas, symbols, carriers]``.
        symbols: complex ``[users, symbols, carriers]``, pilots included.
    """

    y: Tensor
    cfr: Tensor
    symbols: Tensor
    bits: Tensor


@dataclass(frozen=True, eq=False)
class SlotLink:
    """A slot depends only on the seed and its own number.

    Attributes:
        normalised: each user's channel has unit mean power in each slot.
        interferer_db: the power of one more user, who is not in ``sent``, over a served one's.
    """

    coded: CodedLink
    drop: Drop
    noise_var: float
    normalised: bool
    interferer_db: float | None = None
    seed: int = 0
    split: str = "test"

    @cached_property
    def topology(self) -> Topology:
        return Topology.grid(*self.drop.panel[1:]).with_polarisations(self.drop.panel[0])

    @cached_property
    def sent(self) -> Tensor:
        return sent_on(self.coded.grid)

    @property
    def interference(self) -> float:
        return 0.0 if self.interferer_db is None else 10 ** (self.interferer_db / 10)

    def simulate(self, trial: int) -> SlotTrial:
        cfr = self._channels(len(self.sent), self._generator(trial, "channel"))
        with seeded(self._generator(trial, "data")):
            symbols, bits = self.coded.transmit()
        symbols, generator = symbols.flatten(0, 2), self._generator(trial, "noise")
        y = torch.randn(cfr.shape[1:], dtype=cfr.dtype, generator=generator) * math.sqrt(
            self.noise_var
        )
        for own, sent in zip(cfr, symbols, strict=True):
            y.addcmul_(own, sent)
        if self.interferer_db is not None:
            sent = Qam(16).symbols(torch.randint(16, y.shape[1:], generator=generator))
            y.addcmul_(self._channels(1, generator)[0], sent * math.sqrt(self.interference))
        return SlotTrial(y, cfr, symbols, bits)

    def _channels(self, users: int, generator: torch.Generator) -> Tensor:
        grid = self.coded.grid
        with seeded(generator):
            paths = self.drop.paths(users, grid.num_ofdm_symbols, 1 / grid.ofdm_symbol_duration)
        cfr = responses(*paths, grid.fft_size, grid.subcarrier_spacing)
        return cfr / power(cfr).mean((1, 2, 3), keepdim=True).sqrt() if self.normalised else cfr

    def _generator(self, trial: int, stream: str) -> torch.Generator:
        return generator_of(self.seed, self.split, trial, stream)
