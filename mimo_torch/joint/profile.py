"""Sparse Bayesian learning of a delay profile from a covariance that antennas pool.

The model is ``z = B c + noise`` with independent ``c_g ~ CN(0, profile_g)``. A *group* is a set of
antennas with one profile: the whole array, or one antenna's neighbourhood. All is complex128.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import TINY, power, scaled
from mimo_torch.numerics.inverses import solution
from mimo_torch.ofdm.lags import profile_lags, quadratic_forms, toeplitz

_LARGEST_TABLE = 2**22  # elements
_MOMENTUM = 0.7
_LARGEST_STEP = 3.0  # in the logarithm of a profile value


class Profile(NamedTuple):
    """``power [trials, groups, atoms]`` and ``noise_var [trials, groups]``."""

    power: Tensor
    noise_var: Tensor


class Evidence(NamedTuple):
    """What a group has seen. Each field starts with ``[trials, groups]`` or broadcasts to it.

    Attributes:
        covariance: the mean of ``z z^H``, ``[..., rows, rows]``.
        noise_floor: the least noise variance to accept.
        spare_energy: the mean energy in further dimensions that hold only noise.
        spare_rows: the number of those dimensions.
        is_factor: ``covariance`` is given as ``Z [..., rows, members]``, and means ``Z Z^H``.
    """

    covariance: Tensor
    noise_floor: Tensor
    spare_energy: Tensor | float = 0.0
    spare_rows: Tensor | float = 0.0
    is_factor: bool = False

    def received(self) -> Tensor:
        return power(self.covariance).sum((-2, -1)) if self.is_factor else trace(self.covariance)

    def weighted_covariance(self, inverse: Tensor) -> Tensor:
        """``inverse covariance inverse``."""
        half = inverse @ self.covariance
        return half @ (half.mH if self.is_factor else inverse)


class Dictionary:
    """The linear maps between profiles and covariances for ``atoms [trials, rows, atoms]``."""

    def __init__(self, atoms: Tensor) -> None:
        self.atoms = atoms.contiguous()
        self.rows = atoms.shape[1]

    def factor(self, profile: Profile) -> Tensor:
        """The Cholesky factor of the covariance of ``z``, ``[trials, groups, rows, rows]``."""
        if self._tabulated(profile.power):
            planes = (profile.power @ self._outer).unflatten(-1, (self.rows, self.rows, 2))
            covariance = torch.view_as_complex(planes)
        else:
            twice = profile.power.repeat_interleave(2, -1)
            covariance = scaled(self.atoms[:, None], twice[:, :, None]) @ self._adjoint[:, None]
        covariance.diagonal(dim1=-2, dim2=-1).add_(profile.noise_var[..., None])
        return torch.linalg.cholesky_ex(covariance).L

    def inverse(self, profile: Profile) -> Tensor:
        factor = self.factor(profile)
        if factor.is_cpu:  # faster, but elsewhere its error check would wait for the device
            return torch.cholesky_inverse(factor)
        half = triangular_inverse(factor)
        return half.mH @ half

    def quadratic(self, matrix: Tensor) -> Tensor:
        """``b^H matrix b`` for each atom b, ``[trials, groups, atoms]``."""
        if self._tabulated(matrix):
            return torch.view_as_real(matrix.contiguous()).flatten(2) @ self._outer.mT
        product = torch.view_as_real(matrix @ self.atoms[:, None])
        return product.mul_(torch.view_as_real(self.atoms[:, None])).sum(-3).sum(-1)

    def noise_quadratic(self, matrix: Tensor) -> Tensor:
        """The trace of ``matrix`` times the covariance of unit noise, ``[trials, groups]``."""
        return trace(matrix)

    def _tabulated(self, per_group: Tensor) -> bool:
        """With many groups, one large product with a table beats many small ones."""
        small = self.rows**2 * self.atoms.shape[-1] <= _LARGEST_TABLE
        return small and per_group.shape[1] > 4

    @cached_property
    def _adjoint(self) -> Tensor:
        return self.atoms.mH.resolve_conj()

    @cached_property
    def _outer(self) -> Tensor:
        """``b b^H`` of each atom as reals, ``[trials, atoms, 2 rows^2]``."""
        atoms = self.atoms.mT.contiguous()
        return torch.view_as_real(atoms[..., None] * atoms[..., None, :].conj()).flatten(2)


class LagDictionary(Dictionary):
    """For many pilots: the atoms are delays on a regular grid, so FFTs replace the products.

    ``index`` and ``symbols`` are ``[trials, pilots]``; the delays are ``steps / size`` symbols.
    """

    def __init__(
        self, atoms: Tensor, index: Tensor, symbols: Tensor, steps: Tensor, size: int
    ) -> None:
        super().__init__(atoms)
        self.index, self.steps, self.size = index[:, None], steps % size, size
        self.outer = (symbols[:, :, None] * symbols[:, None].conj())[:, None]

    def factor(self, profile: Profile) -> Tensor:
        lags = grid_lags(profile.power, self.steps, self.size)
        covariance = toeplitz(lags, self.index, self.index).mul_(self.outer)
        covariance.diagonal(dim1=-2, dim2=-1).add_(profile.noise_var[..., None])
        return torch.linalg.cholesky_ex(covariance).L

    def quadratic(self, matrix: Tensor) -> Tensor:
        return quadratic_forms(matrix * self.outer.conj(), self.index, self.size)[..., self.steps]


def grid_lags(level: Tensor, steps: Tensor, size: int) -> Tensor:
    """The covariance by lag of a profile ``level [..., atoms]`` at the grid's ``steps``."""
    return profile_lags(
        level.new_zeros(*level.shape[:-1], size).index_add_(-1, steps % size, level)
    )


