"""``num_taps="auto"`` and ``qam="auto"``."""

import numpy as np
import pytest
from faults import draw
from numpy.testing import assert_allclose

import mimo_torch


@pytest.mark.parametrize("algo", ["mb_r", "joint_p", "joint_r"])
@pytest.mark.parametrize(
    ("first", "options"),
    [
        (-100, {}),
        (110, {"snr_db": 35}),
        (-10, {"snr_db": 5, "side": 6}),
        (40, {"pilots": 100, "snr_db": 30}),
        (-14, {"comb": 4}),
        (60, {"pilots": 10, "paths": 3, "side": 8}),
    ],
)
def test_the_found_window_is_as_good_as_the_told_one(algo, first, options):
    delays = (first + 3, first + 28)
    link = draw(np.random.default_rng(3), 3, delays=delays, whole=algo == "mb_r", **options)
    (found, _), (told, _) = link.run(algo, num_taps="auto"), link.run(algo, first_tap=first)
    assert link.nmse_db(found) < min(link.nmse_db(told) + 1.5, -8)
    for trial, (start, length) in enumerate(zip(found.first_tap, found.num_taps, strict=True)):
        taps = np.fft.ifft(found.cfr[trial])[..., (start + np.arange(length)) % 256]
        assert_allclose(found.cir[trial, ..., :length], taps, atol=1e-4)
        assert not found.cir[trial, ..., length:].any()


def test_each_problem_gets_its_own_window_and_modulation():
    links = [
        draw(np.random.default_rng(0), 1, qam=q, snr_db=30, delays=d)
        for q, d in ((4, (-70, -60)), (64, (5, 50)))
    ]
    y = np.concatenate([link.cfr * link.sent + link.noise for link in links])
    pilots = [link.pilots for link in links], [link.sent[link.pilots] for link in links]
    found = mimo_torch.estimate(y, *pilots, "joint_r", num_taps="auto", qam="auto")
    assert found.qam.tolist() == [4, 64] and -80 < found.first_tap[0] < -60 < found.first_tap[1]
    for link, cfr in zip(links, found.cfr, strict=True):
        assert_allclose(cfr, link.run("joint_r", num_taps="auto", qam="auto")[0].cfr[0], atol=2e-3)


def test_aliases_go_nearest_to_zero_or_from_first_tap_on():
    early, late = (
        draw(np.random.default_rng(0), 2, delays=d, comb=8) for d in ((-12, 6), (20, 38))
    )
    assert early.nmse_db(early.run("joint_p", num_taps="auto")[0]) < -22
    found = late.run("joint_p", num_taps="auto", first_tap=15)[0]
    assert late.nmse_db(found) < -22 and (found.first_tap >= 15).all()


@pytest.mark.parametrize(("algo", "pilots"), [("ib_r", 24), ("joint_p", 24), ("joint_r", 2)])
@pytest.mark.parametrize("qam", [4, 16, 64])
def test_the_modulation_is_found(algo, pilots, qam):
    link = draw(np.random.default_rng(1), 2, 6, pilots=pilots, qam=qam, snr_db=30, whole=True)
    found = link.run(algo, qam="auto")[0]
    assert (found.qam == qam).all()
    assert link.nmse_db(found) < min(link.nmse_db(link.run(algo)[0]) + 0.1, -30)
