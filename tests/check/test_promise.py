"""An estimate is within 6 dB of its predicted error, or it comes with a warning that names why."""

from dataclasses import replace

import faults
import numpy as np
import pytest
import slot_links
import torch
from faults import draw, gauss, random_link

import mimo_torch
from mimo_torch.check import causes, suspects
from mimo_torch.check.causes import outside_window
from mimo_torch.check.measure import measure
from mimo_torch.check.residual import structured_power
from mimo_torch.ofdm.estimate import as_slot
from mimo_torch.ofdm.slot import Slot


@pytest.mark.parametrize(
    ("algo", "as_slot"), [("ib_r", False), ("joint_p", False), ("joint_r", False), ("ib_r", True)]
)
@pytest.mark.parametrize("fault", faults.FAULTS)
def test_no_mismatch_goes_unsaid(algo, as_slot, fault):
    rng = np.random.default_rng([1, faults.FAULTS.index(fault)])
    link = random_link(rng, algo, trials=2, side=4, carriers=256, pilots=24)
    fault(link, rng)
    found, warning = link.run(algo, as_slot)
    assert (found.doubtful | (link.excess_db(found) < 6)).all()
    assert bool(warning) == found.doubtful.any()


@pytest.mark.parametrize(
    "algo", ["sabmp", "ib_r", "mb_p", "somp", "ls", "lmmse", "joint_p", "joint_r"]
)
def test_clean_input_raises_no_alarm(algo):
    for seed in range(3):
        link = random_link(np.random.default_rng(seed), algo, side=4, carriers=256, paths=2)
        found, warning = link.run(algo)
        assert not warning and link.nmse_db(found) < -8


def test_noise_told_far_too_low_at_high_snr():
    link = draw(np.random.default_rng(0), snr_db=30, whole=True, pilots=32)
    found, warning = link.run("ib_r", noise_var=1e-6)
    assert found.doubtful.all() and "noise_var" in warning


@pytest.mark.parametrize("algo", ["mb_p", "ib_r"])
def test_many_conjugated_pilots_on_few_antennas(algo):
    rng = np.random.default_rng(0)
    link = draw(rng, side=2, pilots=96, qam=64, snr_db=12, whole=True)
    faults.conjugated_pilots(link, rng)
    assert link.run(algo)[0].doubtful.all()


@pytest.mark.parametrize("factor", [0.85, 1.2])
def test_data_of_another_power_that_still_decode(factor):
    link = draw(np.random.default_rng(0), side=2, pilots=96, qam=16, whole=True)
    link.sent[link.data] *= factor
    found, warning = link.run("ib_r")
    assert (link.excess_db(found) > 6).all() and found.doubtful.all()
    assert "times the power" in warning


@pytest.mark.parametrize("seed", range(3))
def test_fractional_delays_are_named_for_the_default_estimator(seed):
    link = random_link(np.random.default_rng(seed), "ib_r", trials=1, whole=False, carriers=256)
    assert "whole-sample" in link.run("ib_r")[1]


def test_a_failed_search_is_named_without_a_scan(monkeypatch):
    monkeypatch.delattr(suspects, "search")
    link = draw(np.random.default_rng(0), 1, side=8, pilots=12, paths=3, whole=True)
    assert "too few pilots" in link.run("sabmp", noise_var=link.noise_var, sparsity=3)[1]


def test_a_chance_fit_of_wrong_pilots_on_four_antennas():
    rng = np.random.default_rng([8, 63, 0])
    link = random_link(rng, "joint_p")
    faults.conjugated_pilots(link, rng)
    assert link.cfr.shape[1:3] == (2, 2) and link.run("joint_p")[0].doubtful.all()


def jammed_middle_pilot(link, rng):
    link.noise[..., link.pilots[10]] += 3 * gauss(rng, *link.noise.shape[:3])


def doubled_data(link, rng):
    link.sent[link.data] *= 2


@pytest.mark.parametrize(
    ("algo", "fault", "cure"),
    [
        ("joint_p", faults.wrong_window, "first_tap="),
        ("joint_r", faults.index_base, "index_base"),
        ("joint_p", faults.carrier_order, "carrier_order"),
        ("mb_p", faults.conjugated_pilots, "conjugate"),
        ("mb_p", faults.fractional_path, "whole-sample"),
        ("mb_p", faults.sparse_comb, "cannot tell apart"),
        ("ib_r", lambda link, _: link.told.update(qam=16), "qam=4"),
        ("ib_r", doubled_data, "times the power"),
        ("ib_r", faults.no_qam, "no QAM"),
        ("ib_r", faults.jammed_data, "data carriers are jammed"),
        ("ib_r", jammed_middle_pilot, "pilot is jammed"),
        ("mb_p", faults.noisy_antenna, "far noisier"),
        ("joint_p", lambda link, _: link.told.update(noise_var=10), "noise_var"),
        ("joint_p", faults.low_snr, "SNR"),
        ("somp", lambda link, _: link.told.update(sparsity=30), "sparsity"),
    ],
)
def test_the_warning_names_the_cure(algo, fault, cure):
    rng = np.random.default_rng(2)
    link = draw(rng, trials=2, snr_db=30, whole=True)
    fault(link, rng)
    assert cure in link.run(algo)[1]


def test_the_named_window_cures():
    link = draw(np.random.default_rng(0), trials=1, delays=(50, 70))
    words = link.run("joint_p")[1].replace(",", " ").split()
    cure = {k: int(v) for k, _, v in (w.partition("=") for w in words) if v.lstrip("-").isdigit()}
    found, warning = link.run("joint_p", **cure)
    assert not warning and link.nmse_db(found) < -22


