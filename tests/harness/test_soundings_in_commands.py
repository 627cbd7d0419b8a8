"""Soundings in ``evaluate.py``, ``mimo-estimate`` and ``train.py``."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.io import savemat
from simulate import complex_normal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from waves import band, decibels, errors, estimate, panel, phases, received, towards, wave

from mimo_torch import InputError
from mimo_torch.channels.soundings import Array

SMALL = (
    "scenario.rows=2",
    "scenario.cols=8",
    "scenario.chains=2",
    "scenario.carriers=12",
    "scenario.paths=2",
)


def figures(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_a_sweep_ranks_the_baselines_and_takes_your_own_estimator(command):
    Path("conf/algo").mkdir(parents=True)
    Path("conf/algo/zero.yaml").write_text("name: zero\n_target_: of_soundings.zero\n")
    Path("of_soundings.py").write_text(
        "def zero(y, receiver):\n"
        "    return y.new_zeros(len(y), receiver.antennas, 1, y.shape[-1])\n"
    )
    algos = ("oracle_ls", "path_p", "omp", "lmmse", "zero")
    command(
        "evaluate",
        "--config-dir",
        "conf",
        "-m",
        "scenario=hybrid",
        *SMALL,
        "trials=3",
        f"algo={','.join(algos)}",
        "hydra.sweep.dir=out",
    )
    nmse = [figures(next(Path("out").glob(f"algo={algo},*")))["nmse_db"] for algo in algos]
    assert nmse == sorted(nmse) and nmse[1] < -18 and nmse[-1] == pytest.approx(0)


@pytest.mark.parametrize(
    ("settings", "at_most"),
    [
        (
            "terahertz scenario.rows=4 scenario.cols=4 scenario.chains=32 "
            "scenario.paths=1 algo=oracle_ls",
            -20,
        ),
        (
            "clusters scenario.cols=4 scenario.transmit_cols=16 scenario.symbols=16 "
            "algo=lmmse algo.covariance=channel",
            -12,
        ),
        (
            "few_pilots scenario.rows=4 scenario.transmit_rows=16 scenario.symbols=10 algo=path_p",
            -9,
        ),
        ("partly_visible scenario.cols=48 scenario.paths=2 algo=path_p", -25),
    ],
)
def test_the_public_tasks_at_a_small_size(command, settings, at_most):
    if "few_pilots" in settings:
        pytest.importorskip("sionna.phy")
    command(
        "evaluate",
        *f"scenario={settings}".split(),
        "trials=3",
        "pictures=false",
        "hydra.run.dir=out",
    )
    assert figures("out")["nmse_db"] < at_most


def test_subarrays_lie_panel_by_panel():
    assert_allclose(
        Array(1, 2, 0.2, 2, 10).places()[:4], [[0, 0, 0], [0, 0.2, 0], [0, 10, 0], [0, 10.2, 0]]
    )


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_of_soundings(command, capsys, suffix):
    rng, places = np.random.default_rng(0), panel(4, 4)
    cfr, combiner = (
        wave(places, band(8), towards(np.pi / 6), delay=2e-8)[:, None],
        phases(rng, 2, 12, 16),
    )
    y = np.stack([received(rng, cfr, combiner, None, 50, "antennas") for _ in range(2)])
    content = {
        "y": y,
        "receiver": places,
        "combiner": combiner,
        "frequencies": band(8),
        "noise_at": "antennas",
    }
    np.savez("in.npz", **content) if suffix == "npz" else savemat("in.mat", content)
    command("estimate", f"input=in.{suffix}", "output=out.npz")
    stored, wanted = (
        np.load("out.npz"),
        estimate(y, places, None, combiner, None, band(8), "antennas"),
    )
    assert_allclose(stored["cfr"], wanted.cfr, atol=1e-6)
    assert_allclose(stored["path_delay"], 2e-8, rtol=1e-3)
    header, row = capsys.readouterr().out.splitlines()[3:5]
    assert "delay, ns" in header and "azimuth, degrees" in header
    assert_allclose([float(x) for x in row.split()[::3]], [0, 20, 30, 0], atol=0.05)
    assert Path("out_delay_profile.png").stat().st_size > 5000


def test_the_paths_of_a_slot_are_stored_and_printed(command, capsys):
    cfr = wave(panel(2, 4), band(36, 36e3), towards(np.pi / 6), delay=2.5 / 36e3).reshape(
        2, 4, 1, 36
    )
    y = cfr + 0.01 * complex_normal(np.random.default_rng(0), 2, 4, 2, 36)
    np.savez("in.npz", y=y, sent=np.ones((1, 2, 36), complex))
    command("estimate", "input=in.npz", "output=out.npz", "algo=path_p")
    assert np.load("out.npz")["path_delay"][0, 0] == pytest.approx(2.5, abs=0.01)
    row = capsys.readouterr().out.split("The paths of user 0 in slot 0:")[1].splitlines()[2]
    assert_allclose([float(x) for x in row.split()[::3]], [0, 2.5, 30, 0], atol=0.1)


def soundings_of_a_site(seed, count, centres=(-0.6, 0.5)):
    """Each comes from one of two places, with a cluster of its own."""
    rng, combiner = np.random.default_rng(seed), phases(np.random.default_rng(9), 1, 12, 24)
    sines = rng.choice(centres, (count, 1, 1)) + rng.normal(0, 0.06, (count, 1, 40))
    rays = np.exp(1j * np.pi * np.arange(24)[:, None] * sines) * complex_normal(rng, count, 1, 40)
    cfr = rays.sum(-1)[..., None, None] / 40**0.5
    return np.stack([received(rng, one, combiner) for one in cfr]), combiner, cfr


def test_a_site_is_learned_from_noisy_soundings_alone(command):
    y, combiner, _ = soundings_of_a_site(0, 80)
    np.savez("site.npz", y=y, receiver=panel(1, 24), combiner=combiner)
    settings = (
        "model=site",
        "input=site.npz",
        "places=2",
        "steps_per_epoch=12",
        "validation_scenarios=4",
        "scenarios_per_step=6",
    )
    command("train", *settings, "epochs=1", "hydra.run.dir=first")
    command("train", *settings, "epochs=2", "resume=first/last.ckpt", "hydra.run.dir=run")
    assert torch.load("run/site.pt", weights_only=True)["mimo_torch"]["family"] == "site"
    assert "maps" in EventAccumulator("run").Reload().Tags()["images"]
    assert EventAccumulator("run/no_site").Reload().Scalars("validation/nmse_db")

    for centres, least_gain in (((-0.6, 0.5), 1.5), ((0.0,), -0.5)):
        y, combiner, cfr = soundings_of_a_site(1, 16, centres)
        alone, helped = (
            estimate(y, panel(1, 24), None, combiner, site=x) for x in (None, "run/site.pt")
        )
        assert (
            errors(helped, cfr)[0]
            < errors(alone, cfr)[0] - least_gain
            < decibels(abs(cfr) ** 2) - 2
        )
    with pytest.raises(InputError, match="another receiver, of 24 antennas"):
        estimate(y, panel(1, 12), site="run/site.pt")
    with pytest.raises(InputError, match="other positions"):
        estimate(y, panel(1, 24, 0.6), None, combiner, site="run/site.pt")
