"""The response and its variance, by tables and by FFTs, against the literal products."""

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.testing import assert_allclose

from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.paper.posterior import Posterior
from mimo_torch.paper.response import as_estimate


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["tables", "fft"])
@pytest.mark.parametrize("window", [(64, 32, 0), (75, 9, -4), (16, 16, 3)])
def test_they_are_f_h_and_the_diagonal_of_f_r_fh(dtype, window):
    rng, (carriers, num_taps, first) = np.random.default_rng(0), window
    taps = rng.random((2, 3, num_taps)).argsort(-1)[..., :5]
    gains, half = gauss(rng, 2, 3, 5), gauss(rng, 2, 3, 5, 5)
    f = np.exp(-2j * np.pi * np.arange(carriers)[:, None] * (taps + first)[:, :, None] / carriers)
    parts = (torch.tensor(x, dtype=dtype) for x in (gains, half @ half.conj().swapaxes(2, 3)))
    posterior = Posterior(torch.tensor(taps), next(parts), None, None, next(parts))
    found = as_estimate(posterior, DelayWindow(*window))
    assert_allclose(found.cfr, (f @ gains[..., None])[..., 0], atol=1e-5)
    assert_allclose(found.error_var, (abs(f @ half) ** 2).sum(-1), atol=1e-4)
