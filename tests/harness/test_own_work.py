"""The commands with a user's own estimator and channels, from the user's own folder."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SOURCE = """
import torch

def mean(y, sent, gain=1.0):
    pilots = sent.nan_to_num(0).view(*sent.shape[:2], *[1] * (y.ndim - 3), *sent.shape[2:])
    matched = (y[:, None] * pilots.conj()).sum((-2, -1), keepdim=True)
    cfr = gain * matched / pilots.abs().square().sum((-2, -1), keepdim=True)
    return cfr.expand(*cfr.shape[:-2], *y.shape[-2:])

class Net(torch.nn.Module):
    def __init__(self, start):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def forward(self, y, sent):
        return mean(y, sent, self.gain)
"""
SITE = ("channel=recorded", "channel.path=site.npz")
LINK = (*SITE, "array.rows=2", "carriers=32", "num_taps=8")
SLOTS = (*SITE, "scenario=pusch", "scenario.rows=2", "scenario.prbs=2", "scenario.users=2")
SLOTS += ("scenario.speed=0", "scenario.decode=false")
PREDICTION = (*SITE, "scenario=prediction", "scenario.fft_size=12", "scenario.carriers=12")
PREDICTION += ("scenario.speed=0", "scenario.soundings=4", "snr_db=30")
STEPS = ("epochs=2", "steps_per_epoch=6", "scenarios_per_step=2", "validation_scenarios=4")
OWN = ("--config-dir", "conf")


@pytest.fixture(autouse=True)
def folder(command, monkeypatch):
    """Thirty users with one path each, of whom every tenth has none."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("conf/algo").mkdir(parents=True)
    Path("own_work.py").write_text(SOURCE)
    Path("conf/algo/mean.yaml").write_text("name: mean\n_target_: own_work.mean\n_partial_: true")
    Path("conf/algo/net.yaml").write_text("name: net\n_target_: own_work.Net\nstart: 0.5")
    gains = gauss(rng(0), 30, 8, 1) * (np.arange(30) % 10 > 0)[:, None, None]
    np.savez(
        "site.npz", gains=gains * np.logspace(-8, -5, 30)[:, None, None], delays=np.ones((30, 1))
    )


def needs(problem):
    if problem is not LINK:
        pytest.importorskip("sionna.phy")


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.parametrize("problem", [LINK, SLOTS, PREDICTION], ids=["link", "slots", "prediction"])
def test_a_module_is_trained_and_a_sweep_loads_it(command, capsys, problem):
    needs(problem)
    command("train", *OWN, "algo=net", *problem, *STEPS, "learning_rate=0.08", "hydra.run.dir=run")
    assert "Use it with: algo=net algo.checkpoint=" in capsys.readouterr().out
    assert metrics("run")["gain_over_start_db_low"] > 6
    sweep = (
        "-m",
        "algo=net",
        "algo.checkpoint=null,run/weights.pt",
        "plot.baseline=algo.checkpoint=null",
    )
    command("evaluate", *OWN, *sweep, *problem, "trials=3", "hydra.sweep.dir=sweep")
    start, trained = rows("sweep/results.csv")
    assert float(start["nmse_db"]) == pytest.approx(-6, abs=0.5) and float(start["gain_db"]) == 0
    assert float(trained["gain_db_low"]) > 6 and trained["skipped_records"] == "3"


def test_training_that_loses_is_not_recommended(command, capsys):
    run = ("algo=net", "algo.start=1.0", "learning_rate=3", "epochs=1", "steps_per_epoch=1")
    command("train", *OWN, *LINK, *run, "validation_scenarios=3", "hydra.run.dir=run")
    said = capsys.readouterr().out
    assert "It lost to the start" in said and "Use it with" not in said
    assert metrics("run")["gain_over_start_db"] < -3


