"""The order and gain of equalised data, and the posterior of their symbols."""

import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from literal import constellation
from numpy.testing import assert_allclose

from mimo_torch.detection.modulation import Modulation, read_symbols
from mimo_torch.detection.modulation_fit import fit_modulation
from mimo_torch.ofdm.qam import ORDERS


@pytest.mark.parametrize("gain", [1, 0.6, 2.5])
def test_order_and_gain_of_equalised_data(gain):
    rng = np.random.default_rng(0)
    sent = gain * np.stack([qam_symbols(rng, order, 600) for order in ORDERS])
    variance = np.broadcast_to(gain**2 * 0.15 / np.array(ORDERS)[:, None], sent.shape).copy()
    seen = torch.tensor(sent + gauss(rng, *sent.shape) * variance**0.5)
    found = fit_modulation(seen, torch.tensor(variance), torch.ones(sent.shape, dtype=torch.bool))
    assert found.order.tolist() == list(ORDERS)
    assert_allclose(found.gain, gain, rtol=0.03)


def test_reading_clean_symbols_is_their_posterior():
    rng, points = np.random.default_rng(0), 1.5 * constellation(16)
    seen = rng.choice(points, (1, 200)) + 0.3 * gauss(rng, 1, 200)
    posterior = np.exp(-(abs(seen[0, :, None] - points) ** 2) / 0.09)
    modulation = Modulation(torch.tensor([16]), *torch.tensor([[1.5], [0]]).double())
    ones = torch.ones(1, 200).double()
    read = read_symbols(torch.tensor(seen), 0.09 * ones, ones > 0, modulation)
    # Only the small chance that an element is empty or junk sets them apart.
    assert abs(read.mean[0].numpy() - posterior @ points / posterior.sum(1)).mean() < 0.005
