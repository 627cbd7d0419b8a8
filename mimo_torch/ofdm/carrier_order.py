"""Unshifted FFT order, for users who have it. Estimators work in increasing frequency."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import phasor
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation, OracleObservation
from mimo_torch.ofdm.slot import Slot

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


def slot_to_increasing_order(slot: Slot) -> Slot:
    shifted = map_tensors(lambda values: torch.fft.fftshift(values, -1), slot)
    return replace(shifted, noise_var=slot.noise_var)


def to_fft_order(estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """The taps' phases move with the first carrier, so that ``cfr = fft(cir)`` still holds."""
    assert estimate.first_tap is not None
    cir, carriers = estimate.cir, estimate.cfr.shape[-1]
    first = estimate.first_tap.view(
        *estimate.first_tap.shape, *[1] * (cir.ndim - estimate.first_tap.ndim)
    )
    turns = (first + torch.arange(cir.shape[-1], device=cir.device)) * (carriers // 2) % carriers
    phase = phasor(turns.to(cir.real.dtype) * (-2 * torch.pi / carriers))
    covariance, symbols = estimate.covariance, estimate.symbols
    if covariance is not None and estimate.taps is not None:
        on_taps = phase.take_along_dim(estimate.taps, -1)
        covariance = on_taps[..., None] * covariance * on_taps[..., None, :].conj()
    return replace(
        estimate,
        cfr=torch.fft.ifftshift(estimate.cfr, -1),
        error_var=torch.fft.ifftshift(estimate.error_var, -1),
        cir=cir * phase,
        covariance=covariance,
        symbols=None if symbols is None else torch.fft.ifftshift(symbols, -1),
        llr=None if estimate.llr is None else torch.fft.ifftshift(estimate.llr, -2),
    )
