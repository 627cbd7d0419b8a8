"""A sample of a slot, and the symbols that explain it under an estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.equalise import equalise_users
from mimo_torch.detection.modulation import nearest_points
from mimo_torch.detection.modulation_fit import users_modulation
from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import median
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot

_GROUP, _PER_USER = 16, 8  # antennas that equalise a run of carriers together
_SHORTEST_RUN = 16
_SYMBOLS = 5
_ENOUGH_CARRIERS = 600
_VANISHING = 1e-12  # symbols equalised with a weaker estimate would overflow in their fourth power
_FLAT_PRIOR = 1e4  # a symbol's prior variance over that of the noise on it


def spaced_symbols(slot: Slot) -> list[int]:
    """A few across the slot, and each user's first pilot symbol."""
    last = slot.y.shape[2] - 1
    if last < _SYMBOLS:
        return list(range(last + 1))
    first = (slot.dense_pilots != 0).any(-1).byte().argmax(-1).unique().tolist()
    return sorted({*first, *(round(n * last / (_SYMBOLS - 1)) for n in range(_SYMBOLS))})


def thin_carriers(
    slot: Slot, estimate: Estimate[Tensor], enough: int = _ENOUGH_CARRIERS
) -> tuple[Slot, Estimate[Tensor]]:
    """Every few carriers of a wide band: enough to measure what is common to a whole symbol."""
    stride = carrier_stride(slot, enough)
    if stride == 1:
        return slot, estimate
    *grids, cfr, error_var = (
        part[..., ::stride]
        for part in (slot.y, slot.pilots, slot.is_data, estimate.cfr, estimate.error_var)
    )
    thin = Slot(grids[0], grids[1], grids[2])
    return thin, replace(estimate, cfr=cfr, error_var=error_var, symbols=None)


def carrier_stride(slot: Slot, enough: int) -> int:
    """It leaves each user about ``enough`` carriers, and visits every comb of a resource block."""
    stride = int(slot.is_sent.any(2).sum(-1).min()) // enough
    return 1 if stride < 2 else next(n for n in count(stride) if n % 2 and n % 3)


