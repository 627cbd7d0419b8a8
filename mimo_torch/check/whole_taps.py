"""A second fit of one problem's pilots: least squares on the taps that its antennas agree on."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.delays.window import antenna_sample
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import inverted
from mimo_torch.numerics.statistics import chance_level
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation

_MOST_TAPS = 24
_EXPLAINED = 0.3  # of the received power; a fit that leaves more shows nothing
_ROUNDING = 1e-6  # of the received power
_NOISE_MARGIN = 1.15
_INDEPENDENT = 0.05  # of the first tap's norm: what a tap has to add to those before it
_NOISIER = 3.0  # times what chance allows one antenna over the median


class WholeTaps(NamedTuple):
    """``cfr [1, sampled antennas, carriers]``, its ``error_var [1, carriers]``, and the noise."""

    cfr: Tensor
    error_var: Tensor
    noise_var: float


def common_taps(
    observation: Observation, estimate: Estimate[Tensor], noise_var: float
) -> WholeTaps | None:
    """The fewest of the estimate's strongest taps that leave only the noise; None if none do."""
    assert estimate.first_tap is not None
    y, window = antenna_sample(observation.y_pilots)[0], observation.window
    (antennas, pilots), strength = y.shape, power(antenna_sample(estimate.cir)[0]).mean(0)
    most = min(pilots // 2, _MOST_TAPS, len(strength))
    delays = strength.topk(most).indices + estimate.first_tap
    # Small, and not every device can factor a complex matrix.
    basis, upper = torch.linalg.qr(observation.pilot_matrix(delays, y.dtype)[0].cpu())
    along, received = basis.mH @ y.cpu().T, float(power(y).mean())
    free = pilots - torch.arange(1, most + 1)
    left = (received * pilots - power(along).mean(-1).cumsum(0)) / free
    limit = _NOISE_MARGIN * (noise_var + _ROUNDING * received) * chance_level(antennas * free, 3)
    independent = upper.diagonal().abs().cummin(0).values > _INDEPENDENT * upper[0, 0].abs() + TINY
    fits = (left < limit) & (left < _EXPLAINED * received) & independent
    if not fits.any():
        return None
    count = int(fits.byte().argmax()) + 1
    if ((delays[:count, None] - delays[:count]) == 1).sum() >= max(2, count / 3):
        return None  # runs of taps stand in for fractional delays
    every = observation.y_pilots[0].cpu().T
    own = power(every - basis[:, :count] @ (basis[:, :count].mH @ every)).mean(0)
    usual = own.median() + _ROUNDING * received
    if own.max() > _NOISIER * chance_level(pilots - count, 4) * usual:
        return None  # some antenna's noise is not the others'
    inverse = inverted(upper[:count, :count]).to(y.device)
    carriers = torch.arange(window.carriers, device=y.device)
    shapes = window.steering(carriers, delays[:count], y.dtype) @ inverse
    cfr = (shapes @ along[:count].to(y.device)).T
    noise_var = min(noise_var, max(float(left[count - 1]), _ROUNDING * received))
    return WholeTaps(cfr[None], noise_var * power(shapes).sum(-1)[None], noise_var)
