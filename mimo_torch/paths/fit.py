"""Paths fitted to a measurement, by Levenberg and Marquardt's steps, and their evidence."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.numerics.inverses import hermitian_inverse
from mimo_torch.paths.measurement import Measurement
from mimo_torch.paths.model import PathSet, Unknowns, as_real, channel, moved
from mimo_torch.paths.normal import Normal, normal_equations

NEAR_COST = 3.5  # nats that a path pays for a curvature
_SEARCHES = 5  # a channel seldom has a path just at the edge of the noise
_GAIN_VARIANCE = 4.0  # of the prior; the measurement has unit power
_SETTLED = 0.1  # nats that a step must promise
_LEAST_DAMPING = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    measurement: Measurement
    paths: PathSet

    @cached_property
    def cfr(self) -> Tensor:
        """On the measured carriers."""
        own = self.measurement
        return channel(own.apertures, own.band, self.paths, own.y.dtype)

    @cached_property
    def residual(self) -> Tensor:
        return self.measurement.y - self.measurement.forward(self.cfr)

    @cached_property
    def misfit(self) -> float:
        """The residual's energy."""
        return float(power(self.residual).sum(dtype=torch.float64)) + self.measurement.spare_energy

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns.of(self.measurement)

    @cached_property
    def free(self) -> Tensor:
        return self.unknowns.are_free(self.paths)

    @cached_property
    def freedom(self) -> float:
        """The complex degrees of freedom that the paths leave."""
        return max(self.measurement.count - int(self.free.sum()) / 2, 1.0)

    @cached_property
    def noise_var(self) -> float:
        """With all that the paths leave. What was told is a lower bound, and so is rounding."""
        rounding = (30 * torch.finfo(self.measurement.y.dtype).eps) ** 2
        return max(self.misfit / self.freedom, self.measurement.noise_var or 0, rounding, 1e-20)

    @cached_property
    def normal(self) -> Normal:
        return normal_equations(self.measurement, self.paths, self.residual)

    @cached_property
    def prior(self) -> Tensor:
        """``[paths, unknowns]``: what the priors add to the diagonal of the normal equations."""
        precision = torch.ones_like(self.free, dtype=torch.float64)
        precision[:, self.unknowns.gains] = 1 / _GAIN_VARIANCE
        precision[:, self.unknowns.delay] = self.measurement.band.cells**-2
        for end, place in self.unknowns.curvatures():
            precision[:, place] = self.measurement.apertures[end].most_curvature ** -2
        return precision * self.noise_var

    def system(self, free: Tensor, damping: float = _LEAST_DAMPING) -> Tensor:
        """The matrix of a step in which only the ``free [paths, unknowns]`` move."""
        gram, free = self.normal.gram, free.flatten()
        added = self.prior.flatten() + damping * gram.diagonal()
        return (gram * (free[:, None] & free)) + added.diag()

    @cached_property
    def covariance(self) -> Tensor:
        """Of all unknowns: the Cramér-Rao bound, at the estimate and with the priors."""
        free = self.free.flatten()
        return (
            hermitian_inverse(self.system(self.free))
            * (free[:, None] & free)
            * (self.noise_var / 2)
        )

    @cached_property
    def strength(self) -> Tensor:
        """``[paths]``: the nats lost without each path, when all others are fitted again."""
        if not self.paths.size:
            return self.paths.delays
        size, gains = self.unknowns.size, self.unknowns.gains
        own = self.covariance.view(self.paths.size, size, -1, size).diagonal(dim1=0, dim2=2)
        information = hermitian_inverse(own.movedim(-1, 0) + (~self.free).double().diag_embed())
        values = as_real(self.paths.gains)[..., None]
        return (values.mT @ information[:, gains, gains] @ values).flatten().nan_to_num(0) / 2

    @cached_property
    def costs(self) -> Tensor:
        """``[paths]``: the nats that each must gain to be likelier than noise."""
        cost = torch.full_like(self.paths.delays, chance_level(self.measurement))
        for side, aperture in zip(self.paths.sides, self.measurement.apertures, strict=True):
            cost += NEAR_COST * side.is_near
            if not side.visible.all():
                cost += region_cost(aperture.graph.neighbours, side.visible)
        return cost

    @cached_property
    def evidence(self) -> float:
        """The log-likelihood less the ``costs``."""
        count, least = self.measurement.count, self.measurement.noise_var or 0
        noise_var = max(self.misfit / count, least, self.noise_var * self.freedom / count)
        likelihood = -count * math.log(noise_var) - self.misfit / noise_var
        # The noise's level is known only from what the paths leave of the measurements.
        dearer = 1 if noise_var == least else count / self.freedom
        return likelihood - dearer * float(self.costs.sum())

    def refined(self, steps: int = 12) -> "Fit":
        fit, damping = self, 1e-6
        for _ in range(steps if self.paths.size else 0):
            pull = fit.normal.gradient.view_as(fit.prior).clone()
            gains = fit.unknowns.gains
            pull[:, gains] -= fit.prior[:, gains] * as_real(fit.paths.gains)
            step = solved(fit.system(fit.free, damping), pull * fit.free)
            if not float((step * pull).sum()) > _SETTLED * fit.noise_var:
                break
            trial = Fit(fit.measurement, moved(fit.measurement, fit.paths, step))
            gained = fit._penalised(fit.noise_var) - trial._penalised(fit.noise_var)
            if gained > 0:
                fit, damping = trial, max(damping / 10, _LEAST_DAMPING)
            else:
                damping = max(30 * damping, 1e-4)
        return fit

    def with_best_gains(self) -> "Fit":
        free = torch.zeros_like(self.free)
        free[:, self.unknowns.gains] = True
        step = solved(self.system(free), self.normal.gradient.view_as(free) * free)
        return Fit(self.measurement, moved(self.measurement, self.paths, step))

    def _penalised(self, noise_var: float) -> float:
        return self.misfit + noise_var / _GAIN_VARIANCE * float(energy(self.paths.gains.flatten()))


def solved(matrix: Tensor, values: Tensor) -> Tensor:
    """For a positive definite ``matrix [..., n, n]``; ``values`` has n entries for each."""
    factor = torch.linalg.cholesky_ex(matrix).L
    return torch.cholesky_solve(values.reshape(*matrix.shape[:-1], 1), factor).view_as(values)


def chance_level(measurement: Measurement) -> float:
    """The nats t that the best path in pure noise gains, once in several searches.

    With n resolution cells in d dimensions, and g gains a path, the expected count of peaks above t
    is ``n t^(d / 2) t^(g - 1) exp(-t) / (g - 1)!``, by Rice's formula.
    """
    first, second = measurement.apertures
    cells = _SEARCHES * measurement.band.cells
    for aperture in measurement.apertures:  # a near source must also pay its own cost
        cells *= aperture.beams * (1 + 4 * aperture.rings * math.exp(-NEAR_COST))
    dimensions = first.angles + second.angles + measurement.band.has_delays
    level = 10.0
    for _ in range(8):
        spread = (dimensions / 2 + measurement.links - 1) * math.log(level)
        level = max(math.log(cells) + spread - math.lgamma(measurement.links), 1.0)
    return level


def region_cost(neighbours: np.ndarray, visible: Tensor) -> Tensor:
    """``[paths]``: the nats that describe where ``visible [paths, places]`` begins and ends."""
    others = visible[:, torch.as_tensor(neighbours, device=visible.device)]
    border = (visible[..., None] & ~others).any(-1).sum(-1)
    return (border > 0) * 2 * math.log(visible.shape[1]) + border
