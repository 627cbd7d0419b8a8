"""A sounding in white noise: ``y[a, b, k] = left[a] @ cfr[:, :, k] @ right[b or a] + noise``."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.band import Band

_WORTH_SPLITTING, _MOST_SUBARRAYS = 2**16, 16


@dataclass(frozen=True, eq=False)
class End:
    """An array, and the ``weights [rows, antennas]`` through which it is seen.

    None is a row for each antenna. Rows have a mean energy of 1.
    """

    aperture: Aperture
    weights: Tensor | None = None

    @property
    def rows(self) -> int:
        return self.aperture.antennas if self.weights is None else len(self.weights)

    def seen(self, responses: Tensor) -> Tensor:
        """``[..., places]`` to ``[..., polarisations, rows]``: each polarisation alone."""
        count = self.aperture.polarisations
        if count > 1:
            own = torch.eye(count, dtype=responses.dtype, device=responses.device)
            return self.apply((own[..., None] * responses[..., None, None, :]).flatten(-2))
        return self.apply(responses[..., None, :])

    def apply(self, values: Tensor) -> Tensor:
        """``[..., antennas]`` to ``[..., rows]``."""
        if self.weights is None:
            return values
        if not self._subarrays:
            return values @ self.weights.T
        flat = values.reshape(-1, values.shape[-1]).T.contiguous()
        total = flat.new_zeros(self.rows, flat.shape[1])
        for rows, antennas, block in self._subarrays:
            total.index_add_(0, rows, block @ flat.index_select(0, antennas))
        return total.T.reshape(*values.shape[:-1], -1)

    @cached_property
    def _subarrays(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Rows, antennas and weights of each, if the chains serve a few separate subarrays."""
        assert self.weights is not None
        if self.weights.numel() < _WORTH_SPLITTING:
            return []
        is_wired = self.weights != 0
        first_row = is_wired.byte().argmax(0)
        groups = [(first_row == row).nonzero()[:, 0] for row in first_row.unique()]
        rows = [is_wired[:, group].any(1).nonzero()[:, 0] for group in groups[:_MOST_SUBARRAYS]]
        if not 1 < len(groups) <= _MOST_SUBARRAYS or sum(map(len, rows)) > self.rows:
            return []
        return [(a, b, self.weights[a][:, b]) for a, b in zip(rows, groups, strict=True)]


@dataclass(frozen=True, eq=False)
class Measurement:
    """One problem, scaled to unit power.

    Attributes:
        y: complex ``[receiver's rows, transmitter's rows, carriers]``, 0 where not ``heard``.
        heard: bool like ``y``, or None for all.
        is_paired: row a of the receiver goes with row a of the transmitter alone, as when both
            change from symbol to symbol. The second axis of ``y`` then has size 1.
        band: of the measured carriers.
        spare_energy, spare_count: of further measurements, which hold nothing but noise.
        noise_var: if it was told.
    """

    y: Tensor
    heard: Tensor | None
    receiver: End
    transmitter: End
    is_paired: bool
    band: Band
    spare_energy: float = 0.0
    spare_count: int = 0
    noise_var: float | None = None

    @property
    def ends(self) -> tuple[End, End]:
        return self.receiver, self.transmitter

    @property
    def apertures(self) -> tuple[Aperture, Aperture]:
        return self.receiver.aperture, self.transmitter.aperture

    @cached_property
    def heard_count(self) -> int:
        return self.y.numel() if self.heard is None else int(self.heard.sum())

    @property
    def count(self) -> int:
        return self.heard_count + self.spare_count

    @property
    def links(self) -> int:
        """The pairs of polarisations, each of which has a gain of its own for a path."""
        return self.receiver.aperture.polarisations * self.transmitter.aperture.polarisations

    def masked(self, values: Tensor) -> Tensor:
        return values if self.heard is None else values * self.heard

    def forward(self, cfr: Tensor) -> Tensor:
        """``[receive antennas, transmit antennas, carriers]`` to the shape of ``y``."""
        cfr, right = (
            self.receiver.apply(cfr.movedim(0, -1)).movedim(-1, 0),
            self.transmitter.weights,
        )
        if right is not None:
            cfr = right[:, None] @ cfr if self.is_paired else along_second(right, cfr)
        return self.masked(cfr)

    def adjoint(self, values: Tensor) -> Tensor:
        left, right = self.receiver.weights, self.transmitter.weights
        if right is not None:
            paired = self.is_paired
            values = right.conj()[..., None] * values if paired else along_second(right.mH, values)
        if left is not None:
            values = (values.flatten(1).mH @ left).mH.resolve_conj().reshape(-1, *values.shape[1:])
        return values

    def in_precision(self, dtype: torch.dtype) -> "Measurement":
        left, right = (
            end if end.weights is None else replace(end, weights=end.weights.to(dtype))
            for end in self.ends
        )
        return replace(self, y=self.y.to(dtype), receiver=left, transmitter=right)


def along_second(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix [m, n]`` applied to the second axis of ``values [:, n, :]``."""
    return torch.tensordot(matrix, values, ([1], [1])).transpose(0, 1)
