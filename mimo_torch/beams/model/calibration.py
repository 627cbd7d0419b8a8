"""Each antenna's own gain, phase and delay, from the slot itself.

A calibrated array sees a channel in few bins of the beam-delay map. If each bin's power P is
free, minus the log likelihood of the antennas' phases and delays is ``sum log(noise + P)``.
Gauss-Newton steps minimise it, with a Gaussian prior whose variance is learned. They count only if
they pay for their parameters, by Laplace's approximation. The gains come from the antennas' powers
instead, since any taper would make the map look sparser. ``fine_calibration.py`` refines both.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.panel import Panel
from mimo_torch.delays.scan import taper
from mimo_torch.numerics.batches import map_tensors, update_trials
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import RARE, chance_level, circular_mean, median

_DELAYS = 32  # of each user, around its strongest ones
_USERS = 4
_FIRST_STEPS, _FURTHER_STEPS = 4, 8  # a search goes on only if the first have found some gain
_FINE = 8  # steps a sample of the first guess of a delay
_DYNAMIC_RANGE = 1e-3  # of the strongest bin; the sidelobes of a beam are no weaker
_FIRST_VARIANCES = (0.3, 0.3)  # of the phase, and of the slope across the grid
_LEAST_VARIANCE = 1e-6
_PRICE = 1.5  # nats an antenna, beyond Laplace's: the bins' powers are fitted too
_PROMISE = 1.0  # nats an antenna, which a first step has to gain for the search to go on
_CLEAR = 10.0  # times the noise, from which a delay shows the gains
_SHARED_DELAYS = 2.0
_TAPER_WIDTH = 1.5  # delays over which Hann's window spreads a path
_LEAST_DETERMINED, _MOST_VARIANCE = 0.01, 1e4


class Calibration(NamedTuple):
    """``values [trials, 3, antennas]``: the log gain, the phase, and the slope across the grid.

    ``error_var [trials]`` is the relative squared error that their fit adds.
    """

    values: Tensor
    error_var: Tensor

    def factor(self, carriers: int, dtype: torch.dtype) -> Tensor:
        """complex ``[trials, carriers, antennas]``."""
        values = self.values.to(dtype.to_real())
        return values[:, :1].exp() * _factor(values[:, 1:], carriers)


class Rows(NamedTuple):
    """``responses [trials, users, _DELAYS, antennas]`` on a coarse grid of carriers.

    ``noise [trials, users]`` is that on one delay, and ``redundancy`` the delays to one sample.
    """

    responses: Tensor
    noise: Tensor
    redundancy: Tensor


class _Search(NamedTuple):
    """What was ``calibration``, and its ``misfit`` with the price of its parameters."""

    calibration: Calibration
    misfit: Tensor


def calibration_of(responses: Tensor, band: Tensor, noise_var: Tensor, panel: Panel) -> Calibration:
    """Zero where the slot shows no need of one.

    Args:
        responses: complex ``[trials, users, carriers, antennas]``, as estimated.
        band: bool ``[trials, users, carriers]``, where each user sends.
        noise_var: ``[trials, users]``, the noise over the energy of its pilots.
    """
    if not panel.has_beams:  # each antenna is then a copy of one place
        panel = replace(panel, tiles=len(panel.order), polarisations=1, shape=(1, 1))
    rows = coarse_rows(responses, band, noise_var)
    gains = _gains(rows, panel)
    rows = rows._replace(responses=rows.responses / gains.exp()[:, None, None])
    none = rows.noise.new_zeros(len(band), 2, len(panel.order))
    starts = torch.stack([none, _aligned(rows, none), _aligned(rows, _delays(rows))], 1)
    misfits = torch.stack([_misfit(rows, start, panel)[0] for start in starts.unbind(1)], 1)
    bar, antennas = misfits[:, 0], len(panel.order)
    promise = _refined(rows, none, panel, 1)[1].minimum(misfits[:, 1:].amin(1))

    def searched(last: _Search, rows: Rows, steps: int) -> _Search:
        every = map_tensors(lambda part: part.repeat_interleave(starts.shape[1], 0), rows)
        refined = _refined(every, last.calibration.values.flatten(0, 1), panel, steps)
        return map_tensors(lambda part: part.unflatten(0, last.misfit.shape), refined)

    search = _Search(Calibration(starts, 0 * misfits), misfits + math.inf)
    search = update_trials(
        promise < bar - _PROMISE * antennas, searched, search, rows, _FIRST_STEPS
    )
    search = update_trials(search.misfit.amin(1) < bar, searched, search, rows, _FURTHER_STEPS)
    misfit, best = search.misfit.min(1)
    values, error_var = (
        part[torch.arange(len(best), device=best.device), best] for part in search.calibration
    )
    pays = misfit + _PRICE * antennas < bar
    return Calibration(
        torch.cat([gains[:, None], values * pays[:, None, None]], 1), error_var * pays
    )


def _gains(rows: Rows, panel: Panel) -> Tensor:
    """``[trials, antennas]``: log gains, shrunk by how much the delays disagree about them."""
    level = power(torch.fft.ifft(rows.responses, dim=2))
    mean = level.mean(-1, keepdim=True)
    weight = (1 - _CLEAR * rows.noise[..., None, None] / mean.clamp_min(TINY)).clamp_min(0)
    weight = (weight * (mean > _DYNAMIC_RANGE * mean.amax(2, keepdim=True))).flatten(1, 2)
    shares, total = (level / mean.clamp_min(TINY)).flatten(1, 2), weight.sum(1).clamp_min(TINY)
    own = ((shares * weight).sum(1) / total).clamp_min(_DYNAMIC_RANGE)
    # Nearby delays share their directions, and so their pattern over the antennas.
    count = total / (_SHARED_DELAYS * rows.redundancy.mean(1, keepdim=True))
    scatter = ((shares / own[:, None] - 1) ** 2 * weight).sum(1).mean(-1, keepdim=True) / total
    chance, gains = scatter / (count - 1).clamp_min(TINY), own.log()
    # A weaker polarisation belongs to the channel.
    sets = gains.view(len(gains), panel.tiles, panel.polarisations, -1)
    usual = median(sets.transpose(1, 2).flatten(2), -1)[:, None, :, None]
    gains = (sets - usual).flatten(1) * (own > _DYNAMIC_RANGE)
    excess = gains.square().mean(-1, keepdim=True) / chance.clamp_min(TINY)
    plain = (excess > chance_level(gains.shape[-1] / 2, RARE)) & (count > 2)
    return gains / 2 * (1 - 1 / excess.clamp_min(1)) * plain


def _factor(values: Tensor, carriers: int) -> Tensor:
    """Of the phases and slopes, ``[trials, 2, antennas]``."""
    phase, slope = values[:, :, None].unbind(1)
    return phasor(phase + slope * _frequency(carriers, values))


def _frequency(carriers: int, like: Tensor) -> Tensor:
    return (torch.arange(carriers, device=like.device).to(like) / carriers - 0.5)[:, None]


def coarse_rows(responses: Tensor, band: Tensor, noise_var: Tensor) -> Rows:
    window, carriers = taper(band.to(responses.real.dtype)), band.shape[-1]
    gain = window.sum(-1).clamp_min(TINY)
    taps = torch.fft.ifft(responses * (window / gain[..., None])[..., None], dim=2, norm="forward")
    level, count = power(taps).mean(-1), min(_DELAYS, carriers)
    noise = _TAPER_WIDTH * noise_var.to(level)
    useful = (1 + level / noise[..., None].clamp_min(TINY)).log()
    centre = (circular_mean(useful, count // 2 - 1) + circular_mean(useful, count // 4) / 8).argmax(
        -1, keepdim=True
    )
    places = (centre - count // 2 + torch.arange(count, device=band.device)) % carriers
    coarse = torch.fft.fft(taps.take_along_dim(places[..., None], 2), dim=2)
    users = useful.sum(-1).topk(min(_USERS, band.shape[1])).indices
    redundancy = _TAPER_WIDTH * carriers / band.sum(-1).clamp_min(1).to(level)
    return Rows(
        coarse.take_along_dim(users[..., None, None], 1),
        noise.gather(1, users),
        redundancy.gather(1, users),
    )


def _corrected(rows: Rows, values: Tensor) -> Tensor:
    return rows.responses / _factor(values, rows.responses.shape[2])[:, None]


def _delays(rows: Rows) -> Tensor:
    """Values that shift each antenna's delay profile onto that of the others."""
    size = _FINE * rows.responses.shape[2]
    profiles = torch.fft.fft(power(torch.fft.ifft(rows.responses, size, 2)).sqrt(), dim=2)
    strongest = power(rows.responses).sum((1, 2)).argmax(-1)[:, None, None, None]
    reference, lag = (
        profiles.take_along_dim(strongest, -1),
        torch.fft.fftfreq(size, device=profiles.device, dtype=rows.noise.dtype),
    )
    for _ in range(2):
        shift = lag[torch.fft.ifft((profiles * reference.conj()).sum(1), dim=1).real.argmax(1)]
        reference = (
            profiles * phasor(2 * math.pi * size * lag[:, None] * shift[:, None])[:, None]
        ).mean(-1, keepdim=True)
    slope = -2 * math.pi * rows.responses.shape[2] * (shift - shift.mean(-1, keepdim=True))
    return torch.stack([0 * slope, slope], 1)


