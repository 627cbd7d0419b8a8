"""Detect all users' data softly, so that it can serve as pilots.

It takes one step of the expectation propagation in ``detection/detector.py``, on the fit's own form
of the channel, and with data that need not be QAM. A decoder's bits enter as a prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.data.ici import ici_of
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.physics import Known, normal_equations
from mimo_torch.beams.state import Channel, Problem
from mimo_torch.detection.detector import RESOLUTION, cavity
from mimo_torch.detection.equalise import Equalised, equalise_users
from mimo_torch.detection.modulation import Modulation, Reading, nearest_points, read_symbols
from mimo_torch.detection.modulation_fit import users_modulation
from mimo_torch.drift.readings import efficiency
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import RARE, chance_level, masked_mean, masked_quantile
from mimo_torch.ofdm.bits import soft_bits_of_users, soft_symbols
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.slot import Slot

_REACH = 0.03  # of the mean squared distance to the nearest point
_NEXT_NEAREST = (
    4.0  # times the least gain variance on a carrier: such symbols are always within reach
)
_ALONG = 0.3  # the share of a channel's error that lies along it, and does not average out
_FALSELY_CANCELLED = 0.25  # neighbours that are wrong together make each other sure
_STRIDE = 2.0  # one step of EM goes only about half of the way to the noise
_SILENT = 0.1  # the gain below which there are no data; a fit to them would blow up
_ROUNDING = 1e-5  # of the received energy, in a residual found by subtracting


class Detected(NamedTuple):
    """What was detected.

    Attributes:
        reading: ``[trials, users, symbols, carriers]``, the posterior over the constellation.
        equalised: of the same shape, the equaliser's output.
        variance: of ``equalised``.
        gain_var: the part of it that comes from the error of a symbol's gain.
        cancelled: by how much the others' soft symbols have lowered that variance.
        modulation: ``[trials, users]``.
        regression: ``[trials, carriers, symbols, users, users]``; entry (u, v) is how far v's mean
            moves with u.
        undisturbed: bool ``[trials, symbols, carriers]``, the elements that nothing jams.
        in_reach: bool, likewise: those near enough to what is known to be decided.
        unexplained: ``[trials]``, the power at one antenna that no choice of symbols explains.
        ici: the decided symbols' inter-carrier interference, shaped like ``equalised``.
    """

    reading: Reading
    equalised: Tensor
    variance: Tensor
    gain_var: Tensor
    cancelled: Tensor
    modulation: Modulation
    regression: Tensor
    undisturbed: Tensor
    in_reach: Tensor
    unexplained: Tensor
    ici: Tensor

    def usable(self, is_data: Tensor) -> Tensor:
        return is_data & (self.undisturbed & self.in_reach)[:, None]

    @property
    def blurred_variance(self) -> Tensor:
        return self.variance + self.modulation.blur[..., None, None]

    def efficiency(self, is_data: Tensor) -> Tensor:
        """``[trials, users]``: what the data tell of an error along the channels, over pilots."""
        used, blurred = self.usable(is_data), self.blurred_variance
        sharp = masked_mean((self.variance / blurred).flatten(2), used.flatten(2))
        return efficiency(self.equalised, blurred, self.reading, used) * sharp


class Linear(NamedTuple):
    """The linear detector's view, before any constellation.

    Attributes:
        gram, matched: as from ``normal_equations``.
        distortion: ``[trials, symbols, carriers]``, the noise and the channels' errors.
        gain_var: ``[trials, users, symbols, carriers]``, the relative error of a symbol's gain.
        equalised, variance, regression, undisturbed, unexplained: as in ``Detected``.
    """

    gram: Tensor
    matched: Tensor
    distortion: Tensor
    gain_var: Tensor
    equalised: Tensor
    variance: Tensor
    regression: Tensor
    undisturbed: Tensor
    unexplained: Tensor


def linear_view(problem: Problem, channel: Channel, noise: Noise, size: Tensor) -> Linear:
    """``size [trials, users, symbols, carriers]`` is the power of the data."""
    pilots, is_data, errors = problem.slot.pilots, problem.slot.is_data, channel.errors
    y = noise.whitened(problem.y)
    drift_factor, antennas = channel.drift.factor(problem.frequency), y.shape[-1]
    gram, matched = normal_equations(
        y, noise.whitened(channel.responses), channel.shapes, drift_factor
    )
    # An error of the drift lies wholly along its own channel, and disturbs no other user.
    error = errors._replace(drift=None).total()
    distortion = noise.level.to(error)[:, None, None] + (error * (size + power(pilots))).sum(1)
    lmmse = _equalised(gram, matched, distortion, pilots, size)

    received, has_data = energy(y).mT, is_data.any(1)
    left = received - (lmmse.mean.conj() * (2 * matched - (gram * lmmse.mean).sum(1))).real.sum(0)
    # A symbol that leaves more than predicted has a worse channel than predicted.
    level = left / (distortion * (antennas - is_data.sum(1)).clamp_min(1))
    worse = masked_quantile(level, has_data, 0.5).clamp_min(1)
    limit = 2 * antennas * chance_level(antennas, RARE) * worse * distortion
    undisturbed = left <= limit + _ROUNDING * received
    unexplained = masked_mean(left.flatten(1), (has_data & undisturbed).flatten(1)) / antennas

    strength = gram.diagonal().real.movedim(-1, 1).clamp_min(TINY)
    along = _ALONG * error * worse[:, None] + (0 if errors.drift is None else errors.drift)
    gain_var = antennas * along / strength
    variance = lmmse.variance.transpose(0, 1) * worse[:, None] + gain_var * size
    equalised = lmmse.equalised.transpose(0, 1)
    return Linear(
        gram,
        matched,
        distortion * worse,
        gain_var,
        equalised,
        variance,
        lmmse.regression,
        undisturbed,
        unexplained,
    )


def detect(
    problem: Problem,
    channel: Channel | None,
    noise: Noise,
    ici: Tensor | float = 0.0,
    modulation: Modulation | None = None,
) -> Detected:
    """With the last detection's ``ici`` taken off. A given ``modulation`` is kept;
    otherwise it is read off the data."""
    assert channel is not None
    pilots, is_data = problem.slot.pilots, problem.slot.is_data
    size = is_data.to(problem.noise_floor) * (
        1 if modulation is None else modulation.gain[..., None, None] ** 2
    )
    view = linear_view(problem, channel, noise, size)
    equalised, equalised_var, regression = view.equalised - ici, view.variance, view.regression
    modulation = modulation or users_modulation(
        equalised, equalised_var, is_data, problem.slot.told_orders
    )
    reading = _read(equalised, equalised_var, problem.slot, modulation)
    if pilots.shape[1] > 1:
        mean, variance = cavity(reading.mean, reading.variance, equalised, equalised_var)
        lmmse = _equalised(
            view.gram,
            view.matched,
            view.distortion,
            (mean.where(is_data, pilots) + ici),
            variance * is_data,
        )
        equalised, regression = lmmse.equalised.transpose(0, 1) - ici, lmmse.regression
        equalised_var = lmmse.variance.transpose(0, 1) + view.gain_var * size
        reading = _read(equalised, equalised_var, problem.slot, modulation)
    in_reach, regression = (
        _in_reach(view.gain_var * is_data, modulation),
        regression.permute(2, 4, 3, 1, 0),
    )
    equalised_var, first = equalised_var.clamp_min(RESOLUTION), channel.responses[:, :, :, 0]
    slope = (first[:, 1:] * first[:, :-1].conj()).sum((1, 3)).angle()
    points = nearest_points(equalised, modulation).where(is_data, pilots)
    weights = is_data * reading.is_qam / (equalised_var + modulation.blur[..., None, None])
    ici = ici_of(reading.mean.where(is_data, pilots), equalised + ici - points, weights, slope)
    return Detected(
        reading,
        equalised,
        equalised_var,
        view.gain_var * size,
        (view.variance - equalised_var).clamp_min(0),
        modulation,
        regression,
        view.undisturbed,
        in_reach,
        view.unexplained,
        ici,
    )


def as_pilots(problem: Problem, detected: Detected) -> Known:
    """The soft symbols among the pilots, without the elements that are jammed."""
    slot, reading = problem.slot, detected.reading
    kept = (detected.undisturbed & detected.in_reach)[:, None]
    kept = kept & ~(slot.is_data & (detected.modulation.gain < _SILENT)[..., None, None])
    sent = (reading.mean.where(slot.is_data, slot.pilots) + detected.ici) * kept
    variance = (reading.variance * (slot.is_data & kept)).permute(0, 3, 2, 1)
    symbol_covariance = detected.regression * variance[..., None]
    return Known(problem.y, sent.permute(0, 3, 2, 1), list(range(sent.shape[2])), symbol_covariance)


def decisions(problem: Problem, detected: Detected) -> Tensor:
    """``[trials, users, symbols, carriers]``: the nearest points among the pilots."""
    points = nearest_points(detected.equalised, detected.modulation)
    return points.where(problem.slot.is_data, problem.slot.pilots)


def soft_bits(problem: Problem, detected: Detected) -> Tensor:
    """``[trials, users, symbols, carriers, bits]``; 0 on an element that is jammed."""
    gain, order = detected.modulation.gain[..., None, None], detected.modulation.order
    is_data, reading = problem.slot.is_data & detected.undisturbed[:, None], detected.reading
    variance = detected.blurred_variance + _FALSELY_CANCELLED * detected.cancelled
    # The data measure their own noise better than the few pilots have.
    miss = (power(detected.equalised - reading.mean) + reading.variance) / detected.blurred_variance
    variance = (
        variance
        * masked_mean(miss.flatten(2), is_data.flatten(2)).clamp_min(1)[..., None, None] ** _STRIDE
    )
    llr = soft_bits_of_users(detected.equalised / gain, variance / gain**2, order)
    return llr * is_data[..., None]


def _in_reach(gain_var: Tensor, modulation: Modulation) -> Tensor:
    """Wrong decisions far from the pilots would hold the channel where it has drifted from."""
    decision_mse = (modulation.decision_mse / modulation.gain**2)[..., None, None]
    nearest = gain_var.where(gain_var > 0, torch.inf).amin(2, keepdim=True)
    return (gain_var <= (_REACH * decision_mse).maximum(_NEXT_NEAREST * nearest)).all(1)


def _read(equalised: Tensor, equalised_var: Tensor, slot: Slot, modulation: Modulation) -> Reading:
    variance = equalised_var.clamp(RESOLUTION, 1 / RESOLUTION)
    if slot.prior_bits is not None:
        qam = Qam(2 ** slot.prior_bits.shape[-1])
        return Reading(
            *soft_symbols(equalised, variance, qam, slot.prior_bits), torch.ones_like(equalised_var)
        )
    flat, is_data = map_tensors(torch.flatten, modulation), slot.is_data.flatten(0, 1)
    reading = read_symbols(equalised.flatten(0, 1), variance.flatten(0, 1), is_data, flat)
    return map_tensors(lambda part: part.view_as(equalised), reading)


def _equalised(
    gram: Tensor, matched: Tensor, distortion: Tensor, mean: Tensor, variance: Tensor
) -> Equalised:
    precision = distortion.reciprocal()
    return equalise_users(
        gram * precision, matched * precision, mean.transpose(0, 1), variance.transpose(0, 1)
    )
