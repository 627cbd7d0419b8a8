"""One judge between any two estimates of a slot, user by user.

The score is the likelihood of the received elements, whatever data were sent. With the odds that
their predicted errors give, it makes the chance w that the rival is the better one. The result is
the posterior mean ``(1 - w) first + w rival``, whose error counts how far the two disagree.

An estimate fits what it has read better than it would fit held-out elements, by about twice its
degrees of freedom, and that is taken off (Mallows' Cp). Fitting again without an eighth of the
data chose no better, and took a third more time.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.delays.window import window_taps
from mimo_torch.detection.detector import RESOLUTION, with_soft_bits
from mimo_torch.detection.likelihood import Elements, log_likelihood
from mimo_torch.numerics.batches import of_trials, update_trials, with_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_ELEMENTS = 512  # that are scored, at most
_ANTENNAS, _PER_USER = 16, 4  # that are scored, at least
_DECISIVE = 3.0  # nats; the loser then gets no weight
_OPTIMISM = 2.0  # nats a degree of freedom
_PER_ERROR_RATIO = 2.0  # nats for the logarithm of the ratio of two predicted errors


def best_of(slot: Slot, first: Estimate[Tensor], rival: Estimate[Tensor]) -> Estimate[Tensor]:
    return mixture(slot, first, rival, rival_chance(slot, first, rival))


def rival_chance(slot: Slot, first: Estimate[Tensor], rival: Estimate[Tensor]) -> Tensor:
    """``[trials, users]``: that it is the better one; exactly 0 or 1 where that is decided.

    An estimate with ``symbols`` is taken to have read the data.
    """
    scorer = Scorer(slot, first, slot.is_data.any(1), other_orders=rival.qam)
    odds = scorer.log_odds(first, rival)
    # Against an estimate from the pilots alone, the predicted errors already hold the optimism.
    if first.symbols is not None and rival.symbols is not None:
        odds = odds + _OPTIMISM * (scorer.freedom(first) - scorer.freedom(rival))
    odds = odds + _prior_odds(slot, first, rival) + _pilot_odds(slot, first, rival)
    return _chance(odds).to(slot.y.real.dtype)


def _chance(odds: Tensor) -> Tensor:
    odds = odds.nan_to_num(-torch.inf)
    return odds.sigmoid().where(odds.abs() < _DECISIVE, odds > 0)


def mixture(
    slot: Slot, first: Estimate[Tensor], rival: Estimate[Tensor], chance: Tensor
) -> Estimate[Tensor]:
    """Each user takes the ``rival`` by its ``chance``. All else is that of the likelier one."""

    def mixed(
        first: Estimate[Tensor], rival: Estimate[Tensor], chance: Tensor, slot: Slot
    ) -> Estimate[Tensor]:
        weight, leads = chance[..., None, None, None], chance > 0.5
        takes_over = leads.to(chance).mean(1) > 0.5
        base = with_trials(first, takes_over, of_trials(rival, takes_over))
        cfr = first.cfr.lerp(rival.cfr, weight.to(first.cfr.dtype))
        apart = (power(rival.cfr - first.cfr) - first.error_var - rival.error_var).mean(2, True)
        # One that has run off further than an unrelated channel would is not the right one.
        unrelated = 2 * power(first.cfr).minimum(power(rival.cfr)).mean((2, 3, 4), keepdim=True)
        dissent = weight * (1 - weight) * apart.clamp_min(0).minimum(unrelated)
        error = ErrorTerms(first.error_var.lerp(rival.error_var, weight), undecided=dissent)
        start, length = (
            torch.where(leads, getattr(rival, name), getattr(first, name))
            for name in ("first_tap", "num_taps")
        )
        base = replace(base, cfr=cfr, error_var=error.total(), first_tap=start, num_taps=length)
        base = replace(base, cir=window_taps(cfr, start, length))
        if first.symbols is None:
            return base
        is_stale = leads.any(1) if rival.llr is None else (leads != takes_over[:, None]).any(1)
        base = update_trials(is_stale, lambda base, slot: with_soft_bits(slot, base), base, slot)
        return replace(base, llr=None) if first.llr is None else base

    return update_trials((chance > 0).any(1), mixed, first, rival, chance, slot)


def scored_antennas(slot: Slot) -> slice:
    """An odd stride visits every column."""
    count = max(_ANTENNAS, _PER_USER * slot.pilots.shape[1])
    return slice(None, None, max(0, slot.y.shape[1] // count - 1) | 1)


class Scorer:
    """Some of the elements that bool ``marked [trials, symbols, carriers]`` marks.

    They are whitened by the noise that the ``reference`` has measured. They are read with its
    orders, or with a rival's ``other_orders [trials, users]`` if that fits better.
    """

    def __init__(
        self,
        slot: Slot,
        reference: Estimate[Tensor],
        marked: Tensor,
        most: int = _ELEMENTS,
        other_orders: Tensor | None = None,
    ) -> None:
        assert reference.qam is not None
        self._antennas, self._orders = scored_antennas(slot), [reference.qam]
        if other_orders is not None and holds(other_orders != reference.qam):
            self._orders.append(other_orders.where(other_orders > 0, reference.qam))
        marked, some = marked.flatten(1), self._antennas
        self._places, self._counts = _spread_over(marked, most)
        y = self._there(slot.y[:, some]).mT.to(torch.complex128)
        noise_var = reference.noise_var[:, some].double()
        covariance = noise_var.diag_embed() + 0j
        if reference.noise_covariance is not None:
            covariance = reference.noise_covariance[:, some, some].to(torch.complex128)
        least = (RESOLUTION * power(y).mean((1, 2))).clamp_min(TINY)[:, None].expand_as(noise_var)
        self._whitening = inverted(torch.linalg.cholesky_ex(covariance + least.diag_embed()).L).mT
        self._noise_var = noise_var + least
        pilots, is_data = (self._there(grid).mT for grid in (slot.pilots, slot.is_data))
        self._elements = Elements(y @ self._whitening, pilots.to(y.dtype), is_data)

    def log_odds(self, first: Estimate[Tensor], rival: Estimate[Tensor]) -> Tensor:
        """``[trials, users]``, of each user's rival channel; the others keep the likelier ones."""
        ours, theirs = self._channels(first.cfr), self._channels(rival.cfr)
        scores = self._score(ours), self._score(theirs)
        leads, users = scores[1] > scores[0], ours.shape[2]
        if users == 1:
            return (scores[1] - scores[0])[:, None]
        alone = torch.eye(users, dtype=torch.bool, device=leads.device)
        swapped = [
            self._score(theirs.where((leads[:, None] ^ user)[:, None, :, None], ours))
            for user in alone
        ]
        lead = scores[0].maximum(scores[1])[:, None] - torch.stack(swapped, 1)
        return lead.where(leads[:, None], -lead)

    def score(self, cfr: Tensor) -> Tensor:
        """``[trials]``, in nats, of ``cfr [trials, users, antennas, symbols, carriers]``."""
        return self._score(self._channels(cfr))

    def freedom(self, estimate: Estimate[Tensor]) -> Tensor:
        """``[trials, users]``: the fit's degrees of freedom that fall on these elements."""
        error = self._there(estimate.error_var[:, :, self._antennas])
        sent = (self._elements.is_data + power(self._elements.pilots)).mT[:, :, None]
        leverage = (error * sent / self._noise_var[:, None, :, None]).clamp_max(1).sum(2)
        return (leverage * self._counts[:, None]).sum(-1)

    def _score(self, channels: Tensor) -> Tensor:
        each = (log_likelihood(self._elements, channels, orders) for orders in self._orders)
        return torch.stack([one.where(self._counts, 0).sum(-1) for one in each]).amax(0)

    def _channels(self, cfr: Tensor) -> Tensor:
        """``[trials, elements, users, antennas]``, whitened."""
        own = self._there(cfr[:, :, self._antennas]).movedim(-1, 1).to(torch.complex128)
        return own @ self._whitening[:, None]

    def _there(self, grid: Tensor) -> Tensor:
        """``[trials, ..., symbols, carriers]`` to ``[trials, ..., elements]``."""
        index = self._places.view(len(grid), *[1] * (grid.ndim - 3), -1)
        return grid.flatten(-2).gather(-1, index.expand(*grid.shape[:-2], -1))


