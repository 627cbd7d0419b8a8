"""Detect all users' data under any estimate, by expectation propagation with prior bits.

On each element, ``y = H x + noise``. A linear MMSE detector shows each symbol in Gaussian noise
(s, w). The constellation and the prior bits make a posterior of mean m and variance v of that.
Dividing out (s, w) leaves the *cavity* that the other users are told, and the detector runs again:
``(m - s v / w) / (1 - v / w)``, with variance ``v / (1 - v / w)``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mimo_torch.detection.equalise import Equalised, equalise_users
from mimo_torch.detection.modulation import Modulation, Reading, nearest_points, read_symbols
from mimo_torch.detection.modulation_fit import users_modulation
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.bits import soft_bits_of_users, soft_symbols_of_users, symbols_of_users
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

RESOLUTION = 1e-7  # of single precision
_LEAST_PRIOR = 1e-4  # a variance of 0 would hide what the element shows of its own symbol
_MOST_SHARE = 0.7  # of v / w; nearer to 1, the cavity's mean would be mostly noise
_FALSELY_CANCELLED = 0.25  # neighbours that are wrong together make each other sure
_STRIDE = 2.0  # one step of EM goes only about half of the way to the noise

Posterior = Callable[[Tensor, Tensor], tuple[Tensor, ...]]  # from (s, w) to (m, v, ...)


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

    def linear(self, mean: Tensor, variance: Tensor, ici: Tensor | float = 0.0) -> Equalised:
        """The LMMSE equaliser, for data of that prior ``mean`` and ``variance``; trials first.

        Entry (u, v) of its ``regression`` is how far v's mean moves with u. A known ``ici`` is
        taken off the symbols.
        """
        parts = self.matched, mean.where(self.is_data, self.pilots) + ici, variance * self.is_data
        gram = self.gram.permute(1, 2, 0, 3, 4).contiguous()
        lmmse = equalise_users(gram, *(part.transpose(0, 1) for part in parts))
        equalised, variance, mean = (part.transpose(0, 1) for part in lmmse[:3])
        regression = lmmse.regression.permute(2, 1, 0, 3, 4)
        return Equalised(equalised - ici, variance.clamp_min(RESOLUTION), mean, regression)

    def without_prior(self) -> Equalised:
        return self.linear(torch.zeros_like(self.pilots), torch.ones_like(self.pilots.real))

    def with_soft_symbols(self, mean: Tensor, variance: Tensor) -> Equalised:
        return self.linear(mean, variance.clamp_min(_LEAST_PRIOR))

    def propagate(
        self, last: Equalised, posterior: Posterior, ici: Tensor | float = 0.0
    ) -> Equalised:
        """One step: the equaliser again, with each user's cavity as its prior."""
        mean, variance = posterior(last.equalised, last.variance)[:2]
        share = (variance / last.variance).clamp_max(_MOST_SHARE)
        mean = (mean - share * last.equalised) / (1 - share)
        return self.linear(
            mean, (variance / (1 - share)).maximum(_LEAST_PRIOR * last.variance), ici
        )

    def soft_bits(self, qam: tuple[int, ...], prior: Tensor | None, steps: int) -> Tensor:
        """``[trials, users, symbols, carriers, bits]``: what ``steps`` add to the ``prior``."""
        order = torch.tensor(qam, device=self.pilots.device).expand(len(self.pilots), -1)
        soft = None if prior is None else symbols_of_users(prior, order)
        now = self.without_prior() if soft is None else self.with_soft_symbols(*soft)
        for _ in range(steps if self.pilots.shape[1] > 1 else 0):
            now = self.propagate(now, lambda x, own: soft_symbols_of_users(x, own, order, prior))
        llr = soft_bits_of_users(now.equalised, now.variance, order, prior)
        return llr * self.is_data[..., None]


@dataclass(frozen=True)
class Detection:
    """Data of a modulation that need not be known. Each is ``[trials, users, symbols, carriers]``.

    Attributes:
        equalised, variance: the equaliser's output.
        reading: its posterior over the constellation.
        cancelled: by how much the others' soft symbols have lowered that variance.
        modulation: ``[trials, users]``.
        regression: with two axes of users, as from ``Detector.linear``.
    """

    equalised: Tensor
    variance: Tensor
    reading: Reading
    cancelled: Tensor
    modulation: Modulation
    regression: Tensor

    @property
    def blurred_variance(self) -> Tensor:
        return self.variance + self.modulation.blur[..., None, None]

    def decisions(self, slot: Slot) -> Tensor:
        """The nearest points, among the pilots."""
        return nearest_points(self.equalised, self.modulation).where(slot.is_data, slot.pilots)

    def soft_bits(self, used: Tensor) -> Tensor:
        """With a last axis of bits; 0 where bool ``used`` is false."""
        gain, reading = self.modulation.gain[..., None, None], self.reading
        # The data measure their own noise better than the few pilots have.
        miss = (power(self.equalised - reading.mean) + reading.variance) / self.blurred_variance
        louder = masked_mean(miss.flatten(2), used.flatten(2)).clamp_min(1)[..., None, None]
        variance = (self.blurred_variance + _FALSELY_CANCELLED * self.cancelled) * louder**_STRIDE
        llr = soft_bits_of_users(self.equalised / gain, variance / gain**2, self.modulation.order)
        return llr * used[..., None]


def detect(
    slot: Slot,
    detector: Detector,
    linear: Equalised,
    modulation: Modulation | None = None,
    gain_var: Tensor | float = 0.0,
    ici: Tensor | float = 0.0,
) -> Detection:
    """One step of propagation from the ``linear`` detection, with any ``prior_bits`` of the slot.

    A ``modulation`` of None is read off the data. ``gain_var`` is the part of a symbol's variance
    that comes from the error of its gain, which no cancellation lowers.
    """
    modulation = modulation or users_modulation(*linear[:2], slot.is_data, slot.told_orders)

    def posterior(equalised: Tensor, variance: Tensor) -> Reading:
        variance = variance.clamp(RESOLUTION, 1 / RESOLUTION)
        if slot.prior_bits is not None:
            moments = soft_symbols_of_users(equalised, variance, modulation.order, slot.prior_bits)
            return Reading(*moments, torch.ones_like(variance))
        rows = (part.flatten(0, 1) for part in (equalised, variance, slot.is_data))
        reading = read_symbols(*rows, map_tensors(torch.flatten, modulation))  # type: ignore[call-arg,arg-type]
        return map_tensors(lambda part: part.view_as(equalised), reading)

    last = linear
    if slot.pilots.shape[1] > 1:
        last = detector.propagate(linear, posterior, ici)
        last = last._replace(variance=last.variance + gain_var)
    equalised, variance = last.equalised, last.variance.clamp_min(RESOLUTION)
    reading, cancelled = posterior(equalised, variance), (linear.variance - variance).clamp_min(0)
    return Detection(equalised, variance, reading, cancelled, modulation, last.regression)


def with_soft_bits(slot: Slot, estimate: Estimate[Tensor]) -> Estimate[Tensor]:
    """With the ``qam``, ``symbols`` and ``llr`` that its channel gives."""
    detector = Detector.of(slot, estimate)
    detection = detect(slot, detector, detector.without_prior())
    symbols, llr = detection.decisions(slot), detection.soft_bits(slot.is_data)
    return replace(estimate, qam=detection.modulation.order, symbols=symbols, llr=llr)
