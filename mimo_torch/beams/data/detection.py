"""Detect all users' data softly, so that it can serve as pilots.

The detector is that of ``detection/detector.py``. Here it gets its equations from the fit's own
form of the channel, and learns which elements are jammed or too far from the pilots.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.data.ici import ici_of
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.physics import Known, normal_equations
from mimo_torch.beams.state import Channel, Problem
from mimo_torch.detection.detector import Detection, Detector, detect
from mimo_torch.detection.equalise import Equalised
from mimo_torch.detection.modulation import Modulation
from mimo_torch.drift.readings import efficiency
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import RARE, chance_level, masked_mean, masked_quantile

_REACH = 0.03  # in decision MSEs
_NEXT_NEAREST = 4.0  # times the least gain variance on a carrier: such symbols are within reach
_ALONG = 0.3  # the share of a channel's error that lies along it, and does not average out
_SILENT = 0.1  # the gain below which there are no data; a fit to them would blow up
_ROUNDING = 1e-5  # of the received energy, in a residual found by subtracting


@dataclass(frozen=True)
class Detected(Detection):
    """A detection, and what a fit to it has to know.

    Attributes:
        gain_var: the part of the variance that comes from the error of a symbol's gain.
        undisturbed: bool ``[trials, symbols, carriers]``, the elements that nothing jams.
        in_reach: bool, likewise: those near enough to what is known to be decided.
        unexplained: ``[trials]``, the power at one antenna that no choice of symbols explains.
        ici: the decided symbols' inter-carrier interference, shaped like ``equalised``.
    """

    gain_var: Tensor
    undisturbed: Tensor
    in_reach: Tensor
    unexplained: Tensor
    ici: Tensor

    def usable(self, is_data: Tensor) -> Tensor:
        return is_data & (self.undisturbed & self.in_reach)[:, None]

    def efficiency(self, is_data: Tensor) -> Tensor:
        """``[trials, users]``: what the data tell of an error along the channels, over pilots."""
        used, blurred = self.usable(is_data), self.blurred_variance
        sharp = masked_mean((self.variance / blurred).flatten(2), used.flatten(2))
        return efficiency(self.equalised, blurred, self.reading, used) * sharp


class Linear(NamedTuple):
    """The LMMSE equaliser's view, before any constellation.

    Attributes:
        gain_var: ``[trials, users, symbols, carriers]``, the relative error of a symbol's gain.
        undisturbed, unexplained: as in ``Detected``.
    """

    detector: Detector
    output: Equalised
    gain_var: Tensor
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

    def detector_in(distortion: Tensor) -> Detector:
        precision = distortion.reciprocal()
        equations = (gram * precision).movedim(2, 0), (matched * precision).transpose(0, 1)
        return Detector(*equations, pilots, is_data)

    # An error of the drift lies wholly along its own channel, and disturbs no other user.
    error = errors._replace(drift=None).total()
    distortion = noise.level.to(error)[:, None, None] + (error * (size + power(pilots))).sum(1)
    lmmse = detector_in(distortion).linear(pilots, size)

    received, has_data, mean = energy(y).mT, is_data.any(1), lmmse.mean.transpose(0, 1)
    left = received - (mean.conj() * (2 * matched - (gram * mean).sum(1))).real.sum(0)
    # A symbol that leaves more than predicted has a worse channel than predicted.
    # In deep noise the equaliser takes up only a part of each user's dimension.
    fitted = (is_data / (1 + lmmse.variance)).sum(1)
    level = left / (distortion * (antennas - fitted).clamp_min(1))
    worse = masked_quantile(level, has_data, 0.5).clamp_min(1)
    limit = 2 * antennas * chance_level(antennas, RARE) * worse * distortion
    undisturbed = left <= limit + _ROUNDING * received
    unexplained = masked_mean(left.flatten(1), (has_data & undisturbed).flatten(1)) / antennas

    strength = gram.diagonal().real.movedim(-1, 1).clamp_min(TINY)
    along = _ALONG * error * worse[:, None] + (0 if errors.drift is None else errors.drift)
    gain_var = antennas * along / strength
    output = lmmse._replace(variance=lmmse.variance * worse[:, None] + gain_var * size)
    return Linear(detector_in(distortion * worse), output, gain_var, undisturbed, unexplained)


def detect_data(
    problem: Problem,
    channel: Channel | None,
    noise: Noise,
    ici: Tensor | float = 0.0,
    modulation: Modulation | None = None,
) -> Detected:
    """With the last detection's ``ici`` taken off. A ``modulation`` of None is read afresh."""
    assert channel is not None
    slot, gain = problem.slot, 1 if modulation is None else modulation.gain[..., None, None]
    size = slot.is_data.to(problem.noise_floor) * gain**2
    view = linear_view(problem, channel, noise, size)
    linear = view.output._replace(equalised=view.output.equalised - ici)
    data = detect(slot, view.detector, linear, modulation, view.gain_var * size, ici)

    first = channel.responses[:, :, :, 0]
    slope = (first[:, 1:] * first[:, :-1].conj()).sum((1, 3)).angle()
    weights = slot.is_data * data.reading.is_qam / data.blurred_variance
    miss = data.equalised + ici - data.decisions(slot)
    return Detected(
        **vars(data),
        gain_var=view.gain_var * size,
        undisturbed=view.undisturbed,
        in_reach=_in_reach(view.gain_var * slot.is_data, data.modulation),
        unexplained=view.unexplained,
        ici=ici_of(data.reading.mean.where(slot.is_data, slot.pilots), miss, weights, slope),
    )


def as_pilots(problem: Problem, detected: Detected) -> Known:
    """The soft symbols among the pilots, without the elements that are jammed."""
    slot, reading = problem.slot, detected.reading
    kept = (detected.undisturbed & detected.in_reach)[:, None]
    kept = kept & ~(slot.is_data & (detected.modulation.gain < _SILENT)[..., None, None])
    sent = (reading.mean.where(slot.is_data, slot.pilots) + detected.ici) * kept
    variance = (reading.variance * (slot.is_data & kept)).permute(0, 3, 2, 1)
    covariance = detected.regression.permute(0, 4, 3, 1, 2) * variance[..., None]
    return Known(problem.y, sent.permute(0, 3, 2, 1), list(range(sent.shape[2])), covariance)


def _in_reach(gain_var: Tensor, modulation: Modulation) -> Tensor:
    """Wrong decisions far from the pilots would hold the channel where it has drifted from."""
    decision_mse = (modulation.decision_mse / modulation.gain**2)[..., None, None]
    nearest = gain_var.where(gain_var > 0, torch.inf).amin(2, keepdim=True)
    return (gain_var <= (_REACH * decision_mse).maximum(_NEXT_NEAREST * nearest)).all(1)
