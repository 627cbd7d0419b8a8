"""Decode the data with no channel estimate, from products of adjacent carriers.

Adjacent carriers see nearly one channel, so their products, pooled over antennas, give each
symbol's phase up to a slow drift. The fourth power of square QAM exposes that drift, up to quarter
turns, which the pilots settle.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from mimo_torch.joint.soft import Symbols, soft_decisions, with_pilots
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, phasor, power
from mimo_torch.ofdm.observation import Observation

_PADDING = 2  # of the FFT that finds the mean delay


def adjacent_products(y: Tensor, observation: Observation) -> Tensor:
    """``y [trials, antennas, carriers]`` times its conjugate on the used carrier before."""
    before = pad(_latest(observation.used)[:, :-1], (1, 0))
    return y * y.gather(-1, before[:, None].expand_as(y)).conj()


def blind_symbols(products: Tensor, strength: Tensor, observation: Observation) -> Symbols:
    """From the pooled ``products`` and received ``strength``, ``[trials, groups, carriers]``."""

    def block(products: Tensor, strength: Tensor, is_data: Tensor, pilots: Tensor) -> Symbols:
        stream, delay = _remove_drift(products, strength, is_data, observation)
        guess = _settle_turns(stream, delay, pilots, observation)
        symbol_var = delay.new_full((), observation.qam.step**2 / 16)
        return soft_decisions(guess, symbol_var, observation.qam)

    tensors = (products, strength, observation.is_data[:, None], observation.pilot_grid[:, None])
    symbols = map_blocks(block, tensors, 4 * observation.window.carriers)
    return with_pilots(Symbols(*symbols), observation)


def _remove_drift(
    products: Tensor, strength: Tensor, is_data: Tensor, observation: Observation
) -> tuple[Tensor, Tensor]:
    """The symbols up to quarter turns, and the mean delay ``[..., 1]`` up to a quarter symbol."""
    carriers, qam = observation.window.carriers, observation.qam
    stream, data = phasor(products.angle().cumsum(-1)), is_data.to(strength.dtype)
    span = 5
    if qam.order > 4:  # the fourth power is noisier, and amplitudes carry data
        span = 8 * qam.side + 1
        usual = _smooth(strength * data, span) / _smooth(data, span).clamp_min(TINY)
        stream = stream * (strength / usual.clamp_min(TINY)).clamp_max(4).sqrt()

    fourth = stream.square().square() * -data
    peak = power(torch.fft.ifft(fourth, n=_PADDING * carriers)).argmax(-1, keepdim=True)
    delay = peak.to(data.dtype) / (4 * _PADDING)
    ramp = torch.arange(carriers, device=delay.device) * delay * (2 * math.pi / carriers)
    drift = fourth * phasor(4 * ramp)
    drift = torch.complex(_smooth(drift.real, span), _smooth(drift.imag, span))
    angle = drift.angle().gather(-1, _latest(is_data).expand_as(ramp))
    steps = (pad(angle, (1, 0)).diff() + math.pi) % (2 * math.pi) - math.pi
    return stream * phasor(ramp - steps.cumsum(-1) / 4), delay


def _settle_turns(
    stream: Tensor, delay: Tensor, pilots: Tensor, observation: Observation
) -> Tensor:
    """Choose the quarter turn, and the quarter turns per carrier, that fit window and pilots."""
    window = observation.window
    alias = torch.arange(4, device=delay.device)
    quarters = alias[:, None] * torch.arange(window.carriers, device=delay.device) % 4
    ramps = phasor(quarters.to(delay.dtype) * (math.pi / 2))
    match = (stream.conj() * pilots) @ ramps.mH
    offset = delay + alias * window.carriers / 4 - window.centre
    offset = (offset + window.carriers / 2) % window.carriers - window.carriers / 2
    inside = offset.abs() <= max(window.num_taps / 2 + 1, window.carriers / 8)
    best = match.abs().where(inside, -1).argmax(-1, keepdim=True)
    rotation = (match.gather(-1, best).angle() / (math.pi / 2)).round() * (math.pi / 2)
    return stream * ramps[best[..., 0]] * phasor(rotation)


def _latest(mask: Tensor) -> Tensor:
    """For each carrier, the nearest one at or below it that ``mask`` marks."""
    return (torch.arange(mask.shape[-1], device=mask.device) * mask).cummax(-1).values


def _smooth(values: Tensor, span: int) -> Tensor:
    return avg_pool1d(pad(values, (span // 2, span // 2)), span, 1)
