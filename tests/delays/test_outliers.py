"""Data never hurt, and outliers cost the rest little."""

import faults
import numpy as np
import pytest
from faults import draw


@pytest.mark.parametrize("fault", faults.OTHER_DATA)
@pytest.mark.parametrize("seed", range(3))
def test_data_never_hurt(fault, seed):
    rng = np.random.default_rng([seed, 7])
    link = faults.random_link(rng, "joint_r", trials=3, carriers=256, pilots=24)
    fault(link, rng)
    aided, alone = (link.nmse_db(link.run(algo)[0]) for algo in ("joint_r", "joint_p"))
    assert aided < min(alone + 1.5, -10)


@pytest.mark.parametrize("fault", [faults.no_data, faults.no_qam, faults.other_modulation])
def test_data_never_hurt_between_neighbours(fault):
    rng = np.random.default_rng(0)
    link = draw(rng, 2)
    fault(link, rng)
    aided, alone = (link.nmse_db(link.run(a, rounds=2)[0]) for a in ("joint_r", "joint_p"))
    assert aided < min(alone + 1.5, -10)


@pytest.mark.parametrize("algo", ["joint_p", "joint_r"])
@pytest.mark.parametrize("fault", faults.OUTLIERS)
@pytest.mark.parametrize("seed", range(3))
def test_outliers_cost_the_rest_little(algo, fault, seed):
    rng = np.random.default_rng([seed, 8])
    link, rest = faults.random_link(rng, algo, trials=2, side=4, carriers=256), np.s_[:, 1:]
    clean = link.nmse_db(link.run(algo)[0], rest)
    fault(link, rng)
    found, warning = link.run(algo)
    assert link.nmse_db(found, rest) < min(clean + 1.5, -10) and not warning


def test_a_noisy_antenna_that_is_told():
    link, noise_var = draw(np.random.default_rng(0)), np.full((4, 4, 4), 0.01)
    clean = link.nmse_db(link.run("joint_r")[0], np.s_[:, 1:])
    link.noise[:, 0, 0] *= 1000**0.5
    noise_var[:, 0, 0] = 10
    found = link.run("joint_r", noise_var=noise_var)[0]
    assert link.nmse_db(found, np.s_[:, 1:]) < clean + 0.5 and link.excess_db(found).max() < 3


@pytest.mark.parametrize("algo", ["joint_p", "joint_r"])
def test_a_noisy_antenna_does_not_make_pilots_look_jammed(algo):
    link = draw(np.random.default_rng(0), 6, carriers=512, pilots=32, paths=6, delays=(4, 40))
    clean = link.nmse_db(link.run(algo, num_taps=64)[0], np.s_[:, 1:])
    link.noise[:, 0, 0] *= 1000**0.5
    assert link.nmse_db(link.run(algo, num_taps=64)[0], np.s_[:, 1:]) < min(clean + 1, -20)


@pytest.mark.parametrize(("side", "qam", "snr_db", "limit"), [(8, 256, 0, -18), (2, 16, 10, -24)])
def test_barely_decodable_data_are_still_used_with_scarce_pilots(side, qam, snr_db, limit):
    rng = np.random.default_rng(0)
    link = draw(rng, 12, side, 512, 8, qam, snr_db, paths=3, delays=(0, 63), whole=True)
    found = link.run("joint_r", num_taps=64)[0]
    assert max(link.nmse_db(found, trial) for trial in range(12)) < limit


def test_a_loud_antenna_with_scarce_pilots_is_weighed_down_only_if_it_is_noise():
    link, rest = draw(np.random.default_rng(0), 6, pilots=8, qam=16, snr_db=12), np.s_[:, 1:]
    clean, noise = link.nmse_db(link.run("joint_r")[0], rest), link.noise.copy()
    link.noise[:, 0, 0] *= 100
    assert link.nmse_db(link.run("joint_r")[0], rest) < min(clean + 1.5, -20)
    link.noise = noise
    link.cfr[:, 0, 0] *= 8
    assert link.nmse_db(link.run("joint_r")[0], np.s_[:, 0, 0]) < -30
