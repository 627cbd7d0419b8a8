"""What an estimator is given and what it returns."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow

Array = TypeVar("Array")


@dataclass(frozen=True)
class Observation:
    """One received OFDM symbol per trial. ``observe`` builds a checked one from raw arrays.

    Attributes:
        y: complex ``[trials, antennas, carriers]``, zero on unused carriers.
        pilot_index: int64 ``[trials, pilots]``.
        pilot_symbols: complex ``[trials, pilots]``.
        used: bool ``[trials, carriers]``.
        noise_var: ``[trials, antennas]``, per carrier, or None when unknown.
        sparsity: the expected number of active taps, or None when unknown.
        tap_prior: ``[trials, antennas, num_taps]``, the chance that each tap is active, or None.
    """

    y: Tensor
    pilot_index: Tensor
    pilot_symbols: Tensor
    used: Tensor
    window: DelayWindow
    qam: Qam
    noise_var: Tensor | None = None
    sparsity: float | None = None
    tap_prior: Tensor | None = None

    @property
    def pilots(self) -> int:
        return self.pilot_index.shape[-1]

    @cached_property
    def y_pilots(self) -> Tensor:
        """``[trials, antennas, pilots]``."""
        return self.at_pilots(self.y)

    @cached_property
    def is_data(self) -> Tensor:
        """bool ``[trials, carriers]``."""
        return self.used.scatter(-1, self.pilot_index, False)

    @cached_property
    def pilot_grid(self) -> Tensor:
        """complex ``[trials, carriers]``: the pilots in place, zero elsewhere."""
        grid = self.pilot_symbols.new_zeros(self.used.shape)
        return grid.scatter_(-1, self.pilot_index, self.pilot_symbols)

    def at_pilots(self, values: Tensor) -> Tensor:
        """``[trials, antennas, carriers]`` to ``[trials, antennas, pilots]``."""
        return values.gather(-1, self.pilot_index[:, None].expand(-1, values.shape[1], -1))

    def pilot_matrix(self, delays: Tensor, dtype: torch.dtype) -> Tensor:
        """The paper's A on the pilots, ``[trials, pilots, delays]``."""
        steering = self.window.steering(self.pilot_index, delays, dtype)
        return self.pilot_symbols[..., None] * steering

    def select(self, trials: slice | Tensor) -> Self:
        return replace(self, **{name: value[trials] for name, value in _tensors(self).items()})

    def to(self, device: torch.device | str) -> Self:
        return replace(self, **{name: value.to(device) for name, value in _tensors(self).items()})


@dataclass(frozen=True, kw_only=True)
class OracleObservation(Observation):
    """An observation and part of the truth. Only the oracle baselines read the additions.

    Attributes:
        support: bool ``[trials, antennas, num_taps]``, the active taps.
        symbols: complex ``[trials, antennas or 1, carriers]``, everything that was sent.
    """

    support: Tensor
    symbols: Tensor | None = None


@dataclass(frozen=True)
class Estimate(Generic[Array]):
    """A channel estimate. ``...`` stands for the trial and antenna axes of the input.

    Attributes:
        cfr: complex ``[..., carriers]``, the frequency response.
        cir: complex ``[..., num_taps]``, the taps of the delay window.
        error_var: ``[..., carriers]``, the predicted ``E|cfr - truth|^2``.
        noise_var: ``[...]``, the noise variance that the estimator worked with.
        marginals: RS1 only. ``[..., num_taps]``, the posterior chance that a tap is active.
        taps: RS1 only. int64 ``[..., depth]``, the detected positions on the tap axis.
        covariance: RS1 only. complex ``[..., depth, depth]``, the error covariance of ``taps``.
    """

    cfr: Array
    cir: Array
    error_var: Array
    noise_var: Array
    marginals: Array | None = None
    taps: Array | None = None
    covariance: Array | None = None

    def arrays(self) -> dict[str, Array]:
        """The fields that are present, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


def _tensors(observation: Observation) -> dict[str, Any]:
    values = {field.name: getattr(observation, field.name) for field in fields(observation)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}
