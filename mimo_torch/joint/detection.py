"""Detect the data with the whole array at once.

The array is first reduced to a few beams that hold nearly all of the signal, so that
detection and estimation can alternate at a cost that does not depend on the number of antennas.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.equalise import equalise
from mimo_torch.joint.blind import adjacent_products, blind_symbols
from mimo_torch.joint.dense_fit import dense_pilot_fit
from mimo_torch.joint.pilot_model import PilotModel
from mimo_torch.joint.profile import Profile, trace, triangular_inverse
from mimo_torch.joint.soft import Symbols, hard_decisions, soft_decisions, with_pilots
from mimo_torch.joint.subspace import Subspace, subspace
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.statistics import chance_level, masked_quantile
from mimo_torch.ofdm.observation import Observation

_BEAMS = 12
# With a window above this share of the carriers, they say too little about each other to start
# blind or to detect anew; only the pilots' profile helps.
_WIDEST_WINDOW = 0.7
_LARGEST_SNR = 1e5  # enough for any QAM order, and safe for a single-precision Cholesky factor
_JAMMED, _JAMMED_DEVIATIONS = 3, 4.5  # times the misfit that chance reaches at so many deviations


class Detection(NamedTuple):
    """What was detected.

    Attributes:
        symbols: ``[trials, 1, carriers]``.
        snr: ``[trials, 1]``, at one antenna.
        equalised, variance: ``[trials, carriers]``, by a channel from the other carriers.
        jammed: bool ``[trials]``, whether a carrier fits far worse than the others.
    """

    symbols: Symbols
    snr: Tensor
    equalised: Tensor
    variance: Tensor
    jammed: Tensor


def strongest_beams(y: Tensor, also: Tensor | None = None) -> Tensor:
    """``y [trials, antennas, carriers]`` projected onto its strongest spatial directions.

    Another tensor of that shape is ``also`` projected, and follows along the carriers.
    """
    values = y if also is None else torch.cat([y, also], -1)
    if y.shape[1] <= _BEAMS:
        return values
    directions = y[..., _seed_carriers(y.shape[-1])]
    # One power step: the array gain sets the signal's directions far above the noise.
    return torch.linalg.qr(y @ (directions.mH @ y).mH).Q.mH @ values


def _seed_carriers(carriers: int) -> slice:
    step = max(1, carriers // _BEAMS)
    return slice(0, _BEAMS * step, step)


class Start(NamedTuple):
    """The strongest ``beams`` and their ``cfr`` by the pilots, ``[trials, beams, carriers]``.

    Attributes:
        error_var: ``[trials, 1, carriers]``, at an antenna of the usual power.
        signal, noise_var: ``[trials, 1]``, at one antenna.
    """

    beams: Tensor
    cfr: Tensor
    error_var: Tensor
    signal: Tensor
    noise_var: Tensor


def sparse_start(model: PilotModel, profile: Profile) -> Start:
    beams = strongest_beams(model.observation.y)
    cfr, error_var = model.predict(profile, model.observation.at_pilots(beams).to(torch.complex128))
    return Start(beams, cfr, error_var, profile.power.sum(-1), profile.noise_var)


def dense_start(observation: Observation, oversampling: int) -> Start:
    """For many pilots."""
    fit = dense_pilot_fit(observation, oversampling)
    both = strongest_beams(observation.y, fit.cfr)
    signal, noise_var = (x.mean(1, keepdim=True) for x in (energy(fit.cir), fit.noise_var))
    beams, cfr = both.chunk(2, -1)
    return Start(beams, cfr, fit.error_var.mean(1, keepdim=True), signal, noise_var)


def detect(observation: Observation, start: Start, iterations: int) -> Detection:
    """The data, from the better of two starts: the pilots', and one that needs no estimate."""
    beams, cfr, error_var = start[:3]
    space = subspace(observation.window, beams, beams.dtype)
    strength = _signal_strength(beams, observation)
    noise_var = start.noise_var.to(strength.dtype).maximum(strength / _LARGEST_SNR)

    boost = strength / (start.signal + start.noise_var).to(strength.dtype)
    distortion = noise_var[..., None] + error_var * boost[..., None]
    equalised = equalise(beams[:, None], cfr[:, None], distortion)
    from_pilots = _decide(*equalised, observation)
    if space.sequences.shape[1] > _WIDEST_WINDOW * observation.window.carriers:
        snr = (start.signal / start.noise_var).clamp_max(_LARGEST_SNR)
        return Detection(
            from_pilots,
            snr.to(strength.dtype),
            equalised[0][:, 0],
            equalised[1][:, 0],
            snr[:, 0] < 0,
        )
    products = adjacent_products(beams, observation).sum(1, keepdim=True)
    blind = blind_symbols(products, power(beams).sum(1, keepdim=True), observation)
    symbols = Symbols(*(torch.cat(pair, 1) for pair in zip(from_pilots, blind, strict=True)))

    # From here the beams are shifted to the window's centre, where the basis is real.
    beams = (beams * space.shift.conj())[:, None]
    noise_var = noise_var.expand(-1, 2)
    for _ in range(iterations):
        cfr, error_var = _held_out_fit(beams, symbols, strength, noise_var, space)
        equalised = equalise(beams, cfr, noise_var[..., None] + error_var)
        symbols = _decide(*equalised, observation)
        misfit = power(beams - symbols.mean[:, :, None] * cfr).mean(2)
        share = symbols.trust(strength / noise_var) / (1 + error_var / noise_var[..., None])
        noise_var = (misfit * share).sum(-1) / observation.used.sum(-1, keepdim=True)
        noise_var = noise_var.maximum(strength / _LARGEST_SNR)

    sent = hard_decisions(symbols, observation)
    misfit = power(beams - sent[:, :, None] * cfr).sum(2)
    best = misfit.sum(-1).argmin(1, keepdim=True)
    signal = energy(cfr.flatten(2)) / (observation.y.shape[1] * observation.window.carriers)
    snr = (signal / noise_var).gather(1, best)
    mean, variance, *chosen = (
        part.take_along_dim(best[..., None], 1) for part in (*symbols, *equalised, misfit)
    )
    symbols_in_noise, distortion, misfit = (part[:, 0] for part in chosen)
    usual = masked_quantile(misfit, observation.used, 0.5)[:, 0] + strength[:, 0] / _LARGEST_SNR
    # The beams were grown from a few carriers, and so hold those carriers' noise in full.
    misfit[:, _seed_carriers(misfit.shape[-1])] *= beams.shape[2] / observation.y.shape[1]
    jammed = misfit.amax(-1) > _JAMMED * chance_level(beams.shape[2], _JAMMED_DEVIATIONS) * usual
    return Detection(Symbols(mean, variance), snr, symbols_in_noise, distortion, jammed)


