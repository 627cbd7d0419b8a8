"""A tracker's prediction on carriers that it has never heard."""

import numpy as np
import pytest
from simulate import complex_normal
from waves import decibels

import mimo_torch


def predicted(delays, heard):
    """The channel, the prediction and its ``error_var``, each ``[antennas, carriers]``."""
    rng, carriers = np.random.default_rng(0), np.arange(160)
    gains = complex_normal(rng, 16, len(delays)) / len(delays) ** 0.5
    shifts, tones = (
        rng.uniform(-0.01, 0.01, len(delays)),
        np.exp(-2j * np.pi * np.outer(delays, carriers) / 160),
    )
    cfr = [gains * np.exp(1j * shifts * time) @ tones for time in range(0, 180, 20)]
    tracker, sent = mimo_torch.Tracker("beam_p"), np.isin(carriers, heard) * np.ones((1, 1, 1))
    for number, own in enumerate(cfr[:-1]):
        y = (own + 0.05 * complex_normal(rng, 16, 160)) * sent[0]
        tracker(y.reshape(4, 4, 1, 160), sent, 20 * number)
    ahead = tracker.predict([160])
    return cfr[-1], ahead.cfr.reshape(16, 160), ahead.error_var.reshape(16, 160)


@pytest.mark.parametrize(
    ("heard", "wanted"), [(np.r_[:64], np.r_[96:160]), (np.r_[100:160], np.r_[10:70])]
)
def test_a_few_delays_carry_over_to_the_other_band(heard, wanted):
    cfr, mean, error_var = (x[:, wanted] for x in predicted(np.array([0.7, 2.4, 9.3]), heard))
    real = decibels(abs(mean - cfr) ** 2)
    assert real < -12 and decibels(error_var) > real - 4


def test_rich_scattering_fades_to_the_channels_power():
    cfr, mean, error_var = (
        x[:, 120:] for x in predicted(np.random.default_rng(1).uniform(0, 20, 60), np.r_[:48])
    )
    real = decibels(abs(mean - cfr) ** 2)
    assert real < decibels(abs(cfr) ** 2) + 1.5 and abs(decibels(error_var) - real) < 3
