"""Whether a scheduled user has sent anything."""

from dataclasses import replace

from torch import Tensor

from mimo_torch.delays.window import antenna_sample
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_HIDDEN_PATHS = 4
EMPTY_GAIN = 2.0  # a channel's power over its predicted error that a fit reaches in noise alone


def presence(slot: Slot, estimate: Estimate[Tensor]) -> tuple[Tensor, Tensor]:
    """bool ``[trials, users]``, and each user's power on its dense pilots."""
    times = slot.dense_pilots.any(-1).any(1).any(0).nonzero()[:, 0]
    pilots = (slot.dense_pilots[:, :, times] != 0).flatten(2)
    cfr, error_var = (
        antenna_sample(part, 2)[:, :, :, times] for part in (estimate.cfr, estimate.error_var)
    )
    signal, error = (
        masked_mean(part.mean(2).flatten(2), pilots) for part in (power(cfr), error_var)
    )
    return signal > EMPTY_GAIN * error, signal


def hidden_power(noise_var: Tensor, antennas: Tensor | int) -> Tensor:
    """What a few paths can hold unseen by so many ``antennas``, at this noise on one delay."""
    return _HIDDEN_PATHS * noise_var * (2 / antennas**0.5 + 1 / antennas)


def with_data_of(slot: Slot, present: Tensor) -> Slot:
    """Without the data of absent users, as long as some user of the slot is ``present``."""
    counted = present | ~present.any(1, keepdim=True)
    return (
        replace(slot, is_data=slot.is_data & counted[..., None, None]) if holds(~counted) else slot
    )
