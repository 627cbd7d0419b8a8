"""A channel that jumps between groups of carriers, as under precoding, is fitted piece by piece."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mimo_torch.delays.window import antenna_sample, window_taps
from mimo_torch.detection.sample import Sample
from mimo_torch.drift.cdm_groups import cdm_estimates
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import of_trials, update_trials, with_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_quantile
from mimo_torch.ofdm.estimate import OF_ALL_USERS, Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.misfit import data_misfits, expected_misfit, second_is_better

_BLOCK = 12  # carriers of a resource block
_GROUPS = (1, 2, 3, 4, 6, 8, 16)  # resource blocks that may share a precoder
_NATS = 25.0  # the evidence that a set of jumps needs
_LEAST_RATIO = 2.0  # of a jump over the steps beside it; a channel's own steps differ less
_ROUNDING = 1e-5  # of the channel's power
_FEWEST_GROUPS = 2  # of a piece


def by_pieces(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """For slots with one layout. Where the pilots show jumps, the better of the two fits stays."""
    estimate, jumps = fit(slot), find_jumps(slot)
    for pattern in jumps[jumps.any(-1)].cpu().unique(dim=0) if jumps.any() else ():
        edges = [0, *pattern.nonzero()[:, 0].tolist(), len(pattern)]
        rows = (jumps == pattern.to(jumps.device)).all(-1)
        estimate = update_trials(rows, _better_of, estimate, slot, fit, edges)
    return estimate


def find_jumps(slot: Slot) -> Tensor:
    """bool ``[trials, carriers]``: the first carrier of each piece but the first.

    The step between adjacent CDM groups is compared with the steps beside it. The likeliest regular
    set of jumps counts, and any single one that is plain by itself.
    """
    cdm = cdm_estimates(replace(slot, y=antenna_sample(slot.y)))
    jumps = torch.zeros_like(slot.is_data[:, 0, 0])
    count = len(cdm.starts) - 1
    if not cdm.is_full or count < 2 * _FEWEST_GROUPS - 1:
        return jumps
    both = (cdm.noise_gain[..., 1:] > 0) & (cdm.noise_gain[..., :-1] > 0)
    early, late = (part * both[:, :, None] for part in (cdm.cfr[..., :-1], cdm.cfr[..., 1:]))
    mean_step = (late * early.conj()).sum((2, 3, 4), keepdim=True).sgn()  # the mean delay
    samples = both.sum((1, 2)) * early.shape[2]
    step = power(late - early * mean_step).sum((1, 2, 3)) / samples.clamp_min(1)
    beside = step.roll(1, -1).maximum(step.roll(-1, -1))
    beside = beside + _ROUNDING * power(early).mean((1, 2, 3, 4))[:, None]

    edge = torch.arange(1, count + 1, device=step.device)
    inner = (edge >= _FEWEST_GROUPS) & (edge <= count + 1 - _FEWEST_GROUPS)
    place = edge * cdm.width
    sets = [
        place % (n * _BLOCK) == first * _BLOCK
        for n in _GROUPS
        for first in range(n)
        if n * _BLOCK >= _FEWEST_GROUPS * cdm.width
    ]
    regular = (torch.stack(sets) & inner).to(step)

    def evidence(step: Tensor, beside: Tensor, samples: Tensor) -> Tensor:
        """The log likelihood ratio of two variances against one."""
        ratio = (step / beside.clamp_min(TINY)).clamp_min(1)
        return samples * ((1 + ratio) ** 2 / (4 * ratio)).log() * (ratio > _LEAST_RATIO)

    total, others, number = (x.to(step) @ regular.T for x in (step, beside, samples))
    # Among the plain sets, the likeliest is the one that holds all jumps and nothing else.
    own = (step / beside.clamp_min(TINY)).clamp_min(1).log() - math.log(_LEAST_RATIO) / 2
    score, best = (own @ regular.T * (evidence(total, others, number) > _NATS)).max(-1)
    is_jump = (regular[best] > 0) & (score > 0)[:, None]
    is_jump |= (evidence(step, beside, samples) > _NATS) & (step > _LEAST_RATIO**3 * beside) & inner
    jumps[:, cdm.starts[1:]] = is_jump
    return jumps


def _better_of(
    whole: Estimate[Tensor], slot: Slot, fit: Fitter, edges: list[int]
) -> Estimate[Tensor]:
    bands = [slice(*ends) for ends in pairwise(edges)]
    try:
        pieces = _joined(slot, bands, _fitted(partial(_of_senders, fit), slot, bands), whole)
    except torch.linalg.LinAlgError:  # a piece may have too few pilots for any fit
        if len(slot.y) > 1:
            raise  # the caller then takes the trials apart
        return whole
    left, free = data_misfits(Sample(slot), (whole, pieces))
    promising = expected_misfit(slot, pieces) < expected_misfit(slot, whole)
    wins = second_is_better(left, free) | (promising & ~second_is_better(left.flip(0), free))
    return with_trials(whole, wins, of_trials(pieces, wins))


def _of_senders(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """A user without pilots here gets a channel of 0, and the others' power as its error."""
    sends = slot.clear_pilots[0].flatten(1).any(-1)
    users = sends.nonzero()[:, 0].tolist()
    if len(users) == len(sends):
        return fit(slot)
    estimate = fit(slot.of_users(users))
    arrays, source = estimate.arrays(), (sends.cumsum(0) - 1).clamp_min(0)
    for name in arrays.keys() - OF_ALL_USERS:
        arrays[name] = arrays[name][:, source] * sends.view(-1, *[1] * (arrays[name].ndim - 2))
    arrays["error_var"] += (
        power(estimate.cfr).mean((1, 2, 3, 4), keepdim=True) * ~sends[:, None, None, None]
    )
    return Estimate(**arrays)


