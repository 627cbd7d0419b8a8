"""The optimiser of the beam network."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.linalg import polar

from mimo_torch.harness.training.muon import Muon


def test_a_step_is_the_orthogonal_factor_of_the_nesterov_momentum():
    gradients = np.random.default_rng(0).normal(size=(2, 3, 5))
    weight, bias = (torch.zeros(shape).double().requires_grad_() for shape in ((3, 5), 5))
    optimiser = Muon([weight, bias], 0.1)
    for gradient in gradients:
        weight.grad, bias.grad = torch.tensor(gradient), torch.tensor(gradient[0])
        optimiser.step()
    updates = gradients[0], 1.9 * gradients[1] + 0.81 * gradients[0]
    assert_allclose(weight.detach(), -0.1 * sum(polar(each)[0] for each in updates))
    assert_allclose(bias.detach(), -0.1 * sum(u[0] / np.linalg.norm(u[0]) for u in updates))
