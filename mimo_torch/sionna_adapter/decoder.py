"""Sionna's transport blocks, decoded code block by code block, with soft bits coming back."""

from typing import Any, NamedTuple

import torch
from sionna.phy.fec.crc import CRCDecoder
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.fec.scrambling import Descrambler
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.ofdm.bits import SUREST

_ITERATIONS = 10  # of belief propagation, between two detections


class Progress(NamedTuple):
    """The first axes are ``[slots, transmitters, code blocks]``.

    Attributes:
        bits: ``[..., k]``, the decisions, with the block's CRC.
        passed: bool, whether that CRC holds.
        extrinsic: ``[..., n]``, what the code adds to the detector's soft bits.
        expected_ber: the expected share of wrong coded bits.
        messages: ``[..., edges]``, the decoder's state; None before it has run.
    """

    bits: Tensor
    passed: Tensor
    extrinsic: Tensor
    expected_ber: Tensor
    messages: Tensor | None = None


class BlockDecoder(torch.nn.Module):
    """For the grids of a ``PUSCHTransmitter``, whose streams are ordered by user and layer."""

    def __init__(
        self, transmitter: Any, precision: str | None = None, device: str | None = None
    ) -> None:
        super().__init__()
        placed = {"precision": precision, "device": device}
        self.encoder, grid = transmitter._tb_encoder, transmitter.resource_grid
        self.streams = grid.num_tx, grid.num_streams_per_tx
        self.is_coded = ~grid.pilot_pattern.mask.bool().flatten(0, 1)
        self.bits_a_symbol = self.encoder.n // (self.streams[1] * int(self.is_coded[0].sum()))
        self.message, self.codeword = (
            LDPC5GDecoder(
                self.encoder.ldpc_encoder,
                hard_out=False,
                return_infobits=own,
                return_state=True,
                **placed,
            )
            for own in (True, False)
        )
        self.block_crc = CRCDecoder(self.encoder.tb_crc_encoder, **placed)
        segmented = self.encoder.cb_crc_encoder
        self.code_crc = self.block_crc if segmented is None else CRCDecoder(segmented, **placed)
        self.descrambler = Descrambler(self.encoder.scrambler, binary=False, **placed)

    def blank(self, slots: int, like: Tensor) -> Progress:
        code, shape = self.encoder.ldpc_encoder, (slots, self.streams[0], self.encoder.num_cbs)
        zeros = like.new_zeros(shape)
        return Progress(
            like.new_zeros(*shape, code.k), zeros > 0, like.new_zeros(*shape, code.n), zeros + 1
        )

    def forward(self, last: Progress, llr: Tensor) -> Progress:
        """Go on with the blocks that have failed, from ``llr [slots, streams, *grid, bits]``."""
        failed, llr = ~last.passed, self._by_block(llr).clamp(-SUREST / 2, SUREST / 2)
        llr = llr[failed].to(self.message.dtype)
        state = None if last.messages is None else last.messages[failed]
        soft, state = self.message(llr, num_iter=_ITERATIONS, msg_v2c=state)
        bits = (soft > 0).to(soft)
        # Soft bits of zero would pass as the word of zeros.
        passed = self.code_crc(bits)[1][:, 0].bool() & (soft.abs() > 0).all(-1)
        extrinsic, expected_ber = torch.zeros_like(llr), torch.zeros_like(llr[:, 0])
        if passed.any():
            extrinsic[passed] = SUREST * (2 * self.encoder.ldpc_encoder(bits[passed]).to(llr) - 1)
        if not passed.all():
            posterior = self.codeword(llr[~passed], num_iter=1, msg_v2c=state[~passed])[0]
            # A posterior at the decoder's limit no longer holds the detector's part.
            extrinsic[~passed] = posterior.where(
                posterior.abs() >= SUREST / 2, posterior - llr[~passed]
            )
            expected_ber[~passed] = (-posterior.abs()).sigmoid().mean(-1)
        messages = (
            state.new_zeros(*failed.shape, state.shape[1])
            if last.messages is None
            else last.messages
        )
        pairs = zip(
            (*last[:4], messages), (bits, passed, extrinsic, expected_ber, state), strict=True
        )
        return Progress(*(old.index_put((failed,), new.to(old)) for old, new in pairs))

    def prior(self, progress: Progress) -> Tensor:
        """What the code says of each bit of the grids, shaped like the detector's soft bits."""
        order, extrinsic = self.encoder.output_perm_inv, progress.extrinsic.flatten(2)
        coded = torch.empty_like(extrinsic).index_copy_(
            2, order.to(extrinsic.device).long(), extrinsic
        )
        coded = self.descrambler(coded[..., : self.encoder.n]).to(extrinsic)
        by_layer = coded.unflatten(2, (-1, self.streams[1], self.bits_a_symbol)).transpose(2, 3)
        grid = coded.new_zeros(len(coded), *self.is_coded.shape, self.bits_a_symbol)
        grid[:, self.is_coded.to(grid.device)] = by_layer.flatten(1, 3)
        return grid

    def transport_blocks(self, progress: Progress) -> tuple[Tensor, Tensor]:
        """The bits ``[slots, transmitters, size]``, and bool whether their CRC holds."""
        bits = progress.bits
        if self.encoder.cb_crc_encoder is not None:
            bits = self.code_crc(bits)[0]
        bits, passed = self.block_crc(bits.flatten(2))
        return pad(bits, (0, -self.encoder.k_padding)), passed[..., 0].bool() & progress.passed.all(
            -1
        )

    def _by_block(self, llr: Tensor) -> Tensor:
        by_layer = llr[:, self.is_coded.to(llr.device)].unflatten(1, (*self.streams, -1))
        coded = self.descrambler(by_layer.transpose(2, 3).flatten(2))
        order = self.encoder.output_perm_inv.to(llr.device)
        coded = pad(coded, (0, len(order) - coded.shape[-1])).index_select(2, order)
        return coded.unflatten(2, (self.encoder.num_cbs, -1))
