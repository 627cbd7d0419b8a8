"""``num_taps="auto"``: the shortest window that holds the delays which a scan finds."""

import math

import torch
from torch import Tensor

from mimo_torch.checks import LIMITS
from mimo_torch.complexmath import TINY, energy, power
from mimo_torch.ofdm.inputs import NUM_TAPS
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.screening.aliasing import STEPS, alias_period
from mimo_torch.screening.scan import (
    Scan,
    causal_start,
    delay_range,
    rewrapped,
    scan,
    signed_delays,
)

FEWEST_PILOTS = 6  # fewer fit almost any delays, so the search keeps to those near zero
_MOST_SAMPLES = 64


def sampled(values: Tensor) -> Tensor:
    """Enough antennas of ``[trials, antennas, ...]``. An odd stride visits every column."""
    return values[:, :: -(-values.shape[1] // _MOST_SAMPLES) | 1]


def matched_filter(y: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """A scan's input from ``y [trials, antennas, carriers]`` and ``symbols [trials, carriers]``."""
    matched = sampled(y) * symbols.conj()[:, None]
    level = energy(matched)[..., None]
    usual = 2 * level.median(1, keepdim=True).values.clamp_min(TINY)
    return matched * (usual / level.maximum(usual)).sqrt(), power(symbols)


def search(
    matched: Tensor, weights: Tensor, period: Tensor, earliest: int | None, stages: int = 3
) -> tuple[Scan, Tensor]:
    """Scan one alias ``period [problems]``. Returns the scan and the delay that it starts at."""
    carriers = weights.shape[-1]
    if earliest is not None:
        start = earliest - (period / 16).clamp(0.5, 3)  # a path's main lobe reaches a little back
        return scan(matched, weights, delay_range(start, period, carriers), stages), start
    found = scan(matched, weights, delay_range(-period / 2, period, carriers), stages)
    start = causal_start(found.power, period)
    power = rewrapped(found.power, start, period)
    return Scan(power, found.noise_var), start.where(period < carriers, after_gap(power))


def find_windows(
    y: Tensor, symbols: Tensor, earliest: int | None, margin: float
) -> list[DelayWindow]:
    """A window for each trial, wider than its delays by the share ``margin`` on each side."""
    matched, weights = matched_filter(y, symbols)
    period, carriers = alias_period(weights), y.shape[-1]
    found, start = search(matched, weights, period, earliest)
    first, last = extent(found.power, start)
    blind = ((weights > 0).sum(-1) < FEWEST_PILOTS) | (found.power.sum(-1) == 0)
    usual = start.clamp_min(-NUM_TAPS / 8) if earliest is None else start
    reach = max(usual.max().item(), 0) + min(NUM_TAPS, carriers / 2)
    first, last = first.where(~blind, usual), last.where(~blind, reach)
    rows = torch.stack([first, last, start, period, margin * ~blind], -1).tolist()
    return [_window(carriers, earliest, *row) for row in rows]


def extent(found: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last delay with power, each ``[problems]``."""
    delays = signed_delays(start, found.shape[-1] // STEPS)
    return delays.where(found > 0, math.inf).amin(-1), delays.where(found > 0, -math.inf).amax(-1)


def window_taps(cfr: Tensor, first: Tensor, length: Tensor) -> Tensor:
    """Each window's part of the inverse FFT of ``cfr [*first.shape, ..., carriers]``, 0-padded."""
    tap, shape = (
        torch.arange(int(length.max()), device=cfr.device),
        (*first.shape, *[1] * (cfr.ndim - first.ndim)),
    )
    place = (first.view(shape) + tap) % cfr.shape[-1]
    return torch.fft.ifft(cfr).take_along_dim(place, -1) * (tap < length.view(shape))


def after_gap(found: Tensor) -> Tensor:
    """Without aliases, cut the circle in its longest empty stretch; the peak stays near zero."""
    size = found.shape[-1]
    place = torch.arange(2 * size, device=found.device)
    gap = (place - (place * (found > 0).repeat(1, 2)).cummax(-1).values)[:, size:]
    longest, end = gap.max(-1)
    cut = (end - longest // 2).to(found.dtype) / STEPS
    carriers, peak = size // STEPS, found.argmax(-1).to(found.dtype) / STEPS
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
