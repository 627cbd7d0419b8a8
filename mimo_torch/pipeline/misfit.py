"""How much of a slot an estimate leaves unexplained, and how much it expects to."""

from torch import Tensor

from mimo_torch.detection.modulation import LOCKED, decisions
from mimo_torch.detection.modulation_fit import plainest_order
from mimo_torch.detection.sample import Sample, fit_symbols, residual_of, spare_antennas
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot


def data_misfit(sample: Sample, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor]:
    """The residual's energy on the data, and its degrees of freedom, both ``[trials]``.

    The symbols are fitted. Where they show their constellation they are decided, which brings in
    the error along the channels.
    """
    slot, cfr = sample.slot, sample.of(estimate.cfr)
    fit, has_data = fit_symbols(slot, cfr), slot.is_data.any(1)
    weights = fit.strength * slot.is_data
    order, distance = plainest_order(fit.equalised, weights)
    decided = (distance < LOCKED)[..., None, None] & slot.is_data
    decided &= (decided == slot.is_data).all(1, keepdim=True)
    symbols = decisions(fit.equalised, weights, order)[0].where(decided, fit.equalised)
    free = (spare_antennas(slot) + decided.sum(1)) * has_data
    left = power(residual_of(slot, cfr, symbols)).sum(1) * (free > 0)
    return left.sum((1, 2)), free.sum((1, 2))


def expected_misfit(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """``[trials]``: the noise, and the errors of all users, as the estimate predicts them."""
    errors = masked_mean(estimate.error_var.mean(2).flatten(2), slot.is_sent.flatten(2))
    return estimate.noise_var.mean(1) + errors.sum(1)
