"""Find jammed carriers and noisy antennas, and weigh them down."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, energy, power, scaled
from mimo_torch.numerics.statistics import RARE, chance_level, masked_quantile, median
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation

NOISIER = 3.0  # an antenna or a pilot stands out from this many times the usual noise
_LOUDER = 12.0  # a data carrier is dropped from this many times the usual power
REPAIRS = 4  # a fit to an outlier misses its neighbours too, so only the worst go at a time
_FEWEST = 6  # pilots, among which one can stand out
_OUTDONE = 30.0
_MARGIN = 1.5  # the usual noise is itself a measurement
_UPPER = 0.8  # the quantile of a fading channel that a jammer is compared with
_USUAL_SNR = 8.0  # a first guess; the residual then shows what is left
_MUTED = 1e-3  # the factor on a jammed pilot: it keeps its place, and loses its say
_RESOLUTION = 1e-6  # of the signal's power; a smaller residual is rounding
_SMOOTH, _ROUGH = 5, 0.35  # two antennas' product across carriers: over chance, and of the usual
_USUAL_CARRIER = 0.6  # a quantile of the power


class Outliers(NamedTuple):
    """``noise_ratio [trials, antennas]`` is 1 at a usual antenna; bool ``[trials, pilots]``."""

    noise_ratio: Tensor
    jammed_pilots: Tensor

    def present(self) -> Tensor:
        return (self.noise_ratio > 1).any(-1) | self.jammed_pilots.any(-1)

    def joined(self, more: "Outliers") -> "Outliers":
        return Outliers(
            self.noise_ratio * more.noise_ratio, self.jammed_pilots | more.jammed_pilots
        )


def told_outliers(observation: Observation) -> Outliers:
    """The antennas whose told noise is far above the others'."""
    ratio = observation.y.real.new_ones(observation.y.shape[:2])
    if observation.noise_var is not None:
        usual = masked_quantile(observation.noise_var, observation.noise_var > 0, 0.5)
        told = observation.noise_var / usual.clamp_min(TINY)
        ratio = told.where(told > 2, ratio)
    return Outliers(ratio, torch.zeros_like(observation.pilot_index, dtype=torch.bool))


def with_drowned_antennas(observation: Observation, told: Outliers) -> Outliers:
    """Add the antennas that are loud with noise. Few pilots would fit it, and leave no residual.

    The product of two antennas is smooth across carriers, whatever was sent, unless one is noise.
    """
    level = power(observation.y_pilots).mean(-1)
    if level.shape[1] < 3:
        return told
    louder = level / median(level, -1, keepdim=True).clamp_min(TINY)
    excess, loud = louder.where(told.noise_ratio == 1, 0).topk(min(3, level.shape[1] - 2))
    usual = (louder - 1).abs().topk(2, largest=False).indices
    y = observation.y.take_along_dim(torch.cat([usual, loud], 1)[..., None], 1)
    products = y[:, 1:] * y[:, :1].conj()
    adjacent = (products[..., 1:] * products[..., :-1].conj()).sum(-1).abs()
    smoothness = adjacent / energy(products).clamp_min(TINY)
    wanted, chance = smoothness[:, :1], observation.used.sum(-1, keepdim=True) ** -0.5
    drowned = (excess > NOISIER) & (wanted > _SMOOTH * chance)
    drowned &= smoothness[:, 1:] < _ROUGH * wanted + chance
    ratio = torch.where(drowned, _USUAL_SNR * excess, 1)
    return told._replace(noise_ratio=told.noise_ratio.scatter_reduce(1, loud, ratio, "amax"))


def find_outliers(
    observation: Observation, estimate: Estimate[Tensor], by_majority: bool = False
) -> Outliers:
    """From what the estimate leaves of the pilots. Medians keep one kind from hiding the other.

    ``by_majority`` calls a pilot jammed only if most antennas say so.
    """
    y, pilots = observation.y_pilots, observation.pilots
    left = power(y - observation.pilot_symbols[:, None] * observation.at_pilots(estimate.cfr))
    level = power(y).mean(-1)
    alive, least = level > 0, _RESOLUTION * median(level, -1, keepdim=True) + TINY

    of_antenna = median(left, -1)
    usual = masked_quantile(of_antenna, alive, 0.5).maximum(least)
    # The median of a power has about a third of the mean's efficiency, and the fit takes its part.
    limit = max(NOISIER, chance_level(max(pilots / 4, 1), RARE))
    noisy = (of_antenna > limit * usual) & (pilots >= 4)
    mean = left.mean(-1)
    # A very noisy antenna spoils its neighbours' fits too, so only the worst go at a time.
    noisy &= mean > mean.where(noisy, 0).amax(-1, keepdim=True) / _OUTDONE
    ratio = (mean / masked_quantile(mean, alive, 0.5).maximum(least)).clamp_min(1).where(noisy, 1)

    # A pilot that the fit passes through leaves no residual, so the noise is the least to expect.
    noise_var = median((estimate.noise_var / ratio), -1, keepdim=True)
    return Outliers(
        ratio, jammed_pilots(left / ratio[..., None], by_majority, noise_var.maximum(least))
    )


