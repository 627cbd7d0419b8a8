"""Detect all users' data under any estimate, by expectation propagation with prior bits.

On each element, ``y = H x + noise``. A linear MMSE detector shows each symbol in Gaussian noise
(s, w). The constellation and the prior bits make a posterior of mean m and variance v of that.
Dividing out (s, w) leaves the *cavity* that the other users are told, and the detector runs again:
``(m - s v / w) / (1 - v / w)``, with variance ``v / (1 - v / w)``.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mimo_torch.detection.equalise import Equalised, equalise_users
from mimo_torch.detection.modulation import nearest_points
from mimo_torch.detection.modulation_fit import users_modulation
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.ofdm.bits import soft_bits, soft_bits_of_users, soft_symbols, symbols_of_bits
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.slot import Slot

RESOLUTION = 1e-7  # of single precision
_LEAST_PRIOR = 1e-4  # a variance of 0 would hide what the element shows of its own symbol
_MOST_SHARE = 0.7  # of v / w; nearer to 1, the cavity's mean would be mostly noise


def cavity(
    mean: Tensor, variance: Tensor, equalised: Tensor, equalised_var: Tensor
) -> tuple[Tensor, Tensor]:
    """What a posterior's ``mean`` and ``variance`` add to ``equalised``: a mean and a variance."""
    share = (variance / equalised_var.clamp_min(RESOLUTION)).clamp_max(_MOST_SHARE)
    return (mean - share * equalised) / (1 - share), (variance / (1 - share)).clamp_min(
        10 * RESOLUTION * equalised_var
    )


@dataclass(frozen=True)
class Detector:
    """A slot's normal equations, in noise that is white and of unit variance.

    Attributes:
        gram: ``[trials, users, users, symbols, carriers]``.
        matched: ``[trials, users, symbols, carriers]``; ``pilots`` and ``is_data`` are the slot's.
    """

    gram: Tensor
    matched: Tensor
    pilots: Tensor
    is_data: Tensor

    @classmethod
    def of(cls, slot: Slot, estimate: Estimate[Tensor]) -> Self:
        """The noise holds the estimate's error, and any interference in its covariance."""
        least = (RESOLUTION * power(slot.y).mean((1, 2, 3))[:, None]).clamp_min(TINY)
        noise_var, covariance = estimate.noise_var.maximum(least), estimate.noise_covariance
        rows = torch.cat([estimate.cfr, slot.y[:, None]], 1).permute(0, 3, 4, 1, 2).contiguous()
        if covariance is None:
            rows = rows * noise_var.rsqrt()[:, None, None, None]
        else:
            root = torch.linalg.cholesky_ex(
                covariance.to(torch.complex128) + least.expand_as(noise_var).diag_embed()
            ).L
            whitening = inverted(root).to(rows.dtype)
            rows = (rows.flatten(1, 3) @ whitening.mT).view_as(rows)
        error = (estimate.error_var / noise_var[:, None, :, None, None]).mean(2)
        distortion = 1 + (error * (slot.is_data + power(slot.pilots))).sum(1)
        products = rows[..., :-1, :].conj().resolve_conj() @ rows.mT / distortion[..., None, None]
        products = products.permute(0, 3, 4, 1, 2)
        return cls(products[:, :, :-1], products[:, :, -1], slot.pilots, slot.is_data)

    def linear(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each symbol and its variance, with the others' data of that ``mean`` and ``variance``."""
        lmmse = self._equalised(mean, variance)
        return lmmse.equalised.transpose(0, 1), lmmse.variance.transpose(0, 1).clamp_min(RESOLUTION)

    def regression(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Shaped like ``gram``: entry (u, v) is how far v's mean moves with u."""
        return self._equalised(mean, variance.clamp_min(_LEAST_PRIOR)).regression.permute(
            2, 1, 0, 3, 4
        )

    def _equalised(self, mean: Tensor, variance: Tensor) -> Equalised:
        parts = self.matched, mean.where(self.is_data, self.pilots), variance * self.is_data
        gram = self.gram.permute(1, 2, 0, 3, 4).contiguous()
        return equalise_users(gram, *(part.transpose(0, 1) for part in parts))

    def soft_bits(self, qam: Qam, prior: Tensor | None, steps: int) -> Tensor:
        """``[trials, users, symbols, carriers, bits]``: what ``steps`` add to the ``prior``."""
        unknown = torch.zeros_like(self.pilots), torch.ones_like(self.pilots.real)
        mean, variance = unknown if prior is None else symbols_of_bits(prior)
        equalised, equalised_var = self.linear(mean, variance.clamp_min(_LEAST_PRIOR))
        for _ in range(steps if self.pilots.shape[1] > 1 else 0):
            mean, variance = cavity(
                *soft_symbols(equalised, equalised_var, qam, prior), equalised, equalised_var
            )
            equalised, equalised_var = self.linear(
                mean, variance.clamp_min(_LEAST_PRIOR * equalised_var)
            )
        return soft_bits(equalised, equalised_var, qam, prior) * self.is_data[..., None]


def with_soft_bits(slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """With the ``qam``, ``symbols`` and ``llr`` that the linear detector finds."""
    detector = Detector.of(slot, estimate)
    equalised, variance = detector.linear(
        torch.zeros_like(slot.pilots), torch.ones_like(slot.pilots.real)
    )
    modulation = users_modulation(equalised, variance, slot.is_data, slot.told_orders)
    gain, blur = modulation.gain[..., None, None], modulation.blur[..., None, None]
    llr = soft_bits_of_users(equalised / gain, (variance + blur) / gain**2, modulation.order)
    symbols = nearest_points(equalised, modulation).where(slot.is_data, slot.pilots)
    return replace(
        estimate, qam=modulation.order, symbols=symbols, llr=llr * slot.is_data[..., None]
    )