def test_only_the_bad_problems_of_a_batch_are_marked():
    link = draw(np.random.default_rng(0), trials=6)
    link.cfr[[1, 4]] *= np.exp(-2j * np.pi * 90 * np.arange(256) / 256)
    y = (link.cfr * link.sent + link.noise).reshape(2, 3, 4, 4, 256) * 1e-7
    with pytest.warns(mimo_torch.PoorFitWarning, match="2 of 6"):
        found = mimo_torch.estimate(y, link.pilots, link.sent[link.pilots], "joint_r", 32)
    assert found.doubtful.tolist() == [[False, True, False]] * 2


def test_a_whole_alias_shows_in_the_data():
    link = draw(np.random.default_rng(0), trials=2, delays=(55, 70), comb=5)
    found, warning = link.run("joint_p")
    assert found.doubtful.all() and "cannot tell apart" in warning


def test_another_users_data_are_no_alarm_for_the_pilots_alone():
    rng = np.random.default_rng(0)
    link, other = draw(rng), draw(rng)
    link.noise[..., link.data] += (other.cfr * other.sent)[..., link.data]
    assert not link.run("joint_p")[1]


@pytest.mark.parametrize(("snr_db", "told"), [(-15, 10**1.5), (-10, None), (20, 10.0)])
def test_joint_p_owns_up_to_what_it_cannot_see(snr_db, told):
    link = draw(np.random.default_rng(0), snr_db=snr_db)
    assert link.excess_db(link.run("joint_p", noise_var=told)[0]).max() < 6


@pytest.mark.parametrize("error", [0, 0.1, 3])
def test_the_structured_part_of_a_residual_is_measured(error):
    rng = np.random.default_rng(0)
    path = gauss(rng, 1, 1, 16, 1) * np.exp(2j * np.pi * 40.3 * np.arange(512) / 512)
    path *= (error / np.mean(abs(path) ** 2)) ** 0.5
    matched, ones = torch.tensor(path + gauss(rng, *path.shape)), torch.ones(1, 1, 512).double()
    found, white = structured_power(matched, ones, ones[0] < 0, ones[0, :, 0], ones[0, :, 0])
    assert found.item() == pytest.approx(error, rel=0.15, abs=1e-3)
    assert white.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("size", [1e-6, 1e-9, 1e-12, 1e-15, 0])
def test_a_vanishing_estimate_is_measured_and_doubted(size):
    link = draw(np.random.default_rng(0), 1, carriers=512, pilots=32, snr_db=-15)
    y = (link.cfr * link.sent + link.noise).reshape(1, 16, -1).astype(np.complex64)
    seen = mimo_torch.observe(y, link.pilots, link.sent[link.pilots])
    estimator, topology = mimo_torch.build_estimator("joint_p"), mimo_torch.Topology.grid(4, 4)
    found = replace(estimator(seen, topology), cfr=size * seen.y.roll(1, -1))
    measured = measure(Slot.of_symbol(seen), as_slot(found), estimator.traits)
    assert all(part.isfinite().all() for part in measured)
    assert estimator.check(seen, found, topology).doubtful.all()


@pytest.mark.parametrize("fault", [faults.wrong_window, faults.other_power, faults.no_qam])
def test_a_symbol_gets_one_verdict_through_either_entry(fault):
    rng = np.random.default_rng(3)
    link = draw(rng, trials=2, snr_db=25, whole=True)
    fault(link, rng)
    (found, warning), (as_slot, other) = (link.run("ib_r", entry) for entry in (False, True))
    assert found.doubtful.all() and as_slot.doubtful.all() and warning == other


@pytest.mark.parametrize(
    ("algo", "advised"), [("mb_p", True), ("beam_p", True), ("learned_beam_r", False)]
)
def test_nobody_is_told_to_use_the_estimator_in_use(algo, advised):
    assert ("beam_r" in causes.MOTION.told_to(algo, 0).text) == advised


def test_phase_noise_is_named_as_such():
    rng = np.random.default_rng(0)
    slot = slot_links.draw(rng, slot_links.dmrs(rng, 1, 96), snr_db=25, qam=4)
    slot.cfr *= np.exp(0.15j * rng.normal(size=(14, 1)) * (np.arange(14) % 9 != 2)[:, None])
    found, warning = slot.run("joint_p")
    assert "phase noise" in warning or slot.calibration(found) > 0.5


def test_an_error_without_a_known_cause_says_so():
    link = draw(np.random.default_rng(0), 1, pilots=64)
    y = (link.cfr * link.sent + link.noise).reshape(1, 16, -1)
    seen = mimo_torch.observe(y, link.pilots, link.sent[link.pilots], num_taps=32)
    estimator, topology = mimo_torch.build_estimator("joint_p"), mimo_torch.Topology.grid(4, 4)
    found = estimator(seen, topology)
    spoilt = replace(found, cfr=found.cfr + 0.2 * found.cfr.roll(1, 1))
    assert estimator.check(seen, spoilt, topology).causes[0].kind == "unexplained"


def test_a_window_that_was_found_is_not_cured_by_finding_it():
    told, found = (outside_window(-3, 9, (0, 8), is_told).text for is_told in (True, False))
    assert "auto" in told and "auto" not in found and "first_tap=-3, num_taps=13" in found
