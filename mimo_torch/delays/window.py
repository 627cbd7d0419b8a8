"""``num_taps="auto"``: the shortest window that holds the delays which a scan finds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.delays.aliasing import STEPS, Separation, alias_period
from mimo_torch.delays.scan import (
    causal_start,
    delay_range,
    rewrapped,
    scan,
    signed_delays,
)
from mimo_torch.errors import LIMITS
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import in_span, median
from mimo_torch.ofdm.inputs import NUM_TAPS, holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.ofdm.window import DelayWindow

_COMB_PILOTS = 24  # from so many in a regular pattern, a periodogram finds the delays as well
FEWEST_PILOTS = 6  # fewer fit almost any delays, so the search keeps to those near zero
_MOST_SAMPLES = 64
_LEAD_OF_FEW = 8  # samples before zero at which that search starts
_FIRST_NOISE = 0.03  # of the received power
_LOBE = 1 / 16  # of the period
_MAIN = 0.35  # of a user's strongest delay: such a path is no echo of the partner
_LATE, _ECHO = 0.55, 0.003  # of the period, and of a user's power: such an echo is a long one
_LEAD = 1.5  # samples that are kept before the first path


class Searched(NamedTuple):
    """What a search found, for each problem.

    Attributes:
        power: ``[problems, STEPS carriers]``, as in a ``Scan``.
        allowed: bool, of the same shape: one period of aliases, from the delay ``start`` on.
        noise_var, start: ``[problems]``.
    """

    power: Tensor
    allowed: Tensor
    noise_var: Tensor
    start: Tensor


def antenna_sample(values: Tensor, axis: int = 1) -> Tensor:
    """Enough of the antennas on ``axis``. An odd stride visits every column."""
    stride = -(-values.shape[axis] // _MOST_SAMPLES) | 1
    return values[(slice(None),) * axis + (slice(None, None, stride),)]


def matched_filter(y: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """A scan's input from ``y [trials, antennas, carriers]`` and ``symbols [trials, carriers]``."""
    matched = antenna_sample(y) * symbols.conj()[:, None]
    level = energy(matched)[..., None]
    usual = 2 * median(level, 1, keepdim=True).clamp_min(TINY)
    return matched * (usual / level.maximum(usual)).sqrt(), power(symbols)


def search(
    matched: Tensor,
    weights: Tensor,
    period: Tensor,
    earliest: int | None = None,
    num_taps: int | None = None,
    shares_aliases: Tensor | None = None,
) -> Searched:
    """Scan one alias ``period [trials, users]``, and choose where on the circle it lies.

    The problems are ``trials x users``. With ``num_taps``, the window from ``earliest`` is scanned
    instead. ``shares_aliases`` marks the users of a slot who look like each other after a shift.
    """
    carriers, length = weights.shape[-1], period.flatten()
    few = (weights > 0).sum(-1) < FEWEST_PILOTS
    length = length.where(~few, length.clamp_max(_LEAD_OF_FEW + NUM_TAPS))
    if num_taps is not None:
        length = torch.full_like(length, min(num_taps + 0.5, carriers))
        start = torch.full_like(length, (earliest or 0) - 0.5)
    elif earliest is not None:  # a path's main lobe reaches a little back
        start = earliest - (length * _LOBE).clamp(0.5, 3)
    else:
        start = (-length / 2).where(~few, (-length / 2).clamp_min(-_LEAD_OF_FEW))
    allowed = delay_range(start, length, carriers)
    if shares_aliases is None:
        profile, noise_var = scan(matched, weights, allowed)
    else:  # a fit of the slot scans what it leaves, so one stage is enough
        is_comb = (period.flatten() < carriers) & ((weights > 0).sum(-1) >= _COMB_PILOTS)
        profile, noise_var = scan(matched, weights, allowed, 1, shares_aliases.flatten() | is_comb)
    if num_taps is None and earliest is None:
        cut = _cut(profile, period, shares_aliases)
        profile, start = (
            rewrapped(profile, cut, length).where(~few[:, None], profile),
            cut.where(~few, start),
        )
    return Searched(profile, delay_range(start, length, carriers), noise_var, start)


