"""Read each symbol's gain, phase and slope, relative to an estimate: off pilots, or off data.

``frequency`` is a ``band_position``, and ``equalised``, ``variance`` and the masks are
``[trials, users, symbols, carriers]``.
"""

import torch
from torch import Tensor

from mimo_torch.delays.window import antenna_sample
from mimo_torch.detection.modulation import (
    LOCKED,
    Modulation,
    Reading,
    fourth_power,
    in_empty_runs,
    nearest_points,
    qam_density,
)
from mimo_torch.drift.model import GAIN, PHASE, Readings, band_position, band_width, smooth_drift
from mimo_torch.drift.unwrapping import unwrap_phases
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.slot import Slot

_LARGEST_GAIN = 8.0  # of power; data further off are absent or jammed
_RIDGE = 1e-6
_QAM_SCATTER = 0.1  # the variance of a symbol below which its own amplitude limits a blind reading
_LEAST_HALF = 3.0  # the fourth power's contrast from which half of the band has a phase of its own
_FALSE_RATE = 1e-3  # the chance that noise alone shows a steady rate
_SEARCHED = 96  # carriers of a symbol
_DEVIATIONS = {PHASE: 0.13, GAIN: 0.06}  # of each search's prior
_STEP, _FINEST = 0.09, 0.03  # the step of a search: in those of the constellation, and at least
_REACH = 2.2  # of a search, in those deviations
_STRAYS = 1e-3  # the density of elements that hold no QAM
_LOCK_MARGIN = 2.5  # decision MSEs, over the root of the count: four deviations below no lock


def pilot_readings(gram: Tensor, matched: Tensor, frequency: Tensor) -> Readings:
    """By least squares on each symbol, for all users together.

    With F the pilots as predicted at the antennas, ``gram [users, users, trials, symbols,
    carriers]`` is ``F^H F`` and ``matched``, with one axis of users, is ``F^H y``. Both are over
    the noise and the estimate's error.
    """
    left = matched - gram.sum(1)
    # These systems are small, and not every device has doubles.
    system, gradient = (x.sum(-1).cpu().to(torch.complex128) for x in (gram, left))
    system = system.permute(2, 3, 0, 1)
    own = system.diagonal(dim1=-2, dim2=-1)
    present = own.real > 0
    own += _RIDGE * own + 1
    inverse = inverted(system)
    change = (inverse @ gradient.movedim(0, -1)[..., None])[..., 0]
    information = 2 * (1 / inverse.diagonal(dim1=-2, dim2=-1).real - 1).clamp_min(0) * present

    step = change.to(gram.dtype).to(gram.device).movedim(-1, 0)[..., None]
    left = ((left - (gram * step).sum(1)) * (1 + step).conj()).movedim(0, 2)
    strength = (gram.diagonal().real.movedim(-1, 0) * power(1 + step)).movedim(0, 2)
    lever = frequency[:, None] - masked_mean(frequency[:, None], strength)[..., None]
    moment = (strength * lever**2).sum(-1)
    slope = (left.imag * lever).sum(-1) / moment.clamp_min(TINY)
    size = (1 + change).abs().clamp_min(TINY)
    information = information * size**2 * (size**2 > 1 / _LARGEST_GAIN**2)
    values = size.log(), (1 + change).angle(), slope.cpu().double()
    precision = information, information, 2 * moment.cpu().double() * (information > 0)
    return Readings(*(torch.stack(part, -1).permute(0, 2, 3, 1) for part in (values, precision)))


