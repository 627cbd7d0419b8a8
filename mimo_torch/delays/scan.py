"""Find the delays that hold power, anywhere on the circle.

The input is what known symbols x give: ``matched = y conj(x)``, complex ``[problems, samples,
carriers]``, and ``weights = |x|^2``, ``[problems, carriers]``. Samples are usually antennas.
Few pilots go through sparse Bayesian learning; many through a tapered periodogram.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.delays.aliasing import STEPS
from mimo_torch.delays.circle_model import CircleModel
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import chance_level, circular_mean, in_span, masked_quantile
from mimo_torch.ofdm.inputs import holds

FEW_PILOTS = 80
# Chance passes these at one delay in 70,000 and in 2,000. A fit weeds out what its residual's scan
# has added in error.
_DEVIATIONS, _RESIDUAL_DEVIATIONS = 4.2, 3.3
_DYNAMIC_RANGE = 1e-6
_STAGE_RANGE = 3e-3  # a weaker peak may be a sidelobe, until the stronger ones are subtracted
_STRONG = 0.1
_RICH = 8  # peaks
_COMPACT = 12  # a compact stretch reaches so many samples, or that fraction of the circle
_CENTRING = 0.1  # the weight of the second smoothing
_FREE_DELAYS, _FEW_SAMPLES = 0.3, 8  # nats, and nats times the samples
_LEAST_FOUND = 0.1  # of the noise floor
_TAPER_WIDTH = 1.5  # resolution bins over which Hann's window spreads a path
_QUIET, _QUIET_DEVIATIONS = 0.2, -0.84  # a quantile, and where it lies in a normal distribution


class Scan(NamedTuple):
    """What was found for each problem.

    Attributes:
        power: ``[problems, STEPS carriers]``, at delay ``index / STEPS``; 0 where only noise is.
        noise_var: ``[problems]``, on one carrier.
    """

    power: Tensor
    noise_var: Tensor


def signed_delays(start: Tensor, carriers: int) -> Tensor:
    """``[problems, STEPS carriers]``: the scan's delays, counted from ``start [problems]`` on."""
    grid = torch.arange(STEPS * carriers, device=start.device, dtype=start.dtype) / STEPS
    return grid - ((grid - start[:, None]) / carriers).floor() * carriers


def delay_range(start: Tensor, length: Tensor, carriers: int) -> Tensor:
    """bool ``[problems, STEPS carriers]``: the delays ``start ... start + length``."""
    return signed_delays(start, carriers) < (start + length)[:, None]


def scan_residual(
    matched: Tensor, weights: Tensor, allowed: Tensor, regular: Tensor, noise_var: Tensor
) -> Tensor:
    """The power that a fit has missed. A fit to few irregular pilots leaves too little to tell."""
    many = ((weights > 0).sum(-1) > FEW_PILOTS) | regular
    if not holds(many):
        return weights.new_zeros(allowed.shape)
    return _cleaned_periodogram(matched, weights, allowed, 1, noise_var).power * many[:, None]


def scan(
    matched: Tensor, weights: Tensor, allowed: Tensor, stages: int = 3, plain: Tensor | None = None
) -> Scan:
    """Look at the delays that bool ``allowed [problems, STEPS carriers]`` marks.

    Bool ``plain [problems]`` asks for a periodogram. That does not see the other users who lie at
    delays beyond those, where a learned model would take them for noise.
    """
    few = (weights > 0).sum(-1) <= FEW_PILOTS
    few = few if plain is None else few & ~plain
    scanned = Scan(weights.new_zeros(allowed.shape), weights.new_zeros(len(weights)))
    if holds(few):
        scanned.power[few], scanned.noise_var[few] = _learned(
            matched[few], weights[few], allowed[few]
        )
    if holds(~few):
        many = _cleaned_periodogram(matched[~few], weights[~few], allowed[~few], stages)
        scanned.power[~few], scanned.noise_var[~few] = many
    return scanned


