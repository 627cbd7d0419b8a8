"""Measure an estimate's error with what it was not fitted to.

Noise is white across carriers and a channel's error is not. So the part of the residual that
gathers at some delays is error, whatever the noise variance and the modulation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, energy, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.screening.circle_model import CircleModel
from mimo_torch.screening.modulation import Modulation, nearest_points
from mimo_torch.screening.statistics import chance_level, circular_mean, masked_mean
from mimo_torch.screening.window import sampled

TOLERANCE = 3.3  # a little below the promised factor of 4, since the measurement scatters
_GROUP = 16  # antennas that equalise a run of carriers together
_SHORTEST_RUN = 16
LOCKED = 0.4  # the distance to the nearest point, over that of data which ignore the points
WRONG_NOISE = 8.0  # a told noise variance this many times too high is a mistake
_VANISHING = 1e-12
_PROBES = 48
_ROUNDING = 1e-6  # of the channel's power: an error this small is nobody's concern


class Measured(NamedTuple):
    """Mean powers at one antenna and carrier, each ``[problems]``.

    Attributes:
        error: at least what the residual shows.
        predicted: the estimate's ``error_var``.
        signal: of the estimate itself.
        noise_var: at most what the residual shows.
        vouched: bool. The data fall on their constellation, so the residual shows every error.
    """

    error: Tensor
    predicted: Tensor
    signal: Tensor
    noise_var: Tensor
    vouched: Tensor

    @property
    def overconfident(self) -> Tensor:
        return self.error > TOLERANCE * self.predicted + _ROUNDING * self.signal

    @property
    def useless(self) -> Tensor:
        return 2 * self.predicted >= self.signal


def measure(
    observation: Observation, estimate: Estimate[Tensor], trusts_data: bool = False
) -> Measured:
    """From a sample in which each group of antennas sees its own run of carriers.

    An estimate that ``trusts_data`` was fitted to the data's residual, whatever that holds.
    """
    assert estimate.qam is not None
    sample = _Sample(observation.y.shape[1], observation.window.carriers, observation.y.device)
    y, cfr, predicted = map(sample.of_antennas, (observation.y, estimate.cfr, estimate.error_var))
    pilots, is_data = map(sample.of_carriers, (observation.pilot_grid, observation.is_data))
    used, members = is_data | (pilots != 0), y.shape[2]
    claimed_noise = estimate.noise_var.mean(1)

    # Symbols equalised with a vanishing estimate would overflow in their fourth power.
    gain = power(cfr).sum(2).clamp_min_(_VANISHING)
    seen = (y * cfr.conj()).sum(2) / gain
    decided, cell = decisions(seen, gain * is_data, estimate.qam)
    distance = masked_mean(power(seen - decided).flatten(1), (gain * is_data).flatten(1))
    locked = (distance < LOCKED * cell) & (is_data.sum((1, 2)) >= 16)
    # Elsewhere the symbol is fitted, which hides the one direction of the error along the channel.
    clear = locked[:, None, None] & (gain * cell[:, None, None] > claimed_noise[:, None, None])
    symbols = decided.where(clear, seen).where(is_data, pilots)
    residual = y - cfr * symbols[:, :, None]
    left = power(residual).sum(2)
    free = (members - (is_data & ~clear).to(left.dtype)) * used
    loud = left > 4 * free * claimed_noise[:, None, None]
    foreign = is_data & loud & (left > gain * power(symbols))  # another user's carriers
    foreign &= (10 * foreign.sum((1, 2)) > used.sum((1, 2)))[:, None, None]
    symbols, free = symbols * (~foreign & (free > 0)), free * ~foreign

    matched, expected = (
        residual * symbols.conj()[:, :, None],
        _in_window(observation, estimate, sample),
    )
    gathered, white = structured_power(matched, power(symbols), expected, claimed_noise)
    noise_var = masked_mean((left / free.clamp_min(1)).flatten(1), free.flatten(1))
    noise_var = (noise_var - gathered).maximum(0.5 * white.minimum(noise_var))
    predicted, signal = (
        masked_mean(part.flatten(1), used.flatten(1))
        for part in (predicted.mean(2), gain / members)
    )
    beyond, scale, misfit = _pilot_error(observation, estimate, noise_var.maximum(claimed_noise))
    # The prediction scales with the noise that it assumed, and the pilots show at least this much.
    understated = predicted * misfit / claimed_noise.maximum(_ROUNDING**2 * signal + TINY)
    understated = understated.minimum(misfit)
    if trusts_data:
        # The noise that a fit takes up is missing from the residual, and is error as well. That
        # makes twice the prediction; a little less keeps the false alarms rare.
        gathered = gathered + 1.6 * predicted + scale
        decidable = signal * members * cell > 8 * noise_var
        refuted = decidable & ~locked & (is_data.sum((1, 2)) >= 16)  # they are not the told QAM
        gathered = gathered.maximum(2 * TOLERANCE * predicted * refuted)
        understated = understated.maximum(
            predicted * noise_var / claimed_noise.maximum(_ROUNDING * signal + TINY)
        )
    error = gathered.maximum(beyond).maximum(scale).maximum(understated)
    vouched = locked & (noise_var < 2 * claimed_noise + TOLERANCE * predicted + _ROUNDING * signal)
    return Measured(error, predicted, signal, noise_var, vouched)


def decisions(seen: Tensor, weights: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest QAM points at the gain that fits ``seen [problems, ...]``, and their ``cell``."""
    weights = weights.flatten(1)
    gain = masked_mean(power(seen).flatten(1), weights).sqrt()
    modulation = Modulation(order, gain.where((gain - 1).abs() > 0.1, 1).clamp_min(1e-3), 0 * gain)
    points = nearest_points(seen, modulation)
    along = masked_mean((seen * points.conj()).real.flatten(1), weights)
    fitted = along / masked_mean(power(points).flatten(1), weights).clamp_min(TINY)
    return points * fitted.view(-1, *[1] * (seen.ndim - 1)), modulation.cell


