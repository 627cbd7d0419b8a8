"""Any estimator as a Sionna ``BaseChannelEstimator``."""

from typing import Any

import numpy as np
import torch
from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.channels.coded_links import sent_with
from mimo_torch.check.verdict import Verdict
from mimo_torch.errors import InputError
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.estimate import Estimate, with_finite_error
from mimo_torch.ofdm.inputs import AUTO, spread
from mimo_torch.ofdm.slot import Slot, observe_slot
from mimo_torch.pipeline.by_symbols import SymbolOptions, check_streams
from mimo_torch.registry import Algo, build_estimator
from mimo_torch.sionna_adapter.arrays import layout_of


class SionnaEstimator(BaseChannelEstimator):
    """``mimo_torch.estimate_slot`` on a Sionna resource grid. No gradient flows through it.

    Args:
        resource_grid: its guards, DC null and pilots are followed, cover codes included.
        algo: one of ``mimo_torch.ALGORITHMS``. Of those that use the data, only the beam
            estimators take several streams. Or a function or module of your own, as in
            ``mimo_torch.estimate_slot``; if it gives no error variance, that is 0 here.
        array: an array of Sionna PHY or RT; ``(rows, cols)`` of a single-polarised panel;
            or a ``Topology`` in Sionna's antenna order. None takes the antennas as a line.
        num_taps: None finds each stream's delays, from ``first_tap`` on if that is given.
        qam: None finds each stream's order.
        static: a one-symbol estimator averages the pilot symbols instead of interpolating.
        sparsity: as in ``mimo_torch.estimate``.
        **options: of the algorithm.

    Attributes:
        doubtful: after a call, bool ``[batch, rx]``: the slots that a ``PoorFitWarning`` is about.
        noise_covariance: after a call of a beam estimator, ``[batch, rx, antennas, antennas]``.

    Example:
        >>> from sionna.phy import nr
        >>> from mimo_torch.sionna_adapter import SionnaEstimator
        >>> transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
        >>> y, bits = transmitter(1)  # one antenna, and no channel
        >>> h_hat, err_var = SionnaEstimator(transmitter.resource_grid, "beam_p")(y, 0.01)
        >>> bool((h_hat - 1).abs().max() < 0.05)
        True
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        algo: Algo = "joint_p",
        *,
        array: Any = None,
        num_taps: int | str | None = None,
        first_tap: int | None = None,
        qam: Any = None,
        sparsity: float | None = None,
        static: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self.estimator = build_estimator(algo, **options)
        if isinstance(self.estimator.family, OracleLs):
            raise InputError(
                f"{algo} needs the true support, which a Sionna receiver does not have"
            )
        self._fft_size = resource_grid.fft_size
        self._streams = resource_grid.num_tx, resource_grid.num_streams_per_tx
        self._effective = torch.as_tensor(np.array(resource_grid.effective_subcarrier_ind))
        self._settings: dict[str, Any] = {
            "num_taps": AUTO if num_taps is None else num_taps,
            "first_tap": first_tap,
        }
        self._settings["qam"] = AUTO if qam is None else qam
        self.by_symbols = SymbolOptions(static, sparsity)
        self._topology, self._order = layout_of(array)
        self.doubtful: Tensor | None = None
        self.noise_covariance: Tensor | None = None
        # A grid or a setting that cannot work fails now, not in the first call.
        sent = self._sent()
        check_streams(
            self.estimator.family, observe_slot(torch.ones_like(sent[:1]), sent, **self._settings)
        )

    def _sent(self) -> Tensor:
        """Read in each call: ``load_state_dict`` and the pattern's setter replace the pilots."""
        return sent_with(self._pilot_pattern, self._effective, self._fft_size)

    @isolated
    def call(self, y: Tensor, no: Tensor | float) -> tuple[Tensor, Tensor]:
        """``y [batch, rx, antennas, symbols, fft_size]`` to the estimate and its error variance.

        Both are ``[batch, rx, antennas, tx, streams, symbols, effective carriers]``.
        """
        estimate = with_finite_error(self.estimated(*self.observed(y, no), y.shape[:2]))
        back = self.antenna_order(y).argsort()

        def for_sionna(values: Tensor) -> Tensor:
            values = (values if self._order is None else values[:, :, back]).transpose(1, 2)
            if len(self._effective) < values.shape[-1]:
                values = values[..., self._effective.to(y.device)]
            return values.unflatten(2, self._streams).unflatten(0, y.shape[:2])

        return for_sionna(estimate.cfr), for_sionna(estimate.error_var)

    def antenna_order(self, y: Tensor) -> Tensor:
        """Sionna's number of each of the topology's antennas."""
        return (torch.arange(y.shape[2]) if self._order is None else self._order).to(y.device)

    def observed(self, y: Tensor, no: Tensor | float) -> tuple[Slot, Topology]:
        """A call's arguments, with one slot for each batch entry and receiver."""
        topology = self._topology or Topology.grid(y.shape[2] if y.ndim == 5 else 1)
        sent = self._sent()
        wanted = (topology.antennas, *sent.shape[1:])
        if y.shape[2:] != wanted:
            raise InputError(
                f"y has shape {list(y.shape)}, not [batch, rx, {', '.join(map(str, wanted))}]"
            )
        noise_var = torch.as_tensor(no, device=y.device)
        noise_var = noise_var.reshape(noise_var.shape + (1,) * (3 - noise_var.ndim))
        order: Any = slice(None) if self._order is None else self.antenna_order(y)
        noise_var = spread("no", noise_var, y.shape[:3])[:, :, order]
        return observe_slot(y[:, :, order], sent, noise_var=noise_var, **self._settings), topology

    def estimated(
        self, slot: Slot, topology: Topology, leading: tuple[int, ...]
    ) -> Estimate[Tensor]:
        """Of what was ``observed``. It warns, and sets the attributes."""
        estimate, verdict = self.estimator.on_slots(slot, topology, self.by_symbols)
        self.take_note(estimate, verdict, leading)
        return estimate

    def take_note(
        self, estimate: Estimate[Tensor], verdict: Verdict, leading: tuple[int, ...]
    ) -> None:
        """It warns, and sets the attributes, whose first axes are ``leading``."""
        verdict.warn(stacklevel=1)
        self.doubtful = verdict.doubtful.view(leading)
        if (covariance := estimate.noise_covariance) is not None:
            back = (
                slice(None) if self._order is None else self._order.argsort().to(covariance.device)
            )
            self.noise_covariance = covariance[:, back][:, :, back].unflatten(0, leading)
