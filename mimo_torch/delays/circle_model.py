"""A sparse Gaussian model of a few pilots, with a delay profile on the whole circle."""

import torch
from torch import Tensor

from mimo_torch.delays.aliasing import STEPS
from mimo_torch.numerics.complexmath import TINY
from mimo_torch.numerics.statistics import chance_level, circular_mean, masked_mean
from mimo_torch.ofdm.lags import profile_lags, quadratic_forms, toeplitz

_ITERATIONS = 30
_MOMENTUM = 0.7
_NOISE_FLOOR = 1e-6  # of the received power
_FAR_PRICE = 0.05  # breaks ties in favour of delays near zero
_PRICE, _FEW_SAMPLES_PRICE = 2.0, 1.5  # a delay fades unless it beats chance by so many deviations
_FIRST_NOISE = 0.1  # of the received power
_LARGEST_STEP = 3.0  # in the logarithm of a delay's power
_DEVIATIONS = 3.5  # of a significant delay
_OUTSHONE = 0.02  # of the power around a delay


class CircleModel:
    """Learns the profile by MacKay's fixed point. The arguments are those of ``scan``.

    Its small solves need double precision, so they run on the CPU whatever the input's device.

    Attributes:
        profile: ``[problems, STEPS carriers]``.
        noise_var: ``[problems]``.
    """

    def __init__(self, matched: Tensor, weights: Tensor, allowed: Tensor) -> None:
        self.like, self.samples = weights, matched.shape[1]
        count = int((weights > 0).sum(-1).max())
        index = (weights > 0).byte().argsort(dim=-1, descending=True, stable=True)[:, :count]
        values = matched.gather(-1, index[:, None].expand(-1, self.samples, -1))
        self.index, self.gain = index.cpu(), weights.gather(-1, index).cpu().double().sqrt()
        self.z = values.cpu().to(torch.complex128) / self.gain.clamp_min(TINY)[:, None]
        self.covariance = self.z.mT @ self.z.conj() / self.samples
        self.outer_gain = self.gain[:, :, None] * self.gain[:, None]
        self.total_weight = self.gain.square().sum(-1, keepdim=True).clamp_min(TINY)
        self._learn(allowed.cpu())

    def significant(self) -> Tensor:
        """The profile where it exceeds what chance leaves in it, and 0 elsewhere."""
        nearby = circular_mean(self.profile, STEPS) * (2 * STEPS + 1)
        level = nearby * self.total_weight / self.noise_var[:, None]
        real = level > 0.5 * (chance_level(self.samples, _DEVIATIONS) - 1)
        return (self.profile * (real & (self.profile > _OUTSHONE * nearby))).to(self.like)

    def misfit(self) -> Tensor:
        """``[problems]``: minus the log likelihood of one pilot at one antenna."""
        factor = self._factor()
        scale = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log()
        fit = _diagonal(torch.cholesky_solve(self.covariance, factor))
        return masked_mean(scale + fit, self.gain > 0).to(self.like)

    def predict(self, carriers: Tensor) -> tuple[Tensor, Tensor]:
        """The response ``[problems, samples, n]`` on ``carriers [n]``, and its variance."""
        lags, factor = profile_lags(self.profile), self._factor()
        cross = toeplitz(lags, self.index, carriers.cpu()[None]) * self.gain[..., None]
        gain = torch.cholesky_solve(cross, factor)
        variance = (lags[:, :1].real - (cross.conj() * gain).real.sum(1)).clamp_min(0)
        mean = self.z @ gain.conj()
        return mean.to(self.like.device, self.like.dtype.to_complex()), variance.to(self.like)

    def _factor(self) -> Tensor:
        covariance = toeplitz(profile_lags(self.profile), self.index, self.index) * self.outer_gain
        covariance.diagonal(dim1=-2, dim2=-1).add_(self.noise_var[:, None])
        return torch.linalg.cholesky_ex(covariance).L

    def _learn(self, allowed: Tensor) -> None:
        size, present = allowed.shape[-1], self.gain > 0
        received = masked_mean(_diagonal(self.covariance), present).clamp_min(TINY)
        turns = torch.fft.fftfreq(size, dtype=torch.float64, device="cpu").abs()
        price = 1 + _PRICE / self.samples**0.5 + _FEW_SAMPLES_PRICE / self.samples
        price = price + _FAR_PRICE * (2 * turns).sqrt()
        level = received[:, None] * present.sum(-1, keepdim=True) / self.total_weight
        self.profile = allowed * level / allowed.sum(-1, keepdim=True).clamp_min(1)
        self.noise_var, velocity = _FIRST_NOISE * received, torch.zeros_like(self.profile)
        for iteration in range(_ITERATIONS):
            inverse = torch.cholesky_inverse(self._factor())
            weighted = inverse @ self.covariance @ inverse
            both = torch.stack([weighted, inverse]) * self.outer_gain
            measured, expected = quadratic_forms(both, self.index, size).clamp_min(TINY**2)
            step = (measured / (expected * price)).log().clamp(-_LARGEST_STEP, _LARGEST_STEP)
            carried = _MOMENTUM if iteration < _ITERATIONS - 2 else 0
            velocity = step + carried * velocity * (step * velocity > 0)
            velocity = velocity.clamp(-_LARGEST_STEP, _LARGEST_STEP)
            self.profile = self.profile * velocity.exp()
            measured, expected = (
                masked_mean(_diagonal(part), present) for part in (weighted, inverse)
            )
            noise_var = self.noise_var * (measured / expected).nan_to_num(1)
            self.noise_var = noise_var.maximum(_NOISE_FLOOR * received)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real
