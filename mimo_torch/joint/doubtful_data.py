"""What ``joint_r`` does when the carriers are not plainly the QAM that it expected.

It then reads the modulation off the data, uses the carriers that it can decode, and keeps the
result only where that beats the pilots alone.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.delays.window import antenna_sample
from mimo_torch.detection.data_gain import data_helped, pilot_scale
from mimo_torch.detection.equalise import equalise, unexplained
from mimo_torch.detection.modulation import (
    LOCKED,
    Modulation,
    Reading,
    nearest_points,
    read_symbols,
)
from mimo_torch.detection.modulation_fit import fit_modulation
from mimo_torch.joint.dense_fit import GAPPY_ITERATIONS, dense_fit
from mimo_torch.joint.detection import Detection
from mimo_torch.joint.soft import Symbols, with_pilots
from mimo_torch.numerics.complexmath import TINY, energy, power, scaled
from mimo_torch.numerics.statistics import chance_level, masked_mean, masked_quantile
from mimo_torch.ofdm.error_terms import ErrorTerms, kept_error
from mimo_torch.ofdm.estimate import Estimate, either
from mimo_torch.ofdm.observation import Observation

_PASSES = 3
_UNEVEN = 8.0  # times the usual limit of the noise, up to which a carrier may be kept
_HARMLESS = 0.3  # of the noise of all carriers: what those may add together
_NEAR = 0.02  # of the mean squared distance to a point, of data that ignore the points
_VAGUE = 0.25  # a symbol's variance over its power, from which decisions only confirm themselves
_SURE = 0.9  # the chance that a carrier holds QAM, from which it is decoded
_DISTORTION = 1e-3  # over the order: what a plain transmitter may add to its points
# Squared distances to the points, over their variance, up to which data are plain:
_MEAN_MISS, _WORST_MISS, _SCALE_MISS = 1.5, 25, 16
_PILOT_MARGIN, _NOISE_MARGIN = 1.3, 1.5  # over what chance leaves
_USUAL = 0.3  # the quantile of the residual that stands for undisturbed carriers
_CLEAR_SNR = 30.0  # of a symbol that may be moved onto its point
_USELESS = 8  # the pilots' error over the blind fit's, and the channel's power over that error


def blurredness(detection: Detection, observation: Observation) -> Tensor:
    """``[trials]``: the data's distance to the QAM points, over that of data which ignore them."""
    miss = power(detection.equalised - observation.qam.decide(detection.equalised))
    return masked_mean(miss, observation.is_data / detection.variance) * (observation.qam.order - 1)


def is_plain(detection: Detection, observation: Observation) -> Tensor:
    """bool ``[trials]``: data and pilots all lie where they should, and the points stand apart."""
    equalised, qam = detection.equalised, observation.qam
    variance = detection.variance + _DISTORTION / qam.order
    miss = equalised - qam.decide(equalised).where(observation.is_data, observation.pilot_grid)
    level = power(miss) / variance
    locked = (blurredness(detection, observation) < LOCKED) & ~detection.jammed
    fits = (masked_mean(level, observation.is_data) < _MEAN_MISS) & (
        (level * observation.used).amax(-1) < _WORST_MISS
    )
    on_pilots = level.gather(-1, observation.pilot_index).mean(-1)
    weights = observation.pilot_grid / variance
    scale = (miss * weights.conj()).real.sum(-1).square()
    on_scale = 2 * scale < _SCALE_MISS * (observation.pilot_grid * weights.conj()).real.sum(-1)
    return (
        locked
        & fits
        & on_scale
        & (on_pilots < _PILOT_MARGIN * chance_level(observation.pilots, 3.5))
    )