def jammed_pilots(
    misfit: Tensor, by_majority: bool, least: Tensor | float = 0.0, present: Tensor | None = None
) -> Tensor:
    """bool ``[trials, pilots]``, from the squared residuals ``[trials, antennas, pilots]``.

    ``least`` is the smallest usual residual, and bool ``present`` marks the entries that count.
    """
    present = torch.ones_like(misfit[:, 0], dtype=torch.bool) if present is None else present
    if by_majority:  # a median has about a third of the mean's efficiency
        energy_ratio, antennas = median(misfit, 1), max(1, misfit.shape[1] / 3)
    else:  # a noisy antenna must not outvote the others
        own = masked_quantile(misfit, present[:, None], 0.5)
        weight = (NOISIER * median(own, 1, keepdim=True) / (own + TINY)).clamp_max(1)
        energy_ratio, antennas = (misfit * weight).mean(1), misfit.shape[1]
    # A pilot that adds under a quarter to the noise of all is worth more than the gap it leaves.
    harmful = (present.sum(-1, keepdim=True) / 4).clamp(NOISIER, 2 * NOISIER) + 1
    limit = harmful.clamp_min(_MARGIN * chance_level(antennas, RARE))
    return stands_out(energy_ratio, present, limit, least)


def loud(level: Tensor, present: Tensor, limit: float) -> Tensor:
    """Of the received ``level [trials, pilots]``. Such a pilot has to show without a fit."""
    usual = masked_quantile(level, present, _UPPER)
    return stands_out(level, present, limit, usual)


def stands_out(
    level: Tensor, present: Tensor, limit: Tensor | float, least: Tensor | float
) -> Tensor:
    """bool, like ``level [trials, pilots]``: the worst of those at ``limit`` times the usual."""
    level = level * present
    worst = level > level.amax(-1, keepdim=True) / NOISIER
    usual = masked_quantile(level, present, 0.5).clamp_min(least)
    return (level > limit * usual) & worst & (present.sum(-1, keepdim=True) >= _FEWEST)


def muted(observation: Observation, jammed: Tensor) -> Observation:
    """Without the say of the pilots that bool ``jammed [trials, pilots]`` marks."""
    factor = torch.where(jammed, _MUTED, 1).to(observation.y.real.dtype)
    on_carriers = torch.ones_like(observation.used, dtype=factor.dtype)
    on_carriers.scatter_(-1, observation.pilot_index, factor)
    y, symbols = observation.y * on_carriers[:, None], observation.pilot_symbols * factor
    return replace(observation, y=y, pilot_symbols=symbols)


def weighed_down(observation: Observation, outliers: Outliers) -> Observation:
    """Noisy antennas scaled to the usual noise, and jammed pilots muted."""
    y, told = scaled(observation.y, outliers.noise_ratio.rsqrt()[..., None]), observation.noise_var
    if told is not None:
        told = told / told_outliers(observation).noise_ratio
    return muted(replace(observation, y=y, noise_var=told), outliers.jammed_pilots)


def restored(estimate: Estimate[Tensor], noise_ratio: Tensor) -> Estimate[Tensor]:
    """Undo ``weighed_down``. A noisy antenna's channel is taken to be as strong as the others'."""
    usual = (noise_ratio == 1)[..., None]
    share = usual / usual.sum(1, keepdim=True)
    signal = (power(estimate.cfr).mean(-1, keepdim=True) * share).sum(1, keepdim=True)
    error = (estimate.error_var * share).sum(1, keepdim=True) * noise_ratio[..., None]
    kept = signal / (signal + error.mean(-1, keepdim=True)).clamp_min(TINY)
    gain = (kept * noise_ratio.sqrt()[..., None]).where(~usual, 1)
    cfr = scaled(estimate.cfr, gain)
    missing = (kept * signal - power(cfr).mean(-1, keepdim=True)).clamp_min(0) * (1 - kept)
    return replace(
        estimate,
        cfr=cfr,
        cir=scaled(estimate.cir, gain),
        error_var=estimate.error_var.where(usual, kept * error + missing),
        noise_var=estimate.noise_var * noise_ratio,
    )


def loud_carriers(level: Tensor, observation: Observation) -> Tensor:
    """bool ``[trials, carriers]``: data carriers whose power ``level`` no symbol explains."""
    of_pilots = median(level.gather(-1, observation.pilot_index), -1, keepdim=True)
    usual = masked_quantile(level, observation.used, _USUAL_CARRIER).maximum(of_pilots)
    return observation.is_data & (level > _LOUDER * usual)
