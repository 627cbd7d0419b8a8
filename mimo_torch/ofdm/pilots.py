"""Pilot placement."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.ofdm.inputs import NUM_TAPS, as_tensor, checked_window

PATTERNS = ("random", "uniform", "designed")
_STEPS = 2  # shifts a sample, so that fractional delays are told apart too
_HALF_SHIFTS = 0.2  # their weight with scarce pilots, which serve whole-sample taps first
_RESTARTS = 200
_WORK = 8e7  # bounds the search by operations, not by time, so that every call agrees


def place_pilots(
    used: Tensor, count: int, pattern: str, generator: torch.Generator, num_taps: int = NUM_TAPS
) -> Tensor:
    """Sorted positions ``[pilots]`` among the carriers that ``used [carriers]`` marks."""
    one_of("pilot_pattern", pattern, PATTERNS)
    if pattern == "designed":
        return torch.from_numpy(design_pilots(count, len(used), num_taps, used))
    candidates = _candidates(used, count)
    if pattern == "uniform":
        return candidates[(2 * torch.arange(count) + 1) * len(candidates) // (2 * count)]
    return candidates[torch.randperm(len(candidates), generator=generator)[:count]].sort().values


def design_pilots(
    count: int, carriers: int = 512, num_taps: int = NUM_TAPS, used: Any = None
) -> np.ndarray:
    """Pilot positions that tell the delays of a window apart, whole or fractional.

    Args:
        count: how many pilots.
        num_taps: the window's length; its place does not matter.
        used: bool ``[carriers]``, or the positions, of the carriers that may hold a pilot.

    Returns:
        int64 ``[count]``, sorted, and the same on every call.

    Example:
        >>> import mimo_torch
        >>> len(mimo_torch.design_pilots(8, carriers=128, num_taps=16))
        8
    """
    window, count = checked_window(carriers, num_taps, 0), whole("count", count, 1)
    candidates = _candidates(_mask(used, window.carriers), count).numpy()
    return _design(count, window.carriers, window.num_taps, candidates.tobytes()).copy()


def _mask(used: Any, carriers: int) -> Tensor:
    values = (
        torch.ones(carriers, dtype=torch.bool) if used is None else as_tensor("used", used).cpu()
    )
    if values.ndim == 1 and not values.is_complex():
        if len(values) == carriers and ((values == 0) | (values == 1)).all():
            return values != 0
        if values.dtype != torch.bool and torch.isin(values, torch.arange(carriers)).all():
            return torch.zeros(carriers, dtype=torch.bool).index_fill_(0, values.long(), True)
    raise InputError(
        f"used must be a mask of {carriers} entries, or positions 0 ... {carriers - 1}"
    )


def _candidates(used: Tensor, count: int) -> Tensor:
    candidates = used.nonzero()[:, 0]
    if count > len(candidates):
        raise InputError(f"{count} pilots do not fit on {len(candidates)} used carriers")
    return candidates


@lru_cache(maxsize=16)
def _design(count: int, carriers: int, num_taps: int, packed: bytes) -> np.ndarray:
    """The best of several coordinate searches, the first from an even spread."""
    candidates, rng = np.frombuffer(packed, np.int64), np.random.default_rng(0)
    scarce = count**2 <= num_taps
    search = _Search(candidates, carriers, num_taps, scarce)
    # On a comb whose period is the window, any pilots have the least mean square coherence.
    comb = np.flatnonzero((candidates - candidates[0]) % (carriers // num_taps) == 0)
    pools = [len(candidates), comb if scarce and len(comb) >= count else len(candidates)]
    starts = [(2 * np.arange(count) + 1) * len(candidates) // (2 * count)]
    starts += [
        rng.choice(pools[number % 2], count, replace=False)
        for number in range(_RESTARTS if count < num_taps else 0)
    ]
    designs = [search.improved(candidates[start]) for start in starts if search.work < _WORK]
    return np.sort(min(designs, key=search.cost))


class _Search:
    """Minimises ``sum_s w(s) |c(s) - c_all(s)|^8``, with c the coherence of delays s apart.

    ``c_all``, that of all candidates, is 0 at whole shifts of a full band. At the fractional ones
    it spreads the pilots over the band. ``scarce`` pilots cannot keep every shift low, so w then
    counts how many pairs of the window's taps lie s apart. Otherwise it is 1.
    """

    def __init__(self, candidates: np.ndarray, carriers: int, num_taps: int, scarce: bool) -> None:
        self.size, self.work = _STEPS * carriers, 0
        self.shifts = np.arange(1, min(_STEPS * num_taps - 1, self.size // 2) + 1)
        pairs = 1 - self.shifts / (_STEPS * num_taps)
        self.weights = pairs * np.where(self.shifts % _STEPS, _HALF_SHIFTS, 1) if scarce else 1.0
        self.step_work = 3 * self.size + 8 * len(self.shifts) + 20_000
        self.turns = np.exp(2j * np.pi * np.arange(self.size) / self.size)
        self.barred = np.full(carriers, np.inf)
        self.barred[candidates] = 0
        self.ideal = self._total(candidates) / len(candidates)

    def cost(self, pilots: np.ndarray) -> float:
        return float(np.sum(self.weights * abs(self._sums(pilots)) ** 8))

    def improved(self, pilots: np.ndarray) -> np.ndarray:
        """Move one pilot at a time to its best place, until none moves."""
        sums, still, place = self._sums(pilots), 0, 0
        while still < len(pilots) and self.work < _WORK:
            others = sums - self._response(pilots[place])
            costs = self._costs_with(others) + self.barred
            current, costs[pilots] = costs[pilots[place]], np.inf
            best = int(costs.argmin())
            still += 1
            if costs[best] < current - 1e-9 * abs(current):
                pilots[place], sums, still = best, others + self._response(best), 1
            place, self.work = (place + 1) % len(pilots), self.work + self.step_work
        return pilots

    def _response(self, carrier: int) -> np.ndarray:
        return self.turns[carrier * self.shifts % self.size]

    def _sums(self, pilots: np.ndarray) -> np.ndarray:
        return self._total(pilots) - len(pilots) * self.ideal

    def _total(self, pilots: np.ndarray) -> np.ndarray:
        return np.fft.ifft(np.bincount(pilots, minlength=self.size), norm="forward")[self.shifts]

    def _costs_with(self, others: np.ndarray) -> np.ndarray:
        """The cost with one more pilot at each carrier, up to a constant, by one FFT.

        With e that pilot's response, ``|others + e|^8`` is a polynomial of degree 4 in e.
        """
        level, terms = abs(others) ** 2, np.zeros(self.size, complex)
        for power in range(1, 5):
            weights = (math.comb(4, power + i) * math.comb(4, i) for i in range(5 - power))
            factor = sum(w * level ** (4 - power - i) for i, w in enumerate(weights))
            np.add.at(terms, power * self.shifts % self.size, self.weights * factor * others**power)
        return np.fft.fft(terms).real[: len(self.barred)]
