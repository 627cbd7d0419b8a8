"""The possible causes of one doubtful estimate. Each says how much of the error it explains."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check import causes
from mimo_torch.check.causes import Cause
from mimo_torch.check.measure import Measured
from mimo_torch.check.whole_taps import WholeTaps, common_taps
from mimo_torch.delays.aliasing import STEPS
from mimo_torch.delays.circle_model import CircleModel
from mimo_torch.delays.outliers import find_outliers, loud, loud_carriers
from mimo_torch.delays.scan import FEW_PILOTS, delay_range, signed_delays
from mimo_torch.delays.window import (
    FEWEST_PILOTS,
    Searched,
    antenna_sample,
    extent,
    matched_filter,
    search,
)
from mimo_torch.detection.equalise import equalise, unexplained
from mimo_torch.detection.modulation import read_symbols
from mimo_torch.detection.modulation_fit import fit_modulation
from mimo_torch.family import Traits
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import (
    RARE,
    UNLIKELY,
    chance_level,
    masked_mean,
    masked_quantile,
    median,
)
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation

WRONG_NOISE = 8.0  # a noise variance this many times another is not the same one
_BETTER_FIT = 0.25  # nats a pilot
_EDGE = 4  # carriers at either end of the band
_INNER = 0.8  # the share of the band in which whole taps fit a fractional delay well
_READABLE = 0.1  # the variance of equalised symbols up to which their constellation shows
_MOSTLY = 0.9
_OTHER_GAIN = 0.05


class Finding(NamedTuple):
    """``explained`` is the error power that would go with the ``cause``."""

    cause: Cause
    explained: float


@dataclass(frozen=True)
class Case:
    """One user on its densest pilot symbol, whose pilots nearly or exactly repeat in delay."""

    observation: Observation
    estimate: Estimate[Tensor]
    measured: Measured
    traits: Traits
    period: Tensor
    exact_period: Tensor
    is_window_told: bool
    is_of_slot: bool

    @property
    def window(self) -> tuple[int, int]:
        assert self.estimate.first_tap is not None and self.estimate.num_taps is not None
        return int(self.estimate.first_tap), int(self.estimate.num_taps)

    @cached_property
    def delays(self) -> Searched:
        """A scan of all delays."""
        matched = matched_filter(self.observation.y, self.observation.pilot_grid)
        return search(*matched, self.period[:, None])

    @cached_property
    def taps(self) -> WholeTaps | None:
        """The array's common whole-sample taps, if they leave of the pilots only the noise."""
        if not self.traits.whole_samples or self.observation.pilots < FEWEST_PILOTS:
            return None
        return common_taps(self.observation, self.estimate, float(self.measured.noise_var))

    @cached_property
    def noise_var(self) -> float:
        of_pilots = self.taps.noise_var if self.taps else float(self.delays.noise_var)
        return min(of_pilots, float(self.measured.noise_var)) + TINY

    @cached_property
    def from_pilots(self) -> tuple[Tensor, Tensor] | None:
        """A response that the data have had no part in, and its error plus the noise."""
        observation = self.observation
        if self.taps is not None:
            return self.taps.cfr, self.taps.error_var + self.taps.noise_var
        if not FEWEST_PILOTS <= observation.pilots <= FEW_PILOTS:
            return None
        matched = antenna_sample(observation.y) * observation.pilot_grid.conj()[:, None]
        model = CircleModel(matched, power(observation.pilot_grid), self.delays.allowed)
        cfr, variance = model.predict(
            torch.arange(observation.window.carriers, device=matched.device)
        )
        return cfr, variance + model.noise_var.to(variance)[:, None]

    @property
    def inside(self) -> Tensor:
        """bool ``[1, carriers]``: away from the band's edges."""
        rank = self.observation.used.cumsum(-1)
        return (2 * rank / rank[:, -1:] - 1).abs() < _INNER


