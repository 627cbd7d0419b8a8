"""Measure a ``Report`` on the estimate of a slot, whatever family made it."""

import math

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.presence import presence
from mimo_torch.delays.window import antenna_sample
from mimo_torch.detection.sample import carrier_stride, spaced_symbols
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import in_span, masked_mean, masked_quantile, median
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.report import SYMBOL_TIME, Report
from mimo_torch.ofdm.slot import Slot

_BEAMS = 16  # for each antenna of an axis
_MOST_BEAMS, _BEAM_CARRIERS = 256, 32
_ENOUGH_CARRIERS = 24  # to measure the motion on
_JUMP = 30.0  # times the usual squared step
_LEAST_CONTRAST = 1.5  # of the strongest beam over the mean
_CALIBRATED = 0.3  # radians rms


def report_of(slot: Slot, estimate: Estimate[Tensor], topology: Topology) -> Report[Tensor]:
    present, signal = presence(slot, estimate)
    # Between frequency hops nothing is continuous, so each symbol counts on its own band.
    band = in_span(slot.is_sent)
    cfr, carriers = (
        antenna_sample(estimate.cfr, 2)[:, :, :: 1 + 2 * (estimate.cfr.shape[2] > 16)],
        band.shape[-1],
    )

    times = spaced_symbols(slot)
    phase_step, width = _lag_one(cfr[:, :, :, times], band[:, :, times])
    delays = -phase_step * carriers / (2 * math.pi), width * carriers / (2 * math.pi)
    has_pilots = slot.clear_pilots.any(-1)
    several = has_pilots.sum(-1) > 1
    # Some families hold the channel still beyond the outer pilot symbols.
    between = (in_span(has_pilots) | ~several[..., None])[..., None]
    some = slice(None, None, carrier_stride(slot, _ENOUGH_CARRIERS))
    rate, spread = _lag_one(cfr[..., some].mT, (band & between)[..., some].mT)
    follows = several | (estimate.symbols is not None and slot.y.shape[2] > 1)
    motion = (
        part.where(follows, math.nan) / (2 * math.pi * SYMBOL_TIME) for part in (rate, spread)
    )

    gains = _antenna_gains(slot, estimate, present)
    angles = _strongest_beam(estimate.cfr, slot, topology)
    calibrated = is_calibrated(gains)
    snr_db = 10 * (signal / estimate.noise_var.mean(1, keepdim=True).clamp_min(TINY)).log10()
    figures = snr_db, *delays, *motion, *(angle.where(calibrated, math.nan) for angle in angles)
    parts = present, *(figure.where(present, math.nan) for figure in figures), gains
    return Report(*parts)


def is_calibrated(gains: Tensor) -> Tensor:
    """bool ``[trials, 1]``, by the antennas' own ``gains [trials, antennas]``."""
    return (gains.angle() ** 2).mean(-1, keepdim=True) < _CALIBRATED**2


def _lag_one(cfr: Tensor, band: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and rms width, in radians a step, of the spectrum along the last axis.

    For a narrow spectrum, the correlation of neighbours is ``exp(j mean - width^2 / 2)``. The
    width is read from their difference, which keeps its precision, and from the median step, so
    that the jumps of a precoder or a radio do not count.
    """
    both = (band[..., 1:] & band[..., :-1])[:, :, None]
    early, late = cfr[..., :-1] * both, cfr[..., 1:] * both
    products = (late * early.conj()).sum((2, 3))
    phase_step = products.sum(-1).angle()
    level = (power(early) + power(late)).sum((2, 3)) / 2
    apart = power(late - early * phasor(phase_step)[..., None, None, None]).sum((2, 3))
    if not apart.shape[-1]:
        return phase_step * math.nan, phase_step * math.nan
    usual = masked_quantile(apart, level > 0, 0.5)
    steady = (apart <= _JUMP * usual) & (level > 0)
    width = (apart * steady).sum(-1) / (level * steady).sum(-1).clamp_min(TINY)
    phase_step = (products * steady).sum(-1).angle()
    return phase_step.where(steady.any(-1), math.nan), width.sqrt().where(steady.any(-1), math.nan)


def _antenna_gains(slot: Slot, estimate: Estimate[Tensor], present: Tensor) -> Tensor:
    """The family's calibration, or else the root of each antenna's share of the users' power."""
    first = slot.dense_pilots.any(-1).byte().argmax(-1)[..., None, None, None]
    level = masked_mean(
        power(estimate.cfr.take_along_dim(first, 3))[:, :, :, 0], slot.is_sent.any(2)[:, :, None]
    )
    level = (level / level.mean(-1, keepdim=True).clamp_min(TINY) * present[..., None]).sum(1)
    measured = (level / median(level, -1, keepdim=True)).sqrt().to(estimate.cfr.dtype)
    calibrated = estimate.antenna_gain
    return (
        measured
        if calibrated is None
        else calibrated.where(calibrated.any(-1, keepdim=True), measured)
    )


def _strongest_beam(cfr: Tensor, slot: Slot, topology: Topology) -> tuple[Tensor, Tensor]:
    """Along the columns and along the rows, each ``[trials, users]``."""
    nothing = torch.full_like(cfr.real[:, :, 0, 0, 0], math.nan)
    if (shape := topology.panel()) is None:
        return nothing, nothing
    first = slot.dense_pilots.any(-1).byte().argmax(-1)[..., None, None, None]
    own = (cfr.take_along_dim(first, 3) * slot.is_sent.any(2)[:, :, None, None])[:, :, :, 0]
    samples = (
        own[..., :: max(1, own.shape[-1] // _BEAM_CARRIERS)]
        .mT.unflatten(-1, (-1, *shape))
        .flatten(2, 3)
    )
    lags = torch.fft.ifft2(power(torch.fft.fft2(samples, [2 * side - 1 for side in shape])).sum(2))
    sizes = [min(_BEAMS * side, _MOST_BEAMS + 2 * side) if side > 1 else 1 for side in shape]
    for axis, side, size in zip((-2, -1), shape, sizes, strict=True):
        lag = torch.fft.fftfreq(
            2 * side - 1, 1 / (2 * side - 1), device=cfr.device, dtype=nothing.dtype
        )
        step = torch.fft.fftfreq(size, device=cfr.device, dtype=nothing.dtype)
        lags = (lags.movedim(axis, -1) @ phasor(-2 * math.pi * lag[:, None] * step)).movedim(
            -1, axis
        )
    peak, place = lags.real.flatten(2).max(-1)
    clear = peak > _LEAST_CONTRAST * lags.real.mean((2, 3))
    row, col = (
        (2 * index / size + 1) % 2 - 1
        for index, size in zip((place // sizes[1], place % sizes[1]), sizes, strict=True)
    )
    return col.to(nothing).where(clear & (shape[1] > 1), math.nan), row.to(nothing).where(
        clear & (shape[0] > 1), math.nan
    )