def careful_fit(
    observation: Observation,
    hasty: Estimate[Tensor],
    pilots_alone: Estimate[Tensor],
    oversampling: int,
) -> Estimate[Tensor]:
    """Start from the ``hasty`` estimate if the pilots bear it out, else from ``pilots_alone``."""
    told = (
        None
        if observation.find_qam
        else torch.full_like(observation.pilot_index[:, 0], observation.qam.order)
    )
    hasty = _on_pilot_scale(observation, hasty, False)
    hopeful = torch.ones_like(observation.used[:, 0])
    estimate = either(_beats(observation, hasty, pilots_alone, hopeful), hasty, pilots_alone)
    symbols, snr = None, (energy(estimate.cir).mean(1) / estimate.noise_var.mean(1))[:, None]
    for _ in range(_PASSES):
        equalised, variance, usable = _equalised(observation, estimate, symbols, snr)
        modulation = fit_modulation(equalised, variance, usable, told)
        read = _read(equalised, variance, usable, modulation, observation.y.shape[1])
        decoded = usable & (read.is_qam > _SURE) & modulation.is_sharp[:, None]
        decoded &= read.variance < _VAGUE * modulation.gain[:, None] ** 2 * 2
        symbols = with_pilots(
            Symbols((read.mean * decoded)[:, None], read.variance[:, None]), observation
        )
        estimate = dense_fit(observation, symbols, snr, oversampling, GAPPY_ITERATIONS)
        snr = (energy(estimate.cir).mean(1) / estimate.noise_var.mean(1))[:, None]
    estimate = _on_pilot_scale(observation, estimate, modulation.gain != 1)

    distance = masked_mean(
        power(equalised - nearest_points(equalised, modulation)), decoded / variance
    )
    unlocked = (distance / modulation.decision_mse / LOCKED - 1).clamp(0, 1)
    # Points that blur together fix the channel only up to a smooth factor, which stays the pilots'.
    vague = masked_mean(read.variance, decoded) / modulation.gain**2 / _VAGUE
    share = unlocked * (1 / observation.y.shape[1] + vague.square()).clamp_max(1)
    undecided = kept_error(pilots_alone.error_var, estimate.error_var, share[:, None, None])
    estimate = replace(
        estimate, error_var=ErrorTerms(estimate.error_var, undecided=undecided).total()
    )
    wins = _beats(observation, estimate, pilots_alone, unlocked == 0)
    wins &= decoded.sum(-1) >= observation.pilots
    return replace(
        either(wins, estimate, _fallback(observation, hasty, pilots_alone)), qam=modulation.order
    )


def _fallback(
    observation: Observation, hasty: Estimate[Tensor], pilots_alone: Estimate[Tensor]
) -> Estimate[Tensor]:
    """Where the pilots are too few to be of use, even a rough blind fit is the better one."""
    misfit, rival = (
        _pilot_misfit(observation, hasty).mean(1),
        _mean(pilots_alone.error_var, observation),
    )
    wins = (misfit < rival / _USELESS) & (rival > energy(pilots_alone.cir).mean(1) / _USELESS)
    rough = replace(
        hasty, error_var=ErrorTerms(hasty.error_var, undecided=misfit[:, None, None]).total()
    )
    return either(wins, rough, pilots_alone)


def misses_pilots(
    observation: Observation, fit: Estimate[Tensor], start: Estimate[Tensor]
) -> Tensor:
    """bool ``[trials, antennas]``: its own pilots show ``fit`` to be worse than ``start``."""
    noise_var = start.noise_var.minimum(fit.noise_var)
    allowed = noise_var * chance_level(observation.pilots, 3) + start.error_var.mean(-1)
    return (_pilot_misfit(observation, fit) > allowed) | (fit.noise_var > 4 * allowed)