def findings(case: Case, error: float, is_empty: bool) -> list[Finding]:
    """``error`` is what has to be explained; ``is_empty`` an estimate that is mostly error."""
    measured, received = case.measured, float(power(case.observation.y_pilots).mean())
    common = float(measured.common)
    results = [
        Finding(causes.COMMON_PHASE, common),
        Finding(causes.MOTION, float(measured.moving) - common),
        _wrong_noise(case, error, received),
        _data(case, error),
    ]
    if case.taps is not None:  # the estimator's own model fits the pilots, which clears them
        results += [Finding(causes.FEW_PILOTS, error / 2), _jump_at_edges(case, error)]
    else:
        results += [_misread(case, received), outlier := _outliers(case, error, received)]
        if outlier is None or 2 * outlier.explained < error:  # else it has spoilt the scan too
            results += [
                _outside_window(case),
                _between_samples(case, error),
                _jump_at_edges(case, error),
            ]
        if is_empty and float(case.delays.power.sum()) < case.noise_var:
            results.append(Finding(causes.LOW_SNR, error))
        if case.observation.pilots < case.window[1]:  # what no other cause explains
            results.append(Finding(causes.FEW_PILOTS, error / 4))
    # An estimator that has read a slot's data has resolved every alias but a whole one.
    is_resolved = case.is_of_slot and case.traits.resolves_aliases
    is_resolved &= bool(measured.off_pilots < measured.signal)
    if case.period < case.observation.window.carriers and not (is_empty or is_resolved):
        off_pilots = min(float(measured.off_pilots), error) / 2  # a missed path looks the same
        results.append(Finding(causes.beyond_period(float(case.period)), off_pilots))
    return [result for result in results if result is not None]