def blind_readings(
    equalised: Tensor, variance: Tensor, is_data: Tensor, frequency: Tensor
) -> Readings:
    """From square QAM of any order: the gain by its power, the phase by its fourth power."""
    is_data = is_data & ~_empty(equalised, variance, is_data)
    weights = is_data / (1 + variance) ** 2
    excess = power(equalised) - variance
    level, total = masked_mean(excess, weights), weights.sum(-1).clamp_min(TINY)
    pooled = masked_mean(
        (excess - level[..., None]).square().flatten(2) * weights.flatten(2), is_data.flatten(2)
    )
    plausible = (level * _LARGEST_GAIN > 1) & (level < _LARGEST_GAIN)
    level = level.where(plausible, 1)
    of_gain = 4 * level.clamp_max(1) ** 2 * total / pooled[..., None].clamp_min(_QAM_SCATTER**2)

    terms = fourth_power(equalised * level.rsqrt()[..., None]) * (
        is_data / (_QAM_SCATTER + variance) ** 2
    )
    fourth = terms.sum(-1)
    contrast, counted = power(fourth) / power(terms).sum(-1).clamp_min(TINY), is_data.any(-1)
    # Without QAM the contrast is 1 on average. All symbols together tell how far to trust each.
    chance = 1 + 2 / counted.sum(-1).clamp_min(1).to(level).sqrt()
    snr = (masked_mean(contrast, counted) - chance).clamp_min(0)
    snr = snr.maximum(_steady_contrast(fourth, power(terms).sum((2, 3)), counted))
    snr = snr.minimum(_most_contrast(variance / level[..., None], is_data))[..., None]
    of_phase = 2 * 4**2 * (contrast * snr * snr.clamp_max(1)).sqrt()
    # The slope is the step of phase from one half of the band to the other.
    place = frequency[:, :, None] * is_data
    halves = [terms * (place > 0), terms * (place <= 0)]
    upper, lower = (half.sum(-1) for half in halves)
    apart = 2 * masked_mean(place.abs(), is_data).clamp_min(TINY)
    slope = (upper * lower.conj()).angle() / 4 / apart
    weaker = torch.stack(
        [power(h.sum(-1)) / power(h).sum(-1).clamp_min(TINY) for h in halves]
    ).amin(0)
    of_slope = (4 * apart) ** 2 * (weaker.minimum(snr / 2) - _LEAST_HALF).clamp_min(0)
    values = level.log() / 2, fourth.angle() / 4, slope
    precision = of_gain * plausible, of_phase * plausible, of_slope * plausible
    return Readings(*(torch.stack(part, 2).cpu().double() for part in (values, precision)))


def _most_contrast(variance: Tensor, is_data: Tensor) -> Tensor:
    """``[trials, users]``, of one symbol: what QPSK would show in this noise. More is chance."""
    noise = variance * (16 + variance * (72 + variance * (96 + 24 * variance)))  # of x^4
    return masked_mean((is_data / (1 + noise)).sum(-1), is_data.any(-1))


def _steady_contrast(fourth: Tensor, chance: Tensor, counted: Tensor) -> Tensor:
    """``[trials, users]``, of one symbol. Too weak for each alone, it adds up at a steady rate."""
    count = counted.sum(-1).clamp_min(1)
    peak = power(torch.fft.fft(fourth, 4 * fourth.shape[-1])).amax(-1) / chance.clamp_min(TINY)
    return peak / count * (peak > (count / _FALSE_RATE).log())


def efficiency(equalised: Tensor, variance: Tensor, reading: Reading, used: Tensor) -> Tensor:
    """``[trials, users]``: the share of a known symbol's information on its phase that data carry.

    By Louis's identity that is one less the score's posterior variance over its complete
    information. It is 0 for symbols that look Gaussian, however strong.
    """
    weights = used * reading.is_qam / variance
    missing = (power(equalised) * reading.variance / variance * weights).sum((2, 3))
    complete = ((reading.mean.conj() * equalised).real * weights).sum((2, 3)).clamp_min(TINY)
    return (1 - missing / complete).clamp(0, 1) * (complete > TINY)


def decided_readings(
    equalised: Tensor,
    variance: Tensor,
    is_qam: Tensor,
    modulation: Modulation,
    frequency: Tensor,
    most_noise: float,
) -> Readings:
    """From decisions where a symbol lies on its constellation, and by a search elsewhere.

    Decisions on a symbol that has turned too far confirm whatever phase they were made with. With
    more than ``most_noise`` decision MSEs of noise, there is no search. ``is_qam`` is the chance
    that an element holds a point, and 0 where it is not to be used.
    """
    points, weights, used = nearest_points(equalised, modulation), is_qam / variance, is_qam > 0
    products, complete = points.conj() * equalised, power(points) * weights
    lever = frequency[:, :, None] - masked_mean(frequency[:, :, None], complete)[..., None]
    scores = (
        products.real * weights - complete,
        products.imag * weights,
        products.imag * weights * lever,
    )
    score, information = (
        torch.stack([term.sum(-1) for term in part], 2)
        for part in (scores, (complete, complete, complete * lever**2))
    )
    miss = masked_mean(power(equalised - points), used / variance)
    count = (
        (used / variance).sum(-1) ** 2 / (used / variance**2).sum(-1).clamp_min(TINY)
    ).clamp_min(1)
    # Symbols that ignore the points have a miss of one decision MSE, with a deviation of 0.63.
    locked = miss < modulation.decision_mse[..., None] * (1 - _LOCK_MARGIN / count.sqrt()).clamp(
        LOCKED / 2, 1.5 * LOCKED
    )
    decided = score / information.clamp_min(TINY), 2 * information * locked[:, :, None]
    readings = Readings(*(part.cpu().double() for part in decided))
    is_sharp = (
        masked_mean(variance.flatten(2), (used / variance).flatten(2))
        < most_noise * modulation.decision_mse
    )
    is_open = (~locked & used.any(-1)).any(-1) & is_sharp
    for order in modulation.order[is_open].unique().tolist():
        rows = is_open & (modulation.order == order)
        gain, searched = (
            modulation.gain[rows][:, None, None],
            map_tensors(torch.zeros_like, readings),
        )
        searched.values[rows.cpu()], searched.precision[rows.cpu()] = _searched(
            equalised[rows] / gain, variance[rows] / gain**2, used[rows], Qam(order)
        )
        readings = readings.or_else(searched)
    return readings