def _equalised(
    observation: Observation, estimate: Estimate[Tensor], fitted: Symbols | None, snr: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The symbols, their variance, and the data carriers that nothing else disturbs."""
    y, cfr, error_var = observation.y, estimate.cfr, estimate.error_var.mean(1)
    noise_var = estimate.noise_var.mean(1, keepdim=True).clamp_min(TINY)
    if fitted is not None:  # take each carrier's own leverage out of the channel that detects it
        leverage = (error_var / noise_var)[:, None] * fitted.trust(snr)
        kept = (1 - leverage * power(fitted.mean)).clamp_min(0.5)
        cfr = cfr - (y - cfr * fitted.mean) * (fitted.mean.conj() * (leverage / kept))
    equalised, variance = equalise(y, cfr, noise_var + error_var)
    left = power(y - cfr * equalised[:, None]).mean(1) / (noise_var + error_var * power(equalised))
    usual = masked_quantile(left, observation.is_data, _USUAL).clamp(1, 4)
    limit = _NOISE_MARGIN * usual * chance_level(max(y.shape[1] - 1, 1), 4)
    # Measured noise is never quite even; a few carriers with somewhat more of it are still of use.
    excess = masked_mean(left * ((left >= limit) & (left < _UNEVEN * limit)), observation.is_data)
    quiet = left < limit.where(excess[:, None] > _HARMLESS * usual, _UNEVEN * limit)
    return equalised, variance.maximum(1e-6 * power(equalised)), observation.is_data & quiet


def _read(
    equalised: Tensor, variance: Tensor, usable: Tensor, modulation: Modulation, antennas: int
) -> Reading:
    """A symbol very near a point is that point, if the gap is no more than uneven noise leaves."""
    read, points = (
        read_symbols(equalised, variance, usable, modulation),
        nearest_points(equalised, modulation),
    )
    gap = (_UNEVEN / 2 * antennas * variance).minimum(_NEAR * modulation.decision_mse[:, None])
    near = (
        (power(equalised - points) < gap)
        & (read.is_qam <= _SURE)
        & (power(equalised) > _CLEAR_SNR * variance)
    )
    near &= (masked_mean(read.is_qam, usable) > _SURE)[:, None]
    return Reading(
        points.where(near, read.mean), read.variance * ~near, read.is_qam.where(~near, 1)
    )


def _on_pilot_scale(
    observation: Observation, estimate: Estimate[Tensor], is_open: Tensor | bool
) -> Estimate[Tensor]:
    fitted = observation.at_pilots(estimate.cfr) * observation.pilot_symbols[:, None]
    along = ((observation.y_pilots - fitted) * fitted.conj()).real.sum((1, 2))
    scale = pilot_scale(along, power(fitted).sum((1, 2)), estimate.noise_var.mean(1), is_open)
    factor, factor_var = (part[:, None, None] for part in scale)
    errors = ErrorTerms(estimate.error_var * factor**2, undecided=factor_var * power(estimate.cfr))
    cfr, cir = scaled(estimate.cfr, factor), scaled(estimate.cir, factor)
    return replace(estimate, cfr=cfr, cir=cir, error_var=errors.total())


def _beats(
    observation: Observation, fit: Estimate[Tensor], other: Estimate[Tensor], decoded: Tensor
) -> Tensor:
    """bool ``[trials]``: ``fit``, from the data, is better than the ``other``, from the pilots."""
    rival, apart = (_mean(x, observation) for x in (other.error_var, power(fit.cfr - other.cfr)))
    new, old = (_pilot_misfit(observation, x).mean(1) * observation.pilots for x in (fit, other))
    shown = _across(observation, other) - _across(observation, fit)
    apart, own, sent = (x[:, None] for x in (apart, rival, energy(observation.pilot_symbols)))
    helped = data_helped(apart, own, sent, new - old, torch.ones_like(own), shown, decoded[:, None])
    return helped[:, 0] & (_mean(fit.error_var, observation) < rival)


def _across(observation: Observation, fit: Estimate[Tensor]) -> Tensor:
    """``[trials]``: the power at one antenna that no symbol explains, for symbols of unit power."""
    y, cfr = antenna_sample(observation.y), antenna_sample(fit.cfr)
    left = masked_mean(unexplained(y, cfr), observation.is_data)
    received = masked_mean(power(y).mean(1), observation.is_data)
    louder = received / power(observation.y_pilots).mean((1, 2)).clamp_min(TINY)
    return left / louder.clamp_min(1)


def _pilot_misfit(observation: Observation, fit: Estimate[Tensor]) -> Tensor:
    fitted = observation.at_pilots(fit.cfr) * observation.pilot_symbols[:, None]
    return power(observation.y_pilots - fitted).mean(-1)


def _mean(values: Tensor, observation: Observation) -> Tensor:
    return masked_mean(values.mean(1), observation.used)