def _aligned(rows: Rows, values: Tensor) -> Tensor:
    """With the phases that put the strongest delay into one beam."""
    taps = torch.fft.ifft(_corrected(rows, values), dim=2).flatten(1, 2)
    strongest = taps.take_along_dim(power(taps).sum(-1).argmax(-1)[:, None, None], 1)[:, 0]
    return torch.stack([strongest.angle(), values[:, 1]], 1)


def _misfit(rows: Rows, values: Tensor, panel: Panel) -> tuple[Tensor, Tensor, Tensor]:
    """``[trials]`` in nats; the corrected responses; and the weight of each bin's power in it."""
    corrected = _corrected(rows, values)
    taps = torch.fft.ifft(corrected, dim=2).unflatten(-1, (panel.copies, -1))
    bins = power(panel.to_beams(taps)).mean(3)
    floor = (
        (panel.places * rows.noise[..., None, None, None])
        .maximum(_DYNAMIC_RANGE * bins.amax((2, 3, 4), keepdim=True))
        .clamp_min(TINY)
    )
    share = (panel.places / bins[0, 0, 0].numel() / rows.redundancy)[..., None, None, None]
    misfit = panel.copies * (share * (bins / floor + 1).log()).sum((1, 2, 3, 4))
    return misfit, corrected, share / (bins + floor)


