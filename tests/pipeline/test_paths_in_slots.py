"""``path_p`` and ``path_r``, beside the beam estimators that they build on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulate import complex_normal
from waves import band, decibels, errors, panel, towards, wave

import mimo_torch
from mimo_torch import Topology

DELAYS, SINES = np.array([[1.3, 4.6], [0.4, 6.2]]), np.array([[0.3, -0.5], [-0.1, 0.7]])


def slot(antennas=96, distance=90.0, doppler=0.0, gains=1.0, seed=0):
    """Two users on combs of their own, each with two paths; the second moves."""
    rng, frequencies = np.random.default_rng(seed), band(48, 48e3)
    cfr = np.zeros((2, antennas, 14, 48), complex)
    for user, path in np.ndindex(2, 2):
        own = wave(
            panel(1, antennas),
            frequencies,
            towards(np.arcsin(SINES[user, path])),
            distance,
            DELAYS[user, path] / 48e3,
        )
        cfr[user] += (
            (0.8, 0.6)[path] * own[:, None] * np.exp(1j * doppler * path * np.arange(14))[:, None]
        )
    cfr = cfr * np.reshape(gains, (-1, 1, 1))
    x = rng.choice([1, -1], (2, 14, 48, 2)) @ [1, 1j] / 2**0.5
    x[:, [2, 11]] *= (np.arange(48) % 2 == np.arange(2)[:, None, None]) * 2**0.5
    sent = np.where(np.isin(np.arange(14), [2, 11])[:, None], x, np.nan)
    y = (cfr * x[:, None]).sum(0) + complex_normal(rng, antennas, 14, 48) * 0.7
    return y.astype(np.complex64), sent, cfr


@pytest.mark.parametrize(("kind", "doppler", "lead"), [("p", 0.0, 5), ("r", 0.02, 3)])
def test_in_the_near_field_they_beat_the_beams_and_give_the_paths(kind, doppler, lead):
    y, sent, cfr = slot(doppler=doppler)
    line = Topology.from_positions(panel(1, 96))
    beams, paths = (
        mimo_torch.estimate_slot(y * 1e4, sent, f"{x}_{kind}", topology=line)
        for x in ("beam", "path")
    )
    (before, _), (real, predicted) = (errors(x, cfr * 1e4) for x in (beams, paths))
    assert real < before - lead and predicted > real - 3 and beams.paths is None
    assert_allclose(paths.paths.delay[:, :2], DELAYS, atol=0.05)
    assert_allclose(paths.paths.arrival[:, :2, 1], SINES, atol=0.002)
    assert_allclose(paths.paths.distance[:, :2], 90, rtol=0.05)
    assert_allclose(abs(paths.paths.gain[:, :2]), [[8e3, 6e3]] * 2, rtol=0.05)
    assert np.isnan(paths.paths.gain[:, 3:]).all()


@pytest.mark.parametrize("has_positions", [True, False])
def test_without_calibration_or_positions_they_give_delays_only(has_positions):
    y, sent, cfr = slot(16, 1e8, gains=np.exp(2j * np.pi * np.random.default_rng(1).random(16)))
    array = (
        Topology.grid(16)
        if has_positions
        else Topology.from_edges(16, [[n, n + 1] for n in range(15)])
    )
    beams, paths = (
        mimo_torch.estimate_slot(y, sent, x, topology=array) for x in ("beam_p", "path_p")
    )
    assert errors(paths, cfr)[0] < min(errors(beams, cfr)[0] + 0.2, -12)
    assert_allclose(paths.paths.delay[:, :2], DELAYS, atol=0.1)
    assert np.isnan(paths.paths.arrival).all() and np.isnan(paths.paths.distance).all()


def test_one_symbol_has_its_paths_too():
    rng = np.random.default_rng(0)
    cfr = wave(panel(6, 6), band(64, 64e3), towards(0.4, 0.1), delay=7.25 / 64e3).reshape(6, 6, 64)
    y, pilots = (
        cfr + complex_normal(rng, 2, 6, 6, 64) * 0.3,
        np.sort(rng.choice(64, 16, replace=False)),
    )
    est = mimo_torch.estimate(
        np.where(np.isin(np.arange(64), pilots), y, np.nan), pilots, np.ones(16), "path_p"
    )
    assert_allclose(est.paths.delay[:, 0], 7.25, atol=0.03)
    assert_allclose(est.paths.arrival[:, 0], [towards(0.4, 0.1)] * 2, atol=0.01)
    assert decibels(abs(est.cfr - cfr) ** 2) < -28


def test_a_tracker_keeps_the_row_of_a_user_who_is_not_scheduled():
    y, sent, _ = slot(16, 1e8)
    tracker = mimo_torch.Tracker("path_p", topology=Topology.grid(16))
    tracker(y, sent)
    paths = tracker(slot(16, 1e8, seed=1)[0], np.insert(slot(16, 1e8, seed=1)[1], 2, 0, 0)).paths
    assert_allclose(paths.delay[:, 0], [*DELAYS[:, 0], np.nan], atol=0.1)


@pytest.mark.parametrize("antennas", [1, 2])
def test_on_few_antennas_the_weaker_paths_are_reported_too(antennas):
    rng, delays = np.random.default_rng(0), [2, 5, 9]
    gains = np.exp(2j * np.pi * rng.random((antennas, 3))) * [0.9, 0.35, 0.25]
    cfr = gains @ np.exp(-2j * np.pi * np.outer(delays, np.arange(64)) / 64)
    sent = rng.choice([1, -1], (1, 2, 64)).astype(complex)
    y = cfr[:, None] * sent + complex_normal(rng, antennas, 2, 64) * 0.05
    paths = mimo_torch.estimate_slot(y[None], sent, "path_p").paths
    assert_allclose(paths.delay[0, :4], [*delays, np.nan], atol=0.05)
