"""Warnings about estimates that are probably wrong."""

import warnings

import torch
from torch import Tensor

from mimo_torch.ofdm.inputs import has_values
from mimo_torch.ofdm.observation import Estimate, Observation

# The share of the pilots' power that an estimate may leave unexplained, beyond told noise.
_TOLERATED_MISFIT = 0.25


class PoorFitWarning(UserWarning):
    """The estimate is probably wrong; the message names the likely causes."""


def warn_of_poor_fit(observation: Observation, estimate: Estimate[Tensor]) -> None:
    if not has_values(observation.y):
        return
    y = observation.y_pilots.to(torch.complex128)
    pilots = observation.pilot_symbols[:, None]
    misfit = _mean_power(y - pilots * observation.at_pilots(estimate.cfr))
    if observation.noise_var is not None:
        misfit = misfit - observation.noise_var.mean(1)
    share = misfit / _mean_power(y)
    poor = share > _TOLERATED_MISFIT
    if poor.any():
        window = observation.window
        warnings.warn(
            f"the estimate explains its pilots poorly in {int(poor.sum())} of {len(poor)} trials "
            f"(up to {share[poor].max():.0%} of their power is left). Likely causes: delays "
            f"outside the delay window {window.first_tap} ... "
            f"{window.first_tap + window.num_taps - 1} (first_tap, num_taps), the wrong carrier "
            "order (carrier_order), pilot_index counted from another index base than 0, wrong "
            "pilot symbols, too few pilots, or a very low SNR",
            PoorFitWarning,
            stacklevel=3,
        )


def _mean_power(values: Tensor) -> Tensor:
    return torch.view_as_real(values).square().flatten(1).mean(1) * 2