def structured_power(
    matched: Tensor,
    weights: Tensor,
    expected: Tensor,
    noise_var: Tensor,
    independent: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The power of the channel error that a residual shows, and that of the white rest.

    Args:
        matched: the residual times the conjugate symbols, ``[problems, runs, antennas, carriers]``.
        weights: the symbols' power, ``[problems, runs, carriers]``.
        expected: bool ``[problems, carriers]``, the delays at which errors are likeliest.
        noise_var: ``[problems]``, as the estimator saw it.
        independent: ``[problems]``, the share of the antennas whose noise is independent.
    """
    share = torch.ones_like(noise_var) if independent is None else independent
    gathered, white = _gathered(matched, weights, expected, share)
    error = gathered.maximum(_smooth(matched, weights, share))
    # Other signals on the carriers are mostly white, but a small part of them gathers too.
    return error * (3 * error > gathered + white - 2 * noise_var), white


def _smooth(matched: Tensor, weights: Tensor, independent: Tensor) -> Tensor:
    """The correlation of adjacent carriers. It shows an error that keeps to the band's edges."""
    products = (matched[..., 1:] * matched[..., :-1].conj()).flatten(1)
    excess = products.sum(-1).abs() - 3 * (energy(products) / independent).sqrt()
    pairs = (weights[..., 1:] * weights[..., :-1]).sum((1, 2)) * matched.shape[2]
    return excess.clamp_min(0) / pairs.clamp_min(TINY)


def _gathered(
    matched: Tensor, weights: Tensor, expected: Tensor, independent: Tensor
) -> tuple[Tensor, Tensor]:
    """The delay spectrum's excess at the ``expected`` delays and in peaks, and its floor."""
    bins, of_run = matched.shape[-1], weights.sum(-1)
    total = of_run.sum(-1).clamp_min(TINY)
    spectrum = power(torch.fft.ifft(matched, norm="forward")).mean(2).sum(1) / total[:, None]
    square = of_run.square().sum(-1).clamp_min(TINY)
    samples = (independent * matched.shape[2] * total**2 / square).clamp_min(1)[:, None]

    floor = spectrum.median(-1, keepdim=True).values / chance_level(samples, 0)
    reach = max(1, bins // 64)
    peaks = spectrum > floor * chance_level(samples, 4.5)
    peaks |= circular_mean(spectrum, reach) > floor * chance_level(samples * (2 * reach + 1), 4.5)
    suspect = peaks | (expected & (expected.sum(-1, keepdim=True) <= bins // 2))
    white = masked_mean(spectrum, ~suspect).where(~suspect.all(-1), floor[:, 0])
    count = suspect.sum(-1)
    scatter = white * (count * bins / (bins - count).clamp_min(1) / samples[:, 0]).sqrt()
    excess = ((spectrum - white[:, None]) * suspect).sum(-1) - 2 * scatter
    return excess.clamp_min(0) * total / square, white


def second_opinion(model: CircleModel, cfr: Tensor, used: Tensor, predicted: Tensor) -> Tensor:
    """``[problems]``: the error of ``cfr [problems, samples, carriers]``, judged by the pilots.

    An estimate from the pilots alone is at least as uncertain as the ``model``. One that claims
    far better has used the data, and the model's own error is then no evidence against it.
    """
    carriers = cfr.shape[-1]
    probes = torch.linspace(0, carriers - 1, min(carriers, _PROBES), device=cfr.device).long()
    other, variance = model.predict(probes)
    distance = masked_mean(power(other - cfr[..., probes]).mean(1), used[:, probes])
    variance = masked_mean(variance, used[:, probes])
    margin = chance_level(3.0 * cfr.shape[1], 3)
    return distance - (margin * variance - 2 * predicted).clamp_min(0)


def _pilot_error(
    observation: Observation, estimate: Estimate[Tensor], noise_var: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What the pilots' residual shows beyond the noise: in all, as one factor; and its power."""
    fitted = observation.at_pilots(sampled(estimate.cfr)) * observation.pilot_symbols[:, None]
    residual, (antennas, pilots) = sampled(observation.y_pilots) - fitted, fitted.shape[1:]
    weights = power(observation.pilot_symbols).mean(-1)
    misfit = power(residual).mean((1, 2))
    overall = misfit - 1.5 * noise_var * chance_level(antennas * pilots, 4)
    products, strength = (residual * fitted.conj()).sum(1), power(fitted).sum(1).clamp_min(TINY)
    along = power(products) / strength
    # Data of another power leave one factor on the whole estimate, which all pilots show together.
    scale = (products.sum(-1).abs() / strength.sum(-1).sqrt() - 2.5 * noise_var.sqrt()).clamp_min(0)
    along = (along.mean(-1) - 1.5 * noise_var * chance_level(pilots, 4)) / antennas
    return overall.maximum(along) / weights, scale**2 / (antennas * pilots * weights), misfit


class _Sample:
    """Interleaved groups of antennas, each with its own run of the carriers."""

    def __init__(self, antennas: int, carriers: int, device: torch.device) -> None:
        self.runs = max(1, min(antennas // _GROUP, carriers // _SHORTEST_RUN))
        self.length, members = carriers // self.runs, -(-antennas // self.runs)
        self.run = torch.arange(self.runs, device=device)[:, None]
        self.antenna = (self.run + self.runs * torch.arange(members, device=device)) % antennas

    def of_antennas(self, values: Tensor) -> Tensor:
        """``[trials, antennas, carriers]`` to ``[trials, runs, members, length]``."""
        by_run = values.unfold(-1, self.length, self.length)
        if values.shape[1] % self.runs:
            return by_run[:, self.antenna, self.run]
        same = by_run.unflatten(1, (-1, self.runs)).diagonal(dim1=2, dim2=3)  # as a view: faster
        return same.movedim(-1, 1).contiguous()

    def of_carriers(self, values: Tensor) -> Tensor:
        return values.unfold(-1, self.length, self.length)[:, : self.runs]


def _in_window(observation: Observation, estimate: Estimate[Tensor], sample: _Sample) -> Tensor:
    """bool ``[trials, length]``: the bins of a run's delay spectrum that the window covers."""
    assert estimate.first_tap is not None and estimate.num_taps is not None
    carriers = observation.window.carriers
    width = carriers / sample.length
    delays = torch.arange(sample.length, device=sample.run.device) * width
    return (delays - estimate.first_tap[:, None] + width) % carriers < estimate.num_taps[
        :, None
    ] + 2 * width