def _fitted(fit: Fitter, slot: Slot, bands: list[slice]) -> list[Estimate[Tensor]]:
    """Equally wide pieces with the same users go in one batch."""
    trials = len(slot.y)
    by_start: dict[int, Estimate[Tensor]] = {}
    kinds = [
        (b.stop - b.start, *slot.clear_pilots[0, :, :, b].flatten(1).any(-1).tolist())
        for b in bands
    ]
    for kind in set(kinds):
        alike = [band for band, own in zip(bands, kinds, strict=True) if own == kind]
        y, pilots, is_data = (
            torch.cat([x[..., b] for b in alike]) for x in (slot.y, slot.pilots, slot.is_data)
        )
        told = None if slot.noise_var is None else slot.noise_var.repeat(len(alike), 1)
        estimate = fit(Slot(y, pilots, is_data, told, qam=slot.qam))
        by_start |= {
            band.start: of_trials(estimate, slice(n * trials, (n + 1) * trials))
            for n, band in enumerate(alike)
        }
    return [by_start[band.start] for band in bands]


def _joined(
    slot: Slot, bands: list[slice], pieces: list[Estimate[Tensor]], whole: Estimate[Tensor]
) -> Estimate[Tensor]:
    """What has no axis of carriers is the mean over the pieces, or the ``whole`` band's."""
    assert whole.first_tap is not None and whole.num_taps is not None

    def each(name: str) -> list[Tensor]:
        return [getattr(piece, name) for piece in pieces]

    grids: dict[str, Any] = {
        n: torch.cat(each(n), -1) for n in ("cfr", "error_var", "symbols") if each(n)[0] is not None
    }
    noise: dict[str, Any] = {
        n: torch.stack(each(n)).mean(0)
        for n in ("noise_var", "noise_covariance")
        if each(n)[0] is not None
    }
    orders = torch.stack(each("qam"), -1)
    orders = masked_quantile(orders.float(), orders > 0, 0.5)[..., 0].long()
    cir = window_taps(grids["cfr"], whole.first_tap, whole.num_taps)
    return replace(whole, **grids, **noise, cir=cir, qam=orders, llr=None)