def causal_start(profile: Tensor, period: Tensor) -> Tensor:
    """``[problems]``: where to cut an alias ``period`` that was scanned around zero.

    Aliases go nearest to zero, with one exception. Echoes follow the first path, so a delay that
    would precede both zero and the strong paths by a quarter of the period is taken as late. So
    is a strong one there, if a rich channel plainly starts at zero.
    """
    delays = signed_delays(-period / 2, profile.shape[-1] // STEPS)
    peaks = (profile > profile.roll(1, -1)) & (profile >= profile.roll(-1, -1))
    strong = peaks & (profile > _STRONG * profile.amax(-1, keepdim=True))
    share = delays / period[:, None]
    far, before, after = (
        (profile * ((share >= low) & (share < high))).sum(-1)
        for low, high in ((-1, -1 / 4), (-1 / 4, -1 / 16), (-1 / 16, 1 / 4))
    )
    starts_at_zero = (peaks.sum(-1) >= _RICH) & (before < _STRONG * after) & (far < after)
    earliest = delays.where(strong, 0).amin(-1).clamp_max(0)
    return (earliest - period / 4).maximum(-period / 2).where(~starts_at_zero, -period / 8)


def rewrapped(profile: Tensor, start: Tensor, period: Tensor) -> Tensor:
    """``profile``, scanned around zero, with the delays before ``start`` moved a ``period`` on."""
    size = profile.shape[-1]
    early = signed_delays(-period / 2, size // STEPS) < start[:, None]
    shift = early * (STEPS * period).round().long()[:, None]
    place = (torch.arange(size, device=profile.device) + shift) % size
    return torch.zeros_like(profile).scatter_add_(-1, place, profile)


def _learned(matched: Tensor, weights: Tensor, allowed: Tensor) -> Scan:
    """Few pilots fit stray delays by chance, so a compact stretch wins unless it fits worse."""
    wide = CircleModel(matched, weights, allowed)
    profile, noise_var = wide.significant(), wide.noise_var.to(weights)
    reach = max(STEPS * _COMPACT, allowed.shape[-1] // _COMPACT)
    coarse = wide.profile.view(len(profile), -1, STEPS).sum(-1).to(weights)
    # Twice smoothed, so that the stretch is centred on what it holds.
    held = circular_mean(coarse, reach // STEPS) + _CENTRING * circular_mean(
        circular_mean(coarse, reach // STEPS), reach // STEPS
    )
    start = held.argmax(-1).to(weights) - reach / STEPS
    near = allowed & delay_range(
        start, torch.full_like(start, 2 * reach / STEPS), weights.shape[-1]
    )
    if not holds(stray := ((profile > 0) & ~near).any(-1)):
        return Scan(profile, noise_var)
    narrow = CircleModel(matched, weights, near)
    pilots, samples = (weights > 0).sum(-1), matched.shape[1]
    # In nats at one antenna: what free delays gain by fitting the sample covariance's own scatter.
    chance = _FREE_DELAYS + (pilots**2 / samples).clamp_max(1) + _FEW_SAMPLES / samples
    wins = stray & ((narrow.misfit() - wide.misfit()) * pilots < chance)
    return Scan(
        narrow.significant().where(wins[:, None], profile),
        narrow.noise_var.to(weights).where(wins, noise_var),
    )


def _cleaned_periodogram(
    matched: Tensor, weights: Tensor, allowed: Tensor, stages: int, noise_var: Tensor | None = None
) -> Scan:
    """Each stage keeps the peaks of the residual's periodogram, and fits all that were kept.

    A known ``noise_var [problems]`` keeps the floor up where a fit has taken the noise out too.
    """
    samples, window = matched.shape[1], taper(weights)
    gain, spread = (weights * window).sum(-1, keepdim=True), (weights * window**2).sum(-1)
    resolution = weights.shape[-1] / (window > 0).sum(-1, keepdim=True).to(weights)  # in samples
    residual, allowed = matched * window[:, None], allowed[:, ::STEPS]
    profile = torch.zeros_like(weights)
    deviations = _DEVIATIONS if noise_var is None else _RESIDUAL_DEVIATIONS
    for stage in range(stages):
        spectrum = power(torch.fft.ifft(residual, norm="forward")).mean(1) * allowed
        peak = spectrum.amax(-1, keepdim=True)
        if stage == 0:
            faintest = _DYNAMIC_RANGE * peak
            if noise_var is not None:
                faintest = faintest.maximum((noise_var * spread).to(peak)[:, None])
        # Until the strong paths are subtracted, their sidelobes are alike at all antennas.
        independent = samples if stage == stages - 1 else 1
        floor = _noise_floor(spectrum, allowed & (profile == 0), samples).maximum(faintest)
        new = _stands_out(spectrum / floor.clamp_min(TINY), independent, resolution, deviations)
        new &= allowed
        if stage < stages - 1 or stages == 1:
            new &= spectrum > _STAGE_RANGE * peak
        profile = profile.where(
            ~new | (profile > 0), (spectrum - floor).maximum(_LEAST_FOUND * floor)
        )
        if stage < stages - 1:
            widened = circular_mean(profile, 2) > 0
            residual = _subtract_fit(residual, weights, widened & allowed)
    profile = profile / (_TAPER_WIDTH * resolution * gain**2).clamp_min(TINY)
    fine = profile.repeat_interleave(STEPS, -1).roll(-(STEPS // 2), -1) / STEPS
    return Scan(fine, floor[:, 0] / spread.clamp_min(TINY))


def taper(weights: Tensor) -> Tensor:
    """Hann's window from the first carrier with weight to the last."""
    inside = in_span(weights > 0)
    place = inside.cumsum(-1).to(weights.dtype) / (inside.sum(-1, keepdim=True) + 1)
    return (math.pi * place).sin().square() * inside


def _noise_floor(spectrum: Tensor, mask: Tensor, samples: int) -> Tensor:
    """The mean of the delays that hold only noise, which may be as few as a quarter."""
    floor = masked_quantile(spectrum, mask, _QUIET) / chance_level(samples, _QUIET_DEVIATIONS)
    quiet = mask & (spectrum <= floor * chance_level(samples, 3))
    return (spectrum * quiet).sum(-1, keepdim=True) / quiet.sum(-1, keepdim=True).clamp_min(1)


def _stands_out(level: Tensor, samples: int, resolution: Tensor, deviations: float) -> Tensor:
    """Single peaks of ``level``, and runs of nine delays that are too high together."""
    run = circular_mean(level.clamp_max(chance_level(samples, 3)), 4)
    independent = samples * (4.5 / resolution).clamp_min(1)
    single = level > chance_level(samples, deviations)
    return single | (run > chance_level(independent, deviations))


def _subtract_fit(residual: Tensor, weights: Tensor, active: Tensor) -> Tensor:
    """Conjugate gradients on the least-squares fit of the ``active`` whole-sample delays."""
    direction, previous = torch.zeros_like(residual), weights.new_ones(len(weights), 1, 1)
    for _ in range(5):
        gradient = torch.fft.ifft(residual, norm="forward") * active[:, None]
        size = energy(gradient.flatten(1))[:, None, None]
        direction = torch.fft.fft(gradient) + direction * (size / previous)
        curvature = (power(direction) * weights[:, None]).sum((1, 2), keepdim=True)
        residual = residual - direction * (weights[:, None] * size / curvature.clamp_min(TINY))
        previous = size.clamp_min(TINY)
    return residual
