"""Frequency hops. A radio keeps no phase from one hop to the next, so each is a user of its own."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.delays.window import window_taps
from mimo_torch.family import Fitter
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import in_span
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

_SAME_BAND = 0.5  # the least overlap of two symbols' bands, over the narrower one


def hop_numbers(slot: Slot) -> Tensor:
    """int64 ``[trials, users, symbols]``, from 0. A hop without pilots joins the one before."""
    band, has_pilots = in_span(slot.is_sent), slot.dense_pilots.any(-1)
    time = torch.arange(band.shape[2], device=band.device)
    latest = (band.any(-1) * time).cummax(-1).values.roll(1, -1) * (time > 0)
    before = band.take_along_dim(latest[..., None], 2)
    narrower = band.sum(-1).minimum(before.sum(-1))
    moved = ((band & before).sum(-1) < _SAME_BAND * narrower) & (narrower > 1)
    stretch = moved.cumsum(-1)
    piloted = ((stretch[..., None] == stretch[..., None, :]) & has_pilots[..., None, :]).any(-1)
    earlier = (has_pilots.cumsum(-1) - has_pilots.long()) > 0
    return (moved & piloted & earlier).cumsum(-1)


def by_hops(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """For slots with one layout."""
    numbers = hop_numbers(slot)[0]
    counts = (numbers.amax(-1) + 1).tolist()
    if max(counts) == 1:
        return fit(slot)
    users = [user for user, count in enumerate(counts) for _ in range(count)]
    during = torch.stack(
        [numbers[user] == hop for user, count in enumerate(counts) for hop in range(count)]
    )
    hops = slot.of_users(users)
    pilots, is_data = (part * during[..., None] for part in (hops.pilots, hops.is_data))
    hops = replace(hops, pilots=pilots, is_data=is_data)
    estimate = fit(hops)
    assert (
        estimate.first_tap is not None
        and estimate.num_taps is not None
        and estimate.qam is not None
    )

    # Off its own band a symbol takes the hop that was there, whose phase may be another.
    rank = (during[..., None] + 2 * in_span(hops.is_sent[0].any(1))[:, None]).split(counts)
    starts = [users.index(user) for user in range(len(counts))]
    choice = torch.stack([own.argmax(0) + start for own, start in zip(rank, starts, strict=True)])
    cfr, error_var = (
        x.take_along_dim(choice[None, :, None], 1) for x in (estimate.cfr, estimate.error_var)
    )
    foreign = ~during[..., None].take_along_dim(choice, 0)[:, None]

    def over_hops(values: Tensor, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
        return torch.stack([reduce(own, 1) for own in values.split(counts, 1)], 1)

    first = over_hops(estimate.first_tap, torch.amin)
    length = (over_hops(estimate.first_tap + estimate.num_taps, torch.amax) - first).clamp_max(
        cfr.shape[-1]
    )
    return replace(
        estimate,
        cfr=cfr,
        cir=window_taps(cfr, first, length),
        error_var=ErrorTerms(error_var, drift=power(cfr) * foreign).total(),
        first_tap=first,
        num_taps=length,
        qam=estimate.qam[:, starts],
        symbols=None if estimate.symbols is None else over_hops(estimate.symbols, torch.sum),
        llr=None if estimate.llr is None else over_hops(estimate.llr, torch.sum),
    )
