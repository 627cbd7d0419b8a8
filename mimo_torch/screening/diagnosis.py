"""Decide which estimates of one symbol are doubtful."""

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate, of_trials
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.screening import verdict
from mimo_torch.screening.aliasing import alias_period, comb_period
from mimo_torch.screening.circle_model import CircleModel
from mimo_torch.screening.inquiry import Inquiry
from mimo_torch.screening.scan import FEW_PILOTS, delay_range, scan
from mimo_torch.screening.self_check import WRONG_NOISE, Measured, measure, second_opinion
from mimo_torch.screening.verdict import Traits, Verdict
from mimo_torch.screening.window import FEWEST_PILOTS, sampled

_GREEDY_GAIN = 4.0
_FEW_ANTENNAS, _CHANCE_GAIN = 4, 8.0


def judge(
    observation: Observation, estimate: Estimate[Tensor], traits: Traits, raw: Observation | None
) -> Verdict:
    """For one data stream of about unit size.

    Given the ``raw`` observation, outliers and all, it finds the cause of the first doubtful trial.
    """
    assert estimate.num_taps is not None
    found = measure(observation, estimate, traits.trusts_data)
    period = comb_period(observation.pilot_index, observation.window.carriers)
    aliased = (period < estimate.num_taps) & (not traits.resolves_aliases)
    wrong_noise = torch.zeros_like(aliased)
    if observation.noise_var is not None:
        told = observation.noise_var.mean(1)
        wrong_noise = (told > WRONG_NOISE * found.noise_var) & (told > 1e-4 * found.signal)
    doubtful = found.overconfident | found.useless | aliased | wrong_noise
    if traits.whole_samples:  # a greedy search finds this much in noise alone
        doubtful |= found.signal < _GREEDY_GAIN * found.predicted
    faint = found.signal < estimate.noise_var.mean(1)
    if observation.y.shape[1] <= _FEW_ANTENNAS:  # with so few, so does any search
        doubtful |= faint & (found.signal < _CHANCE_GAIN * found.predicted)
    if traits.trusts_data:  # below 0 dB, one antenna's decisions only confirm its estimate
        doubtful |= faint
    if holds(unsure := ~doubtful & ~found.vouched):
        error = _error_by_pilots(
            observation.select(unsure), of_trials(estimate, unsure), found.predicted[unsure]
        )
        doubtful |= found._replace(error=found.error.masked_scatter(unsure, error)).overconfident
    if raw is None or not holds(doubtful):
        return Verdict(doubtful, [])
    number = int(doubtful.nonzero()[0])
    first = slice(number, number + 1)
    one = Measured(*(part[first] for part in found))
    if aliased[first]:
        cause = verdict.aliased(float(period[first]), int(estimate.num_taps[first]))
    else:
        cause = Inquiry(raw.select(first), of_trials(estimate, first), one, traits).cause()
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
