"""Subtract a strong interferer from a slot, and estimate again."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.beams.consensus import Decide
from mimo_torch.beams.interferer import Residual, find_interferer
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.statistics import in_span, is_correlated, masked_mean

_STRONG = 10.0  # times the noise, in its main direction
_FEWEST_ELEMENTS = 96
_LEAST_DENSITY = 0.9
_FLAT = 3.0  # the delay spectrum's mean square over its squared mean; at most 2 by chance
_REACHES = (6, 14, 30)  # carriers, with two known elements on each
_MOST_LEFT = 0.1  # of the interference; more is that of other interferers
_PASSES = 2
_DECODED = 0.005  # the doubt below which another pass gains nothing
_ALONG = 0.5  # the share of the channels' error that lies along the interferer
_KEPT_PER_DOUBT, _MOST_KEPT = 6.0, 0.7  # of the first estimate's error


def without_interferer(
    run: Callable[[Slot], Estimate[Tensor]], slot: Slot, first: Estimate[Tensor], decide: Decide
) -> Estimate[Tensor]:
    """Improve on ``first = run(slot)``. Its noise is kept, since a receiver still meets that."""
    covariance = first.noise_covariance
    if covariance is None or not decide(is_correlated(covariance)):
        return first
    usual = first.noise_var.median(-1, keepdim=True).values.clamp_min(TINY)
    weight = (3 * usual / first.noise_var.maximum(3 * usual)).sqrt()  # for very noisy antennas
    levels = torch.linalg.eigvalsh(covariance * weight[..., None] * weight[:, None])
    noise_var, weight = levels.median(-1).values, weight[..., None, None]
    times, estimate = _known_symbols(slot, first), first
    residual = _residual(slot, first, times, weight, noise_var)
    if not decide((levels[:, -1] > _STRONG * noise_var) & _is_decodable(residual)):
        return first
    density = _density(residual.known)  # too few elements under a window fit any constellation
    stretch = 0.5 if decide(density > 6) else 1 if decide(density > 1.5) else 2
    reaches = tuple(round(stretch * reach) for reach in _REACHES)
    for number in range(1, _PASSES + 1):
        signal, doubt = find_interferer(residual, reaches)
        if number == 1 and not decide(_is_alone(residual, signal, noise_var)):
            return first
        estimate = run(replace(slot, y=slot.y.index_add(2, times, signal / weight, alpha=-1)))
        # Symbols that stay in doubt carry the first estimate's error with them. On the pilot
        # symbols alone, some decisions that look sure are wrong as well.
        doubt_factor = 1 if stretch < 1 else _KEPT_PER_DOUBT
        kept = (doubt_factor * doubt).clamp_max(_MOST_KEPT).view(-1, 1, 1, 1, 1)
        estimate.error_var.addcmul_(first.error_var, kept)
        if number == _PASSES or not decide(doubt > _DECODED):
            break
        residual = _residual(slot, estimate, times, weight, noise_var)
    return replace(estimate, noise_var=first.noise_var, noise_covariance=covariance)


def _known_symbols(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """The numbers of the pilot symbols, or of all if the data were detected."""
    known = slot.clear_pilots != 0 if estimate.symbols is None else slot.is_sent
    return known.any(-1).any(1).any(0).nonzero()[:, 0]


def _residual(
    slot: Slot, estimate: Estimate[Tensor], times: Tensor, weight: Tensor, noise_var: Tensor
) -> Residual:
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


def _is_alone(residual: Residual, signal: Tensor, noise_var: Tensor) -> Tensor:
    """bool ``[trials]``: the ``signal`` is nearly all that the residual holds above the noise."""
    before, after = (
        masked_mean(power(values).mean(1).flatten(1), residual.known.flatten(1)) - noise_var
        for values in (residual.values, residual.values - signal)
    )
    return after < _MOST_LEFT * before
