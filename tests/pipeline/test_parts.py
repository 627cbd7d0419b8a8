"""What is fitted in parts, over gaps, hops or oscillators, must fit together again."""

import impairments
import numpy as np
import pytest
from numpy.random import default_rng as rng
from slot_links import dmrs, draw


def test_an_antenna_that_never_heard_a_band_admits_its_error_there():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (1, 4), 15, spread=12, kind="independent")
    y = slot.y
    y[0, 1, :, 24:72] = np.nan
    estimate, lost = slot.run("beam_p", y)[0], np.s_[0, 0, 1, :, 36:60]
    real = np.mean(abs(estimate.cfr - slot.cfr)[lost] ** 2)
    assert real > 0.05 and estimate.error_var[lost].mean() > real / 4
    assert np.mean(abs(estimate.cfr - slot.cfr)[0, 0, 2] ** 2) < 0.02


def test_an_antenna_that_lost_a_pilot_symbol_predicts_more_error_than_the_others():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 10, spread=12, kind="independent")
    y = slot.y
    y[0, 1, 2] = np.nan
    error_var = slot.run("beam_p", y)[0].error_var.mean((0, 3, 4))
    assert 1.4 < error_var[0, 1] / error_var[1].mean() < 8


@pytest.mark.parametrize("strongest", [1, 3])
def test_antennas_that_take_turns(strongest):
    """With a strong group, its symbol looks like a burst."""
    slot = draw(rng(0), np.ones((1, 14, 96), complex), snr_db=10)
    turn = rng(1).permutation(16).reshape(4, 4) % 4
    slot.cfr[:, turn == 0] *= strongest
    y = np.where(turn[..., None, None] == np.arange(4)[:, None], slot.y[..., :4, :], np.nan)
    slot.cfr, slot.sent = slot.cfr[..., :4, :], slot.sent[:, :4]
    estimate = slot.run("beam_p", y)[0]
    assert slot.nmse_db(estimate) < -20 and abs(np.log10(slot.calibration(estimate))) < 0.6


def test_the_other_hops_band_has_an_unknown_phase():
    slot = impairments.hopping(rng(1), draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 15, spread=2))
    estimate, sends = slot.run("beam_p")[0], slot.sent[0] != 0
    level, error_var = (part.mean((0, 1, 2)) for part in (abs(slot.cfr) ** 2, estimate.error_var))
    assert error_var[sends].mean() < 0.01
    assert 0.8 < error_var[~sends].mean() / level[~sends].mean() < 2


def test_the_taps_turn_with_each_antennas_oscillator():
    slot = draw(rng(0), dmrs(rng(0), 1, 72), (2, 4), 25, spread=2)
    slot = impairments.separate_oscillators(rng(1), slot, 0.1)
    estimate = slot.run("beam_r")[0]
    taps = np.fft.ifft(slot.cfr)[..., estimate.first_tap[0] + np.arange(estimate.cir.shape[-1])]
    taps = taps * np.vdot(taps, estimate.cir).real / np.vdot(taps, taps).real
    assert np.sum(abs(estimate.cir - taps) ** 2) < 0.003 * np.sum(abs(taps) ** 2)
