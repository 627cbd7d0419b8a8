"""Unshifted FFT order, for users who have it. Estimators work in increasing frequency."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.ofdm.observation import Estimate, Observation, OracleObservation
from mimo_torch.ofdm.window import DelayWindow

ORDERS = ("increasing", "fft")


def to_increasing_order(observation: Observation) -> Observation:
    carriers = observation.window.carriers
    if isinstance(observation, OracleObservation) and observation.symbols is not None:
        observation = replace(observation, symbols=torch.fft.fftshift(observation.symbols, -1))
    return replace(
        observation,
        y=torch.fft.fftshift(observation.y, -1),
        used=torch.fft.fftshift(observation.used, -1),
        pilot_index=(observation.pilot_index + carriers // 2) % carriers,
    )


def to_fft_order(estimate: Estimate[Tensor], window: DelayWindow) -> Estimate[Tensor]:
    """The taps' phases move with the first carrier, so that ``cfr = fft(cir)`` still holds."""
    delays = window.delays(estimate.cir.device)
    phase = window.steering(
        delays.new_full((1,), window.carriers // 2), delays, estimate.cir.dtype
    )[0]
    covariance = estimate.covariance
    if covariance is not None:
        on_taps = phase[estimate.taps]
        covariance = on_taps[..., None] * covariance * on_taps[..., None, :].conj()
    return replace(
        estimate,
        cfr=torch.fft.ifftshift(estimate.cfr, -1),
        error_var=torch.fft.ifftshift(estimate.error_var, -1),
        cir=estimate.cir * phase,
        covariance=covariance,
    )