def _searched(equalised: Tensor, variance: Tensor, used: Tensor, qam: Qam) -> Readings:
    """The likelihood on a grid of phases and then of gains, as the Gaussians with its moments.

    All are ``[users, symbols, carriers]`` here, and at unit gain.
    """
    stride = -(-equalised.shape[-1] // _SEARCHED) | 1
    equalised, variance, used = (part[..., ::stride] for part in (equalised, variance, used))
    moments = variance.new_zeros(2, len(equalised), 3, equalised.shape[1])
    # Symbols that are noisier than predicted fit some phase by chance, but worse than a Gaussian.
    total = 1 + variance
    shapeless = -((power(equalised) / total + total.log()) * used).sum(-1, keepdim=True)
    for part, deviation in _DEVIATIONS.items():
        step = max(_STEP * qam.step, _FINEST)
        half = round(_REACH * deviation / step)
        grid = step * torch.arange(-half, half + 1, device=equalised.device, dtype=variance.dtype)
        undo = phasor(-grid) if part == PHASE else (-grid).exp()
        moved = equalised[..., None, :] * undo[:, None]
        blurred = (variance + power(equalised) * step**2 / 6)[..., None, :] * power(undo + 0j)[
            :, None
        ]
        density = qam_density(moved, blurred, qam)
        density = (
            (density.exp() * power(undo + 0j)[:, None] + _STRAYS).log() * used[..., None, :]
        ).sum(-1)
        prior = (-0.5 * (grid / deviation) ** 2).softmax(0)
        chance = (density.logaddexp(shapeless) + prior.log()).softmax(-1)
        mean = chance @ grid
        spread = (chance * (grid - mean[..., None]) ** 2).sum(-1) + step**2 / 12
        precision = (1 / spread - 1 / (prior @ grid**2)).clamp_min(0)
        moments[0, :, part] = mean / (spread * precision).clamp_min(0.25)
        moments[1, :, part] = precision * used.any(-1)
        equalised = equalised * phasor(-mean)[..., None] if part == PHASE else equalised
    return Readings(*moments.cpu().double())


def _empty(equalised: Tensor, variance: Tensor, is_data: Tensor) -> Tensor:
    flat = (part.flatten(2).flatten(0, 1) for part in (equalised, variance, is_data))
    return in_empty_runs(*flat).view_as(is_data)


def pilot_drift(slot: Slot, cfr: Tensor, distortion: Tensor) -> tuple[Tensor, Tensor]:
    """The ``factor`` and the ``error_var`` of the drift that the pilots show beyond ``cfr``.

    ``distortion [trials]`` is the noise and the estimate's error.
    """
    times = slot.clear_pilots.any(-1).any(1).any(0).nonzero()[:, 0].tolist()
    frequency, y = (
        band_position(slot.is_sent, distortion.dtype),
        antenna_sample(slot.y[:, :, times]),
    )
    fitted = antenna_sample(cfr[:, :, :, times], 2) * slot.clear_pilots[:, :, None, times]
    weighted = fitted.conj() / distortion[:, None, None, None, None]
    gram = torch.stack([(weighted * own[:, None]).sum(2) for own in fitted.unbind(1)], 2)
    matched = (weighted * y[:, None]).sum(2)
    readings = pilot_readings(gram.movedim(0, 2), matched.transpose(0, 1), frequency)
    pilots = unwrap_phases(readings.on_symbols(times, slot.y.shape[2]), None)[0]
    width = band_width(frequency, slot.is_sent).cpu().double()
    drift, total = smooth_drift(pilots, None, 0 * width, width, cfr.shape[-1])
    drift, frequency = drift._replace(values=total), frequency.cpu()
    return drift.factor(frequency).to(cfr.device), drift.error_var(frequency).to(cfr.device)
