"""The joint estimators against closed forms and bounds."""

import numpy as np
import pytest
import torch
from literal import constellation
from numpy.testing import assert_allclose
from scipy.signal.windows import dpss
from simulate import complex_normal, simulate

import mimo_torch
from mimo_torch.channels.link import Link
from mimo_torch.channels.scatterers import PointScatterers
from mimo_torch.joint import pilot_model
from mimo_torch.joint.detection import _held_out_fit
from mimo_torch.joint.pilot_model import PilotModel
from mimo_torch.joint.profile import Profile
from mimo_torch.joint.soft import Symbols, soft_decisions
from mimo_torch.joint.subspace import from_carriers, subspace, to_carriers
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow

WIDE = {"shape": (2, 8, 8), "carriers": 256, "num_taps": 32}
GUARDS = (*range(14), 128, *range(243, 256))


def blind_nmse_db(case, algo, **options):
    """Told nothing. The predicted error must be within a factor of 2 of the real one."""
    result = case.estimate(algo, told=False, **options)
    heard = ~np.isnan(case.y)
    assert (
        0.5 < result.error_var[heard].mean() / np.mean(abs(result.cfr - case.cfr)[heard] ** 2) < 2
    )
    return case.nmse_db(result.cfr)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("pilots", "qam", "snr_db", "unused"),
    [(1, 4, 10, ()), (2, 4, 10, GUARDS), (6, 16, 10, ()), (8, 64, 25, GUARDS), (8, 4, 0, ())],
)
def test_joint_r_reaches_genie_ls(seed, pilots, qam, snr_db, unused):
    case = simulate(seed, pilots=pilots, qam=qam, snr_db=snr_db, unused=unused, **WIDE)
    assert blind_nmse_db(case, "joint_r") < case.nmse_db(case.estimate("genie_ls").cfr) + 1


@pytest.mark.parametrize("seed", range(3))
def test_joint_p_reaches_oracle_ls(seed):
    case = simulate(seed, pilots=8, snr_db=10, **WIDE)
    assert blind_nmse_db(case, "joint_p") < case.nmse_db(case.estimate("oracle_ls").cfr) + 1


@pytest.mark.parametrize("pilots", [20, 100])
def test_fractional_delays(pilots):
    case = simulate(pilots=pilots, delays=(1.37, 6.5, 20.81), snr_db=25, **WIDE)
    bound_db = 10 * np.log10(3 * case.noise_var)  # least squares on the true delays, one carrier
    assert blind_nmse_db(case, "joint_p") < bound_db - 10 * np.log10(pilots) + 3.5
    assert blind_nmse_db(case, "joint_r") < bound_db - 10 * np.log10(256) + 3.5
    assert case.nmse_db(case.estimate("ib_p", told=False).cfr) > -15


@pytest.mark.parametrize("num_taps", [16, 33, 48, 64])
def test_a_window_as_long_as_the_symbol(num_taps):
    unused = (*range(6), 32, *range(59, 64))
    case = simulate(shape=(6, 6), carriers=64, num_taps=num_taps, unused=unused)
    assert blind_nmse_db(case, "joint_r") < case.nmse_db(case.estimate("genie_ls").cfr) + 1


@pytest.mark.parametrize("rounds", [None, 2])
def test_space_variant_array(rounds):
    left = simulate(pilots=12, snr_db=10, **WIDE)
    right = simulate(pilots=12, snr_db=10, delays=(3, 8, 25), **WIDE)
    left.y[:, :, 4:], left.cfr[:, :, 4:] = right.y[:, :, 4:], right.cfr[:, :, 4:]
    genie_db = 10 * np.log10(3 * left.noise_var / 256)
    assert blind_nmse_db(left, "joint_r", rounds=rounds) < genie_db + 2
    assert blind_nmse_db(left, "joint_p", rounds=rounds) < -12.5


@pytest.mark.parametrize("groups", [1, 6])
def test_prediction_is_the_gaussian_posterior(groups):
    case = simulate(shape=(6,), first_tap=-3, dtype=complex, pilot_gain=np.linspace(1, 2, 12))
    pilots = case.symbols[case.index]
    model = PilotModel(mimo_torch.observe(case.y, case.index, pilots, num_taps=16, first_tap=-3), 2)
    levels = np.random.default_rng(0).exponential(size=(groups, len(model.delays)))
    noise = torch.full((1, groups), 0.3, dtype=torch.float64)
    cfr, variance = model.predict(Profile(torch.tensor(levels)[None], noise), model.y)
    steering = np.exp(-2j * np.pi * np.outer(range(128), model.delays) / 128)
    observed = pilots[:, None] * np.eye(128)[case.index]
    for antenna in range(6):
        prior = (steering * levels[antenna % groups]) @ steering.conj().T
        cross = prior @ observed.conj().T
        gain = cross @ np.linalg.inv(observed @ cross + 0.3 * np.eye(12))
        assert_allclose(cfr[0, antenna], gain @ case.y[antenna, case.index], atol=1e-9)
        wanted = np.diag(prior - gain @ cross.conj().T).real
        assert_allclose(variance[0, antenna % groups], wanted, atol=1e-9)


