"""Which delays a pattern of pilots cannot tell apart."""

import pytest
import torch

from mimo_torch.delays.aliasing import alias_period, exact_period


@pytest.mark.parametrize("step", [2, 5, 12])
def test_the_period_of_a_comb(step):
    index = torch.arange(3, 512, step)
    weights = torch.zeros(512).index_fill(0, index, 1)
    assert exact_period(weights[None, None, None] + 0j).item() == pytest.approx(512 / step)
    assert alias_period(weights).item() == pytest.approx(512 / step, abs=0.13)