def _spread_over(marked: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At most so many places of bool ``marked [trials, n]``, and bool, which of them are filled."""
    count, width = marked.sum(-1, keepdim=True), min(most, marked.shape[-1])
    rank = torch.arange(width, device=marked.device)
    order = marked.byte().argsort(dim=-1, descending=True, stable=True)
    return order.gather(-1, rank * count.clamp_min(width) // width), rank < count


def _prior_odds(slot: Slot, first: Estimate[Tensor], rival: Estimate[Tensor]) -> Tensor:
    """``[trials, users]``, in nats: by the predicted errors."""
    some = scored_antennas(slot)
    ours, theirs = (
        masked_mean(one.error_var[:, :, some].mean(2).flatten(2), slot.is_sent.flatten(2)) + TINY
        for one in (first, rival)
    )
    return _PER_ERROR_RATIO * (ours / theirs).log().double()


def _pilot_odds(slot: Slot, first: Estimate[Tensor], rival: Estimate[Tensor]) -> Tensor:
    """Likewise, by the pilots. Only they show an error along the channels under undecided data."""
    scorer = Scorer(slot, first, (slot.clear_pilots != 0).any(1))
    ours, theirs = scorer.freedom(first), scorer.freedom(rival)
    if first.symbols is not None and rival.symbols is None:
        ours = ours.minimum(theirs)  # with the data, it leans on the pilots no more than without
    return scorer.log_odds(first, rival) + _OPTIMISM * (ours - theirs)
