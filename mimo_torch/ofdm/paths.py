"""The paths that an estimator has found, and the result of a sounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

from torch import Tensor

from mimo_torch.numerics.batches import map_tensors

Array = TypeVar("Array")


@dataclass(frozen=True)
class Paths(Generic[Array]):
    """Each field is ``[..., paths]``: strongest first, and padded with NaN.

    What the arrays and the band cannot show is NaN. A field that ends in ``_std`` is the standard
    deviation of its namesake.

    Attributes:
        gain: complex, at the arrays' centroids and the mean frequency. With two polarisations it
            has their rms size, and the phase of the strongest.
        delay: in seconds for a sounding, and in samples for a symbol or a slot.
        distance: in wavelengths, from the larger array; NaN if the wave is as good as plane.
        arrival, departure: ``[..., paths, 3]``, from each array towards the path. A plane takes it
            to lie in front, towards positive x (else y, else z). A line gives only the part along
            itself.
    """

    gain: Array
    delay: Array
    distance: Array
    arrival: Array
    departure: Array
    gain_std: Array
    delay_std: Array
    distance_std: Array
    arrival_std: Array
    departure_std: Array

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class SoundingEstimate(Generic[Array]):
    """What ``estimate_sounding`` returns. ``...`` is the input's leading axes.

    Attributes:
        cfr: complex ``[..., receive antennas, transmit antennas, carriers]``.
        error_var: like ``cfr``, the predicted ``E|cfr - truth|^2``.
        noise_var: ``[...]``, as told or as found.
        doubtful: bool ``[...]``, the problems that a ``PoorFitWarning`` is about.
        paths: those that stand out from the noise, and from all that is no single path.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> line = mimo_torch.Topology.grid(8)
        >>> est = mimo_torch.estimate_sounding(np.ones((8, 1, 1), complex), line)
        >>> est.cfr.shape, est.paths.arrival.shape
        ((8, 1, 1), (1, 3))
    """

    cfr: Array
    error_var: Array
    noise_var: Array
    doubtful: Array
    paths: Paths[Array] | None = None


def stacked_paths(each: Sequence[Paths[Tensor]], room: int = 1) -> Paths[Tensor]:
    """On a new first axis, with at least so much ``room`` for paths."""
    most = max(room, *(len(own.gain) for own in each))

    def stack(*parts: Tensor) -> Tensor:
        whole = parts[0].new_full((len(parts), most, *parts[0].shape[1:]), math.nan)
        for row, part in zip(whole, parts, strict=True):
            row[: len(part)] = part
        return whole

    return map_tensors(stack, *each)