class Sample:
    """Interleaved groups of antennas, each with its own run of the carriers, on some symbols.

    Attributes:
        slot: the sample as a slot, whose symbols are the ``times`` of each of the ``runs`` in turn.
        antennas: int64 ``[runs, members]``.
    """

    def __init__(self, slot: Slot, times: list[int] | None = None) -> None:
        (_, antennas, symbols, carriers), users = slot.y.shape, slot.pilots.shape[1]
        self.times = list(range(symbols)) if times is None else times
        self._symbols = slice(None) if len(self.times) == symbols else self.times
        group = max(_GROUP, _PER_USER * users)
        self.runs = max(1, min(antennas // group, carriers // _SHORTEST_RUN))
        self.length, members = carriers // self.runs, -(-antennas // self.runs)
        self._run = torch.arange(self.runs, device=slot.y.device)[:, None]
        member = torch.arange(members, device=slot.y.device)
        self.antennas = (self._run + self.runs * member) % antennas
        self.slot = Slot(self.of(slot.y), self.of_grid(slot.pilots), self.of_grid(slot.is_data))

    def of(self, values: Tensor) -> Tensor:
        """``[..., antennas, symbols, carriers]`` to ``[..., members, runs x times, length]``."""
        if self.runs == 1:
            return values[..., self._symbols, :]
        by_run = values.unfold(-1, self.length, self.length)[..., : self.runs, :].movedim(-2, -3)
        if values.shape[-3] % self.runs:
            own = by_run[..., self.antennas.T, self._run.T, :, :]
        else:  # as a view, which is faster
            own = by_run.unflatten(-4, (-1, self.runs)).diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
        return own[..., self._symbols, :].flatten(-3, -2).contiguous()

    def of_grid(self, values: Tensor) -> Tensor:
        """``[..., symbols, carriers]`` to ``[..., runs x times, length]``."""
        by_run = values[..., self._symbols, :].unfold(-1, self.length, self.length)
        return by_run[..., : self.runs, :].movedim(-2, -3).flatten(-3, -2)

    def by_symbol(self, values: Tensor) -> Tensor:
        """``[..., runs x times, length]`` to ``[..., times, runs x length]``."""
        return values.unflatten(-2, (self.runs, -1)).movedim(-3, -2).flatten(-2)


class Fitted(NamedTuple):
    """The symbols that explain a slot best under an estimate.

    Attributes:
        equalised: complex ``[trials, users, symbols, carriers]``, with the pilots in their places.
        noise_gain: the variance of ``equalised`` over that of the noise.
        strength: the estimate's power summed over the antennas, of the same shape.
    """

    equalised: Tensor
    noise_gain: Tensor
    strength: Tensor


def combined(y: Tensor, cfr: Tensor) -> tuple[Tensor, Tensor]:
    """``h^H y`` and ``h^H h`` on each element, both ``[trials, users, symbols, carriers]``."""
    groups = even_slices(y.shape[1], block_rows(cfr[:, :, 0].numel(), y.device))
    products = ((cfr[:, :, some] * y[:, None, some].conj()).sum(2) for some in groups)
    strengths = (power(cfr[:, :, some]).sum(2) for some in groups)
    return reduce(torch.add, products).conj().resolve_conj(), reduce(torch.add, strengths)


def fit_symbols(slot: Slot, cfr: Tensor) -> Fitted:
    """Least squares on each element, for ``cfr [trials, users, antennas, symbols, carriers]``."""
    matched, strength = combined(slot.y, cfr)
    strength = strength.clamp_min(_VANISHING)
    if cfr.shape[1] == 1:
        return Fitted((matched / strength).where(slot.is_data, slot.pilots), 1 / strength, strength)
    columns = cfr.permute(0, 3, 4, 1, 2).contiguous()
    gram = (columns.conj().resolve_conj() @ columns.mT).permute(3, 4, 0, 1, 2).contiguous()
    parts = matched, slot.pilots, slot.is_data * _FLAT_PRIOR / strength.clamp_min(_VANISHING**0.5)
    lmmse = equalise_users(gram, *(part.transpose(0, 1) for part in parts))
    return Fitted(lmmse.mean.transpose(0, 1), lmmse.variance.transpose(0, 1), strength)


def residual_of(slot: Slot, cfr: Tensor, symbols: Tensor) -> Tensor:
    """``[trials, antennas, symbols, carriers]``, for ``symbols [trials, users, ...]``."""
    residual = slot.y
    for own, sent in zip(cfr.unbind(1), symbols.unbind(1), strict=True):
        residual = residual.addcmul(own, sent[:, None], value=-1)
    return residual


def whitening(sample: Sample, covariance: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """What lowers the interference in a sample to the usual noise, and that noise ``[trials]``.

    Otherwise an interferer enters the fitted symbols, and passes for an error of the channel.
    """
    places = sample.antennas
    values, directions = torch.linalg.eigh(covariance[:, places[..., None], places[:, None]])
    usual = median(values.flatten(1), -1).clamp_min(TINY)[:, None, None]
    matrix = (directions * (usual / values.maximum(usual)).sqrt()[:, :, None]) @ directions.mH

    def whiten(values: Tensor) -> Tensor:
        by_run = values.unflatten(-2, (sample.runs, -1))
        return torch.einsum("brac,b...crtk->b...artk", matrix, by_run).flatten(-3, -2)

    return whiten, usual[:, 0, 0]


def spare_antennas(slot: Slot) -> Tensor:
    """``[trials, symbols, carriers]``: the degrees of freedom that fitted symbols leave."""
    spare = (slot.y.shape[1] - slot.is_data.sum(1)).clamp_min(0) * slot.is_sent.any(1)
    return spare.to(slot.y.real.dtype)


def with_symbols(slot: Slot, estimate: Estimate[Tensor], detect: bool) -> Estimate[Tensor]:
    """With each user's QAM order, as told or as found; with ``detect``, the decisions too."""
    if slot.told_orders is not None and not detect:
        return replace(estimate, qam=slot.told_orders)
    thin, own = thin_carriers(slot, estimate)
    sample = Sample(thin, spaced_symbols(slot))
    equalised, variance = equalise_sample(sample, own)
    modulation = users_modulation(equalised, variance, sample.slot.is_data, slot.told_orders)
    if not detect:
        return replace(estimate, qam=modulation.order)
    points = nearest_points(fit_symbols(slot, estimate.cfr).equalised, modulation)
    return replace(estimate, qam=modulation.order, symbols=points.where(slot.is_data, slot.pilots))


def equalise_sample(sample: Sample, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor]:
    """The sample's symbols and their variance, both ``[trials, users, runs x times, length]``."""
    fitted = fit_symbols(sample.slot, sample.of(estimate.cfr))
    errors = sample.of(estimate.error_var).mean(2) * sample.slot.is_sent
    distortion = estimate.noise_var.mean(1)[:, None, None, None] + errors.sum(1, keepdim=True)
    return fitted.equalised, (fitted.noise_gain * distortion).clamp_min(TINY)
