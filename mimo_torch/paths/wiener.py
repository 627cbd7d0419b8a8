"""The Wiener filter for a channel whose covariance is a Kronecker product R_r x R_t x R_f.

What is measured has the covariance ``C = S_r x S_t x S_f + noise``, with ``S = W R W^H`` for each
axis' weights W. In the three eigenbases C is diagonal. If both ends change from symbol to symbol,
their S multiply entry by entry instead.

Gaps that differ from row to row break the product. Conjugate gradients then give the exact mean,
and the rest is as on a whole grid, in the noise that is worth as much. Simulated channels set the
level of the variance.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.whitening import Whitened

_MOST_STEPS = 60
_DRAWS = 6
_UNSOLVED = 1e-3  # of the whitened energy


class Block(NamedTuple):
    """One block of a block-diagonal matrix: its ``entries [n]`` and its ``matrix [n, n]``."""

    entries: Tensor
    matrix: Tensor


Blocks = Sequence[Block]


def applied(blocks: Blocks, values: Tensor, axis: int, adjoint: bool = False) -> Tensor:
    values = values.movedim(axis, 0)
    flat = values.flatten(1)
    result = torch.empty_like(flat)
    for index, matrix in blocks:
        result[index] = (matrix.mH if adjoint else matrix) @ flat[index]
    return result.view(values.shape).movedim(0, axis)


def whole(matrix: Tensor) -> list[Block]:
    return [Block(torch.arange(len(matrix), device=matrix.device), matrix)]


class Wiener:
    """For ``y`` shaped like the measurement's, and the ``covariances`` of the three axes.

    All is complex128, and that of the carriers spans the whole band.
    """

    def __init__(
        self, problem: Whitened, y: Tensor, covariances: Sequence[Blocks], noise_var: float
    ) -> None:
        self.problem, self.measurement = problem, problem.measurement
        self.y, self.covariances, self.noise_var = y, covariances, noise_var
        self.seen = [self._seen(axis) for axis in range(3)]
        factors = list(self.seen)
        if self.measurement.is_paired:
            factors[:2] = (
                whole(factors[0][0].matrix * factors[1][0].matrix),
                whole(y.new_ones(1, 1)),
            )
        self.bases, self.values = zip(*map(_decomposed, factors), strict=True)
        self.spectrum = self.values[0][:, None, None] * self.values[1][:, None] * self.values[2]
        self.surprise, self.whole_noise = self._equivalent_noise()
        self.inverse = (self.spectrum + self.whole_noise).reciprocal()

    def scaled(self, factor: float, noise_var: float) -> "Wiener":
        """For ``factor`` times the covariance, in another noise, with the same eigenvectors."""
        other = copy.copy(self)
        for name in ("weighed", "determined", "back"):
            other.__dict__.pop(name, None)
        for name in ("covariances", "seen"):
            first, *rest = getattr(self, name)
            setattr(other, name, [[Block(index, x * factor) for index, x in first], *rest])
        other.values, other.spectrum = (
            (self.values[0] * factor, *self.values[1:]),
            self.spectrum * factor,
        )
        other.noise_var = noise_var
        other.surprise, other.whole_noise = other._equivalent_noise()
        other.inverse = (other.spectrum + other.whole_noise).reciprocal()
        return other

    @cached_property
    def weighed(self) -> Tensor:
        """``C^-1 y``."""
        if self.measurement.heard is None:
            return self._filtered(self.y, self.inverse)
        masked, total, residual = self.measurement.masked, torch.zeros_like(self.y), self.y
        direction, previous = total, 1.0
        for _ in range(_MOST_STEPS):
            preferred = masked(self._filtered(residual, self.inverse))
            if (size := _inner(residual, preferred)) < _UNSOLVED * self.determined:
                break
            direction = preferred + direction * (size / previous)
            image = masked(self._filtered(direction, self.spectrum + self.noise_var))
            length = size / _inner(direction, image)
            total, residual, previous = total + length * direction, residual - length * image, size
        return total

    @cached_property
    def determined(self) -> float:
        """The degrees of freedom that the filter takes from the measurements."""
        return float((self.spectrum * self.inverse).sum()) + 1e-9

    @cached_property
    def back(self) -> Tensor:
        """``weighed`` taken back to the shape of the channel."""
        heard = self.measurement.adjoint(self.weighed)
        back = heard.new_zeros(*heard.shape[:2], self.problem.band.size)
        return back.index_copy_(2, self.problem.carriers, heard)

    def mean(self) -> Tensor:
        return self._smoothed(range(3))

    def variance(self) -> Tensor:
        """The posterior's, shaped like the mean."""
        first, second, third = (self._reach(axis) for axis in range(3))
        explained = self.inverse @ power(third).T
        if self.measurement.is_paired:
            basis = self.bases[0][0].matrix
            rows = [power((row * second) @ basis) @ explained[:, 0] for row in first]
            explained = torch.stack(rows)
        else:
            explained = torch.einsum("ra,tb,abk->rtk", power(first), power(second), explained)
        a, b, c = map(diagonal, self.covariances)
        variance = (a[:, None, None] * b[:, None] * c - explained).clamp_min(0)
        if self.measurement.heard is None:
            return variance
        return variance * (self._simulated_error() / float(variance.mean().clamp_min(1e-300)))

    def _simulated_error(self) -> float:
        """The filter's mean squared error on a few channels from its own prior."""
        generator, own, total = torch.Generator().manual_seed(0), self.measurement, 0.0

        def gaussian(like: Tensor) -> Tensor:
            return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

        roots = [
            [Block(index, basis * values[index].sqrt()) for index, basis in bases]
            for bases, values in map(_decomposed, self.covariances)
        ]
        for _ in range(_DRAWS):
            cfr = gaussian(self.back)
            for axis, root in enumerate(roots):
                cfr = applied(root, cfr, axis)
            other = self.scaled(1.0, self.noise_var)
            noise = own.masked(gaussian(self.y)) * self.noise_var**0.5
            other.y = own.forward(cfr[..., self.problem.carriers]) + noise
            total += float(power(other.mean() - cfr).mean())
        return total / _DRAWS

    def log_likelihood(self) -> float:
        own = self.measurement
        determinant = -float(self.inverse.log().sum())
        if own.heard is not None:
            determinant += own.heard_count * math.log(self.surprise + self.noise_var)
            determinant -= own.y.numel() * math.log(self.surprise + self.whole_noise)
        return -determinant - own.spare_count * math.log(self.noise_var) - self.whitened_energy()

    def whitened_energy(self) -> float:
        """``y^H C^-1 y``."""
        return _inner(self.y, self.weighed) + self.measurement.spare_energy / self.noise_var

    @property
    def found(self) -> float:
        """The degrees of freedom that the mean holds; ``determined`` is their expectation."""
        return _inner(self.back, self.mean())

    def level_along(self, y: Tensor) -> float:
        """The variance of signal and noise together, in the direction of ``y``."""
        return _inner(y, self._filtered(y, self.spectrum + self.noise_var)) / _inner(y, y)

    def noise_energies(self) -> tuple[float, float]:
        """``|C^-1 y|^2`` and its expectation, which agree where the noise variance fits."""
        own = self.measurement
        measured = _inner(self.weighed, self.weighed) + own.spare_energy / self.noise_var**2
        return measured, float(self.inverse.sum()) + own.spare_count / self.noise_var

    def energies(self, axis: int) -> list[tuple[Tensor, Tensor]]:
        """For each block of one axis, M and its expectation E.

        More power along a response a changes the log-likelihood at the rate ``a^H (M - E) a``.
        """
        others = [other for other in range(3) if other != axis]
        back, smoothed = (
            x.movedim(axis, 0).flatten(1) for x in (self.back, self._smoothed(others))
        )
        expected = self._expected(axis)
        pairs = zip(self.covariances[axis], expected, strict=True)
        return [(back[block.entries] @ smoothed[block.entries].mH, own) for block, own in pairs]

    def _expected(self, axis: int) -> list[Tensor]:
        is_paired = self.measurement.is_paired and axis < 2
        own = 0 if is_paired else axis
        first, second = (self.values[other] for other in range(3) if other != own)
        weights = self.inverse.movedim(own, 0) @ second @ first
        inner = [(basis * weights[index]) @ basis.mH for index, basis in self.bases[own]]
        if is_paired:
            inner = [inner[0] * self.seen[1 - axis][0].matrix.T]
        views = self._views[axis]
        if views is None:
            return inner
        each = inner if len(inner) == len(views) else inner * len(views)
        return [view.mH @ matrix @ view for view, matrix in zip(views, each, strict=True)]

    @cached_property
    def _views(self) -> list[list[Tensor] | None]:
        """For each axis, the weights of each block; None if every entry is a row."""
        views: list[list[Tensor] | None] = [
            None if end.weights is None else [end.weights[:, block.entries] for block in blocks]
            for end, blocks in zip(self.measurement.ends, self.covariances, strict=False)
        ]
        carriers = self.problem.carriers
        if len(carriers) == self.problem.band.size:
            return [*views, None]
        matches = [carriers[:, None] == block.entries for block in self.covariances[2]]
        return [*views, [match[match.any(1)].to(self.y.dtype) for match in matches]]

    def _seen(self, axis: int) -> Blocks:
        blocks, views = self.covariances[axis], self._views[axis]
        if views is None:
            return blocks
        parts = [view @ block.matrix @ view.mH for view, block in zip(views, blocks, strict=True)]
        if axis < 2:
            return whole(sum(parts[1:], parts[0]))
        rows = [
            torch.isin(self.problem.carriers, block.entries).nonzero()[:, 0] for block in blocks
        ]
        return list(map(Block, rows, parts))

    def _reach(self, axis: int) -> Tensor:
        """``R W^H U``: from each eigenvector to the entries of the axis; ``R W^H`` if they pair."""
        blocks, views, bases = self.covariances[axis], self._views[axis], self.bases[axis]
        is_paired = self.measurement.is_paired and axis < 2
        rows = len(self.y) if is_paired else self.y.shape[axis]
        reach = self.y.new_zeros(sum(len(block.entries) for block in blocks), rows)
        for number, (index, matrix) in enumerate(blocks):
            matrix = matrix if views is None else matrix @ views[number].mH
            if is_paired:
                reach[index] = matrix
            else:
                own, basis = bases[number % len(bases)]
                reach[index[:, None], own] = matrix @ basis
        return reach

    def _smoothed(self, axes: Sequence[int]) -> Tensor:
        values = self.back
        for axis in axes:
            values = applied(self.covariances[axis], values, axis)
        return values

    def _filtered(self, values: Tensor, response: Tensor) -> Tensor:
        for axis, basis in enumerate(self.bases):
            values = applied(basis, values, axis, adjoint=True)
        values = values * response
        for axis, basis in enumerate(self.bases):
            values = applied(basis, values, axis)
        return values

    def _equivalent_noise(self) -> tuple[float, float]:
        """v, the variance of one entry given all others, and the noise of an equal whole grid.

        They solve ``1 / (v + n) = mean(1 / (spectrum + n))`` and ``v + n = (v + noise) / share``.
        """
        share, noise = self.measurement.heard_count / self.y.numel(), self.noise_var
        surprise = float(self.spectrum.mean())
        for _ in range(30 if share < 1 else 0):
            noise = (surprise + self.noise_var) / share - surprise
            surprise = max(1 / float((self.spectrum + noise).reciprocal().mean()) - noise, 0)
        return surprise, noise


def diagonal(blocks: Blocks) -> Tensor:
    index = torch.cat([block.entries for block in blocks])
    return torch.cat([block.matrix.diagonal().real for block in blocks])[index.argsort()]


def _decomposed(blocks: Blocks) -> tuple[Blocks, Tensor]:
    parts = [torch.linalg.eigh(block.matrix) for block in blocks]
    index = torch.cat([block.entries for block in blocks])
    values = torch.cat([part.eigenvalues for part in parts]).clamp_min(0)[index.argsort()]
    return [
        Block(b.entries, part.eigenvectors) for b, part in zip(blocks, parts, strict=True)
    ], values


def _inner(first: Tensor, second: Tensor) -> float:
    return float(torch.vdot(first.flatten(), second.flatten()).real)
