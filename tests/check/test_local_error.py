"""Misfits that keep to some symbols, carriers or antennas, and what a warning says of them."""

import warnings

import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from numpy.random import default_rng as rng
from slot_links import dmrs, draw

import mimo_torch
from mimo_torch.check.along_channel import blind_error
from mimo_torch.check.local_error import residual_after, with_local_error
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import observe_slot

CLAIMED = 1e-5


def predicted_for(slot, cfr, order=16):
    """The last user's ``error_var [*array, symbols, carriers]``, of a ``cfr`` said to be right."""
    seen = observe_slot(slot.y, slot.sent, antenna_axes=2)
    flat = torch.tensor(cfr, dtype=torch.complex64).flatten(1, 2)[None]
    noise = torch.full(seen.y.shape[:2], float(np.var(slot.noise[..., :2, :12])))
    claimed = torch.full_like(flat.real, CLAIMED)
    estimate = Estimate(flat, flat[..., :1], claimed, noise, qam=torch.tensor(order).view(1, -1))
    none = torch.zeros(1, 14, dtype=torch.bool)
    checked = with_local_error(seen, estimate, residual_after(seen, estimate, none), none)
    return checked.error_var.numpy().reshape(cfr.shape)[-1]


@pytest.mark.parametrize(
    "region", [np.s_[0, 1, 9:], np.s_[:, :, 5], np.s_[..., 40:44], np.s_[1, 2, :, :24]]
)
def test_an_error_is_counted_where_it_lies(region):
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 25, spread=2)
    error = np.zeros(slot.cfr.shape[1:], complex)
    error[region] = 0.1
    error *= np.exp(2j * np.pi * rng(1).random((2, 4, 1, 1)))
    error_var = predicted_for(slot, slot.cfr + error)
    assert 0.5 < error_var[region].mean() / 0.01 < 4
    assert error_var[error == 0].mean() < 0.1 * error_var[region].mean()


@pytest.mark.parametrize("shape", [(1, 1), (2, 4)])
@pytest.mark.parametrize("region", [np.s_[..., :0], np.s_[..., 40:52]])
def test_noise_is_no_error_however_loud(shape, region):
    slot = draw(rng(0), dmrs(rng(0), 1, 96), shape, 10, qam=256, spread=2)
    slot.noise[region] *= 8
    assert predicted_for(slot, slot.cfr, 256).mean() < 2 * CLAIMED


def test_the_pilots_show_an_error_along_the_channel_under_undecided_data():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 10, qam=1024, spread=2)
    cfr = slot.cfr * np.where(abs(np.arange(96) - 54) < 5, 1.5, 1)
    real = np.mean(abs(cfr - slot.cfr) ** 2)
    assert 0.5 < predicted_for(slot, cfr, 1024).mean() / real < 4


def test_a_symbol_whose_data_ignore_their_points_has_a_large_error():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 30, qam=64, spread=2)
    cfr = slot.cfr.copy()
    cfr[..., 8, :] *= np.exp(0.5j)
    assert predicted_for(slot, cfr, 64)[..., 8, :].mean() > 0.25 * abs(np.exp(0.5j) - 1) ** 2


@pytest.mark.parametrize("kind", ["timing", "gain"])
def test_undecided_data_show_an_error_along_the_channel(kind):
    slot = draw(rng(0), dmrs(rng(0), 1, 288), (2, 4), 10, qam=256, spread=2)
    cfr, ramp = slot.cfr.copy(), np.exp(2j * np.linspace(-1, 1, 288))
    cfr[..., 12:, :] *= ramp if kind == "timing" else 1.6
    error_var = predicted_for(slot, cfr, 256)
    assert 0.2 < error_var.mean() / np.mean(abs(cfr - slot.cfr) ** 2) < 4
    assert error_var[..., :12, :].mean() < 0.1 * error_var.mean()


def test_a_decided_user_leaves_no_error_on_an_undecided_one_beside_it():
    slot = draw(rng(0), dmrs(rng(0), 2, 288), (2, 4), 11, qam=(4, 1024), spread=2)
    slot.cfr[1] = 0.9 * slot.cfr[0] + 0.45 * slot.cfr[1]
    assert predicted_for(slot, slot.cfr, (4, 1024)).mean() < 2 * CLAIMED


def test_right_data_raise_no_blind_alarm():
    data = qam_symbols(rng(0), 64, 200, 2, 14, 96) + 0.1 * gauss(rng(1), 200, 2, 14, 96)
    noise = torch.full(data.shape, 0.01, dtype=torch.float64)
    error = blind_error(torch.tensor(data), noise, noise > 0)
    assert (error > 0).flatten(1).any(1).sum() <= 1


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_noise_that_rises_over_the_band_is_counted(algo):
    slot = draw(rng(0), dmrs(rng(0), 1, 144), (4, 4), 20, qam=4, spread=2)
    slot.noise *= 1 + 8 * np.linspace(0, 1, 144) ** 4
    estimate = slot.run(algo)[0]
    assert slot.nmse_db(estimate) < -15 and 0.4 < slot.calibration(estimate) < 4
    assert estimate.error_var[..., -12:].mean() > 3 * estimate.error_var[..., :12].mean()


@pytest.mark.parametrize(("algo", "symbol"), [("joint_p", 2), ("lmmse", 2), ("ib_r", 7)])
def test_a_burst_is_named(algo, symbol):
    slot = draw(rng(0), dmrs(rng(0), 1, 96, times=(2,)), (2, 4), 20, spread=2)
    slot.noise[:, :, symbol] += 3 * gauss(rng(1), 2, 4, 1) * gauss(rng(2), 96)
    assert f"has hit symbol {symbol};" in slot.run(algo, qam=16)[1]


def test_a_spur_is_named():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (2, 4), 25, spread=2)
    slot.noise[..., 40] += 2 * gauss(rng(1), 2, 4, 1) * np.exp(1j * np.arange(14))
    assert "has hit carrier 40," in slot.run("mb_p", qam=16)[1]


@pytest.mark.parametrize(
    ("snr_db", "qam", "warns"), [(3, "auto", True), (3, 64, False), (30, "auto", False)]
)
def test_an_order_that_the_data_do_not_show_is_warned_of(snr_db, qam, warns):
    slot = draw(rng(0), dmrs(rng(0), 1, 48), (1, 2), snr_db, qam=64, spread=2)
    for run in (
        lambda *x: mimo_torch.estimate_slot(*x, qam=qam),
        mimo_torch.Tracker("beam_r", qam=qam),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = run(slot.y, slot.sent)
        assert [each.category for each in caught] == [mimo_torch.ModulationWarning] * warns
        assert warns or estimate.qam == 64


def test_a_misfit_that_passes_for_an_interferer_is_counted():
    slot = draw(rng(0), dmrs(rng(0), 2, 48), (4, 4), 30, spread=1)
    slot.cfr[:, 1, 2, 9:] *= np.exp(-0.5j * np.pi * (np.arange(48) / 48 - 0.5))
    estimate, warning = slot.run("beam_r")
    assert slot.nmse_db(estimate).max() < -20 and not warning
    assert (abs(np.log2(slot.calibration(estimate))) < 2).all()
