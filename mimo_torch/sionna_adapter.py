"""Any estimator as a Sionna ``BaseChannelEstimator``. It needs the ``sionna`` extra."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.channels.tr38901 import require_sionna
from mimo_torch.checks import InputError
from mimo_torch.joint.joint_data import JointData
from mimo_torch.ofdm.inputs import NUM_TAPS, QAM, checked_window, observe
from mimo_torch.paper.data_aided import DataAided
from mimo_torch.registry import build_estimator

require_sionna()

from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid  # noqa: E402

__all__ = ["SionnaEstimator"]


class SionnaEstimator(BaseChannelEstimator):
    """Estimates each stream on each OFDM symbol that holds its pilots, then interpolates in time.

    Args:
        resource_grid: its guards, DC null and pilot pattern are followed.
        algo: one of ``mimo_torch.ALGORITHMS``. With several streams it must be pilot-only.
        array: ``(rows, cols)`` of a single-polarised panel, or a ``Topology`` in Sionna's antenna
            order. None takes the antennas as a line.
        num_taps: None is 64, or fewer if the pilots could not tell that many delays apart.
        static: average the pilot symbols instead of interpolating between them.
        first_tap, qam, sparsity, **options: as in ``mimo_torch.estimate``.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        algo: str = "joint_p",
        *,
        array: tuple[int, int] | Topology | None = None,
        num_taps: int | None = None,
        first_tap: int = 0,
        qam: int = QAM,
        sparsity: float | None = None,
        static: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self.estimator = build_estimator(algo, **options)
        self._effective = torch.as_tensor(np.array(resource_grid.effective_subcarrier_ind))
        self._pilots, self._data = _pilot_and_data_grids(resource_grid, self._effective)
        self._streams = (resource_grid.num_tx, resource_grid.num_streams_per_tx)
        if isinstance(self.estimator, OracleLs):
            raise InputError(
                f"{algo} needs the true support, which a Sionna receiver does not have"
            )
        if isinstance(self.estimator, DataAided | JointData) and len(self._pilots) > 1:
            raise InputError(
                f"{algo} decodes the data, which works for one stream only; with "
                f"{len(self._pilots)} streams choose a pilot-only estimator such as joint_p"
            )
        if num_taps is None:
            num_taps = min(NUM_TAPS, _distinct_delays(self._pilots))
        checked_window(resource_grid.fft_size, num_taps, first_tap)
        self._settings: dict[str, Any] = {"num_taps": num_taps, "first_tap": first_tap}
        self._settings |= {"qam": qam, "sparsity": sparsity}
        # Sionna numbers a panel's antennas column by column.
        self._topology = Topology.grid(*array[::-1]) if isinstance(array, tuple | list) else array
        self._static = static

    def call(self, y: Tensor, no: Tensor | float) -> tuple[Tensor, Tensor]:
        """``y [batch, rx, antennas, symbols, fft_size]`` to the estimate and its error variance.

        Both are ``[batch, rx, antennas, tx, streams, symbols, effective carriers]``.
        """
        if y.ndim != 5 or y.shape[-2:] != self._pilots.shape[1:]:
            raise InputError(
                f"y has shape {list(y.shape)}, not [batch, rx, antennas, "
                f"{self._pilots.shape[1]}, {self._pilots.shape[2]}]"
            )
        noise_var = torch.as_tensor(no, device=y.device)
        noise_var = noise_var.reshape(noise_var.shape + (1,) * (3 - noise_var.ndim))
        streams = [self._stream(y, noise_var, stream) for stream in range(len(self._pilots))]
        cfr, error_var = (
            torch.stack(parts, 2).unflatten(2, self._streams).unflatten(0, y.shape[:2])
            for parts in zip(*streams, strict=True)
        )
        return cfr, error_var

    def _stream(self, y: Tensor, noise_var: Tensor, stream: int) -> tuple[Tensor, Tensor]:
        """``[batch x rx, antennas, symbols, effective carriers]``, twice."""
        pilots, topology = self._pilots[stream], self._topology or Topology.grid(y.shape[2])
        times = pilots.ne(0).any(-1).nonzero()[:, 0].tolist()
        estimates = []
        for time in times:
            index = pilots[time].nonzero()[:, 0]
            heard = (pilots[time].ne(0) | self._data[stream, time]).to(y.device)
            observation = observe(
                y[..., time, :] * heard,
                index,
                pilots[time, index],
                noise_var=noise_var,
                **self._settings,
            )
            estimates.append(self.estimator(observation, topology))

        every = np.arange(len(pilots))
        weights = np.stack([np.interp(every, times, one) for one in np.eye(len(times))], -1)
        if self._static:
            weights[:] = 1 / len(times)

        def over_time(values: list[Tensor]) -> Tensor:
            stacked = torch.stack(values, -2)[..., self._effective.to(y.device)]
            return torch.as_tensor(weights).to(stacked) @ stacked

        return over_time([e.cfr for e in estimates]), over_time([e.error_var for e in estimates])


def _pilot_and_data_grids(grid: ResourceGrid, effective: Tensor) -> tuple[Tensor, Tensor]:
    """The pilots' values and bool data positions, both ``[streams, symbols, fft_size]``."""
    reserved = grid.pilot_pattern.mask.cpu().bool().flatten(0, 1)
    values = grid.pilot_pattern.pilots.cpu()
    pilots = values.new_zeros(*reserved.shape[:2], grid.fft_size)
    pilots[..., effective] = values.new_zeros(reserved.shape).masked_scatter(reserved, values)
    data = torch.zeros_like(pilots, dtype=torch.bool)
    data[..., effective] = ~reserved
    if not pilots.ne(0).flatten(1).any(1).all():
        raise InputError("the resource grid has a stream without pilots")
    if (pilots.ne(0).any(0) & ((pilots.ne(0) | data).sum(0) > 1)).any():
        raise InputError(
            "the pilots are not orthogonal: another stream sends on a pilot's position"
        )
    return pilots, data


def _distinct_delays(pilots: Tensor) -> int:
    """The longest window in which no symbol's comb of pilots confuses two delays."""
    carriers, combs = pilots.shape[-1], (row.nonzero()[:, 0] for row in pilots.flatten(0, 1))
    steps = [math.gcd(*comb.diff().tolist()) for comb in combs if len(comb) > 2]
    return carriers // max(steps, default=1)
