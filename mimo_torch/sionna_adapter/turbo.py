"""Detect, decode and estimate in turn, until every block has passed or nothing improves.

The decoder's soft bits are the detector's prior, so a block that has passed is cancelled whole.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.detection.detector import Detector
from mimo_torch.family import Fitter, SlotFamily
from mimo_torch.numerics.batches import of_trials, update_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import rescaled, unit_blocks
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.module import Pipeline
from mimo_torch.pipeline.slots import fit_slot
from mimo_torch.sionna_adapter.decoder import BlockDecoder, Progress

_FIRST_ROUNDS, _MOST_ROUNDS = 2, 6  # of detection and decoding under one estimate
_PROPAGATIONS = 2
_PROGRESS = 0.93  # of the expected bit error rate: a round that leaves more is the last
_HOPELESS = 0.12  # the share of wrong bits from which a better estimate does not save a block


class _Round(NamedTuple):
    """bool ``improves [slots]``: whether another round is likely to pay."""

    progress: Progress
    improves: Tensor


def decoded(
    slot: Slot, estimate: Estimate[Tensor], decoder: BlockDecoder, refit: Fitter | None
) -> tuple[Tensor, Tensor]:
    """The bits ``[slots, transmitters, size]``, and bool whether their CRC holds.

    ``refit`` estimates a slot again, which then has the decoder's ``prior_bits``.
    """
    blocks = []
    for block, unit, scale in unit_blocks(slot, slot.pilots[0].numel() * slot.pilots.shape[1]):
        own = rescaled(of_trials(estimate, block), 1 / scale)
        blocks.append(decoder.transport_blocks(_of_block(unit, own, decoder, refit)))
    bits, passed = (torch.cat(column) for column in zip(*blocks, strict=True))
    return bits, passed


def refit_of(estimator: Pipeline, topology: Topology) -> Fitter | None:
    """None for an estimator that takes no soft bits."""
    if not (isinstance(estimator.family, SlotFamily) and estimator.traits.decodes_data):
        return None
    return lambda slot: fit_slot(estimator.family, slot, topology, SymbolOptions()).estimate


def with_known_channel(slot: Slot, cfr: Tensor) -> Estimate[Tensor]:
    """For a slot that is told its noise."""
    assert slot.noise_var is not None
    return Estimate(cfr, cfr[..., :1], cfr.real.new_zeros(()).expand_as(cfr), slot.noise_var)


def _of_block(
    slot: Slot, estimate: Estimate[Tensor], decoder: BlockDecoder, refit: Fitter | None
) -> Progress:
    qam = Qam(2**decoder.bits_a_symbol)

    def one_round(last: _Round, detector: Detector) -> _Round:
        before = last.progress
        prior = None if before.messages is None else decoder.prior(before).to(detector.pilots.real)
        after = decoder(before, detector.soft_bits(qam, prior, _PROPAGATIONS))
        improves = (after.expected_ber < _PROGRESS * before.expected_ber).flatten(1).any(-1)
        return _Round(after, improves & ~after.passed.flatten(1).all(-1))

    def rounds(progress: Progress, slot: Slot, estimate: Estimate[Tensor]) -> Progress:
        detector, now = (
            Detector.of(slot, estimate),
            _Round(progress, slot.is_data.new_ones(len(slot.y))),
        )
        for number in range(_MOST_ROUNDS):
            is_open = ~now.progress.passed.flatten(1).all(-1)
            now = update_trials(
                is_open if number < _FIRST_ROUNDS else now.improves, one_round, now, detector
            )
        return now.progress

    def estimated_again(progress: Progress, slot: Slot) -> Progress:
        assert refit is not None
        prior = decoder.prior(progress).to(slot.y.real)
        return rounds(progress, slot, refit(replace(slot, prior_bits=prior)))

    progress = rounds(decoder.blank(len(slot.y), slot.y.real), slot, estimate)
    if refit is None:
        return progress
    is_near = (~progress.passed & (progress.expected_ber < _HOPELESS)).flatten(1).any(-1)
    return update_trials(is_near, estimated_again, progress, slot)