def test_the_curves_begin_before_the_first_step_and_a_resumed_run_takes_its_patience(command):
    run = ("model=linear", *LINK, "steps_per_epoch=1", "validation_scenarios=2", "mix.pilots=[8]")
    run += ("learning_rate=1e-30", "scenarios_per_step=1")
    command("train", *run, "epochs=2", "patience=9", "hydra.run.dir=run")
    learned, fixed = (EventAccumulator(name).Reload() for name in ("run", "run/fixed_rule"))
    first, theirs = (events.Scalars("validation/nmse_db")[0] for events in (learned, fixed))
    assert first.step == theirs.step == 0 and first.value == pytest.approx(theirs.value, abs=1e-3)
    assert learned.Scalars("train/learning_rate")[0].value == pytest.approx(1e-30, rel=0.02, abs=0)
    assert learned.Scalars("train/gradient_norm")[0].value > 0
    assert metrics("run")["gain_over_fixed_db"] == pytest.approx(0, abs=1e-3)
    command("train", *run, "epochs=9", "patience=3", "resume=run/last.ckpt", "hydra.run.dir=more")
    assert torch.load("more/last.ckpt", weights_only=True)["global_step"] == 4


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launchers_workers_find_the_module(command, launcher):
    run = ("-m", "algo=mean", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep")
    more = ["hydra.launcher.n_jobs=2"] * (launcher == "joblib")
    command("evaluate", *OWN, *run, *more, *LINK, "trials=2", "pictures=false")
    assert float(rows("sweep/results.csv")[0]["nmse_db"]) < -18


def test_slots_give_each_users_error_record_and_path_loss(command):
    needs(SLOTS)
    run = ("channel.power_control=0", "channel.records=validation", "snr_db=-10", "trials=4")
    command("evaluate", *OWN, "algo=mean", *SLOTS, *run, "hydra.run.dir=run")
    for row in rows("run/trials.csv"):
        records, gains, errors = (
            [float(row[f"{name}_of_user_{user}"]) for user in (0, 1)]
            for name in ("record", "snr_offset_db", "nmse")
        )
        assert records[0] != records[1] and min(records) >= 25 and min(gains) > 10
        # 48 pilots' worth of energy, at -10 dB and the user's own gain.
        assert np.allclose(10 * np.log10(errors), 10 - 16.8 - np.array(gains), atol=5)


def test_a_data_set_is_tracked_and_decoded_beside_an_interferer(command):
    needs(SLOTS)
    run = ("algo=beam_p", "scenario.slots=3", "scenario.interferer_db=-20", "scenario.decode=true")
    command(
        "evaluate", *SLOTS, *run, "snr_db=10", "trials=1", "pictures=false", "hydra.run.dir=run"
    )
    assert metrics("run")["nmse_db"] < -20 and metrics("run")["bler"] == 0


def test_sionnas_lmmse_beats_its_ls_or_is_refused_by_name(command):
    needs(SLOTS)
    sweep = ("-m", "algo=sionna_ls,sionna_lmmse", "plot.baseline=sionna_ls", "pictures=false")
    command("evaluate", *sweep, *SLOTS, "trials=2", "hydra.sweep.dir=sweep")
    assert float(rows("sweep/results.csv")[0]["gain_db_low"]) > 5
    with pytest.raises(SystemExit, match=r"sionna_lmmse would need about \d+ GB"):
        command("evaluate", "algo=sionna_lmmse", *SLOTS, "scenario.prbs=273", "pictures=false")


def test_mimo_estimate_takes_it(command, capsys):
    cfr, sent = gauss(rng(0), 2, 2, 1, 1), np.ones((1, 4, 24))
    np.savez("slot.npz", y=cfr + 0.01 * gauss(rng(1), 2, 2, 4, 24), sent=sent)
    command("estimate", *OWN, "algo=mean", "input=slot.npz", "output=out.npz")
    assert "\nmean: 1 slots" in capsys.readouterr().out
    assert abs(np.load("out.npz")["cfr"] - cfr).max() < 0.005
    command("estimate", "algo.detections=1", "input=slot.npz", "output=out.npz")
    assert np.load("out.npz")["algo"] == "beam_r"


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ("_target_: nowhere.mean", "cannot import nowhere.mean, the _target_ of bad"),
        ("_target_: own_work.Net", "bad cannot be built: TypeError.*start"),
        ("_target_: own_work.mean\ngian: 2", "bad cannot be (called|built).*gian"),
        ("_target_: own_work.mean\ngain: text", "bad raised TypeError"),
    ],
)
def test_a_config_that_cannot_work_gets_one_line(command, config, said):
    Path("conf/algo/bad.yaml").write_text(f"name: bad\n{config}")
    with pytest.raises(SystemExit, match=said):
        command("evaluate", *OWN, "algo=bad", *LINK)


def test_output_for_a_paper(command, capsys):
    plot = ("plot.baseline=ls", "plot.width=column", "plot.metrics=[gain_db]")
    sweep = ("-m", "algo=mean,ls", "snr_db=0,10", "trials=2", "pictures=false", *LINK, *plot)
    command("evaluate", *OWN, *sweep, "plot.labels={mean: 'Mean & more'}", "hydra.sweep.dir=sweep")
    assert "gain_db_high" in capsys.readouterr().out
    pdf, table = Path("sweep/figure.pdf").read_bytes(), Path("sweep/results.tex").read_text()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/MediaBox [ 0 0 252 " in pdf
    assert "Gain over ls (dB)" in table and r"Mean \& more & $10$ & $-" in table
    command("report", "sweep", "--labels", "ls=LS", "--baseline", "algo=ls")
    assert "Gain over LS (dB)" in Path("sweep/results.tex").read_text()
    command("report", "sweep", "--baseline", "nobody", "--metrics", "nmse_db")
    assert "baseline nobody has no effect" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["beams", "doppler"])
def test_our_models_train_on_paths(command, model):
    steps = ("epochs=1", "steps_per_epoch=1", "scenarios_per_step=1", "validation_scenarios=1")
    more = ("carriers=48", "num_taps=8") * (model == "beams")
    command("train", f"model={model}", *SITE, "array.rows=2", *more, *steps, "hydra.run.dir=run")
    assert metrics("run")["start_nmse_db"] == pytest.approx(metrics("run")["fixed_nmse_db"], abs=1)
    assert metrics("run")["fixed_nmse_db"] < -1
