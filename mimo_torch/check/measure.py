"""An estimate's error, measured with what it was not fitted to."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check import by_pilots
from mimo_torch.check.by_data import measure_by_data
from mimo_torch.delays.outliers import NOISIER, REPAIRS, jammed_pilots
from mimo_torch.detection.sample import spaced_symbols
from mimo_torch.family import Traits
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import is_correlated, masked_mean, median
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

TOLERANCE = 3.3  # a little below the promised factor of 4, since the measurement scatters
ROUNDING = 1e-6  # of the channel's power: an error this small is nobody's concern
# The noise that a fit takes up is missing from its residual, and is error as well. That makes
# twice the prediction; a little less keeps the false alarms rare.
_TAKEN_UP = 1.6


class Measured(NamedTuple):
    """Mean powers at one antenna and element, each ``[trials, users]``.

    Attributes:
        error: at least what the received signal shows.
        predicted, signal: the estimate's ``error_var``, and its own power.
        noise_var: at most what the residual shows.
        misfit: the residual on the user's pilots.
        common: the part of the error that is one factor on each whole symbol.
        moving: the part that only some symbols have.
        off_pilots: the part that all data show, and the pilots do not.
    """

    error: Tensor
    predicted: Tensor
    signal: Tensor
    noise_var: Tensor
    misfit: Tensor
    common: Tensor
    moving: Tensor
    off_pilots: Tensor

    @property
    def overconfident(self) -> Tensor:
        return self.error > TOLERANCE * self.predicted + ROUNDING * self.signal


def measure(slot: Slot, estimate: Estimate[Tensor], traits: Traits) -> Measured:
    times = spaced_symbols(slot)
    beside, stands_for = _roles(slot, times)
    slot, estimate = _on_symbols(slot, estimate, times)
    if traits.adapts:
        slot, estimate = _without_outliers(slot, estimate)
    data = measure_by_data(slot, estimate, stands_for)
    predicted, signal, noise_var = data.predicted, data.signal, data.noise_var
    claimed = estimate.noise_var.mean(1, keepdim=True)
    pilots = by_pilots.at_pilots(slot, estimate.cfr)
    on_pilots, factor, misfit = by_pilots.pilot_misfit(
        pilots, noise_var.maximum(claimed), traits.trusts_data or slot.y.shape[2] == 1
    )
    if (covariance := estimate.noise_covariance) is not None and holds(is_correlated(covariance)):
        coloured = is_correlated(covariance)[:, None]
        hidden = by_pilots.hidden_paths(slot, estimate.cfr, claimed[:, 0])
        if slot.num_taps is None and estimate.symbols is not None and slot.y.shape[2] > 1:
            hidden = hidden * ~data.locked  # the fit has looked for such paths in decided data
        on_pilots, factor = hidden.where(coloured, on_pilots), factor * ~coloured

    # The prediction scales with the noise that it assumed, and the pilots show at least this much.
    understated = (predicted * misfit / claimed.maximum(ROUNDING**2 * signal + TINY)).minimum(
        misfit
    )
    error = data.error
    if traits.trusts_data:  # it was fitted to the data's residual, whatever that holds
        error = (error + _TAKEN_UP * predicted + factor).maximum(
            2 * TOLERANCE * predicted * data.refuted
        )
        understated = understated.maximum(
            predicted * noise_var / claimed.maximum(ROUNDING * signal + TINY)
        )
    elif slot.y.shape[2] > 1:  # few pilots can be fitted exactly, and then show no noise at all
        expected = claimed + predicted.sum(1, keepdim=True) + ROUNDING * signal + TINY
        understated = understated.maximum(
            predicted * noise_var / expected * (misfit < noise_var / 2)
        )
    for witness in (data.common, on_pilots, factor, understated):
        error = error.maximum(witness)
    has_data = slot.is_data.any(-1)
    steady = masked_mean(data.by_symbol, has_data & beside)
    off_pilots = (steady - on_pilots.clamp_min(0)).clamp_min(0)
    measured = Measured(
        error,
        predicted,
        signal,
        noise_var.expand_as(error),
        misfit,
        data.common,
        data.error - steady,
        off_pilots,
    )

    def with_second_opinion(measured: Measured, slot: Slot, estimate: Estimate[Tensor]) -> Measured:
        aliased = by_pilots.rotates_with_carrier(slot, estimate.cfr) * measured.signal
        error = measured.error.maximum(aliased)
        if slot.num_taps is not None or not traits.scans_delays:
            error = error.maximum(by_pilots.second_opinion(slot, estimate, measured.predicted))
        return measured._replace(error=error, off_pilots=measured.off_pilots.maximum(aliased))

    vouched = data.locked & (noise_var < 2 * claimed + TOLERANCE * predicted + ROUNDING * signal)
    unsure = ~vouched.all(1) & ~measured.overconfident.any(1)
    return update_trials(unsure, with_second_opinion, measured, slot, estimate)


def _roles(slot: Slot, times: list[int]) -> tuple[Tensor | bool, Tensor | float]:
    if slot.y.shape[2] == 1:
        return True, 1.0
    return _beside_pilots(slot, times), _stands_for(slot, times)


def _beside_pilots(slot: Slot, times: list[int]) -> Tensor:
    """bool ``[trials, users, times]``: the data symbols among them that are nearest to pilots."""
    time = torch.arange(slot.y.shape[2], device=slot.y.device)
    lag = (time[times, None] - time).abs().where(slot.dense_pilots.any(-1)[:, :, None], len(time))
    lag = lag.amin(-1).where(slot.is_data[:, :, times].any(-1), len(time))
    return lag == lag.amin(-1, keepdim=True)


def _stands_for(slot: Slot, times: list[int]) -> Tensor:
    """``[trials, users, times]``: a sample has more than its share of symbols without data."""
    has_data, sends = slot.is_data.any(-1), slot.is_sent.any(-1)
    of_data, of_pilots = (
        kind.sum(-1, keepdim=True) / kind[..., times].sum(-1, keepdim=True).clamp_min(1)
        for kind in (has_data, sends & ~has_data)
    )
    return of_data.where(has_data[..., times], of_pilots).to(slot.y.real.dtype)


def _on_symbols(
    slot: Slot, estimate: Estimate[Tensor], times: list[int]
) -> tuple[Slot, Estimate[Tensor]]:
    if len(times) == slot.y.shape[2]:
        return slot, estimate
    index = torch.tensor(times, device=slot.y.device)
    cfr, error_var = (part.index_select(3, index) for part in (estimate.cfr, estimate.error_var))
    return slot.on_symbols(times), replace(estimate, cfr=cfr, error_var=error_var)


def _without_outliers(slot: Slot, estimate: Estimate[Tensor]) -> tuple[Slot, Estimate[Tensor]]:
    """Both as the estimator saw them: noisy antennas weighed down, and jammed pilots left out."""
    ratio = estimate.noise_var / median(estimate.noise_var, -1, keepdim=True).clamp_min(TINY)
    if holds(ratio > NOISIER):
        weight = ratio.where(ratio > NOISIER, 1).rsqrt()
        grid, covariance = weight[:, None, :, None, None], estimate.noise_covariance
        slot = replace(slot, y=slot.y * grid[:, 0])
        estimate = replace(
            estimate,
            cfr=estimate.cfr * grid,
            error_var=estimate.error_var * grid**2,
            noise_var=estimate.noise_var * weight**2,
            noise_covariance=None
            if covariance is None
            else covariance * weight[..., None] * weight[:, None],
        )
    pilots = by_pilots.at_pilots(slot, estimate.cfr)
    misfit, kept = power(pilots.residual), pilots.present
    least = median(estimate.noise_var, -1, keepdim=True)
    for _ in range(REPAIRS):
        if not holds(jammed := jammed_pilots(misfit, False, least, kept)):
            break
        kept = kept & ~jammed
    if not holds(kept != pilots.present):
        return slot, estimate
    dropped = kept.new_zeros(slot.y[:, 0].flatten(1).shape)
    dropped = dropped.scatter_(-1, pilots.places, kept != pilots.present).view_as(slot.y[:, 0])
    return slot.without(dropped), estimate
