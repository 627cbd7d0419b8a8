"""What an estimator returns."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from mimo_torch.ofdm.paths import Paths
from mimo_torch.ofdm.report import Report

Array = TypeVar("Array")

# These fields have no antenna axes.
OF_PROBLEM = ("first_tap", "num_taps", "qam", "doubtful", "symbols", "llr", "noise_covariance")
# In a slot, these have no axis of users.
OF_ALL_USERS = ("noise_var", "noise_covariance", "doubtful", "antenna_gain")


@dataclass(frozen=True)
class Estimate(Generic[Array]):
    """A channel estimate. ``...`` is the input's leading axes, and ``antennas`` its array's.

    In the estimate of a slot, an axis of users follows ``...`` in every field but ``noise_var``,
    ``noise_covariance`` and ``doubtful``, and one of symbols precedes the carriers and the taps.

    Attributes:
        cfr: complex ``[..., antennas, carriers]``, the frequency response.
        cir: complex ``[..., antennas, taps]``, from ``first_tap`` on; zero past ``num_taps``.
        error_var: ``[..., antennas, carriers]``, the predicted ``E|cfr - truth|^2``.
        noise_var: ``[..., antennas]``, the noise variance that the estimator worked with.
        marginals: RS1 only. ``[..., antennas, taps]``, the posterior chance that a tap is active.
        taps: RS1 only. int64 ``[..., antennas, depth]``, the detected positions on the tap axis.
        covariance: RS1 only. complex ``[..., antennas, depth, depth]``, the errors' of ``taps``.
        first_tap, num_taps, qam: int64 ``[...]``, as told or as found.
        doubtful: bool ``[...]``, the problems that a ``PoorFitWarning`` is about.
        symbols: complex ``[..., carriers]``, the detected data among the pilots; 0 where silent.
        noise_covariance: complex ``[..., all antennas, all antennas]``, with any interference.
        llr: of a slot, ``[..., users, symbols, carriers, bits]``: the data's soft bits,
            ``log(P(1) / P(0))`` with the labels of TS 38.211. It is 0 where there is no such bit.
        report: of a slot, what was measured of each user and antenna.
        paths: from ``path_p`` and ``path_r``, ``[..., 32]``; with a terminal, its first antenna's.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> y = np.ones((2, 2, 32), complex)
        >>> est = mimo_torch.estimate(y, range(0, 32, 4), np.ones(8), "ls", 4)
        >>> est.cfr.shape, est.cir.shape, est.error_var.shape
        ((2, 2, 32), (2, 2, 4), (2, 2, 32))
    """

    cfr: Array
    cir: Array
    error_var: Array
    noise_var: Array
    marginals: Array | None = None
    taps: Array | None = None
    covariance: Array | None = None
    first_tap: Array | None = None
    num_taps: Array | None = None
    qam: Array | None = None
    doubtful: Array | None = None
    symbols: Array | None = None
    noise_covariance: Array | None = None
    report: Report[Array] | None = None
    llr: Array | None = None
    antenna_gain: Array | None = field(default=None, repr=False)  # on its way into the report
    paths: Paths[Array] | None = None

    def arrays(self) -> dict[str, Any]:
        """The arrays that are present, by name. The report and the paths have their own."""
        names = (own.name for own in fields(self) if own.name not in ("report", "paths"))
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}


def of_antennas(estimate: Estimate[Tensor], antennas: slice) -> Estimate[Tensor]:
    arrays = estimate.arrays()
    return Estimate(**{k: x if k in OF_PROBLEM else x[:, antennas] for k, x in arrays.items()})


def either(
    first_wins: Tensor, first: Estimate[Tensor], second: Estimate[Tensor]
) -> Estimate[Tensor]:
    """Choose by bool ``first_wins``, which is ``[trials]`` or ``[trials, antennas]``."""
    chosen: dict[str, Any] = {}
    for name in ("cfr", "cir", "error_var", "noise_var"):
        values = getattr(first, name)
        wins = first_wins.view(*first_wins.shape, *[1] * (values.ndim - first_wins.ndim))
        chosen[name] = values.where(wins, getattr(second, name))
    return Estimate(**chosen)


def side_by_side(parts: list[Estimate[Tensor]]) -> Estimate[Tensor]:
    """Estimates of consecutive antennas as one. What has no antenna axis is the first one's."""
    if len(parts) == 1:
        return parts[0]
    arrays = {
        k: x for k, x in parts[0].arrays().items() if k not in ("symbols", "noise_covariance")
    }
    for name in arrays.keys() - OF_PROBLEM:
        arrays[name] = torch.cat([getattr(part, name) for part in parts], 1)
    return Estimate(**arrays)


def as_slot(estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """The estimate of one symbol as that of a slot with one user. RS1's additions are left out."""
    grids = {
        name: getattr(estimate, name)[:, None, :, None] for name in ("cfr", "cir", "error_var")
    }
    settings = {name: getattr(estimate, name)[:, None] for name in ("first_tap", "num_taps", "qam")}
    noise = {name: getattr(estimate, name) for name in ("noise_var", "noise_covariance")}
    return Estimate(**grids, **settings, **noise)


def as_symbol(estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """The inverse of ``as_slot``."""
    arrays = replace(estimate, antenna_gain=None, llr=None).arrays()
    for name in arrays.keys() - OF_ALL_USERS:
        values = arrays[name][:, 0]
        arrays[name] = values if values.ndim == 1 else values[..., 0, :]
    return Estimate(**arrays)


def with_finite_error(estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """For a detector: 0 where a user's own estimator has given no ``error_var``."""
    if not estimate.error_var.sum().isnan():
        return estimate
    return replace(estimate, error_var=estimate.error_var.nan_to_num(0))
