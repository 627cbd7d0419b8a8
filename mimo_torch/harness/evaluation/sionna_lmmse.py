"""Sionna's LMMSE estimator as a baseline, with the covariances that it has to be told."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mimo_torch.channels.slot_link import SlotLink
from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import power

_ORDERS = ("f-t", "t-f", "f-t-s", "t-f-s", "f-s-t", "t-s-f", "s-f-t", "s-t-f")
_DRAWS = 100
_MOST_BYTES, _USUAL_BYTES = 8 * 2**30, 2 * 2**30
_COPIES = 10  # of its filters that Sionna holds at once


class SionnaLmmse:
    """Without a filter over space, the antennas are independent, and go a few at a time."""

    def __init__(self, link: SlotLink, order: Any = None, draws: Any = None) -> None:
        order = _ORDERS[0] if order is None else order
        one_of("algo.order", order, _ORDERS)
        (users, symbols, carriers), antennas = link.sent.shape, link.topology.antennas
        # It forms a filter of carriers x carriers for each antenna, user and symbol.
        each = _COPIES * 8 * users * symbols * carriers * max(carriers, antennas * ("s" in order))
        self.at_once = antennas if "s" in order else max(1, _USUAL_BYTES // each)
        if (needed := each * self.at_once) > _MOST_BYTES:
            raise InputError(
                f"sionna_lmmse would need about {needed / 2**30:.0f} GB for {users} users on "
                f"{carriers} carriers, over the limit of {_MOST_BYTES // 2**30}; use fewer PRB or "
                "users" + ", or algo.order=f-t" * ("s" in order)
            )
        draws = _DRAWS if draws is None else whole("algo.draws", draws, 1)
        time, frequency, space = covariances(link, draws)
        self.estimator = link.coded.lmmse(time, frequency, space, order)

    def __call__(self, y: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """In Sionna's layout."""
        parts = [
            self.estimator(y[:, :, some], noise_var)
            for some in even_slices(y.shape[2], self.at_once)
        ]
        cfr, error_var = (torch.cat(column, 2) for column in zip(*parts, strict=True))
        return cfr, error_var


def covariances(link: SlotLink, draws: int) -> list[Tensor]:
    """Over symbols, carriers and antennas, at unit power, from other draws than the link's own."""
    other = replace(link, split="train")
    totals: list[Any] = [0, 0, 0]
    for trial in range(draws):
        cfr = other.simulate(trial).cfr
        cfr = cfr / power(cfr).mean((1, 2, 3), keepdim=True).sqrt()
        for number, axis in enumerate((2, 3, 1)):
            rows = cfr.movedim(axis, 0).flatten(1)
            totals[number] += rows @ rows.mH / (rows.shape[1] * draws)
    return totals
