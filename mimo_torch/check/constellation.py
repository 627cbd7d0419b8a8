"""Whether the data bear out the QAM order that their soft bits belong to."""

import torch
from torch import Tensor

from mimo_torch.detection.detector import Detector
from mimo_torch.detection.modulation import qam_density
from mimo_torch.detection.sample import thin_carriers
from mimo_torch.numerics.statistics import spread_sample
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.qam import ORDERS, Qam
from mimo_torch.ofdm.slot import Slot

_CARRIERS, _ELEMENTS = 72, 768  # of the sample
_NOISE_FACTORS = 0.7, 1.0, 1.4, 2.0, 4.0, 16.0, 256.0  # the equaliser's variance may be off so far
_SURE = 5.0  # nats over every other order; a channel fitted to the data favours their order


class ModulationWarning(UserWarning):
    """The data do not show their QAM order, so ``symbols`` and ``llr`` may be of the wrong one.

    The channel estimate is not in doubt. Telling ``qam`` ends the warning.

    Example:
        >>> import warnings
        >>> import mimo_torch
        >>> warnings.simplefilter("ignore", mimo_torch.ModulationWarning)  # only cfr is wanted
    """


def unsure_orders(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """bool ``[trials]``: some user has soft bits of an order that was neither told nor is plain."""
    if estimate.llr is None or slot.told_orders is not None:
        return torch.zeros_like(slot.is_data[:, 0, 0, 0])
    has_bits = estimate.llr.flatten(2).any(-1)
    return (has_bits & (order_margin(slot, estimate) < _SURE)).any(1)


def order_margin(slot: Slot, estimate: Estimate[Tensor]) -> Tensor:
    """``[trials, users]``: the log likelihood of the estimate's order, over the best other one."""
    orders, (slot, estimate) = estimate.qam, thin_carriers(slot, estimate, _CARRIERS)
    assert orders is not None
    linear = Detector.of(slot, estimate).without_prior()
    equalised, variance, is_data = (
        part.flatten(0, 1).flatten(1) for part in (*linear[:2], slot.is_data)
    )
    places, present = spread_sample(variance, is_data, _ELEMENTS)
    equalised, variance = equalised.gather(-1, places), variance.gather(-1, places)
    variance = variance * variance.new_tensor(_NOISE_FACTORS)[:, None, None]
    densities = (qam_density(equalised.expand_as(variance), variance, Qam(n)) for n in ORDERS)
    scores = torch.stack([(one * present).sum(-1).amax(0) for one in densities], -1)
    is_own = orders.reshape(-1, 1) == orders.new_tensor(ORDERS)
    own, other = (scores.where(kind, -torch.inf).amax(-1) for kind in (is_own, ~is_own))
    return (own - other).view_as(orders)