def _misread(case: Case, received: float) -> Finding | None:
    """Another reading of the pilots' positions or values fits much better, and explains all."""
    observation, (first, taps) = case.observation, case.window
    carriers = observation.window.carriers
    index, symbols = (
        observation.pilot_index[:, :FEW_PILOTS],
        observation.pilot_symbols[:, :FEW_PILOTS],
    )
    readings = [
        (causes.UNEXPLAINED, index, symbols),
        *((causes.index_base(shift), index + shift, symbols) for shift in (-1, 1)),
        *((causes.CARRIER_ORDER, index + sign * (carriers // 2), symbols) for sign in (-1, 1)),
        (causes.CONJUGATED, index, symbols.conj()),
    ]
    named, places, values = zip(*readings, strict=True)
    grid = symbols.new_zeros(len(named), carriers)
    grid.scatter_(-1, torch.cat(places) % carriers, torch.cat(values))
    matched, weights = matched_filter(observation.y.expand(len(grid), -1, -1), grid)
    length = case.period.expand(len(grid))
    if observation.pilots < 2 * FEWEST_PILOTS:  # so few fit anything on the whole circle
        length = length.clamp_max(taps + _EDGE)
    model = CircleModel(
        matched, weights, delay_range(first + (taps - length) / 2, length, carriers)
    )
    # Against white noise of the same power, so that an empty carrier is no good fit.
    level = power(model.z).mean((1, 2)).to(weights)
    gain = ((level + TINY).log() - model.misfit()).where(level > 0, -math.inf)
    best = int(gain.argmax())
    explained = received + float(case.measured.error + case.measured.predicted)
    return Finding(named[best], explained) if gain[best] > gain[0] + _BETTER_FIT else None


def _outliers(case: Case, error: float, received: float) -> Finding | None:
    """A pilot or an antenna that stands out. A loud one spoils every fit, the scan's too."""
    observation, cfr = case.observation, case.estimate.cfr
    level = median(power(observation.y_pilots), 1) / power(observation.pilot_symbols)
    if loud(level, level >= 0, WRONG_NOISE).any():
        return Finding(causes.JAMMED, 2 * (error + received))
    outliers, level = (
        find_outliers(observation, case.estimate),
        power(observation.y_pilots).mean(-1),
    )
    if ((outliers.noise_ratio > 4 * WRONG_NOISE) & (level > 4 * level.median())).any():
        return Finding(causes.NOISY_ANTENNA, error + received)
    left = power(
        observation.y_pilots - observation.at_pilots(cfr) * observation.pilot_symbols[:, None]
    )
    if left.median() > (1 - _MOSTLY) * power(observation.y_pilots).median():
        return None  # nothing fits, so nothing stands out
    # A path that was missed leaves a residual on all pilots alike, or on those at the edges.
    by_pilot, jammed = (
        left.mean(1),
        outliers.jammed_pilots & case.inside.gather(-1, observation.pilot_index),
    )
    share = float((by_pilot * jammed).sum() / by_pilot.sum().clamp_min(TINY))
    if 2 * share < 1 and _is_noisy(case, outliers.noise_ratio[0]):
        return Finding(causes.NOISY_ANTENNA, error)
    return Finding(causes.JAMMED, 2 * share * error)


def _is_noisy(case: Case, noise_ratio: Tensor) -> bool:
    """Where a search has merely failed, the data's residual keeps to a few delays."""
    if noise_ratio.max() <= 1:
        return False
    places = noise_ratio.argsort(stable=True)
    places = torch.cat([antenna_sample(places[None, :-1])[0], places[-1:]])
    y, cfr = case.observation.y[0, places], case.estimate.cfr[0, places]
    symbols = equalise(y[:-1], cfr[:-1], y.real[0])[0]
    floor = median(power(torch.fft.ifft((y - cfr * symbols) * symbols.conj())), -1)
    return bool(floor[-1] > WRONG_NOISE * floor[:-1].median())


def _outside_window(case: Case) -> Finding | None:
    if case.is_of_slot and case.traits.scans_delays and not case.is_window_told:
        return None  # it has searched all delays, and on more than this one symbol
    (first, length), profile = case.window, case.delays.power
    delays = signed_delays(case.delays.start, case.observation.window.carriers)
    outside = (delays - first + (STEPS - 1) / STEPS) % case.period > length + 1 / 2
    lost = float((profile * outside).sum())
    few = case.observation.pilots < 2 * FEWEST_PILOTS  # they find stray delays by chance
    if lost <= few * _MOSTLY * float(profile.sum()):
        return None
    low, high = (float(end) for end in extent(profile, case.delays.start))
    cause = causes.outside_window(
        math.floor(low) - 1, math.ceil(high) + 1, case.window, case.is_window_told
    )
    # A fit inside the window bends towards such a path, which doubles its error.
    return Finding(cause, 2 * lost)


def _between_samples(case: Case, error: float) -> Finding | None:
    if not case.traits.whole_samples or case.observation.pilots < 2 * FEWEST_PILOTS:
        return None
    if case.observation.pilots > FEW_PILOTS:  # a periodogram does not resolve a fraction
        return Finding(causes.FRACTIONAL, error / 3)
    between = float(case.delays.power.view(-1, STEPS)[:, 1:].sum())
    return Finding(causes.FRACTIONAL, _MOSTLY * min(between, error))


def _jump_at_edges(case: Case, error: float) -> Finding | None:
    """Whole-sample taps join the band's two ends, where a fractional delay makes a jump."""
    if not case.traits.whole_samples:
        return None
    observation, cfr = (
        case.observation,
        case.taps.cfr if case.taps else antenna_sample(case.estimate.cfr),
    )
    y, carriers = antenna_sample(observation.y), observation.window.carriers
    ends = (torch.arange(carriers, device=y.device) + _EDGE) % carriers < 2 * _EDGE
    left = unexplained(y, cfr)
    outer, inner = (
        masked_quantile(left, observation.is_data & part, 0.5) for part in (ends, ~ends)
    )
    plain = outer > inner * chance_level(_EDGE * y.shape[1], RARE)
    return Finding(causes.FRACTIONAL, error) if plain else None


def _wrong_noise(case: Case, error: float, received: float) -> Finding | None:
    if case.observation.noise_var is None:
        return None
    told, measured = float(case.observation.noise_var.mean()) + TINY, case.noise_var
    if told > WRONG_NOISE * float(case.measured.noise_var):  # no other fault lowers the residual
        return Finding(causes.wrong_noise(told, measured), error + received)
    # The prediction scales with the noise.
    explained = min(float(case.measured.predicted) * (measured / told - 1), _MOSTLY * error)
    return Finding(causes.wrong_noise(told, measured), explained) if measured > 2 * told else None


def _data(case: Case, error: float) -> Finding | None:
    """What is wrong with the data, as an estimate from the pilots alone shows them."""
    if not case.traits.trusts_data or case.from_pilots is None:
        return None
    observation, (cfr, distortion) = case.observation, case.from_pilots
    y = antenna_sample(observation.y)
    symbols, variance = equalise(y, cfr, distortion)
    left = power(y - cfr * symbols[:, None]).mean(1) / distortion
    usual = masked_quantile(left, observation.is_data, 0.5) * chance_level(
        max(1, y.shape[1] - 1), RARE
    )
    jammed = (left > UNLIKELY * usual) & observation.is_data & case.inside
    if (jammed | loud_carriers(power(y).mean(1), observation)).any():
        return Finding(causes.JAMMED_DATA, _MOSTLY * error)
    if masked_mean(variance, observation.is_data) > _READABLE:
        return None
    modulation = fit_modulation(symbols, variance, observation.is_data, case.estimate.qam)
    order, gain = int(modulation.order), float(modulation.gain)
    is_qam = masked_mean(
        read_symbols(symbols, variance, observation.is_data, modulation).is_qam, observation.is_data
    )
    if is_qam < _MOSTLY or gain < 1 - _MOSTLY or not modulation.is_sharp:
        return Finding(causes.NO_QAM, 3 / 4 * error)
    if abs(gain - 1) > _OTHER_GAIN:
        return Finding(causes.other_power(order, gain), error)
    return Finding(causes.other_order(order), error) if order != case.estimate.qam else None
