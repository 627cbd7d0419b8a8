"""All that the greedy search needs to know of one antenna's carriers."""

from typing import NamedTuple

from torch import Tensor

from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.window import DelayWindow


class Equations(NamedTuple):
    """The normal equations of ``y = A h + noise``. A field shared by all antennas has 1 there.

    Attributes:
        correlation: ``A^H y``, complex ``[trials, antennas, num_taps]``.
        gram_lags: ``A^H A`` by lag, complex ``[trials, antennas, 2 num_taps - 1]``.
        energy: ``|y|^2``, ``[trials, antennas]``.
        rows: the number of carriers in ``y``, ``[trials, antennas]``.
    """

    correlation: Tensor
    gram_lags: Tensor
    energy: Tensor
    rows: Tensor


def pilot_equations(observation: Observation) -> Equations:
    window, y = observation.window, observation.y_pilots
    if observation.pilots * window.num_taps > 16 * window.carriers:  # an FFT is cheaper
        return carrier_equations(observation.y, observation.pilot_grid[:, None], window)
    return Equations(
        y @ observation.pilot_matrix(window.delays(y.device), y.dtype).conj(),
        window.gram_lags(power(observation.pilot_grid))[:, None],
        energy(y),
        y.real.new_full((1, 1), observation.pilots),
    )


def carrier_equations(y: Tensor, symbols: Tensor, window: DelayWindow) -> Equations:
    """From ``y`` and the ``symbols`` sent, ``[trials, antennas, carriers]``; zero means unknown."""
    weights = power(symbols)
    known = weights.sign()
    return Equations(
        window.correlate(y * symbols.conj()),
        window.gram_lags(weights),
        power(y).mul_(known).sum(-1),
        known.sum(-1),
    )
