"""The links of TS 38.104, Table 8.2.1.2-4: a PUSCH of 24 PRB at 30 kHz, with HARQ."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.channels.coded_links import Pusch
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.tr38901 import DelayLines, responses, seeded

VERSIONS = (0, 2, 3, 1)  # of redundancy, in the order of the transmissions
_PRBS, _FREQUENCY, _SYMBOL_SECONDS = 24, 3.5e9, 0.5e-3 / 14
_LINES = {2: ("B100", 100e-9, 400.0), 16: ("C300", 300e-9, 100.0), 20: ("A30", 30e-9, 10.0)}


class Row(NamedTuple):
    """``snr_db`` is where the throughput must reach 70% of the highest."""

    layers: int
    antennas: int
    mcs: int
    snr_db: float


ROWS = {
    1: Row(1, 2, 2, -2.3),
    2: Row(1, 2, 16, 10.2),
    3: Row(1, 2, 20, 12.8),
    4: Row(1, 4, 2, -5.6),
    5: Row(1, 4, 16, 6.4),
    6: Row(1, 4, 20, 8.6),
    10: Row(2, 2, 2, 1.3),
    11: Row(2, 2, 16, 18.4),
    12: Row(2, 4, 2, -2.2),
    13: Row(2, 4, 16, 11.2),
}


class Block(NamedTuple):
    """One transport block. All but ``bits [1, size]`` have a first axis of its transmissions.

    Attributes:
        cfr: ``[..., layers, antennas, symbols, carriers]``.
        signal, noise: ``[..., antennas, symbols, carriers]``; the noise has unit variance.
    """

    bits: Tensor
    cfr: Tensor
    signal: Tensor
    noise: Tensor


@dataclass(frozen=True, eq=False)
class ConformanceLink:
    """``round_trip`` counts the slots from one transmission of a block to the next."""

    row: Row
    round_trip: int
    seed: int

    @cached_property
    def pusch(self) -> Pusch:
        layers = self.row.layers
        return Pusch(range(layers), _PRBS, self.row.mcs, 1, 1, layers, by_standard=True)

    def noise_var(self, snr_db: float) -> float:
        """The SNR is that of one antenna and element, summed over the layers."""
        return self.row.layers * 10 ** (-snr_db / 10)

    def draw(self, trial: int, split: str = "test") -> Block:
        channel, data, noise = (
            generator_of(self.seed, split, trial, name) for name in ("channel", "data", "noise")
        )
        grid, size = self.pusch.grid, self.pusch.users[0].format.size
        lines = DelayLines((_LINES[self.row.mcs],), (1, 1, self.row.antennas), _FREQUENCY, True)
        symbols, period = grid.num_ofdm_symbols, self.round_trip * grid.num_ofdm_symbols
        with seeded(channel):
            gains, delays = lines.paths(
                self.row.layers, (len(VERSIONS) - 1) * period + symbols, 1 / _SYMBOL_SECONDS
            )
        each = (gains[:, :, n * period :][:, :, :symbols] for n in range(len(VERSIONS)))
        cfr = torch.stack(
            [responses(x, delays, grid.fft_size, grid.subcarrier_spacing) for x in each]
        )
        bits = torch.randint(2, (1, size), generator=data).float()
        sent = torch.stack([self.pusch.grids(bits, version) for version in VERSIONS])
        signal = (cfr * sent[:, :, None]).sum(1)
        return Block(bits, cfr, signal, torch.randn(signal.shape, dtype=cfr.dtype, generator=noise))
