"""Warnings about estimates that are probably wrong."""

import warnings

import numpy as np
import torch
from torch import Tensor

from mimo_torch.ofdm.inputs import has_values
from mimo_torch.ofdm.observation import Estimate, Observation

# The share of the pilots' power that an estimate may leave unexplained, beyond told noise.
_TOLERATED_MISFIT = 0.2


class PoorFitWarning(UserWarning):
    """The estimate is probably wrong; the message names the likely causes."""


def warn_of_poor_fit(observation: Observation, estimate: Estimate[Tensor]) -> None:
    if not has_values(observation.y):
        return
    y = observation.y_pilots.to(torch.complex128)
    pilots = observation.pilot_symbols[:, None]
    # A flexible model fits wrong pilots too, but then it predicts a large error: count both.
    doubt = (estimate.error_var.mean(1) * observation.used).sum(1) / observation.used.sum(1)
    misfit = _mean_power(y - pilots * observation.at_pilots(estimate.cfr))
    misfit += doubt * _mean_power(pilots)
    if observation.noise_var is not None:
        misfit -= observation.noise_var.mean(1)
    share = misfit / _mean_power(y)
    poor = share > _TOLERATED_MISFIT
    if poor.any():
        window = observation.window
        warnings.warn(
            f"the estimate explains its pilots poorly in {int(poor.sum())} of {len(poor)} trials "
            f"(up to {min(1, float(share[poor].max())):.0%} of their power is left). Likely "
            f"causes: delays outside the delay window {window.first_tap} ... "
            f"{window.first_tap + window.num_taps - 1} (first_tap, num_taps), the wrong carrier "
            "order (carrier_order), the wrong index base (pilot_index counts from 0; in a file, "
            "set index_base), wrong pilot symbols, too few pilots, or a low SNR (give noise_var "
            "to rule that out)",
            PoorFitWarning,
            stacklevel=3,
        )


def warn_of_aliasing(observation: Observation) -> None:
    """Evenly spaced pilots fit a wrong delay exactly as well as the right one."""
    if not has_values(observation.y):
        return
    window, gaps = observation.window, observation.pilot_index.diff().cpu().numpy()
    period = window.carriers // np.gcd(np.gcd.reduce(gaps, axis=-1), window.carriers).max()
    if period < window.num_taps:
        warnings.warn(
            f"the pilots cannot tell apart delays that differ by {period} samples, and the delay "
            f"window has {window.num_taps}; use num_taps={period} or irregularly spaced pilots",
            PoorFitWarning,
            stacklevel=3,
        )


def _mean_power(values: Tensor) -> Tensor:
    return torch.view_as_real(values).square().flatten(1).mean(1) * 2
