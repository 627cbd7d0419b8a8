"""The judge's score against a sum over every symbol that may have been sent."""

import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from literal import constellation
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose

from mimo_torch.detection import likelihood
from mimo_torch.detection.likelihood import Elements, log_likelihood


@pytest.mark.parametrize("order", [4, 16, 64])
def test_one_user_with_data_beside_a_known_one(order, monkeypatch):
    monkeypatch.setattr(likelihood, "JUNK_SHARE", 1e-30)
    cfr, known = 3 * gauss(rng(0), 40, 2, 3), gauss(rng(1), 40)
    sent = np.stack([qam_symbols(rng(2), order, 40), known], -1)
    y = (cfr * sent[..., None]).sum(1) + gauss(rng(3), 40, 3)
    left = (y - cfr[:, 1] * known[:, None])[:, None] - cfr[:, :1] * constellation(order)[:, None]
    wanted = sum(
        chance * np.exp(-(abs(left) ** 2).sum(-1) / noise).mean(1) / noise**3
        for noise, chance in likelihood._NOISE_LEVELS.items()
    )
    parts = y, sent * [0, 1], np.broadcast_to([True, False], sent.shape).copy(), cfr
    *elements, cfr = (torch.tensor(part)[None] for part in parts)
    score = log_likelihood(Elements(*elements), cfr, torch.tensor([[order, 4]]))
    assert_allclose(score[0], np.log(wanted), atol=1e-6)
