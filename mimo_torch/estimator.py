"""What every estimator has in common."""

from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.blocks import allocate, block_rows, even_slices, warm_heap
from mimo_torch.checks import InputError
from mimo_torch.complexmath import scaled
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Estimate, Observation

# The power of the signal's scale that each field of an estimate carries.
_SCALE_POWERS = {"cfr": 1, "cir": 1, "error_var": 2, "noise_var": 2, "covariance": 2}
_OCTAVES = 8  # scales are this coarse, so that ordinary input needs none


class Estimator(nn.Module, ABC):
    """``estimator(observation, topology)`` gives an ``Estimate``, on the observation's device.

    A subclass implements ``_estimate``. It gets a few trials at a time, scaled to about unit
    size, and returns tensors of its own, which are scaled back in place.
    """

    @torch.no_grad()
    def forward(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        trials, antennas, carriers = observation.y.shape
        if antennas != topology.antennas:
            raise InputError(f"y has {antennas} antennas but the topology has {topology.antennas}")
        warm_heap()
        at_once = block_rows(max(1, antennas * carriers // 4), observation.y.device)
        if trials <= at_once:
            return self._estimate_scaled(observation, topology)
        joined: dict[str, Tensor] = {}
        for block in even_slices(trials, at_once):
            parts = self._estimate_scaled(observation.select(block), topology).arrays()
            for name, part in parts.items():
                if name not in joined:
                    joined[name] = allocate(part, (trials, *part.shape[1:]))
                joined[name][block] = part
        return Estimate(**joined)

    def bits_sent(self, observation: Observation) -> int:
        """What one antenna transmits for one estimate; a broadcast counts once."""
        return 0

    @abstractmethod
    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]: ...

    def _estimate_scaled(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        rescaled, scale = normalised(observation)
        arrays = self._estimate(rescaled, topology).arrays()
        arrays = {name: values.resolve_conj().contiguous() for name, values in arrays.items()}
        if rescaled is not observation:
            for name in arrays.keys() & _SCALE_POWERS:
                values = arrays[name]
                planes = torch.view_as_real(values) if values.is_complex() else values
                planes.view(len(scale), -1).mul_(scale[:, None] ** _SCALE_POWERS[name])
        return Estimate(**arrays)


def normalised(observation: Observation) -> tuple[Observation, Tensor]:
    """The observation divided by a ``scale [trials]``, and that scale.

    It is a power of two, so it changes no digit, and one antenna cannot affect another by it.
    """
    peak = torch.view_as_real(observation.y_pilots).abs().amax((1, 2, 3))
    scale = ((torch.where(peak > 0, peak, 1).log2() / _OCTAVES).round() * _OCTAVES).exp2()
    if not holds(scale != 1):
        return observation, scale
    noise_var = observation.noise_var
    if noise_var is not None:
        noise_var = noise_var / scale[:, None] / scale[:, None]
    y = scaled(observation.y, 1 / scale[:, None, None])
    return replace(observation, y=y, noise_var=noise_var), scale
