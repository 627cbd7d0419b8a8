"""What an estimator of one symbol is given."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow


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
        find_window, find_qam: ``window`` or ``qam`` is only a stand-in, for "auto".
        earliest_tap: the earliest delay that an automatic window may hold, or None for any.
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
    find_window: bool = False
    earliest_tap: int | None = None
    find_qam: bool = False

    @property
    def pilots(self) -> int:
        return self.pilot_index.shape[-1]

    @cached_property
    def y_pilots(self) -> Tensor:
        """``[trials, antennas, pilots]``."""
        return self.at_pilots(self.y)

    @cached_property
    def peak(self) -> Tensor:
        """``[trials]``: the largest real or imaginary part on the pilots."""
        return torch.view_as_real(self.y_pilots).abs().amax((1, 2, 3))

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
        if isinstance(trials, slice) and trials.indices(len(self.y)) == (0, len(self.y), 1):
            return self  # with what it has cached
        return replace(self, **{name: value[trials] for name, value in _tensors(self).items()})

    def of_antennas(self, antennas: slice) -> Self:
        if antennas.stop - (antennas.start or 0) == self.y.shape[1]:
            return self
        parts = {name: getattr(self, name) for name in ("y", "noise_var", "tap_prior")}
        return replace(self, **{name: x[:, antennas] for name, x in parts.items() if x is not None})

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


def _tensors(observation: Observation) -> dict[str, Any]:
    values = {field.name: getattr(observation, field.name) for field in fields(observation)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}
