"""Subtract a strong interferer from a slot, and estimate again."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.delays.outliers import NOISIER
from mimo_torch.detection.interferer import Residual, find_interferer
from mimo_torch.detection.sample import fit_symbols, residual_of
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import in_span, is_correlated, masked_mean, median
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.judge import best_of

_STRONG = 10.0  # times the noise, in its main direction
_FEWEST_ELEMENTS = 96
_LEAST_DENSITY, _SPARSE, _DENSE = 0.9, 1.5, 6.0  # known elements a carrier
_FLAT = 3.0  # the delay spectrum's mean square over its squared mean; at most 2 by chance
_REACHES = (6, 14, 30)  # carriers, with two known elements on each
_MOST_LEFT = 0.1  # of the interference; more is that of other interferers
_LEAST_FOREIGN = 0.05  # of the interference
_PASSES = 2
_DECODED = 0.005  # the undecided share below which another pass gains nothing
_ALONG = 0.5  # the share of the channels' error that lies along the interferer
_KEPT_PER_UNDECIDED, _MOST_KEPT = 6.0, 0.7  # of the first estimate's error


class _Scene(NamedTuple):
    """A slot with an interferer, and the ``first`` estimate in spite of it.

    Attributes:
        weight: ``[trials, antennas, 1, 1]``, below 1 at very noisy antennas.
        noise_var: ``[trials]``, without the interferer.
        signal, undecided_share: what was last found of it, as in ``Interferer``.
    """

    slot: Slot
    first: Estimate[Tensor]
    weight: Tensor
    noise_var: Tensor
    signal: Tensor | None = None
    undecided_share: Tensor | None = None


def without_interferer(
    run: Fitter, slot: Slot, first: Estimate[Tensor], wanted: Tensor
) -> Estimate[Tensor]:
    """Improve on ``first = run(slot)`` in the ``wanted`` trials that have one strong interferer."""
    covariance = first.noise_covariance
    if covariance is None or not holds(wanted := wanted & is_correlated(covariance)):
        return first
    usual = NOISIER * median(first.noise_var, -1, keepdim=True).clamp_min(TINY)
    weight = (usual / first.noise_var.maximum(usual)).sqrt()
    levels = torch.linalg.eigvalsh(covariance * weight[..., None] * weight[:, None])
    scene = _Scene(slot, first, weight[..., None, None], median(levels, -1))
    times = _known_symbols(slot, first)
    residual = _residual(scene, first, times)
    wanted &= (levels[:, -1] > _STRONG * scene.noise_var) & _is_decodable(residual)
    if holds(wanted):
        wanted &= _is_foreign(
            residual, first.cfr[:, :, :, times] * scene.weight[:, None], scene.noise_var
        )

    def refitted(_: Estimate[Tensor], scene: _Scene, passes: int) -> Estimate[Tensor]:
        """The noise stays that of the first estimate, since a receiver still meets it."""
        assert scene.signal is not None and scene.undecided_share is not None
        slot, first = scene.slot, scene.first
        y = slot.y.index_add(2, times, scene.signal / scene.weight, alpha=-1)
        cleared = run(replace(slot, y=y))
        # Symbols that stay undecided carry the first estimate's error with them. On the pilot
        # symbols alone, some decisions that look sure are wrong as well.
        kept = scene.undecided_share * (_KEPT_PER_UNDECIDED if first.symbols is None else 1)
        undecided = first.error_var * kept.clamp_max(_MOST_KEPT).view(-1, 1, 1, 1, 1)
        error_var = ErrorTerms(cleared.error_var, undecided=undecided).total()
        # Under the interferer, no score would see an error along its direction.
        cleared = best_of(replace(slot, y=y), replace(cleared, error_var=error_var), first)
        cleared = replace(
            cleared, noise_var=first.noise_var, noise_covariance=first.noise_covariance
        )
        return update_trials(
            (scene.undecided_share > _DECODED) & (passes > 1), decoded, cleared, scene, passes - 1
        )

    def decoded(estimate: Estimate[Tensor], scene: _Scene, passes: int) -> Estimate[Tensor]:
        residual = _residual(scene, estimate, times)
        # Too few elements under a window fit any constellation.
        density = float(_density(residual.known).mean())
        stretch = 2 if density < _SPARSE else 1 if density < _DENSE else 0.5
        signal, undecided_share = find_interferer(
            residual, tuple(round(stretch * reach) for reach in _REACHES)
        )
        alone = _is_alone(residual, signal, scene.noise_var) | (passes < _PASSES)
        return update_trials(
            alone,
            refitted,
            estimate,
            scene._replace(signal=signal, undecided_share=undecided_share),
            passes,
        )

    return update_trials(wanted, decoded, first, scene, _PASSES)


def _known_symbols(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """The numbers of the pilot symbols, or of all if the data were detected."""
    known = slot.clear_pilots != 0 if estimate.symbols is None else slot.is_sent
    return known.any(-1).any(1).any(0).nonzero()[:, 0]


def _residual(scene: _Scene, estimate: Estimate[Tensor], times: Tensor) -> Residual:
    slot, weight, noise_var = scene.slot, scene.weight, scene.noise_var
    sent = (slot.clear_pilots if estimate.symbols is None else estimate.symbols)[:, :, times]
    known, values = (sent != 0).any(1), slot.y[:, :, times]
    for user in range(sent.shape[1]):
        values = values - estimate.cfr[:, user, :, times] * sent[:, user, None]
    errors = ((estimate.error_var[:, :, :, times] * weight[:, None] ** 2).sum(2) * power(sent)).sum(
        1
    )
    distortion = noise_var + _ALONG * masked_mean(errors.flatten(1), known.flatten(1))
    return Residual(values * (weight * known[:, None]), sent, known, distortion)


def _density(known: Tensor) -> Tensor:
    """``[trials]``: the known elements a carrier, from the first such carrier to the last."""
    return known.sum((1, 2)) / in_span(known.any(1)).sum(-1).clamp_min(1)


def _is_decodable(residual: Residual) -> Tensor:
    """bool ``[trials]``: enough elements lie close together, and no user's symbols explain them.

    A path that the fit has missed passes for an interferer too, but it gathers at its delay.
    """
    decodable = residual.known.sum((1, 2)) >= _FEWEST_ELEMENTS
    decodable &= _density(residual.known) >= _LEAST_DENSITY
    for sent in residual.sent.unbind(1):
        spectrum = power(torch.fft.ifft((residual.values * sent.conj()[:, None]).sum(2))).mean(1)
        spectrum = spectrum / spectrum.mean(-1, keepdim=True).clamp_min(TINY)
        decodable &= spectrum.square().mean(-1) < _FLAT
    return decodable


def _is_foreign(residual: Residual, cfr: Tensor, noise_var: Tensor) -> Tensor:
    """bool ``[trials]``: the residual has a part that no user's own channel could carry.

    A user's distortion, and its inter-carrier interference, come through its channel.
    """
    some = Slot(
        residual.values, 0 * residual.sent, residual.known[:, None].expand_as(residual.sent)
    )
    left = residual_of(some, cfr, fit_symbols(some, cfr).equalised)
    antennas, users = cfr.shape[2], cfr.shape[1]
    before, after = (
        masked_mean(power(values).sum(1).flatten(1), residual.known.flatten(1))
        for values in (residual.values, left)
    )
    return after - (antennas - users) * noise_var > _LEAST_FOREIGN * (before - antennas * noise_var)


def _is_alone(residual: Residual, signal: Tensor, noise_var: Tensor) -> Tensor:
    """bool ``[trials]``: the ``signal`` is nearly all that the residual holds above the noise."""
    before, after = (
        masked_mean(power(values).mean(1).flatten(1), residual.known.flatten(1)) - noise_var
        for values in (residual.values, residual.values - signal)
    )
    return after < _MOST_LEFT * before
