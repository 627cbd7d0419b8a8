"""How a slot turns from symbol to symbol: its fine carrier offset, and 5G's symbol phase.

A 5G transmitter turns the symbol whose body starts at time t by ``exp(-2 pi j f t)``, for its
carrier frequency f (TS 38.211, 5.4). Between two symbols, an offset e looks just like ``-f``. But
only e turns the samples within a symbol, so the prefixes tell the two apart. Frequencies are in
spacings, and times in FFT sizes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import softmax

from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import power

DECISIVE = 4.0  # nats
UNNAMED = 6.0  # nats that a symbol phase pays if no known frequency gives it
_OUTLIER = 1e-3  # the chance that a reading shows a step of the phase instead
_STEP, _REACH = 5e-4, 0.2  # of the offsets that are tried
_PREFIX_BIAS = 0.003  # echoes and spurs disturb the prefixes' offset even without noise
_STAGGER = 8  # carriers between two pilots that are interpolated, at most
_SAME = 0.15  # radians a symbol


class Rotations(NamedTuple):
    """``angle`` is ``order`` times the turn over ``lag``; each is ``[readings]``."""

    lag: np.ndarray
    order: np.ndarray
    angle: np.ndarray
    precision: np.ndarray

    def log_likelihood(self, rates: np.ndarray) -> np.ndarray:
        miss = self.angle - 2 * np.pi * (rates[:, None] * self.order * self.lag % 1)
        return np.log(np.exp(self.precision * (np.cos(miss) - 1)) + _OUTLIER).sum(1)


class SymbolPhase(NamedTuple):
    """``is_named`` if its ``frequency`` is 0 or a known one."""

    frequency: float
    nats: float
    is_named: bool


def rotations(grid: np.ndarray, frame: Frame, turn: int, of_data: bool = False) -> Rotations:
    """Of ``grid [antennas, symbols, carriers]``, by its pilots, and by its data if asked for."""
    pairs, rows = defaultdict(list), []
    for known in np.nan_to_num(frame.sent[turn]):
        for times, both in _pilot_pairs(grid, known):
            pairs[times].append(both)
    for (early, late), parts in pairs.items():
        first, second = np.concatenate(parts, -1)
        product, energy = np.vdot(first, second), power(first).sum() * power(second).sum()
        coherence = min(abs(complex(product)) ** 2 / max(float(energy), 1e-30), 1 - 1e-9)
        lag = frame.bodies[late] - frame.bodies[early]
        rows.append((lag, 1, np.angle(product), 2 * first.size * coherence / (1 - coherence)))
    rows += _of_data(grid, frame, turn) if of_data else []
    lag, order, angle, precision = np.array(rows, float).reshape(-1, 4).T
    lag, precision = lag / frame.fft_size, (precision - 4).clip(0)  # noise alone gives about 2
    # Motion and phase noise limit even a reading without noise.
    least = order**2 * (1e-3 + (0.003 * lag) ** 2)
    return Rotations(lag, order, angle, precision / (1 + precision * least))


def rest_of_offset(readings: Rotations, variance: float, symbol_phase: float) -> float:
    """What the ``readings`` add to an offset from the prefixes, which has that ``variance``.

    It is the posterior mean, which lies between two aliases that the prefixes cannot tell apart.
    """
    offsets, prior = _prior(variance)
    logs = readings.log_likelihood(offsets - symbol_phase) + prior
    return float(offsets @ softmax(logs))


def symbol_phases(
    slots: Sequence[tuple[Rotations, float]], frame: Frame, named: Sequence[float]
) -> list[SymbolPhase]:
    """Those that differ, the likeliest first. Each of the ``slots`` has its offset's variance."""
    priors = [_prior(variance) for _, variance in slots]

    def nats(frequency: float) -> float:
        pairs = zip(slots, priors, strict=True)
        return sum((own.log_likelihood(x - frequency) + p).max() for (own, _), (x, p) in pairs)

    # Where nothing tells, a frequency that is known belongs to a real transmitter if it is 5G.
    bonus = [(0.0, 0.0), *((x, 2.0 if frame.is_like_5g else -2.0) for x in named[:1])]
    bonus += [(x, -1.0) for x in named[1:]]
    each = [SymbolPhase(x, nats(x) + more, True) for x, more in bonus]
    if frame.is_like_5g:
        free = _free_peaks(slots, priors, 1 / (1 + frame.guard / frame.fft_size))
        each += [SymbolPhase(x, nats(x) - UNNAMED, False) for x in free]
    kept: list[SymbolPhase] = []
    steps = np.diff(frame.bodies) / frame.fft_size
    for one in sorted(each, key=lambda own: -own.nats):
        apart = (np.exp(2j * np.pi * (one.frequency - x.frequency) * steps) for x in kept)
        if all(abs(np.angle(turns)).max(initial=0) > _SAME for turns in apart):
            kept.append(one)
    return kept


