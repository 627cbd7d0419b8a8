"""Antennas that take turns on fewer receivers leave no pilot that all of them have heard."""

from dataclasses import replace

import torch

from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.ofdm.slot import Slot

_PARALLEL = 1 - 1e-4  # the squared coherence of two elements' pilots over the users


def merged_pilots(slot: Slot) -> Slot:
    """A slot without gaps. Each *sweep*, in which every antenna is heard, becomes one symbol.

    A carrier's pilots are merged where they repeat its first ones up to a factor. The channel is
    taken as constant over a sweep. Data that some antenna lacks are left out.
    """
    assert slot.missing is not None
    pilots, missing = slot.dense_pilots, slot.missing
    level = power(pilots).sum(1)
    first = pilots.take_along_dim((level > 0).byte().argmax(1)[:, None, None], 2)
    unit = power(first).sum(1).clamp_min(TINY)
    factor = (pilots * first.conj()).sum(1) / unit
    repeats = power(factor) * unit > _PARALLEL * level
    heard = repeats[:, None] & ~missing
    count = heard.sum(2, keepdim=True)
    is_dead = ~heard.flatten(2).any(-1)[..., None, None]
    sweeps = count.masked_fill(is_dead, pilots.shape[2]).amin(1, keepdim=True)
    sweep = (heard.cumsum(2) - 1) * sweeps // count.clamp_min(1)
    rank, length = (repeats.cumsum(1) - 1)[:, None], repeats.sum(1)[:, None, None]

    rest = slot.without((missing & ~is_dead).any(1) | repeats)
    y, sent = rest.y, rest.pilots
    for number in range(int(sweeps.max())):
        weights = (heard & (sweep == number)) * factor.conj()[:, None]
        mean = (slot.y * weights).sum(2, True) / power(weights).sum(2, True).clamp_min(TINY)
        middle = (2 * number + 1) * length // (2 * sweeps.clamp_min(1))
        place = repeats[:, None] & (rank == middle) & (number < sweeps)
        y, sent = torch.where(place, mean, y), torch.where(place, first, sent)
    return replace(rest, y=y, pilots=sent, missing=None)