@pytest.mark.parametrize("window", [DelayWindow(300, 40, -7), DelayWindow(21, 16)])
def test_the_subspace_holds_every_delay_of_the_window(window):
    delays = window.first_tap + np.linspace(-0.5, window.num_taps - 0.5, 57)
    turns = np.outer(delays, range(window.carriers)) / window.carriers
    responses = torch.tensor(np.exp(-2j * np.pi * turns))
    space = subspace(window, responses, torch.complex128)
    kept = to_carriers(from_carriers(responses, space, window), space, window)
    assert (kept - responses).abs().square().mean(-1).max() < 1e-6


@pytest.mark.parametrize("order", [4, 64])
def test_soft_decisions_by_brute_force(order):
    seen, points = complex_normal(np.random.default_rng(0), 50), constellation(order)
    posterior = np.exp(-(abs(seen[:, None] - points) ** 2) / 0.2)
    posterior /= posterior.sum(1, keepdims=True)
    found = soft_decisions(torch.tensor(seen), torch.tensor(0.2, dtype=torch.float64), Qam(order))
    assert_allclose(found.mean, posterior @ points, atol=1e-12)
    assert_allclose(
        found.variance, posterior @ abs(points) ** 2 - abs(posterior @ points) ** 2, atol=1e-12
    )


def test_neighbours_repair_a_patch_where_both_starts_fail():
    # In this trial the pilots cluster and two taps are adjacent.
    source, window = PointScatterers(3, 20e6, 0.7), DelayWindow(512, 64)
    link = Link(source, mimo_torch.Topology.grid(20, 20), window, Qam(4), 8, 10, tell_noise=False)
    trials = link.simulate([53])
    cfr = mimo_torch.build_estimator("joint_r", 3)(trials.observation, link.topology).cfr
    assert (cfr - trials.cfr).abs().square().mean() < 1e-3


@pytest.mark.parametrize(("algo", "rounds"), [("joint_p", None), ("joint_p", 1), ("bsbl", 1)])
def test_the_route_for_many_pilots_gives_the_same(algo, rounds, monkeypatch):
    case = simulate(shape=(2, 3), first_tap=-3, dtype=complex, pilot_gain=np.linspace(1, 2, 12))
    wanted = case.estimate(algo, rounds=rounds)
    monkeypatch.setattr(pilot_model, "MANY_PILOTS", 4)
    assert_allclose(case.estimate(algo, rounds=rounds).cfr, wanted.cfr, atol=1e-7)


def test_many_pilots_in_a_long_window():
    case = simulate(shape=(3, 3), carriers=1024, num_taps=96, pilots=160, delays=(2.4, 50, 88.7))
    bound_db = 10 * np.log10(3 * case.noise_var)
    assert blind_nmse_db(case, "joint_p") < bound_db - 10 * np.log10(160) + 3.5
    assert blind_nmse_db(case, "joint_r") < bound_db - 10 * np.log10(1024) + 3.5


def test_each_carrier_is_detected_with_a_channel_that_has_not_seen_it():
    rng, window = np.random.default_rng(0), DelayWindow(40, 4)
    y, mean, doubt = complex_normal(rng, 2, 40), complex_normal(rng, 40), rng.random(40)
    space, one = subspace(window, torch.zeros(()), torch.complex128), torch.ones(1, 1).double()
    symbols = Symbols(*(torch.tensor(part)[None, None] for part in (mean, doubt)))
    cfr, variance = _held_out_fit(torch.tensor(y)[None, None], symbols, 3 * one, 0.2 * one, space)
    basis = space.sequences.numpy()
    prior, noise = (
        3 * (basis * space.flat_prior.numpy()) @ basis.T,
        (0.2 + 3 * doubt) / abs(mean) ** 2,
    )
    for carrier in (0, 17):
        rest = np.arange(40) != carrier
        gain = np.linalg.solve((prior + np.diag(noise))[rest][:, rest], prior[rest, carrier])
        assert_allclose(cfr[0, 0, :, carrier], (y / mean)[:, rest] @ gain, atol=1e-8)
        assert variance[0, 0, carrier] == pytest.approx(
            prior[carrier, carrier] - gain @ prior[rest, carrier]
        )


def test_clean_data_on_a_large_array_need_no_second_fit(monkeypatch):
    monkeypatch.delattr("mimo_torch.joint.joint_data.careful_fit")
    case = simulate(shape=(20, 20), snr_db=10, pilots=16)
    error = case.estimate("joint_r").cfr - case.cfr
    assert np.sum(abs(error) ** 2) < 5e-3 * np.sum(abs(case.cfr) ** 2)


@pytest.mark.parametrize(("carriers", "taps"), [(48, 5), (301, 70)])
def test_the_windows_sequences_are_scipys(carriers, taps):
    space = subspace(DelayWindow(carriers, taps), torch.zeros(1), torch.complex128)
    wanted, ratios = dpss(carriers, (taps + 1) / 2, len(space.parity), return_ratios=True)
    assert np.allclose(abs(wanted @ space.sequences.numpy()), np.eye(len(wanted)), atol=1e-9)
    assert np.allclose(space.flat_prior * (taps + 1) / carriers, ratios, atol=1e-10)
