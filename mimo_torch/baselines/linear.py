"""The two classical baselines, each one linear filter from the pilots to all carriers.

The channel's power, and the noise when it is not told, come from the whole array.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.aliasing import alias_period
from mimo_torch.delays.window import matched_filter, search
from mimo_torch.errors import LIMITS, InputError, within_limit
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.joint.dense_fit import dense_pilot_fit, has_many_pilots
from mimo_torch.joint.pilot_model import MANY_PILOTS, NOISE_FLOOR, PilotModel
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.inverses import inverted, solution
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import as_tensor, holds
from mimo_torch.ofdm.lags import quadratic_forms, toeplitz
from mimo_torch.ofdm.observation import Observation

_NOISE_ITERATIONS = 30


class _Levels(NamedTuple):
    """Of the channel and of the noise on one carrier; float64 ``[trials, 1]``."""

    signal: Tensor
    noise_var: Tensor

    @staticmethod
    def of(observation: Observation) -> "_Levels":
        received = energy(observation.y_pilots).mean(1, keepdim=True).double()
        told = observation.noise_var
        noise_var = (_measured_noise(observation) if told is None else told).mean(1, keepdim=True)
        noise_var = noise_var.double().maximum(NOISE_FLOOR * received).clamp_min(TINY)
        signal = (received - observation.pilots * noise_var).maximum(0.01 * received)
        return _Levels(signal / energy(observation.pilot_symbols)[:, None], noise_var)

    def estimate(
        self, observation: Observation, cfr: Tensor, error_var: Tensor
    ) -> Estimate[Tensor]:
        """``error_var [trials, carriers]`` holds for every antenna."""
        y = observation.y
        cfr, error_var = cfr.to(y.dtype), error_var.clamp_min(0).to(y.real.dtype)
        noise_var = self.noise_var.to(y.real.dtype).expand(y.shape[:2])
        return Estimate(
            cfr, observation.window.to_cir(cfr), error_var[:, None].expand_as(cfr), noise_var
        )


class Ls(SymbolFamily):
    """Least squares at the pilots, straight lines between them, the end values held beyond.

    Its ``error_var`` is that for taps of equal power over the whole window.
    """

    traits = Traits(needs_double=True, resolves_aliases=True, interpolates=True, window_margin=0.0)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        window, levels = observation.window, _Levels.of(observation)
        index, order = observation.pilot_index.sort()
        carriers = torch.arange(window.carriers, device=index.device).repeat(len(index), 1)
        above = torch.searchsorted(index.contiguous(), carriers).clamp_max(observation.pilots - 1)
        ends = ((above - 1).clamp_min(0), above)
        start, end = (index.gather(-1, rank) for rank in ends)
        share = ((carriers - start).double() / (end - start).clamp_min(1)).clamp(0, 1)

        raw, cfr = (
            observation.y_pilots / observation.pilot_symbols[:, None],
            torch.zeros_like(observation.y),
        )
        correlation = (
            window.to_cfr(index.new_ones(window.num_taps, dtype=torch.complex128)).real
            / window.num_taps
        )
        missed = 1 + 2 * share * (1 - share) * correlation[end - start]
        passed = torch.zeros_like(share)
        for rank, place, weight in zip(ends, (start, end), (1 - share, share), strict=True):
            pilot = order.gather(-1, rank)
            cfr += raw.take_along_dim(pilot[:, None], -1) * weight[:, None].to(raw.real)
            missed += weight**2 - 2 * weight * correlation[(carriers - place).abs()]
            passed += weight**2 / power(observation.pilot_symbols).gather(-1, pilot)
        return levels.estimate(observation, cfr, levels.signal * missed + levels.noise_var * passed)


class Lmmse(SymbolFamily):
    """The Wiener filter across carriers, for taps of equal power over the whole window.

    ``covariance [carriers, carriers]``, which is ``E[H H^H]``, replaces that prior. Only its shape
    matters: it is scaled to the received power.
    """

    def __init__(self, covariance: Any = None) -> None:
        super().__init__()
        # Not a buffer: precision plugins and `.to(dtype)` would drop its imaginary part.
        self.covariance = None if covariance is None else _checked_covariance(covariance)
        # Every tap of the window lets noise in, and a covariance already says where the delays are.
        margin = 0.0 if covariance is None else None
        self.traits = Traits(needs_double=True, whole_samples=True, window_margin=margin)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if self.covariance is None:
            return _on_taps(observation)
        if type(observation.y) is Tensor and not observation.y.is_meta:
            self.covariance = self.covariance.to(observation.y.device)
        return _on_pilots(observation, self.covariance.to(observation.y.device))


def _on_taps(observation: Observation) -> Estimate[Tensor]:
    """``cir = (A^H A + noise_var / tap power)^-1 A^H y``, whatever the number of pilots."""
    window, levels = observation.window, _Levels.of(observation)
    grid, taps = observation.pilot_grid.to(torch.complex128), window.delays(observation.y.device)
    system = toeplitz(torch.fft.ifft(power(grid), norm="forward"), taps[None], taps[None])
    ridge = levels.noise_var * window.num_taps / levels.signal.clamp_min(TINY)
    system.diagonal(dim1=-2, dim2=-1).add_(ridge)
    inverse = inverted(system)
    cir = window.correlate(observation.y * grid.conj()[:, None]) @ inverse.mT
    error_var = levels.noise_var * quadratic_forms(inverse.mT, taps[None], window.carriers)
    return levels.estimate(observation, window.to_cfr(cir.to(observation.y.dtype)), error_var)


def _on_pilots(observation: Observation, covariance: Tensor) -> Estimate[Tensor]:
    """``cfr = R[:, P] (R[P, P] + noise)^-1 y / pilots``."""
    used, index, pilots = observation.used, observation.pilot_index, observation.pilot_symbols
    if len(covariance) != used.shape[-1]:
        raise InputError(
            f"the covariance covers {len(covariance)} carriers but y has {used.shape[-1]}"
        )
    within_limit("pilots in one dense system", observation.pilots)
    levels, variance = _Levels.of(observation), covariance.diagonal().real
    scale = (
        levels.signal
        * used.sum(-1, keepdim=True)
        / (variance * used).sum(-1, keepdim=True).clamp_min(TINY)
    )
    cross = covariance.T[index].mT * scale[..., None]
    system = (
        cross.take_along_dim(index[..., None], 1) + (levels.noise_var / power(pilots)).diag_embed()
    )
    weights = solution(system, cross, left=False)
    cfr = (observation.y_pilots / pilots[:, None]).to(weights.dtype) @ weights.mT
    return levels.estimate(
        observation, cfr, variance * scale - (cross * weights.conj()).real.sum(-1)
    )


def _measured_noise(observation: Observation) -> Tensor:
    """``[trials, 1 or antennas]``: what a sparse fit leaves of the pilots."""
    if observation.pilots <= MANY_PILOTS:
        return PilotModel(observation, 2).pooled_profile(_NOISE_ITERATIONS).noise_var
    if (
        has_many_pilots(observation)
        and observation.window.num_taps <= LIMITS["taps of a learned profile"] // 2
    ):
        return dense_pilot_fit(observation, 2).noise_var
    matched, weights = matched_filter(observation.y, observation.pilot_grid)
    return search(matched, weights, alias_period(weights)[:, None]).noise_var[:, None]


def _checked_covariance(values: Any) -> Tensor:
    covariance = as_tensor("covariance", values).to(torch.complex128)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"covariance must be [carriers, carriers], not {list(covariance.shape)}")
    covariance = covariance / covariance.diagonal().real.mean()
    if holds(~((covariance - covariance.mH).abs() < 1e-3)):
        raise InputError("covariance must be finite and Hermitian, with a positive diagonal")
    return covariance
