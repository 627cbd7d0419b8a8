"""Decode one unknown transmitter from a residual, without knowing any of its symbols.

Over the whole band an interferer fills several directions, which the served users share. On a few
adjacent carriers it has only one. Along that direction the residual is
``gain symbol + sum over users of sent error``, with a smooth gain and smooth channel errors.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.detection.modulation import fourth_power, read_symbols
from mimo_torch.detection.modulation_fit import fit_modulation
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.numerics.statistics import circular_mean, masked_mean

_DIRECTIONS = 8  # of the whole band; the local one is sought among them
_SLOPES = 13
_REFINEMENTS = 6


class Residual(NamedTuple):
    """What an estimate leaves of a slot.

    Attributes:
        values: complex ``[trials, antennas, symbols, carriers]``, 0 where it is not ``known``.
        sent: complex ``[trials, users, symbols, carriers]``, likewise.
        known: bool ``[trials, symbols, carriers]``.
        distortion: ``[trials]``, the noise and channel error along the interferer.
    """

    values: Tensor
    sent: Tensor
    known: Tensor
    distortion: Tensor


class Interferer(NamedTuple):
    """What was found of it.

    Attributes:
        signal: complex ``[trials, antennas, symbols, carriers]``, as it was received.
        undecided_share: ``[trials]``, 0 where its symbols were decided, 1 where only measured.
    """

    signal: Tensor
    undecided_share: Tensor


def find_interferer(residual: Residual, reaches: tuple[int, ...]) -> Interferer:
    """Its channel is taken as smooth over each of ``reaches`` carriers; the surest result stays."""
    flat = residual.values.flatten(2)
    basis = torch.linalg.eigh(flat @ flat.mH).eigenvectors[..., -_DIRECTIONS:]
    reduced = residual._replace(values=(basis.mH @ flat).unflatten(2, residual.known.shape[1:]))
    tries = [_decoded(reduced, reach) for reach in reaches]
    signals, undecided_shares = (torch.stack(part) for part in zip(*tries, strict=True))
    best = undecided_shares.argmin(0), torch.arange(len(flat), device=flat.device)
    return Interferer(
        (basis @ signals[best].flatten(2)).view_as(residual.values), undecided_shares[best]
    )


def _decoded(residual: Residual, reach: int) -> Interferer:
    """Alternates between the symbols, and the gain and the users' errors that they show."""
    values, sent, known, distortion = residual
    direction = _local_direction(values, max(3, reach // 2))
    along = (values * direction.conj()).sum(1)
    gain = _blind_gain(along, known, reach)
    for step in range(_REFINEMENTS + 1):
        strength = power(gain).clamp_min(1e-12)
        equalised = along * gain.conj() / strength
        variance = (distortion[:, None, None] / strength).clamp(1e-7, 1e6)
        by_symbol = equalised.flatten(0, 1), variance.flatten(0, 1), known.flatten(0, 1)
        if step in (0, _REFINEMENTS - 2):  # its own pilot symbols may have another constellation
            modulation = fit_modulation(*by_symbol)
        reading = read_symbols(*by_symbol, modulation)
        symbols = reading.mean.view_as(known) * known
        if step == _REFINEMENTS:
            break
        common = _regressed(equalised - symbols, symbols, reach)
        left = equalised - symbols * (1 + common)
        own = _regressed(left[:, :, None], symbols[:, :, None], 3 * reach)
        gain = gain * (1 + common + own[:, :, 0])
        errors = _regressed((along - gain * symbols)[:, None], sent, 2 * reach)
        along = along - (errors * sent).sum(1)
    undecided_share = masked_mean(
        (reading.variance.view_as(known) / variance).flatten(1), known.flatten(1)
    )
    return Interferer(direction * (gain * symbols)[:, None], undecided_share.clamp_max(1))


def _local_direction(values: Tensor, reach: int) -> Tensor:
    """``[trials, directions, 1, carriers]``, of unit norm, and turning as little as it can."""
    covariance = _smoothed(torch.einsum("batk,bctk->back", values, values.conj()), reach)
    main = torch.linalg.eigh(covariance.movedim(-1, 1)).eigenvectors[..., -1]
    phases = (main * main.roll(1, 1).conj()).sum(-1).angle().cumsum(1)
    return (main * phasor(-phases)[..., None]).mT[:, :, None]


def _blind_gain(along: Tensor, known: Tensor, reach: int) -> Tensor:
    """The gain up to a quarter turn: its size from the power, its angle from the fourth power.

    That angle rises across the carriers with the delay, so each stretch tries several slopes.
    """
    count = _smoothed(known.sum(1, True).to(along.real), reach).clamp_min(TINY)
    size = (_smoothed(power(along).sum(1, True), reach) / count).sqrt().clamp_min(1e-6)
    fourth, carriers = fourth_power(along / size), along.shape[-1]
    place = torch.arange(carriers, device=along.device, dtype=size.dtype)
    spectrum = power(torch.fft.fft(fourth)).sum(1).square()
    peak = circular_mean(spectrum, max(1, carriers // (4 * reach))).argmax(-1, keepdim=True)
    usual = (peak * place.long() % carriers).to(place) * (2 * math.pi / carriers)

    slopes = torch.linspace(-3 / reach, 3 / reach, _SLOPES, device=along.device, dtype=size.dtype)
    ramps = phasor(slopes[:, None, None] * place)
    local = _smoothed((fourth * phasor(-usual)[:, None])[:, None] * ramps.conj(), reach) * ramps
    steps = (local[:, :, 1:] * local[:, :, :-1].conj()).sum((1, 3)).angle()
    in_time = pad(steps.cumsum(-1), (1, 0))[..., None]
    local = (local * phasor(-in_time)[:, None]).sum(2)
    score = _smoothed(power(local), reach)
    best = (local * (score / score.amax(1, True).clamp_min(TINY)) ** 4).sum(1)
    unwrapped = (best * pad(best[:, :-1].conj(), (1, 0), value=1)).angle().cumsum(-1)
    unwrapped = unwrapped + peak * place * (2 * math.pi / carriers)
    return size * phasor((unwrapped[:, None] + in_time) / 4)


def _regressed(values: Tensor, on: Tensor, reach: int) -> Tensor:
    """``[..., 1, carriers]``: the best local factor on ``on [..., symbols, carriers]``."""
    weight = _smoothed(power(on).sum(-2, True), reach)
    return _smoothed((values * on.conj()).sum(-2, True), reach) / weight.clamp_min(1e-6)


def _smoothed(values: Tensor, reach: int) -> Tensor:
    """Summed under a Hann window over ``reach`` carriers to either side."""
    if values.is_complex():
        return torch.complex(_smoothed(values.real, reach), _smoothed(values.imag, reach))
    window = torch.hann_window(2 * reach + 3, False, dtype=values.dtype, device=values.device)
    padded = pad(values, (reach, reach))
    return padded.unfold(-1, 2 * reach + 1, 1) @ window[1:-1]
