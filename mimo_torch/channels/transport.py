"""Transport blocks of TS 38.212, 6.2, from Sionna's LDPC code, CRCs and scrambling.

Sionna's own blocks lack repetition and redundancy versions, and choose the base graph by the rate
that is sent, where the standard takes the target rate.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mimo_torch.channels.tr38901 import ON_CPU
from mimo_torch.errors import InputError, whole
from mimo_torch.ofdm.bits import SUREST, symbols_of_bits

_MOST_ELEMENTS = 156  # of a PRB that count towards a block's size
_STARTS = {"bg1": (0, 17, 33, 56), "bg2": (0, 13, 25, 43)}  # of each version, in lifting sizes
PUNCTURED, CORE = 2, 4  # columns of a base graph that are never sent, and of its first parity bits


class Format(NamedTuple):
    """How a transport block is coded.

    Attributes:
        size: of its payload.
        block_size: of a code block, with all CRCs.
        lengths: the coded bits that are sent of each code block.
        padding: zeros after the payload, by which Sionna reaches a legal size.
    """

    size: int
    block_size: int
    lengths: tuple[int, ...]
    base_graph: str
    bits_a_symbol: int
    layers: int
    padding: int = 0

    @classmethod
    def standard(cls, elements: int, prbs: int, mcs: Any, table: Any, layers: int) -> Self:
        """For so many ``elements`` of data in a layer (TS 38.214, 6.1.4)."""
        from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

        table = whole("mcs_table", table, 1, 3)
        mcs = whole(f"an MCS of table {table}", mcs, 0, 27 if table == 2 else 28)
        if not elements:
            raise InputError("this PUSCH has no element for data")
        # Without transform precoding, the uplink has the tables of the downlink.
        order, target = decode_mcs_index(mcs, table, is_pusch=False, device="cpu")
        bits, rate = int(order), float(target)
        wanted = rate * bits * layers * min(elements, _MOST_ELEMENTS * prbs)
        size, block_size, *_, lengths = calculate_tb_size(
            bits, rate, wanted, elements * bits * layers, num_layers=layers, device="cpu"
        )
        is_short = size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25
        graph = "bg2" if is_short else "bg1"
        return cls(int(size), int(block_size), tuple(lengths.tolist()), graph, bits, layers)

    @classmethod
    def of_sionna(cls, encoder: Any, elements: int, layers: int) -> Self:
        """As a ``TBEncoder`` sends it."""
        code, lengths = encoder.ldpc_encoder, tuple(map(int, encoder.cw_lengths))
        graph, bits = (
            "bg1" if code.k_ldpc == 22 * code.z else "bg2",
            encoder.n // elements // layers,
        )
        return cls(encoder.k, code.k, lengths, graph, bits, layers, encoder.k_padding)

    @property
    def rate(self) -> float:
        return self.block_size * len(self.lengths) / sum(self.lengths)


class User(NamedTuple):
    """bool ``scrambling [coded bits]`` marks those that are sent inverted."""

    format: Format
    scrambling: Tensor

    @classmethod
    def of(cls, own: Format, rnti: int, scrambling_id: int) -> Self:
        from sionna.phy.fec.scrambling import TB5GScrambler

        scrambler = TB5GScrambler(rnti, scrambling_id, **ON_CPU)
        return cls(own, scrambler(torch.zeros(1, sum(own.lengths)))[0] > 0)


def users_of(transmitter: Any) -> list[User]:
    """Those of a ``PUSCHTransmitter``."""
    encoder, grid = transmitter._tb_encoder, transmitter.resource_grid
    own = Format.of_sionna(encoder, int(grid.num_data_symbols), grid.num_streams_per_tx)
    zeros = torch.zeros(1, grid.num_tx, encoder.n, device=encoder.output_perm_inv.device)
    return [User(own, each.cpu() > 0) for each in encoder.scrambler(zeros)[0]]


class Code(torch.nn.Module):
    """The CRCs and the LDPC code of a ``Format``.

    A *word* is a code block and all its parity bits, without the fillers. ``checks`` is the sparse
    matrix of their parity checks.
    """

    def __init__(self, own: Format, precision: str | None, device: str | None) -> None:
        from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
        from sionna.phy.fec.ldpc import LDPC5GEncoder

        super().__init__()
        self.format, size = own, own.block_size
        placed = {"precision": precision, "device": device}
        self.add_crc = CRCEncoder("CRC24A" if own.size + own.padding > 3824 else "CRC16", **placed)
        self.add_block_crc = CRCEncoder("CRC24B", **placed) if len(own.lengths) > 1 else None
        self.crc = CRCDecoder(self.add_crc, **placed)
        self.block_crc = CRCDecoder(self.add_block_crc or self.add_crc, **placed)
        # Twice the block's length is a legal rate for either graph, and holds the core.
        self.core = LDPC5GEncoder(size, 2 * size, bg=own.base_graph, **placed)
        self.lifting, self.fillers = self.core.z, self.core.k_ldpc - size
        self.checks = self.core.pcm[:, np.r_[:size, self.core.k_ldpc : self.core.n_ldpc]]
        self.core_size = size + CORE * self.lifting
        rest = self.checks[CORE * self.lifting :, : self.core_size].tocoo()
        self.rows, self.columns = (torch.from_numpy(x).long() for x in (rest.row, rest.col))

    @property
    def word_size(self) -> int:
        return int(self.checks.shape[1])

    def code_blocks(self, bits: Tensor) -> Tensor:
        """``[..., size]`` to ``[..., blocks, block_size]``."""
        padded = torch.nn.functional.pad(bits, (0, self.format.padding))
        blocks = self.add_crc(padded).unflatten(-1, (len(self.format.lengths), -1))
        return blocks if self.add_block_crc is None else self.add_block_crc(blocks)

    def payload(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse, and bool whether the CRC of the whole holds."""
        bits, holds = self.crc(
            (blocks if self.add_block_crc is None else self.block_crc(blocks)[0]).flatten(-2)
        )
        return torch.nn.functional.pad(bits, (0, -self.format.padding)), holds[..., 0].bool()

    def words(self, blocks: Tensor) -> Tensor:
        """``[count, block_size]`` to ``[count, word_size]``."""
        first, end = (x - PUNCTURED * self.lifting for x in (blocks.shape[1], self.core_size))
        core = torch.cat([blocks, self.core(blocks)[:, first:end]], 1)
        rest = core.new_zeros(len(core), self.word_size - self.core_size)
        rest.index_add_(1, self.rows.to(core.device), core[:, self.columns])
        return torch.cat([core, rest % 2], 1)

    def places(self, version: int) -> list[Tensor]:
        """For each code block, the place in its word of each bit that is sent (5.4.2)."""
        own, skipped = self.format, PUNCTURED * self.lifting
        start = _STARTS[own.base_graph][version] * self.lifting
        start -= min(max(start - (own.block_size - skipped), 0), self.fillers)
        return [
            skipped + (start + order.T.flatten()) % (self.word_size - skipped)
            for order in (torch.arange(n).view(own.bits_a_symbol, -1) for n in own.lengths)
        ]


@lru_cache(maxsize=8)
def code_on_cpu(own: Format) -> Code:
    return Code(own, **ON_CPU)


def coded_bits(own: Format, bits: Tensor, version: int) -> Tensor:
    """``[size]`` to ``[coded bits]``, before the scrambling."""
    code = code_on_cpu(own)
    words = code.words(code.code_blocks(bits[None])[0])
    return torch.cat([word[x] for word, x in zip(words, code.places(version), strict=True)])


def data_symbols(users: Sequence[User], payloads: Tensor, version: int) -> Tensor:
    """``payloads [users, size]`` to complex ``[streams, elements]``."""
    streams = []
    for (own, scrambling), bits in zip(users, payloads, strict=True):
        is_one = (coded_bits(own, bits, version) > 0) ^ scrambling
        sure = SUREST * (2.0 * is_one - 1).view(-1, own.layers, own.bits_a_symbol)
        streams.append(symbols_of_bits(sure)[0].T)
    return torch.cat(streams)