def _free_peaks(
    slots: Sequence[tuple[Rotations, float]],
    priors: Sequence[tuple[np.ndarray, ...]],
    period: float,
) -> list[float]:
    """The likeliest steady steps from symbol to symbol, as frequencies."""
    count, total = int(period / (4 * _STEP)), np.zeros(1)
    for (own, _), (offsets, prior) in zip(slots, priors, strict=True):
        rates = offsets[0] + 4 * _STEP * np.arange(count + len(prior[::4]) - 1)
        windows = sliding_window_view(own.log_likelihood(rates), len(prior[::4]))
        total = total + (windows + prior[::4]).max(1)
    peaks = np.flatnonzero((total > np.roll(total, 1)) & (total >= np.roll(total, -1)))
    return (-4 * _STEP * peaks[np.argsort(-total[peaks])][:4]).tolist()


def _prior(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and their log chances. Student's tails let several pilots overrule the prefixes."""
    reach = round(min(max(_REACH, 4 * variance**0.5), 0.5) / _STEP)
    offsets = _STEP * np.arange(-reach, reach + 1)
    return offsets, -3 * np.log1p(offsets**2 / (5 * (variance + _PREFIX_BIAS**2)))


def _pilot_pairs(grid: np.ndarray, known: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Two symbols, and ``[2, values]`` of one user's channel on both."""
    has, symbols = known != 0, np.flatnonzero(known.any(1))

    def channel(symbol: int, carriers: np.ndarray) -> np.ndarray:
        return grid[:, symbol, carriers] * known[symbol, carriers].conj()

    for number, early in enumerate(symbols[:-1]):
        own, later = np.flatnonzero(has[early]), symbols[number + 1 :]
        shares = has[later][:, own].mean(1)
        if (shares > 0.4).any():
            late = later[(shares > 0.4).argmax()]
            both = own[has[late, own]]
            yield (early, late), np.reshape([channel(x, both) for x in (early, late)], (2, -1))
        if not shares[0]:  # staggered pilots, as in LTE
            between = np.flatnonzero(has[later[0]])
            between = between[(between > own[0]) & (between < own[-1])]
            right = np.searchsorted(own, between)
            is_near = own[right] - own[right - 1] <= _STAGGER
            between, right = between[is_near], right[is_near]
            weight = (between - own[right - 1]) / (own[right] - own[right - 1])
            mean = weight * channel(early, own[right]) + (1 - weight) * channel(
                early, own[right - 1]
            )
            if len(between):
                yield (early, later[0]), np.reshape([mean, channel(later[0], between)], (2, -1))


def _of_data(grid: np.ndarray, frame: Frame, turn: int) -> list[Any]:
    """The fourth power of the equalised data takes QAM off them, up to quarter turns."""
    lags = np.diff(frame.bodies)
    products, scatter = np.zeros(len(lags), complex), np.zeros(len(lags))
    for sent in frame.sent[turn]:
        known = np.nan_to_num(sent)
        symbol = (known != 0).sum(1).argmax()
        if len(own := np.flatnonzero(known[symbol])) < 2:
            continue
        pilots = grid[:, symbol, own] * known[symbol, own].conj()
        # The mean of two neighbours undoes a cover code.
        places, pairs = (own[1:] + own[:-1]) / 2, pilots[:, 1:] + pilots[:, :-1]
        channel = np.stack([np.interp(np.arange(sent.shape[1]), places, x) for x in pairs])
        gain = power(channel).sum(0)
        equalised = (grid * channel[:, None].conj()).sum(0) / (gain + gain.mean() / 2 + 1e-30)
        fourth = np.isnan(sent) * equalised**4
        sums, noise = fourth.sum(1), power(fourth).sum(1)
        products += sums[1:] * sums[:-1].conj()
        scatter += power(sums[1:]) * noise[:-1] + power(sums[:-1]) * noise[1:]
    each = (
        (lag, products[lags == lag].sum(), scatter[lags == lag].sum()) for lag in np.unique(lags)
    )
    return [(lag, 4, np.angle(x), 2 * abs(x) ** 2 / max(noise, 1e-300)) for lag, x, noise in each]