def search_users(slot: Slot, matched: Tensor, weights: Tensor, apart: Separation) -> Searched:
    """``search`` for the users of a slot.

    A period of very few delays has no empty ones to show the noise. All its delays are then taken
    to hold the received power, and a fit has to tell the two apart.
    """
    searched = search(
        matched, weights, apart.period, slot.first_tap, slot.num_taps, apart.shares_aliases
    )
    resolvable = apart.period.flatten() * in_span(weights > 0).sum(-1) / weights.shape[-1]
    if not holds(narrow := resolvable < FEWEST_PILOTS):
        return searched
    received = power(matched).mean(1).sum(-1) / weights.square().sum(-1).clamp_min(TINY)
    delays = signed_delays(searched.start, weights.shape[-1])
    shape = searched.allowed / (1 + delays**2) ** 2
    guess = shape * (received / shape.sum(-1).clamp_min(TINY))[:, None]
    noise_var = searched.noise_var.minimum(_FIRST_NOISE * received).where(
        narrow, searched.noise_var
    )
    return searched._replace(power=searched.power + guess * narrow[:, None], noise_var=noise_var)


def _cut(profile: Tensor, period: Tensor, shares_aliases: Tensor | None) -> Tensor:
    """``[problems]``. Users whose aliases fall on each other cut their periods at the same place.

    If some user's echoes nearly fill the period, what lies just before the first paths is likelier
    the partner's last echo than a precursor, and the cut moves up to them.
    """
    if shares_aliases is None:
        return causal_start(profile, period.flatten())
    shares, length = shares_aliases[..., None], period[..., None]
    own = (profile / profile.sum(-1, keepdim=True).clamp_min(TINY)).unflatten(0, period.shape)
    shared = own * shares
    cut = causal_start(
        shared.sum(1, keepdim=True).where(shares, own).flatten(0, 1), period.flatten()
    )
    delays = signed_delays(cut, profile.shape[-1] // STEPS).view_as(own)
    cut = cut.view_as(length)
    delays = (delays - cut) % length + cut
    strong = (shared > _MAIN * shared.amax(-1, keepdim=True)) & (shared > 0)
    onset = delays.where(strong, 0).amin((1, 2), keepdim=True).clamp_max(0)
    is_long = (shared * (delays > onset + _LATE * length)).sum((1, 2), keepdim=True) > _ECHO
    return cut.maximum(onset - _LEAD).where(is_long & shares, cut).flatten()


def find_windows(
    matched: Tensor, weights: Tensor, earliest: int | None, margin: float
) -> list[DelayWindow]:
    """A window for each trial, wider than its delays by the share ``margin`` on each side."""
    period = alias_period(weights)
    profile, _, _, start = search(matched, weights, period[:, None], earliest)
    if earliest is None:
        start = start.where(period < weights.shape[-1], after_gap(profile))
    profile = profile * ((weights > 0).sum(-1, keepdim=True) >= FEWEST_PILOTS)
    return windows_around(profile, start, period, earliest, margin)


def windows_around(
    profile: Tensor, start: Tensor, period: Tensor, earliest: int | None, margin: float
) -> list[DelayWindow]:
    """The same for a ``profile`` in one ``period`` from ``start``; the usual one for none."""
    carriers = profile.shape[-1] // STEPS
    first, last = extent(profile, start)
    blind = profile.sum(-1) == 0
    usual = start.clamp_min(-_LEAD_OF_FEW) if earliest is None else start
    reach = usual.clamp_min(0) + min(NUM_TAPS, carriers / 2)
    first, last = first.where(~blind, usual), last.where(~blind, reach)
    rows = torch.stack([first, last, start, period, margin * ~blind], -1).tolist()
    return [_window(carriers, earliest, *row) for row in rows]


def fitted_windows(slot: Slot, profile: Tensor) -> tuple[Tensor, Tensor]:
    """``first_tap`` and ``num_taps`` around a ``profile [trials, users, STEPS carriers]``."""
    ones = torch.ones_like(profile[..., 0], dtype=torch.int64)
    if slot.num_taps is not None:
        return ones * (slot.first_tap or 0), ones * slot.num_taps
    rows = profile.flatten(0, 1)
    start = after_gap(rows)
    if slot.first_tap is not None:
        start = torch.full_like(start, slot.first_tap - 4)
    first, last = (end.nan_to_num(posinf=0, neginf=0).view_as(ones) for end in extent(rows, start))
    first = first.floor().long() - 1
    first = first if slot.first_tap is None else first.clamp_min(slot.first_tap)
    return first, (last.ceil().long() + 2 - first).clamp(1, slot.y.shape[-1])


def extent(profile: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last delay with power, each ``[problems]``."""
    delays = signed_delays(start, profile.shape[-1] // STEPS)
    return delays.where(profile > 0, math.inf).amin(-1), delays.where(profile > 0, -math.inf).amax(
        -1
    )


def window_taps(cfr: Tensor, first: Tensor, length: Tensor) -> Tensor:
    """Each window's part of the inverse FFT of ``cfr [*first.shape, ..., carriers]``, 0-padded."""
    tap, shape = (
        torch.arange(int(length.max()), device=cfr.device),
        (*first.shape, *[1] * (cfr.ndim - first.ndim)),
    )
    place = (first.view(shape) + tap) % cfr.shape[-1]
    place = place.expand(*cfr.shape[:-1], -1)
    inside = (tap < length.view(shape)).expand_as(place)

    def of_block(cfr: Tensor, place: Tensor, inside: Tensor) -> list[Tensor]:
        return [torch.fft.ifft(cfr).gather(-1, place).masked_fill_(~inside, 0)]

    rows = [part.flatten(0, first.ndim - 1) for part in (cfr, place, inside)]
    return map_blocks(of_block, rows, rows[0][0, 0].numel())[0].view(place.shape)


def after_gap(profile: Tensor) -> Tensor:
    """Without aliases, cut the circle in its longest empty stretch; the peak stays near zero."""
    size = profile.shape[-1]
    place = torch.arange(2 * size, device=profile.device)
    gap = (place - (place * (profile > 0).repeat(1, 2)).cummax(-1).values)[:, size:]
    longest, end = gap.max(-1)
    cut = (end - longest // 2).to(profile.dtype) / STEPS
    carriers, peak = size // STEPS, profile.argmax(-1).to(profile.dtype) / STEPS
    peak = (peak + carriers / 2) % carriers - carriers / 2
    return (peak - (peak - cut) % carriers).where(longest < size, -carriers / 2)


def _window(
    carriers: int,
    earliest: int | None,
    first: float,
    last: float,
    start: float,
    period: float,
    margin: float,
) -> DelayWindow:
    """Lengths come in steps of a quarter, so that the trials of a batch often share one."""
    longest = max(1, min(math.floor(period + 0.01), LIMITS["taps of a learned profile"]))
    spare = 1 + margin * (last - first + 8)
    low, high = first - spare / 2, last + spare
    if period < carriers:
        low, high = max(low, start), min(high, start + period - 1)
    low = math.floor(low) if earliest is None else max(math.floor(low), earliest)
    needed = max(math.ceil(high) - low + 1, 4)
    step = 2 ** max(1, needed.bit_length() - 3)
    length = min(-(-needed // step) * step, longest)
    if needed > longest:  # the margins give way first
        low = max(low, min(math.floor(first), math.ceil(last) - length + 1))
    return DelayWindow(carriers, length, low if abs(low) <= carriers else low % carriers)