class RealDictionary(Dictionary):
    """Real ``atoms [rows, atoms]``, in noise of covariance ``noise_var`` times ``noise_shape``.

    Real products make a fine grid cheap. ``noise_shape`` is ``[trials, 1, rows, rows]``.
    """

    def __init__(self, atoms: Tensor, noise_shape: Tensor) -> None:
        self.atoms, self.noise_shape = atoms, noise_shape

    def signal_covariance(self, profile: Profile) -> Tensor:
        return (self.atoms * profile.power[:, :, None]) @ self.atoms.T

    def factor(self, profile: Profile) -> Tensor:
        covariance = scaled(self.noise_shape, profile.noise_var[..., None, None])
        covariance.real.add_(self.signal_covariance(profile))
        return torch.linalg.cholesky_ex(covariance).L

    def quadratic(self, matrix: Tensor) -> Tensor:
        return (matrix.real.contiguous() @ self.atoms).mul_(self.atoms).sum(-2)

    def noise_quadratic(self, matrix: Tensor) -> Tensor:
        return (torch.view_as_real(matrix) * torch.view_as_real(self.noise_shape)).sum((2, 3, 4))


def triangular_inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def flat_profile(dictionary: Dictionary, evidence: Evidence) -> Profile:
    """A start that spreads the received energy evenly, with a tenth of it as noise."""
    received = evidence.received().clamp_min(TINY)
    level = received / power(dictionary.atoms).sum((1, 2))[:, None]
    noise_var = (0.1 * received / dictionary.rows).maximum(evidence.noise_floor)
    return Profile(level[..., None].expand(-1, -1, dictionary.atoms.shape[-1]), noise_var)


def learn_profile(
    dictionary: Dictionary,
    evidence: Evidence,
    start: Profile,
    iterations: int,
    penalty: Tensor | float = 1.0,
) -> Profile:
    """Climb the marginal likelihood with MacKay's fixed point, sped up by momentum.

    An atom fades away unless it explains ``penalty`` times the energy that the model expects of it.
    """
    profile, velocity = start, torch.zeros_like(start.power)
    for iteration in range(iterations):
        inverse = dictionary.inverse(profile)
        weighted_covariance = evidence.weighted_covariance(inverse)
        ratio = dictionary.quadratic(weighted_covariance) / (
            dictionary.quadratic(inverse) * penalty
        )
        step = ratio.clamp_min_(TINY).log_().clamp_(-_LARGEST_STEP, _LARGEST_STEP)
        # Momentum is dropped where the direction turns, and in the last step, to settle.
        carried = _MOMENTUM if iteration < iterations - 1 else 0.0
        velocity = step + carried * velocity * (step * velocity > 0)
        velocity.clamp_(-_LARGEST_STEP, _LARGEST_STEP)
        noise_var = profile.noise_var
        residual = evidence.spare_energy + noise_var**2 * dictionary.noise_quadratic(
            weighted_covariance
        )
        free = (evidence.spare_rows + noise_var * dictionary.noise_quadratic(inverse)).clamp_min(
            1e-3
        )
        profile = Profile(
            (profile.power * velocity.exp()).clamp_min_(TINY**2),
            (residual / free).maximum(evidence.noise_floor),
        )
    return profile


def refinement(covariance: Tensor, wiener: Tensor, noise: Tensor) -> Tensor:
    """A filter to apply before ``wiener``, which refines delays that fall between grid points.

    The profile describes such a path as two independent atoms, and so lets in twice the noise.
    Taking the covariance of its own estimates as the prior ties the two together again. All
    arguments are ``[..., rows, rows]``; ``noise`` is the noise covariance.
    """
    cross = covariance @ wiener.mH
    return solution(wiener @ cross + noise, cross, left=False)


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)
