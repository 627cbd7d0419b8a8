"""Take apart the users who share pilots, for the estimators that know one user only.

With ``C_u[i, j] = x_u[i] conj(x_u[j]) R_u(k_i - k_j)`` on the pilots, user u's part of ``y`` is
``C_u (sum_v C_v + noise)^-1 y``. The correlation R follows from a profile of delays. A cover code
is a shift in delay, so this leaves no error floor where averaging pairs would.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.delays.aliasing import STEPS, separation
from mimo_torch.delays.window import antenna_sample, search_users
from mimo_torch.drift.motion import pilot_groups
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.precision import has_double
from mimo_torch.numerics.statistics import circular_mean
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.lags import profile_lags, quadratic_forms, toeplitz
from mimo_torch.ofdm.slot import Slot

_MOST_ELEMENTS = 256  # of one dense system
_STEPS = 4  # of MacKay's fixed point on the profiles
_FAINT = 1e-4  # of a user's power, spread over the delays at which the scan found none
_NOISE_FLOOR = 1e-7  # of the received power
_LARGEST_STEP = 20.0
_WORTH = 10.0  # the SNR of a delay from which a window has to hold it


class Separated(NamedTuple):
    """``y`` less the other users on shared pilots, and the delays that were taken as this one's.

    Those are a profile, and the start and length of its period; None if no pilots are shared.
    """

    y: Tensor
    delays: tuple[Tensor, ...] | None = None


def separated(slot: Slot) -> list[Separated]:
    """For each user."""
    pilots, users = slot.dense_pilots, slot.pilots.shape[1]
    if not holds((pilots != 0).sum(1) > 1):
        return [Separated(slot.y)] * users
    device = slot.y.device
    slot = slot if has_double(device) else slot.to("cpu")
    groups = pilot_groups((pilots != 0).any(-1).any(1).any(0))
    profile, noise_var, within = _first_profiles(slot, groups[0])
    pilots = slot.dense_pilots
    systems = [
        _System(slot, times, band)
        for times in groups
        for band in even_slices(pilots.shape[-1], _MOST_ELEMENTS // len(times))
        if holds(pilots[:, :, times, band] != 0)
    ]
    received = power(slot.y).mean((1, 2, 3)).double()
    for _ in range(_STEPS):
        noise_var = noise_var.maximum(_NOISE_FLOOR * received).clamp_min(TINY)
        evidence = (system.evidence(profile, noise_var) for system in systems)
        of_delays, of_noise = (torch.stack(part).sum(0) for part in zip(*evidence, strict=True))
        profile, noise_var = profile * _ratio(of_delays), noise_var * _ratio(of_noise)
    noise_var = noise_var.maximum(_NOISE_FLOOR * received).clamp_min(TINY)
    cleared = [slot.y.clone() for _ in range(users)]
    for system in systems:
        parts = system.parts(profile, noise_var).to(slot.y.dtype)
        for y, others in zip(cleared, (parts.sum(1, True) - parts).unbind(1), strict=True):
            y[:, :, system.times, system.carriers] -= others
    nearby = circular_mean(profile, STEPS // 2) * (STEPS + 1)
    worth = nearby * power(pilots).sum((2, 3))[..., None] > _WORTH * noise_var[:, None, None]
    delays = (profile * worth).to(within[0]), *within
    ranges = zip(*(part.to(device).unbind(1) for part in delays), strict=True)
    return [Separated(y.to(device), own) for y, own in zip(cleared, ranges, strict=True)]


def _first_profiles(slot: Slot, times: list[int]) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """From a scan: ``[trials, users, STEPS carriers]``, the noise ``[trials]``, and its range."""
    every = slot.dense_pilots
    # A user who is silent on these symbols is scanned on all.
    first = torch.zeros_like(every).index_copy_(
        2, torch.tensor(times).to(every.device), every[:, :, times]
    )
    pilots = first.where((first != 0).flatten(2).any(-1)[..., None, None], every)
    matched = torch.einsum("butk,batk->buak", pilots.conj(), antenna_sample(slot.y)).flatten(0, 1)
    weights = power(pilots).sum(2).flatten(0, 1)
    scanned, allowed, noise_var, start = search_users(slot, matched, weights, separation(pilots))
    total = scanned.sum(-1, keepdim=True) + noise_var[:, None]
    profile = (circular_mean(scanned, STEPS) + _FAINT * total / allowed.sum(-1, True)) * allowed
    shape = pilots.shape[:2]
    within = start.view(shape), allowed.sum(-1).view(shape).to(start) / STEPS
    return profile.unflatten(0, shape).double(), noise_var.view(shape).amin(1).double(), within


def _ratio(pair: Tensor) -> Tensor:
    return (pair[0] / pair[1].clamp_min(TINY)).clamp(1 / _LARGEST_STEP, _LARGEST_STEP)


class _System:
    """The pilots on a ``band`` of some symbols, over which the channel is taken as constant."""

    def __init__(self, slot: Slot, times: list[int], band: slice) -> None:
        pilots = slot.dense_pilots
        every = torch.tensor(list(product(times, range(pilots.shape[-1])[band])))
        time, carrier = every.to(pilots.device).T
        used = (pilots[:, :, time, carrier] != 0).any(1).any(0)
        self.times, self.carriers = time[used], carrier[used]
        self.y = slot.y[:, :, self.times, self.carriers].to(torch.complex128)
        sent = pilots[:, :, self.times, self.carriers].to(torch.complex128)
        self.outer = sent[..., None] * sent[..., None, :].conj()

    def parts(self, profile: Tensor, noise_var: Tensor) -> Tensor:
        """``[trials, users, antennas, elements]``."""
        each, inverse = self._covariances(profile, noise_var)
        return (self.y @ inverse.mT)[:, None] @ each.mT

    def evidence(self, profile: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The energy found and that expected, stacked: at each delay, and in the noise."""
        inverse = self._covariances(profile, noise_var)[1]
        weighed = antenna_sample(self.y) @ inverse.mT
        both = torch.stack([weighed.mT @ weighed.conj() / weighed.shape[1], inverse])
        forms = quadratic_forms(
            both[:, :, None] * self.outer.conj(), self.carriers, profile.shape[-1]
        )
        return forms, both.diagonal(dim1=-2, dim2=-1).real.sum(-1)

    def _covariances(self, profile: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        each = toeplitz(profile_lags(profile), self.carriers, self.carriers) * self.outer
        total = each.sum(1)
        total.diagonal(dim1=-2, dim2=-1).add_(noise_var[:, None])
        return each, inverted(total)
