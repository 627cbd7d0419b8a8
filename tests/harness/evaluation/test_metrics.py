"""The summary of slots."""

import numpy as np
import pytest

from mimo_torch.harness.evaluation.metrics import summarise


def records(**columns):
    ones = np.ones(len(next(iter(columns.values()))))
    usual = {"nmse": ones, "predicted_nmse": ones, "energy": ones, "seconds": ones}
    return usual | {name: np.array(values, float) for name, values in columns.items()}


def test_the_nmse_of_slots_is_summed_error_over_summed_energy():
    found = summarise(records(nmse=[0.1, 0.001], energy=[1, 9]))
    assert found["nmse_db"] == pytest.approx(10 * np.log10((0.1 + 0.009) / 10))


def test_blocks_that_fail_together_widen_the_interval():
    apart, together = (
        summarise(records(bler=rates, blocks=[4] * 40))
        for rates in ([0.25] * 40, [1, 0, 0, 0] * 10)
    )
    widths = [each["bler_high"] - each["bler_low"] for each in (apart, together)]
    assert widths[0] == pytest.approx(2 * 1.96 * (0.25 * 0.75 / 160) ** 0.5, rel=0.02)
    assert widths[1] == pytest.approx(2 * widths[0], rel=0.05)
