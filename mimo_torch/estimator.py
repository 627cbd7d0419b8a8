"""What every estimator has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.blocks import allocate, block_rows, even_slices, warm_heap
from mimo_torch.checks import InputError
from mimo_torch.complexmath import scaled
from mimo_torch.ofdm.estimate import Estimate, padded
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.precision import full_precision, has_double

# The power of the signal's scale that each field of an estimate carries.
_SCALE_POWERS = {
    "cfr": 1,
    "cir": 1,
    "error_var": 2,
    "noise_var": 2,
    "covariance": 2,
    "noise_covariance": 2,
}
_OCTAVES = 8  # scales are this coarse, so that ordinary input needs none


class Estimator(nn.Module, ABC):
    """``estimator(observation, topology)`` gives an ``Estimate``, on the observation's device.

    A subclass implements ``_estimate``. It gets a few trials at a time, scaled to about unit
    size, and its result is scaled back.
    """

    needs_double = False  # whether it solves its small systems in complex128

    @torch.no_grad()
    @full_precision()
    def forward(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        trials, antennas, carriers = observation.y.shape
        if antennas != topology.antennas:
            raise InputError(f"y has {antennas} antennas but the topology has {topology.antennas}")
        self.check_device(observation.y.device)
        warm_heap()
        at_once = block_rows(max(1, antennas * carriers // 4), observation.y.device)
        if trials <= at_once:
            return self._estimate_scaled(observation, topology)
        blocks = even_slices(trials, at_once)
        return joined(
            trials, ((b, self._estimate_scaled(observation.select(b), topology)) for b in blocks)
        )

    def check_device(self, device: torch.device) -> None:
        if self.needs_double and not has_double(device):
            raise InputError(
                f"this estimator needs double precision, which the {device.type} device lacks; "
                "pass y.cpu(), or choose one of the paper's estimators"
            )

    def bits_sent(self, observation: Observation) -> int:
        """What one antenna transmits for one estimate; a broadcast counts once."""
        return 0

    @abstractmethod
    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]: ...

    def _estimate_block(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if observation.find_window or observation.find_qam:
            raise InputError(f"{type(self).__name__} must be told num_taps and qam")
        return self._estimate(observation, topology)

    def _estimate_scaled(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        seen, scale = normalised(observation)
        arrays = self._estimate_block(seen, topology).arrays()
        estimate = Estimate(**{k: x.resolve_conj().contiguous() for k, x in arrays.items()})
        return estimate if seen is observation else rescaled(estimate, scale)


def joined(trials: int, blocks: Iterable[tuple[slice, Estimate[Tensor]]]) -> Estimate[Tensor]:
    """Consecutive blocks of trials as one estimate, holding one block at a time beside it."""
    whole: dict[str, Tensor] = {}
    for block, estimate in blocks:
        for name, part in estimate.arrays().items():
            if name not in whole:
                whole[name] = allocate(part, (trials, *part.shape[1:]))
            shape = list(map(max, whole[name].shape[1:], part.shape[1:]))  # found windows differ
            whole[name] = padded(whole[name], shape)
            whole[name][block] = padded(part, shape)
    return Estimate(**whole)


def rescaled(estimate: Estimate[Tensor], scale: Tensor) -> Estimate[Tensor]:
    """The estimate of a signal that is ``scale [trials]`` times as large."""
    arrays = estimate.arrays()
    for name in arrays.keys() & _SCALE_POWERS:
        factor = scale.view(-1, *[1] * (arrays[name].ndim - 1))
        arrays[name] = arrays[name] * factor ** _SCALE_POWERS[name]
    return Estimate(**arrays)


def unit_scale(peak: Tensor) -> Tensor:
    """A power of two near ``peak``, so that dividing by it changes no digit."""
    return ((torch.where(peak > 0, peak, 1).log2() / _OCTAVES).round() * _OCTAVES).exp2()


def normalised(observation: Observation) -> tuple[Observation, Tensor]:
    """The observation divided by a ``scale [trials]``, and that scale.

    It is a power of two, so it changes no digit, and one antenna cannot affect another by it.
    """
    scale = unit_scale(observation.peak)
    if not holds(scale != 1):
        return observation, scale
    noise_var = observation.noise_var
    if noise_var is not None:
        noise_var = noise_var / scale[:, None] / scale[:, None]
    y = scaled(observation.y, 1 / scale[:, None, None])
    return replace(observation, y=y, noise_var=noise_var), scale
