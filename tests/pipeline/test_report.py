"""``est.report`` against the simulator's truth."""

from dataclasses import replace

import impairments
import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from slot_links import combs, draw

import mimo_torch

CARRIERS = 96


def waves(delay, across, down=0.0, shift=0.0, gain=1.0, shape=(4, 4)):
    """The sum of paths with these delays, phase steps over pi, and shifts in carrier spacings."""
    row, col, time, carrier = (axis[..., None] for axis in np.indices((*shape, 14, CARRIERS)))
    turns = (np.array(across) * col + np.array(down) * row) / 2 - carrier * delay / CARRIERS
    return (gain * np.exp(2j * np.pi * (turns + 15 / 14 * time * np.array(shift)))).sum(-1)


def slot_of(*channels, snr_db=20, times=(2, 7, 11)):
    sent = combs(rng(0), len(channels), CARRIERS, times=times)
    return replace(draw(rng(0), sent, channels[0].shape[:2], snr_db), cfr=np.stack(channels))


@pytest.mark.parametrize("algo", ["beam_p", "beam_r", "joint_p"])
def test_each_figure_of_each_user(algo):
    first = waves([1, 5], [0.3, -0.6], 0.2, 0.01, np.sqrt([0.75, 0.25]))
    second = waves([3, 3], [-0.5, 0.5], -0.4, [-0.002, -0.012], np.sqrt([0.2, 0.05]))
    report = slot_of(first, second).run(algo)[0].report
    assert report.present.all()
    assert_allclose(report.snr_db, [20, 14], atol=0.7)
    assert_allclose(report.delay, [2, 3], atol=0.1)
    assert_allclose(report.delay_spread, [3**0.5, 0], atol=0.25)
    assert_allclose(report.frequency_offset, [0.01, -0.004], atol=5e-4)
    assert_allclose(report.doppler_spread, [0, 0.004], atol=1.5e-3)
    assert_allclose(report.direction, [0.3, -0.5], atol=0.04)
    assert_allclose(report.elevation, [0.2, -0.4], atol=0.04)


def test_the_offset_of_a_radio():
    slot = draw(rng(1), combs(rng(1), 2, CARRIERS), (1, 4), 20, spread=3)
    slot = impairments.carrier_offset(rng(1), slot, exactly=[0.08, -0.05])
    assert_allclose(slot.run("beam_r")[0].report.frequency_offset, [0.08, -0.05], atol=1e-3)


def test_the_gains_of_the_antennas():
    paths = (rng(user).uniform([[0], [-1], [-1]], [[12], [1], [1]], (3, 4)) for user in range(4))
    gains = np.exp(0.4 * gauss(rng(5), 4, 4))
    slot = slot_of(*(waves(*own) / 2 * gains[..., None, None] for own in paths))
    ratio = slot.run("beam_p")[0].report.antenna_gain.reshape(4, 4) / gains
    # A common factor and a tilt of the panel cannot be told from the channel.
    assert np.std(np.log(abs(ratio))) < 0.08
    assert abs(np.fft.fft2(ratio / abs(ratio), (256, 256))).max() / 16 > 0.995


def test_what_a_slot_cannot_show_is_nan():
    report = slot_of(waves([2], [0.3], shape=(1, 4)), times=(2,)).run("beam_p")[0].report
    assert np.isnan([report.frequency_offset, report.doppler_spread, report.elevation]).all()
    assert_allclose(report.direction, 0.3, atol=0.03)


def test_the_report_follows_the_leading_axes_and_the_type():
    slot = draw(rng(1), combs(rng(1), 2, 48), (1, 4))
    y = torch.tensor(slot.y).expand(3, 2, -1, -1, -1, -1)
    report = mimo_torch.estimate_slot(y, slot.sent, "ls").report
    assert report.snr_db.shape == (3, 2, 2)
    assert report.antenna_gain.shape == (3, 2, 4)
    assert isinstance(report.delay, torch.Tensor)


def test_a_comb_that_sounds_on_one_late_symbol_has_a_delay():
    sent = np.zeros((1, 14, 144), complex)
    sent[0, 13, 1::3] = 1
    y = np.tile(sent[0] * np.exp(-2j * np.pi * 2.5 * np.arange(144) / 144), (1, 2, 1, 1))
    report = mimo_torch.estimate_slot(y, sent, "beam_p").report
    assert report.present.all() and not np.isnan(report.snr_db).any()
    assert abs(report.delay - 2.5) < 0.05
