"""Decide which estimates of one symbol are doubtful, and find the likeliest cause."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate, of_trials
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.screening import verdict
from mimo_torch.screening.aliasing import STEPS, alias_period, comb_period
from mimo_torch.screening.circle_model import CircleModel
from mimo_torch.screening.equalise import equalise
from mimo_torch.screening.modulation import fit_modulation, read_symbols
from mimo_torch.screening.outliers import find_outliers
from mimo_torch.screening.scan import FEW_PILOTS, delay_range, scan, signed_delays
from mimo_torch.screening.self_check import WRONG_NOISE, Measured, measure, second_opinion
from mimo_torch.screening.statistics import masked_mean
from mimo_torch.screening.verdict import Cause, Verdict
from mimo_torch.screening.window import FEWEST_PILOTS, extent, matched_filter, sampled, search

_GREEDY_GAIN = 4.0
_BETTER_FIT = 0.25  # nats a pilot


class Traits(NamedTuple):
    """What an estimator assumes, and so what can go wrong with it."""

    whole_samples: bool = False  # its taps are whole samples
    trusts_data: bool = False  # it takes every other carrier for QAM of the told order
    resolves_aliases: bool = False  # it does not choose its delays by the pilots alone


def judge(
    observation: Observation, estimate: Estimate[Tensor], traits: Traits, raw: Observation | None
) -> Verdict:
    """For one data stream of about unit size.

    Given the ``raw`` observation, outliers and all, it finds the cause of the first doubtful trial.
    """
    assert estimate.num_taps is not None
    found = measure(observation, estimate)
    period = comb_period(observation.pilot_index, observation.window.carriers)
    aliased = (period < estimate.num_taps) & (not traits.resolves_aliases)
    wrong_noise = torch.zeros_like(aliased)
    if observation.noise_var is not None:
        told = observation.noise_var.mean(1)
        wrong_noise = (told > WRONG_NOISE * found.noise_var) & (told > 1e-4 * found.signal)
    doubtful = found.overconfident | found.useless | aliased | wrong_noise
    if traits.whole_samples:  # a greedy search finds this much in noise alone
        doubtful |= found.signal < _GREEDY_GAIN * found.predicted
    if traits.trusts_data:  # below 0 dB, one antenna's decisions only confirm its estimate
        doubtful |= found.signal < estimate.noise_var.mean(1)
    if holds(unsure := ~doubtful & ~found.vouched):
        error = _error_by_pilots(
            observation.select(unsure), of_trials(estimate, unsure), found.predicted[unsure]
        )
        doubtful |= found._replace(error=found.error.masked_scatter(unsure, error)).overconfident
    if raw is None or not holds(doubtful):
        return Verdict(doubtful, [])
    first = doubtful.nonzero()[0]
    one = Measured(*(part[first] for part in found))
    if aliased[first]:
        cause = verdict.aliased(float(period[first]), int(estimate.num_taps[first]))
    else:
        cause = _Inquiry(raw.select(first), of_trials(estimate, first), one, traits).cause()
    return Verdict(doubtful, [cause])


def _error_by_pilots(
    observation: Observation, estimate: Estimate[Tensor], predicted: Tensor
) -> Tensor:
    """``[trials]``, for when the data cannot vouch: a search of the whole circle is the witness."""
    assert estimate.first_tap is not None and estimate.num_taps is not None
    y, symbols, cfr = sampled(observation.y), observation.pilot_grid, sampled(estimate.cfr)
    matched, weights = y * symbols.conj()[:, None], power(symbols)
    period, carriers = alias_period(weights), observation.window.carriers
    if observation.pilots < FEWEST_PILOTS:
        period = period.minimum(estimate.num_taps.to(period))
    start = estimate.first_tap + (estimate.num_taps - 1 - period) / 2
    allowed = delay_range(start, period, carriers)
    if observation.pilots <= FEW_PILOTS:
        error = second_opinion(
            CircleModel(matched, weights, allowed), cfr, observation.used, predicted
        )
    else:
        error = scan(matched - cfr * weights[:, None], weights, allowed, stages=1).power.sum(-1)
    return error + _data_turn(y, cfr, observation.is_data) * power(cfr).mean((1, 2))


def _data_turn(y: Tensor, cfr: Tensor, is_data: Tensor) -> Tensor:
    """bool ``[trials]``: the data are QAM that turns from carrier to carrier, as under an alias.

    The fourth power of square QAM has a negative mean, so its spectrum has a peak at the turn.
    """
    matched = (y * cfr.conj()).sum(1) * is_data
    fourth = matched.sgn().square().square() * (power(matched) / power(cfr).sum(1).clamp_min(TINY))
    spectrum = power(torch.fft.fft(fourth, 2 * fourth.shape[-1]))
    peak = spectrum.amax(-1)
    return (peak > 16 * spectrum.mean(-1)) & (peak > 4 * spectrum[:, 0])


class _Inquiry:
    """Tries the causes on one doubtful problem, the most telling first."""

    def __init__(
        self, observation: Observation, estimate: Estimate[Tensor], found: Measured, traits: Traits
    ) -> None:
        assert estimate.first_tap is not None and estimate.num_taps is not None
        self.observation, self.estimate, self.found, self.traits = (
            observation,
            estimate,
            found,
            traits,
        )
        self.window = int(estimate.first_tap), int(estimate.num_taps)
        matched, weights = matched_filter(observation.y, observation.pilot_grid)
        self.period = alias_period(weights)
        self.scan, self.start = search(matched, weights, self.period, None)
        self.delays = signed_delays(self.start, observation.window.carriers)
        self.total = float(self.scan.power.sum())
        self.noise_var = min(float(self.scan.noise_var), float(found.noise_var)) + TINY

    def cause(self) -> Cause:
        tests = (self._misread_pilots, self._outliers, self._window, self._noise, self._data)
        for test in (*tests, self._fractional, self._aliases):
            if cause := test():
                return cause
        return verdict.LOW_SNR if self.total < 0.3 * self.noise_var else verdict.FEW_PILOTS

    def _misread_pilots(self) -> Cause | None:
        """Whether another reading of the pilots' positions or values fits them much better."""
        seen, carriers = self.observation, self.observation.window.carriers
        index, symbols = seen.pilot_index[:, :FEW_PILOTS], seen.pilot_symbols[:, :FEW_PILOTS]
        readings = {
            None: (index, symbols),
            verdict.index_base(-1): (index - 1, symbols),
            verdict.index_base(1): (index + 1, symbols),
            verdict.CARRIER_ORDER: (index + carriers // 2, symbols),
            verdict.CARRIER_ORDER._replace(kind="order"): (index - carriers // 2, symbols),
            verdict.CONJUGATED: (index, symbols.conj()),
        }
        places, values = (torch.cat(part) for part in zip(*readings.values(), strict=True))
        grid = values.new_zeros(len(values), carriers).scatter_(-1, places % carriers, values)
        matched, weights = matched_filter(seen.y.expand(len(grid), -1, -1), grid)
        length = self.period.expand(len(grid))
        if seen.pilots < 2 * FEWEST_PILOTS:  # so few fit anything on the whole circle
            length = length.clamp_max(self.window[1] + 4)
        allowed = delay_range(self.window[0] + (self.window[1] - length) / 2, length, carriers)
        model = CircleModel(matched, weights, allowed)
        # Against white noise of the same power, so that an empty carrier is no good fit.
        level = (power(model.z).mean((1, 2)) + TINY).log().to(weights)
        gain = level - model.misfit()
        best = int(gain.argmax())
        return list(readings)[best] if gain[best] > gain[0] + _BETTER_FIT else None

    def _outliers(self) -> Cause | None:
        found = find_outliers(self.observation, self.estimate)
        if found.jammed_pilots.any() and self.found.noise_var * 10 < self.scan.noise_var:
            return verdict.JAMMED
        return verdict.NOISY_ANTENNA if self._has_noisy_antenna(found.noise_ratio) else None

    def _has_noisy_antenna(self, noise_ratio: Tensor) -> bool:
        """An antenna that the search merely failed at receives no more than the others."""
        level = power(self.observation.y_pilots).mean(-1)
        return bool(((noise_ratio > 30) & (level > 4 * level.median())).any())

    def _window(self) -> Cause | None:
        (first, length), period = self.window, float(self.period)
        outside = (self.delays - first + 0.75) % period > length + 0.5
        lost = float((self.scan.power * outside).sum())
        enough = self.observation.pilots >= 2 * FEWEST_PILOTS or lost > 0.9 * self.total
        if not enough or lost < max(0.02 * float(self.found.error), 1e-4 * self.total, TINY):
            return None
        low, high = (float(end) for end in extent(self.scan.power, self.start))
        if not math.isfinite(low + high):  # too little was found to name a window
            return None
        return verdict.outside_window(math.floor(low) - 1, math.ceil(high) + 1, self.window)

    def _noise(self) -> Cause | None:
        if self.observation.noise_var is None:
            return None
        told = float(self.observation.noise_var.mean()) + TINY
        resolved = self.noise_var > 1e-4 * self.total
        if told > WRONG_NOISE * self.noise_var or (3 * told < self.noise_var and resolved):
            return verdict.wrong_noise(told, self.noise_var)
        return None

    def _data(self) -> Cause | None:
        seen = self.observation
        if not self.traits.trusts_data or not FEWEST_PILOTS <= seen.pilots <= FEW_PILOTS:
            return None
        y, weights = sampled(seen.y), power(seen.pilot_grid)
        allowed = delay_range(self.start, self.period, seen.window.carriers)
        model = CircleModel(y * seen.pilot_grid.conj()[:, None], weights, allowed)
        cfr, variance = model.predict(torch.arange(seen.window.carriers, device=y.device))
        symbols, variance = equalise(y, cfr, variance + model.noise_var.to(variance)[:, None])
        if masked_mean(variance, seen.is_data) > 0.1:
            return None
        found = fit_modulation(symbols, variance, seen.is_data, self.estimate.qam)
        order, gain = int(found.order), float(found.gain)
        is_qam = read_symbols(symbols, variance, seen.is_data, found).is_qam
        if masked_mean(is_qam, seen.is_data) < 0.9 or gain < 0.1 or found.blur > 0.3 * found.cell:
            return verdict.NO_QAM
        if found.order != self.estimate.qam or abs(gain - 1) > 0.05:
            return verdict.other_modulation(order, gain)
        return None

    def _fractional(self) -> Cause | None:
        if not self.traits.whole_samples:
            return None
        between = self.scan.power.view(-1, STEPS)[:, 1:].sum()
        return (
            verdict.FRACTIONAL
            if between > min(0.25 * self.total, float(self.found.error) / 2)
            else None
        )

    def _aliases(self) -> Cause | None:
        if self.period < self.observation.window.carriers and self.total > self.noise_var:
            return verdict.beyond_period(float(self.period))
        return None
