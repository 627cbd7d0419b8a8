"""Errors that keep to some symbols, some carriers or some antennas, whatever their cause.

With r the residual and x a user's symbols, ``p = r conj(x)`` is that user's channel error times
``|x|^2``, plus noise. Over a small tile the error stays and the noise does not, so

    error = (|sum p|^2 - sum |p|^2) / ((sum |x|^2)^2 - sum |x|^4)

has no bias, however loud the noise is there. Tiles are pooled into ever larger regions. A region
counts once its error stands out from its own scatter, beyond what the estimate has predicted.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mimo_torch.check.along_channel import blind_error
from mimo_torch.check.residual import independent_share
from mimo_torch.check.tiles import PRB, tiled, untiled
from mimo_torch.delays.window import antenna_sample
from mimo_torch.detection.modulation import LOCKED, decisions
from mimo_torch.detection.sample import fit_symbols, residual_of, spare_antennas
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import (
    RARE,
    chance_level,
    is_correlated,
    masked_mean,
    masked_quantile,
    median,
)
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_TILES = (1, PRB), (14, 1), (4, 4)  # symbols and carriers
# The axes that a region pools, of antennas (2), symbols (3) and carriers (4); the smallest first.
_REGIONS = (), (3,), (4,), (2,), (3, 4), (2, 4), (2, 3), (2, 3, 4)
_BEYOND = 2.0  # times the predicted error; up to there, a region agrees with its prediction
_DECIDABLE = 0.3  # the noise on a symbol, in decision MSEs, up to which its decision is used
_STRAY, _LOUDER = 0.7, 1.6  # in decision MSEs; and of the data's power
_FARTHEST = 3.0  # in decision MSEs: the corner of a decision region
_RUNS = 3, 7, 19  # carriers over which the pilots' residual is pooled
_COHERENT = 0.4  # of the most that the pilots of a resource block can agree
_ABSORBED = 2.0  # a fit and its decisions bend towards a misfit, and take up about half of it
_ROUNDING = 1e-7  # of the received power


class Residual(NamedTuple):
    """What an estimate leaves of a slot, on a sample of the antennas.

    The symbols are found with any interference whitened. The residual is not whitened, since a
    misfit on the pilots passes for an interferer too.

    Attributes:
        values: complex ``[trials, antennas, symbols, carriers]``.
        symbols: complex ``[trials, users, symbols, carriers]``: pilots, decided or fitted data.
        free: ``[trials, symbols, carriers]``, the degrees of freedom that those leave.
        cfr: the estimate's, likewise sampled.
        noise_var: ``[trials]``.
        stray: shaped like ``symbols``, the relative error of a channel under stray data.
    """

    values: Tensor
    symbols: Tensor
    free: Tensor
    cfr: Tensor
    noise_var: Tensor
    stray: Tensor


class _Products(NamedTuple):
    """p, its power and that squared, ``[trials, users, antennas, symbols, carriers]``.

    The ``weights`` have one antenna.
    """

    values: Tensor
    level: Tensor
    squared: Tensor
    weights: Tensor


def residual_after(
    slot: Slot, estimate: Estimate[Tensor], left_out: Tensor, prefers_fitted: bool = False
) -> Residual:
    """The symbols that are bool ``left_out [trials, symbols]`` have no say in the data's gain.

    With ``prefers_fitted``, data are decided only where no antenna is spare.
    """
    assert estimate.qam is not None
    y, cfr = antenna_sample(slot.y), antenna_sample(estimate.cfr, 2)
    noise_var, covariance = antenna_sample(estimate.noise_var).mean(1), estimate.noise_covariance
    received = Slot(y, slot.pilots, slot.is_data), cfr
    if covariance is not None and holds(is_correlated(covariance)):
        levels, directions = torch.linalg.eigh(antenna_sample(antenna_sample(covariance), 2))
        usual = median(levels, -1, keepdim=True).clamp_min(TINY)
        whitening = (directions * (usual / levels.maximum(usual)).sqrt()[:, None]) @ directions.mH
        y = (whitening @ y.flatten(2)).view_as(y)
        cfr, noise_var = (whitening[:, None] @ cfr.flatten(3)).view_as(cfr), usual[:, 0]
    slot = Slot(y, slot.pilots, slot.is_data)
    noise_var = noise_var + _ROUNDING * power(y).mean((1, 2, 3))
    fitted = fit_symbols(slot, cfr)
    weights = fitted.strength * slot.is_data
    kept = ~left_out[:, None, :, None]
    points, decision_mse = decisions(fitted.equalised, weights * kept, estimate.qam)
    miss = masked_mean(power(fitted.equalised - points), weights) / decision_mse[..., None]
    # The better half of the symbols says whether the data are decidable at all.
    is_locked = masked_quantile(miss, slot.is_data.any(-1), 0.25) < LOCKED
    noise = fitted.noise_gain * noise_var[:, None, None, None]
    is_sure = is_locked[..., None] & (noise < _DECIDABLE * decision_mse[..., None, None])
    decided = is_sure & slot.is_data
    if prefers_fitted:
        decided &= (spare_antennas(slot) == 0)[:, None]
    symbols, is_open = points.where(decided, fitted.equalised), slot.is_data & ~decided
    # Fitted together, two users' symbols have correlated noise, which would pass for an error.
    if holds(decided.any(1) & is_open.any(1)):
        refitted = fit_symbols(Slot(y, symbols * ~is_open, is_open), cfr).equalised
        symbols = refitted.where(is_open, symbols)
    free = (spare_antennas(slot) + decided.sum(1)).clamp_max(y.shape[1])
    across = power(residual_of(slot, cfr, fitted.equalised)).sum(1)
    across = across / spare_antennas(slot).clamp_min(1)
    unexplained = power(fitted.equalised - points) - fitted.noise_gain * across[:, None]
    stray = _stray(fitted.equalised, unexplained, decision_mse, decided & kept)
    measured = (fitted.noise_gain * across[:, None]).where(spare_antennas(slot)[:, None] > 0, noise)
    blind = blind_error(fitted.equalised, measured, slot.is_data & kept)
    stray = stray.maximum(blind * (~is_sure | (stray > 0)))  # data on their points refute it
    values, used = residual_of(*received, symbols), (free > 0)[:, None]
    return Residual(values * used, symbols * used, free, received[1], noise_var, stray)


def _stray(equalised: Tensor, miss: Tensor, decision_mse: Tensor, decided: Tensor) -> Tensor:
    """Where decidable data ignore their points, on a whole symbol or resource block.

    The channel's relative error is then somewhere between the decision MSE and 1. Data that are far
    louder have met interference instead.
    """
    decision_mse, is_stray = decision_mse[..., None, None], torch.zeros_like(decided)
    miss = (miss / decision_mse).clamp_max(_FARTHEST)
    for tile in ((1, decided.shape[3]), (decided.shape[2], PRB)):
        count, level, missed = (
            tiled(part * decided, tile) for part in (torch.ones_like(miss), power(equalised), miss)
        )
        strays = (missed > _STRAY * count) & (count >= PRB) & (level < _LOUDER * count)
        is_stray |= untiled(strays, tile, decided)
    return is_stray * decision_mse.sqrt()


def with_local_error(
    slot: Slot, estimate: Estimate[Tensor], residual: Residual, left_out: Tensor
) -> Estimate[Tensor]:
    """With ``error_var`` raised to what the ``residual`` shows, wherever it shows more.

    The symbols that are bool ``left_out [trials, symbols]`` show nothing.
    """
    if holds(left_out):
        slot, kept = slot.without(left_out[..., None]), ~left_out[:, None, :, None]
        residual = residual._replace(values=residual.values * kept, symbols=residual.symbols * kept)
    predicted, error = antenna_sample(estimate.error_var, 2), _on_pilots(slot, residual)
    error = error.maximum(residual.stray[:, :, None] * power(residual.cfr))
    products, independent = _products(residual), independent_share(residual.values)
    weighted = predicted * products.weights
    for tile in _TILES:
        if holds((local := _in_regions(products, weighted, independent, tile)) > 0):
            error = error.maximum(untiled(local, tile, weighted))
    if not holds(error > 0):
        return estimate
    if error.shape[2] != estimate.cfr.shape[2]:
        error = error.mean(2, keepdim=True)
    return replace(estimate, error_var=estimate.error_var.maximum(error))


def white_level(residual: Residual) -> Tensor:
    """``[trials, symbols]``: the residual's power that no user's channel error explains."""
    excess, pairs, _ = _tile_sums(_products(residual), _TILES[0])
    error = (excess.sum(-1).mean(2) / pairs.sum(-1)[:, :, 0].clamp_min(TINY)).clamp_min(0)
    share = residual.free.sum(-1).clamp_min(1) / residual.values.shape[1]
    explained = (error * power(residual.symbols).sum(-1)).sum(1)
    explained = explained / (residual.free > 0).sum(-1).clamp_min(1)
    return (power(residual.values).mean(1).sum(-1) / share - explained).clamp_min(0)


def _products(residual: Residual) -> _Products:
    """Each user's mean delay is taken out, so that an error is as smooth as its channel."""
    middle = residual.cfr[:, :, :, residual.cfr.shape[3] // 2]
    step = (middle[..., 1:] * middle[..., :-1].conj()).sum((2, 3)).angle()
    ramp = phasor(-step[..., None, None] * torch.arange(middle.shape[-1], device=step.device))
    products = residual.values[:, None] * (residual.symbols.conj() * ramp)[:, :, None]
    # Fitted symbols take the error along the channels with them.
    visible = (residual.free / residual.values.shape[1]).sqrt()
    level, weights = power(products), (power(residual.symbols) * visible[:, None])[:, :, None]
    return _Products(products, level, level**2, weights)


def _tile_sums(products: _Products, tile: tuple[int, int]) -> tuple[Tensor, ...]:
    """The formula's numerator and denominator, and the former's deviation under noise alone."""
    total, weights = tiled(products.level, tile), products.weights
    scatter = (total**2 - tiled(products.squared, tile)).clamp_min(0).sqrt()
    pairs = (tiled(weights, tile) ** 2 - tiled(weights**2, tile)).clamp_min(0)
    return power(tiled(products.values, tile)) - total, pairs, scatter


def _in_regions(
    products: _Products, weighted: Tensor, independent: Tensor, tile: tuple[int, int]
) -> Tensor:
    """For each tile, the error of the smallest region that stands out, or 0.

    ``weighted`` is the predicted error times the weights.
    """
    excess, pairs, scatter = _tile_sums(products, tile)
    expected = (
        _BEYOND * pairs * tiled(weighted, tile) / tiled(products.weights, tile).clamp_min(TINY)
    )
    sums = torch.stack([excess, pairs.expand_as(excess), expected, scatter, scatter**2])
    error = torch.zeros_like(excess)
    for axes in _REGIONS:
        excess, pairs, expected, scatter, variance = (
            sums.sum([axis + 1 for axis in axes], keepdim=True) if axes else sums
        )
        count = (scatter**2 / variance.clamp_min(TINY**1.5)).clamp_min(1)
        if 2 in axes:  # distortion reaches all antennas alike
            count = (count * independent[:, None, None, None, None]).clamp_min(1)
        stands_out = excess - expected > scatter * (chance_level(count, RARE) - 1)
        if holds(stands_out):
            level = _ABSORBED * excess / pairs.clamp_min(TINY)
            error = error.where((error > 0) | ~stands_out, level)
            sums = sums * (error == 0)
    return error


def _on_pilots(slot: Slot, residual: Residual) -> Tensor:
    """``[trials, users, 1, 1, carriers]``: the error along each user's channel, on some carriers.

    Undecided data hide it. The pilots show it as a residual that all antennas share.
    """
    times = slot.dense_pilots.any(-1).any(1).any(0).nonzero()[:, 0]
    pilots, values = slot.dense_pilots[:, :, times], residual.values[:, None, :, times]
    cfr, antennas, present = residual.cfr[:, :, :, times], values.shape[2], pilots != 0
    strength = power(cfr).sum(2).clamp_min(TINY)
    projected = (cfr.conj() * values).sum(2) / strength.sqrt()
    along = power(projected)
    across = (power(values).sum(2) - along) / max(antennas - 1, 1)
    usual = masked_quantile(along.flatten(2), present.flatten(2), 0.5) / math.log(2)
    usual = usual.maximum(residual.noise_var[:, None, None])
    energy = power(pilots).sum(1, keepdim=True).expand_as(along)
    sums = (torch.stack([along, across, energy, strength, torch.ones_like(along)]) * present).sum(3)
    error = torch.zeros_like(sums[0])
    for run in _RUNS:
        rest = (sums * (error == 0)).flatten(0, 2)
        pooled = avg_pool1d(rest, run, 1, run // 2).view_as(sums) * run
        along, across, energy, strength, count = pooled
        noise = (usual * count).maximum(across)
        stands_out = (along > noise * chance_level(count.clamp_min(1), RARE)) & (count > 0.5)
        level = (_ABSORBED * (along - noise) / energy.clamp_min(TINY)).minimum(
            strength / count.clamp_min(1)
        )
        error = error.where((error > 0) | ~stands_out, level / antennas)
    is_error = _is_smooth(projected * pilots.conj() * (error > 0)[:, :, None])
    return (error * is_error[..., None])[:, :, None, None]


def _is_smooth(products: Tensor) -> Tensor:
    """bool ``[trials, users]``, of ``[..., times, carriers]``: as an error is, and no jammer."""
    total, level = tiled(products, _TILES[0]), power(products)
    coherent = (power(total) - tiled(level, _TILES[0])).sum((2, 3))
    most = (tiled(level.sqrt(), _TILES[0]) ** 2 - tiled(level, _TILES[0])).sum((2, 3))
    return coherent > _COHERENT * most
