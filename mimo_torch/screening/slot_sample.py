"""A sample of a slot, and the symbols that explain it under an estimate."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.equalise import equalise_users
from mimo_torch.screening.modulation import Modulation, fit_modulation, nearest_points

_MOST_ANTENNAS = 32
_MOST_CARRIERS = 640
_MOST_SYMBOLS = 5
_RUNS = 5  # of carriers, across a wider band


class Sample:
    """A few antennas, symbols and ``runs`` of adjacent carriers, as a ``slot`` of their own."""

    def __init__(self, slot: Slot, every_symbol: bool = False) -> None:
        (_, antennas, symbols, carriers), device = slot.y.shape, slot.y.device

        def spread(last: int, count: int) -> Tensor:
            return torch.linspace(0, last, min(last + 1, count), device=device).round().long()

        first_pilot = (slot.pilots != 0).any(-1).any(1).any(0).byte().argmax()
        times = spread(symbols - 1, symbols if every_symbol else _MOST_SYMBOLS)
        self.times = torch.cat([times, first_pilot[None]]).unique()
        self.places = spread(antennas - 1, max(_MOST_ANTENNAS, 2 * slot.pilots.shape[1]))
        self.runs = 1 if carriers <= _MOST_CARRIERS else _RUNS
        length = min(carriers, _MOST_CARRIERS // self.runs)
        starts = (
            torch.arange(self.runs, device=device) * (carriers - length) // max(1, self.runs - 1)
        )
        self.carriers = (starts[:, None] + torch.arange(length, device=device)).flatten()
        pilots, is_data = (
            x[:, :, self.times][..., self.carriers] for x in (slot.pilots, slot.is_data)
        )
        self.slot = Slot(self.of(slot.y), pilots, is_data)

    def of(self, values: Tensor) -> Tensor:
        """Of ``values [..., antennas, symbols, carriers]``."""
        return values[..., self.places[:, None], self.times, :].index_select(-1, self.carriers)


class Fitted(NamedTuple):
    """The symbols that explain a slot best under an estimate.

    Attributes:
        seen: complex ``[trials, users, symbols, carriers]``.
        residual: complex ``[trials, antennas, symbols, carriers]``.
        free: ``[trials, symbols, carriers]``, the residual's degrees of freedom.
        noise_gain: the variance of ``seen`` over that of the noise.
    """

    seen: Tensor
    residual: Tensor
    free: Tensor
    noise_gain: Tensor


def fit_symbols(slot: Slot, cfr: Tensor) -> Fitted:
    """Least squares on each element, for ``cfr [trials, users, antennas, symbols, carriers]``."""
    columns = cfr.permute(0, 3, 4, 1, 2).contiguous()
    conjugate = columns.conj().resolve_conj()
    gram = (conjugate @ columns.mT).permute(3, 4, 0, 1, 2).contiguous()
    matched = (conjugate * slot.y.permute(0, 2, 3, 1)[:, :, :, None]).sum(-1).permute(3, 0, 1, 2)
    own = gram.diagonal().real.permute(3, 0, 1, 2).clamp_min(TINY)
    found = equalise_users(
        gram,
        matched,
        slot.pilots.transpose(0, 1),
        slot.is_data.transpose(0, 1) * (1e4 / own).clamp_max(1e12),
    )
    seen = found.mean.transpose(0, 1)
    free = (cfr.shape[2] - slot.is_data.sum(1)).clamp_min(0) * slot.is_sent.any(1)
    return Fitted(
        seen, slot.y - (cfr * seen[:, :, None]).sum(1), free.to(own), found.variance.transpose(0, 1)
    )


def with_symbols(slot: Slot, estimate: Estimate[Tensor], detect: bool) -> Estimate[Tensor]:
    """With each user's QAM order, as told or as found; with ``detect``, the decisions too."""
    if slot.qam is not None and not detect:
        told = torch.tensor(slot.qam, device=slot.y.device)
        return replace(estimate, qam=told.repeat(len(slot.y), 1))
    found = _modulations(slot, estimate)
    estimate = replace(estimate, qam=found.order.view(len(slot.y), -1))
    return replace(estimate, symbols=decided(slot, estimate.cfr, found)) if detect else estimate


def decided(slot: Slot, cfr: Tensor, modulation: Modulation) -> Tensor:
    """``[trials, users, symbols, carriers]``: the pilots, and decisions by zero forcing."""
    points = nearest_points(fit_symbols(slot, cfr).seen.flatten(0, 1), modulation)
    return points.view_as(slot.pilots).where(slot.is_data, slot.pilots)


def _modulations(slot: Slot, estimate: Estimate[Tensor]) -> Modulation:
    """Flat over trials and users. A told order stands unless the data refute it."""
    sample = Sample(slot)
    found, is_data = fit_symbols(sample.slot, sample.of(estimate.cfr)), sample.slot.is_data
    errors = sample.of(estimate.error_var).mean(2) * sample.slot.is_sent
    distortion = estimate.noise_var.mean(1)[:, None, None, None] + errors.sum(1, keepdim=True)
    rows = (
        x.flatten(2).flatten(0, 1) for x in (found.seen, found.noise_gain * distortion, is_data)
    )
    told = (
        None
        if slot.qam is None
        else torch.tensor(slot.qam, device=slot.y.device).repeat(len(slot.y))
    )
    seen, variance, present = rows
    return fit_modulation(seen, variance, present, told)


def fourth_power(seen: Tensor) -> Tensor:
    """Its mean is real and positive for square QAM of any order, and turns four times as fast."""
    return -seen.sgn().square().square() * power(seen).clamp_max(4)
