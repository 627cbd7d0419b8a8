"""The two classical baselines, each one linear filter from the pilots to all carriers."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.checks import InputError
from mimo_torch.complexmath import TINY, energy, power
from mimo_torch.joint.pilot_model import NOISE_FLOOR, PilotModel
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import as_tensor, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.screening.diagnosis import Traits
from mimo_torch.screening.screened import Screened

_NOISE_ITERATIONS = 30


class _Linear(Screened):
    """The channel's power, and the noise when it is not told, come from the whole array."""

    needs_double = True
    window_margin = 0.0  # every tap of the window lets noise in

    @abstractmethod
    def _filter(self, observation: Observation, cross: Tensor, seen: Tensor) -> Tensor:
        """``[trials, carriers, pilots]``, given the pilot estimates' covariance ``seen``."""

    def _covariance(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """For unit power: ``E[H_k conj(H_pilot)] [trials, carriers, pilots]`` and ``E|H_k|^2``."""
        window, index = observation.window, observation.pilot_index
        by_lag = window.to_cfr(index.new_ones(window.num_taps, dtype=torch.complex128))
        lag = torch.arange(window.carriers, device=index.device)[:, None] - index[:, None]
        return by_lag[lag % window.carriers] / window.num_taps, by_lag.real.new_ones(())

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        y, pilots = observation.y_pilots, observation.pilot_symbols
        received = energy(y).mean(1, keepdim=True).double()
        if observation.noise_var is None:
            noise_var = PilotModel(observation, 2).pooled_profile(_NOISE_ITERATIONS).noise_var
        else:
            noise_var = observation.noise_var.mean(1, keepdim=True).double()
        noise_var = noise_var.maximum(NOISE_FLOOR * received).clamp_min(TINY)
        signal = (received - observation.pilots * noise_var).maximum(0.01 * received)
        signal = signal / energy(pilots)[:, None]

        cross, variance = self._covariance(observation)
        cross = cross * signal[..., None]
        seen = cross.take_along_dim(observation.pilot_index[..., None], 1)
        seen = seen + (noise_var / power(pilots)).diag_embed()
        weights = self._filter(observation, cross, seen)
        error_var = variance * signal + ((weights @ seen - 2 * cross) * weights.conj()).real.sum(-1)
        cfr = ((y / pilots[:, None]).to(weights.dtype) @ weights.mT).to(y.dtype)
        return Estimate(
            cfr,
            observation.window.to_cir(cfr),
            error_var.clamp_min(0).to(y.real.dtype)[:, None].expand_as(cfr),
            noise_var.to(y.real.dtype).expand(y.shape[:2]),
        )


class Ls(_Linear):
    """Least squares at the pilots, straight lines between them, the end values held beyond."""

    traits = Traits(resolves_aliases=True)

    def _filter(self, observation: Observation, cross: Tensor, seen: Tensor) -> Tensor:
        index, order = observation.pilot_index.sort()
        carriers = torch.arange(cross.shape[1], device=index.device).repeat(len(index), 1)
        above = torch.searchsorted(index.contiguous(), carriers).clamp_max(observation.pilots - 1)
        below = (above - 1).clamp_min(0)
        start, end = index.gather(-1, below), index.gather(-1, above)
        share = ((carriers - start).double() / (end - start).clamp_min(1)).clamp(0, 1)
        places = torch.stack([order.gather(-1, below), order.gather(-1, above)], -1)
        shares = torch.stack([1 - share, share], -1).to(cross.dtype)
        return torch.zeros_like(cross).scatter_add_(-1, places, shares)


class Lmmse(_Linear):
    """The Wiener filter across carriers, for taps of equal power over the whole window.

    ``covariance [carriers, carriers]``, which is ``E[H H^H]``, replaces that prior. Only its shape
    matters: it is scaled to the received power.
    """

    traits = Traits(whole_samples=True)

    def __init__(self, covariance: Any = None) -> None:
        super().__init__()
        # Not a buffer: precision plugins and `.to(dtype)` would drop its imaginary part.
        self.covariance = None if covariance is None else _checked_covariance(covariance)

    def _covariance(self, observation: Observation) -> tuple[Tensor, Tensor]:
        if self.covariance is None:
            return super()._covariance(observation)
        covariance, used = self.covariance.to(observation.y.device), observation.used
        if len(covariance) != observation.window.carriers:
            raise InputError(
                f"the covariance covers {len(covariance)} carriers but y has {used.shape[-1]}"
            )
        variance = covariance.diagonal().real
        mean = (variance * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)
        mean = mean.clamp_min(TINY)
        return covariance.T[observation.pilot_index].mT / mean[..., None], variance / mean

    def _filter(self, observation: Observation, cross: Tensor, seen: Tensor) -> Tensor:
        return torch.linalg.solve_ex(seen, cross, left=False).result


def _checked_covariance(values: Any) -> Tensor:
    covariance = as_tensor("covariance", values).to(torch.complex128)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"covariance must be [carriers, carriers], not {list(covariance.shape)}")
    covariance = covariance / covariance.diagonal().real.mean()
    if holds(~((covariance - covariance.mH).abs() < 1e-3)):
        raise InputError("covariance must be finite and Hermitian, with a positive diagonal")
    return covariance
