"""A user of a neighbouring cell, who is not in ``sent``."""

import faults
import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from slot_links import channel, dmrs, draw

from mimo_torch.detection.interferer import Residual, find_interferer

ARRAY, CARRIERS = (2, 2, 4), 120


def rng(seed=0):
    return np.random.default_rng(seed)


def quiet_slot():
    return draw(rng(), dmrs(rng(), 2, CARRIERS), ARRAY, snr_db=13)


def from_a_users_direction(slot):
    """The hard case, which no covariance separates: it shares most of user 0's paths."""
    return 0.9 * slot.cfr[0] + 0.44 * channel(rng(9), ARRAY, CARRIERS)


def test_an_interferer_that_shares_a_users_directions_is_decoded_and_subtracted():
    slot, white = quiet_slot(), quiet_slot()
    alone, other = slot.nmse_db(slot.run("beam_p")[0]), from_a_users_direction(slot)
    slot.noise += other * qam_symbols(rng(9), 16, 14, CARRIERS)
    white.noise *= 21**0.5
    found, warning = slot.run("beam_p")
    assert slot.nmse_db(found).mean() < alone.mean() + 3
    assert (slot.nmse_db(found) < white.nmse_db(white.run("beam_p")[0]) - 6).all()
    assert not warning and 0.5 < np.median(slot.calibration(found)) < 2.5
    flat = other.reshape(16, -1)
    wanted = flat @ flat.conj().T / flat.shape[1] + 0.05 * np.eye(16)
    assert np.linalg.norm(found.noise_covariance - wanted) < 0.25 * np.linalg.norm(wanted)
    assert (slot.nmse_db(slot.run("beam_r")[0]) < slot.nmse_db(found) - 2).all()


@pytest.mark.parametrize("interferers", [1, 2])
def test_what_cannot_be_decoded_is_noise_with_a_direction(interferers):
    slot, white = quiet_slot(), quiet_slot()
    for seed in range(9, 9 + interferers):
        slot.noise += channel(rng(seed), ARRAY, CARRIERS) * gauss(rng(seed), 14, CARRIERS)
    white.noise *= (1 + 20 * interferers) ** 0.5
    found, warning = slot.run("beam_p")
    assert slot.nmse_db(found).mean() < white.nmse_db(white.run("beam_p")[0]).mean() - 1.5
    assert not warning and 0.5 < np.median(slot.calibration(found)) < 3


@pytest.mark.parametrize("order", [4, 16])
def test_blind_decoding_recovers_the_received_signal_and_leaves_the_users_errors(order):
    sent = dmrs(rng(), 2, CARRIERS)[:, [2, 11]]
    other = channel(rng(order), (1, 8), CARRIERS, spread=3)[0][:, [2, 11]]
    other = other * np.exp(0.4j * np.arange(CARRIERS) + [[0], [0.5j]])  # late, and off frequency
    signal = other * qam_symbols(rng(1), order, 2, CARRIERS)
    errors = 0.1 * other[:, :1] * np.exp(-0.4j * np.arange(CARRIERS)) * sent[0]
    values = signal + errors + 0.03 * gauss(rng(2), *signal.shape)
    parts = values, sent, np.ones((2, CARRIERS), bool), np.float64(0.05)
    found = find_interferer(Residual(*(torch.tensor(part)[None] for part in parts)), (6, 14))
    left = np.mean(abs(found.signal[0].numpy() - signal) ** 2)
    assert left < 0.4 * np.mean(abs(errors) ** 2) and found.undecided_share < 0.15


@pytest.mark.parametrize("snr_db", [-3, 12, 35])
def test_data_that_an_interferer_drowns_do_not_hurt(snr_db):
    slot = draw(rng(1), dmrs(rng(1), 2, 144), snr_db=snr_db)
    other = 0.7 * (slot.cfr[0] + channel(rng(5), (4, 4), 144))
    slot.noise += other * qam_symbols(rng(6), 16, 14, 144)
    alone, (found, warning) = slot.nmse_db(slot.run("beam_p")[0]), slot.run("beam_r")
    assert (slot.nmse_db(found) < np.minimum(alone + 1.5, -12)).all()
    assert (slot.calibration(found) > 0.3).all() and "hardly any" not in warning


@pytest.mark.parametrize("seed", [0, 2])
def test_an_interferer_far_above_the_noise_is_not_taken_into_the_channel(seed):
    slot = draw(rng(seed), dmrs(rng(1), 2, 144), snr_db=35)
    other = 0.7 * (slot.cfr[0] + channel(rng(50 + seed), (4, 4), 144))
    slot.noise += other * qam_symbols(rng(6), 16, 14, 144)
    assert (slot.nmse_db(slot.run("beam_p")[0]) < -16).all()  # least squares has -9 dB


def test_a_small_array_keeps_the_channel_that_lies_along_the_interferer():
    slot = draw(rng(1), dmrs(rng(1), 2, 144), (2, 2), snr_db=12)
    slot.noise += 0.7 * (slot.cfr[0] + channel(rng(5), (2, 2), 144)) * gauss(rng(6), 14, 144)
    found, warning = slot.run("beam_p")
    assert (slot.nmse_db(found) < -12).all() and "an interferer fills" in warning


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("pilots", "snr_db"), [(48, 15), (48, 31), (96, 32)])
def test_paths_between_the_delays_pass_for_neither_interferer_nor_jammer(pilots, snr_db, told):
    """On a large array, what a first fit misses of a few sharp paths has a clear direction."""
    link = faults.draw(np.random.default_rng(0), 6, side=8, pilots=pilots, snr_db=snr_db, paths=3)
    link.told |= {"noise_var": link.noise_var} if told else {}
    found = link.run("beam_p", False)[0]
    known_delays = 10 * np.log10(link.noise_var * 3 / pilots)
    assert max(link.nmse_db(found, trial) for trial in range(6)) < known_delays + 6