def _signal_strength(beams: Tensor, observation: Observation) -> Tensor:
    """``[trials, 1]``: a carrier's power in a typical direction of those that hold the signal."""
    covariance = beams @ beams.mH / observation.used.sum(-1)[:, None, None]
    total = trace(covariance)[:, None]
    return (energy(covariance.flatten(1))[:, None] / total.clamp_min(TINY)).clamp_min(TINY)


def _decide(equalised: Tensor, variance: Tensor, observation: Observation) -> Symbols:
    return with_pilots(soft_decisions(equalised, variance, observation.qam), observation)


def _held_out_fit(
    beams: Tensor, symbols: Symbols, strength: Tensor, noise_var: Tensor, space: Subspace
) -> tuple[Tensor, Tensor]:
    """Predict each carrier's channel from all the others, so that no decision confirms itself."""
    snr = strength / noise_var
    trust = symbols.trust(snr)
    weights = trust * power(symbols.mean)
    precision = space.gram(weights)
    precision.diagonal(dim1=-2, dim2=-1).add_(1 / (snr[..., None] * space.flat_prior))
    factor = torch.linalg.cholesky_ex(precision).L
    half = triangular_inverse(factor) @ space.sequences.T
    matched = beams * (symbols.mean.conj() * trust)[:, :, None]
    planes = torch.cat([matched.real, matched.imag], 2)
    variance = half.square().sum(-2)
    kept = (1 - variance * weights).clamp_min(1e-4)
    others = ((planes @ half.mT) @ half - planes * variance[:, :, None]) / kept[:, :, None]
    return torch.complex(*others.chunk(2, 2)), noise_var[..., None] * variance / kept
