"""A channel that jumps between groups of carriers, as under precoding, is fitted piece by piece."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import map_tensors, of_trials, update_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_quantile
from mimo_torch.ofdm.estimate import OF_ALL_USERS, Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.band_edges import find_jumps, steepest_edge
from mimo_torch.pipeline.judge import best_of


def by_pieces(fit: Fitter, slot: Slot) -> Estimate[Tensor]:
    """For slots with one layout. Where there seem to be jumps, the better of the two fits stays."""
    estimate, jumps = fit(slot), find_jumps(slot)
    jumps = jumps.where(jumps.any(-1, keepdim=True), steepest_edge(slot, estimate.cfr))
    for pattern in jumps[jumps.any(-1)].cpu().unique(dim=0) if jumps.any() else ():
        edges = [0, *pattern.nonzero()[:, 0].tolist(), len(pattern)]
        rows = (jumps == pattern.to(jumps.device)).all(-1)
        estimate = update_trials(rows, _better_of, estimate, slot, fit, edges)
    return estimate


def _better_of(
    whole: Estimate[Tensor], slot: Slot, fit: Fitter, edges: list[int]
) -> Estimate[Tensor]:
    bands = [slice(*ends) for ends in pairwise(edges)]
    try:
        pieces = _joined(_fitted(partial(_of_senders, fit), slot, bands))
        window = {name: getattr(whole, name) for name in ("cir", "first_tap", "num_taps")}
        return best_of(slot, whole, replace(pieces, **window))
    except torch.linalg.LinAlgError:  # a piece may have too few pilots for any fit
        if len(slot.y) > 1:
            raise  # the caller then takes the trials apart
        return whole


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
        estimate = fit(map_tensors(lambda *x: torch.cat(x), *map(slot.on_carriers, alike)))
        by_start |= {
            band.start: of_trials(estimate, slice(n * trials, (n + 1) * trials))
            for n, band in enumerate(alike)
        }
    return [by_start[band.start] for band in bands]


def _joined(pieces: list[Estimate[Tensor]]) -> Estimate[Tensor]:
    """The noise is the mean over the pieces. The window and the taps are left to the judge."""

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
    return replace(pieces[0], **grids, **noise, qam=orders, llr=None, antenna_gain=None)