def _refined(rows: Rows, values: Tensor, panel: Panel, steps: int) -> _Search:
    trials, _, antennas = values.shape
    variance = (values**2).mean(-1).maximum(values.new_tensor(_FIRST_VARIANCES))
    for _ in range(steps):
        gradient, curvature = _normal_equations(*_misfit(rows, values, panel)[1:], panel)
        own = values.view(trials, 2, panel.copies, -1).transpose(1, 2).flatten(2)
        prior = (1 / variance).repeat_interleave(panel.places, -1)[:, None]
        factor = torch.linalg.cholesky_ex(curvature + prior.diag_embed()).L
        covariance = torch.cholesky_inverse(factor)
        change = (covariance @ (gradient - prior * own)[..., None])[..., 0]
        values = (own + change).unflatten(2, (2, -1)).transpose(1, 2).flatten(2)
        values[:, 0] = (values[:, 0] + math.pi) % (2 * math.pi) - math.pi
        price = (
            factor.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))
            + antennas * variance.log().sum(-1) / 2
        )
        price = price + ((values**2).sum(-1) / variance).sum(-1) / 2
        posterior_var = covariance.diagonal(dim1=-2, dim2=-1).unflatten(2, (2, -1)).mean((1, 3))
        determined = (1 - posterior_var / variance).clamp_min(_LEAST_DETERMINED)
        variance = ((values**2).mean(-1) / determined).clamp(_LEAST_VARIANCE, _MOST_VARIANCE)
    strength = (power(rows.responses).mean((2, 3)) / rows.noise.clamp_min(TINY)).sum(1)
    calibration = Calibration(values, determined.sum(-1) / 2 / strength.clamp_min(1))
    return _Search(calibration, (_misfit(rows, values, panel)[0] + price).nan_to_num(math.inf))


def _normal_equations(corrected: Tensor, weights: Tensor, panel: Panel) -> tuple[Tensor, Tensor]:
    """For each copy's two values of each place: ``[trials, copies, n]`` and ``[..., n, n]``."""
    sloped = corrected * _frequency(corrected.shape[2], weights)
    taps, moments = (
        torch.fft.ifft(x, dim=2).flatten(1, 2).unflatten(-1, (panel.copies, -1))
        for x in (corrected, sloped)
    )
    forms = panel.covariance(weights.flatten(1, 2)).to(taps.dtype)[:, :, None]
    plain, mixed, slopes = (
        (left.conj()[..., None] * forms * right[..., None, :]).sum(1)
        for left, right in ((taps, taps), (moments, taps), (moments, moments))
    )
    # A change of the values takes j phase times the taps off them, and j slope times the moments.
    curvature = torch.cat([torch.cat([plain, mixed.mH], -1), torch.cat([mixed, slopes], -1)], -2)
    return 2 * torch.cat([plain.sum(-1), mixed.sum(-1)], -1).imag, 2 * curvature.real
