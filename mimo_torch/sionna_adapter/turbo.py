"""Detect, decode and estimate in turn, until every block has passed or nothing improves.

The decoder's soft bits are the detector's prior, so a block that has passed is cancelled whole.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.check.verdict import Verdict
from mimo_torch.detection.detector import Detector
from mimo_torch.family import Fitter, SlotFamily, Variant
from mimo_torch.numerics.batches import merge_trials, of_trials, update_trials, with_trials
from mimo_torch.ofdm.estimate import Estimate, with_finite_error
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.blocks import by_layout, in_blocks, rescaled, slot_width, unit_blocks
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.ls_fallback import without_failures
from mimo_torch.pipeline.module import Pipeline
from mimo_torch.pipeline.retries import fit_family
from mimo_torch.pipeline.slots import fit_slot
from mimo_torch.registry import build_estimator
from mimo_torch.sionna_adapter.decoder import BlockDecoder, Progress

_FIRST_ROUNDS, _MOST_ROUNDS = 2, 6  # of detection and decoding under one estimate
_PROPAGATIONS = 2
_PROGRESS = 0.93  # of the expected bit error rate: a round that leaves more is the last
_HOPELESS = 0.12  # the share of wrong bits from which a better estimate does not save a block


class _Round(NamedTuple):
    """bool ``improves [slots]``: whether another round is likely to pay."""

    progress: Progress
    improves: Tensor


class Received(NamedTuple):
    """``estimate`` is each slot's last one before any refit, and the ``verdict`` is on that."""

    progress: Progress
    estimate: Estimate[Tensor]
    verdict: Verdict


def received(
    slot: Slot,
    topology: Topology,
    decoder: BlockDecoder,
    estimator: Pipeline,
    options: SymbolOptions,
    start: Progress | None = None,
) -> Received:
    """Cheapest first: an ``estimator`` that decodes the data runs only where the pilots' fails."""
    if (refit := refit_of(estimator, topology)) is None:
        estimate, verdict = estimator.on_slots(slot, topology, options)
        estimate = with_finite_error(estimate)
        return Received(decoded(slot, estimate, decoder, None, start), estimate, verdict)
    estimator.validate_slot(slot, topology)
    progress, estimate = _first_try(slot, topology, decoder, start)
    if not (is_open := ~progress.passed.all(-1)).any():
        return Received(progress, estimate, Verdict(is_open, []))
    own = of_trials(slot, is_open)
    better, verdict = estimator.on_slots(own, topology, options)
    later = decoded(own, better, decoder, refit, of_trials(progress, is_open))
    return Received(
        with_trials(progress, is_open, later),
        with_trials(estimate, is_open, better),
        verdict._replace(doubtful=is_open.masked_scatter(is_open, verdict.doubtful)),
    )


def decoded(
    slot: Slot,
    estimate: Estimate[Tensor],
    decoder: BlockDecoder,
    refit: Fitter | None,
    start: Progress | None = None,
) -> Progress:
    """From the ``start``, if some blocks have passed or been heard before.

    ``refit`` estimates a slot again, which then has the decoder's ``prior_bits``.
    """
    start = start or decoder.blank(len(slot.y), slot.y.real)
    blocks = []
    for block, unit, scale in _blocks(replace(slot, qam=decoder.qam)):
        own = rescaled(of_trials(estimate, block), 1 / scale)
        blocks.append((block, _of_block(unit, own, decoder, refit, of_trials(start, block))))
    return merge_trials(len(slot.y), blocks)


def refit_of(estimator: Pipeline, topology: Topology) -> Fitter | None:
    """None for an estimator that takes no soft bits."""
    if not (isinstance(estimator.family, SlotFamily) and estimator.traits.decodes_data):
        return None
    return lambda slot: fit_slot(estimator.family, slot, topology, SymbolOptions()).estimate


def with_known_channel(slot: Slot, cfr: Tensor) -> Estimate[Tensor]:
    """For a slot that is told its noise."""
    assert slot.noise_var is not None
    return Estimate(cfr, cfr[..., :1], cfr.real.new_zeros(()).expand_as(cfr), slot.noise_var)


def _first_try(
    slot: Slot, topology: Topology, decoder: BlockDecoder, start: Progress | None
) -> tuple[Progress, Estimate[Tensor]]:
    """The blocks that pass with the pilots' estimate and one detection; and that estimate.

    It is the quick fit, without rivals or a self-check, since the CRCs are a better judge.
    """
    family, slot = build_estimator("beam_p").family, replace(slot, qam=decoder.qam)
    fit = partial(
        by_layout, partial(fit_family, family, topology, SymbolOptions(), Variant(is_quick=True))
    )
    estimate = in_blocks(lambda own: without_failures(fit, own)[0], slot, slot_width(slot))
    start, blocks = start or decoder.blank(len(slot.y), slot.y.real), []
    for block, unit, scale in _blocks(slot):
        detector = Detector.of(unit, rescaled(of_trials(estimate, block), 1 / scale))
        llr = detector.soft_bits(decoder.qam, None, _PROPAGATIONS)
        own = of_trials(start, block)
        own = update_trials(decoder.may_pass(own, llr), decoder, own, llr)
        blocks.append((block, decoder.restarted(own)))
    return merge_trials(len(slot.y), blocks), estimate


def _blocks(slot: Slot) -> Iterator[tuple[slice, Slot, Tensor]]:
    return unit_blocks(slot, slot.pilots[0].numel() * slot.pilots.shape[1])


def _of_block(
    slot: Slot,
    estimate: Estimate[Tensor],
    decoder: BlockDecoder,
    refit: Fitter | None,
    start: Progress,
) -> Progress:
    def one_round(last: _Round, detector: Detector) -> _Round:
        before = last.progress
        prior = decoder.prior(before).to(detector.pilots.real) if before.posterior.any() else None
        after = decoder(before, detector.soft_bits(decoder.qam, prior, _PROPAGATIONS))
        improves = (after.expected_ber < _PROGRESS * before.expected_ber).any(-1)
        return _Round(after, improves & ~after.passed.all(-1))

    def rounds(progress: Progress, slot: Slot, estimate: Estimate[Tensor]) -> Progress:
        detector = Detector.of(slot, estimate)
        now = _Round(progress, slot.is_data.new_ones(len(slot.y)))
        for number in range(_MOST_ROUNDS):
            is_open = ~now.progress.passed.all(-1)
            now = update_trials(
                is_open if number < _FIRST_ROUNDS else now.improves, one_round, now, detector
            )
        return now.progress

    def estimated_again(progress: Progress, slot: Slot) -> Progress:
        assert refit is not None
        prior = decoder.prior(progress).to(slot.y.real)
        return rounds(progress, slot, refit(replace(slot, prior_bits=prior)))

    progress = rounds(start, slot, estimate)
    if refit is None:
        return progress
    is_near = (~progress.passed & (progress.expected_ber < _HOPELESS)).any(-1)
    return update_trials(is_near, estimated_again, progress, slot)
