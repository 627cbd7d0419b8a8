"""Files as format version 1 wrote them. Never regenerate these: they stand for users' files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from simulate import simulate
from slot_links import combs, draw

from mimo_torch import Tracker, estimate_slot
from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.harness.files.results import Result

V1 = Path(__file__).parents[2] / "data" / "v1"
SLOTS = V1.with_name("57ffba2")  # that release added slots and beam checkpoints to version 1
TRACKING = V1.with_name("d01fff4")  # and that one recordings, Doppler checkpoints and trackers
NEXT_SLOT = TRACKING / "next_slot.npz"


def test_results_open_and_replot(command):
    result = Result.load(V1 / "run")
    assert result.metrics["nmse_db"] == pytest.approx(decibels(result.records["nmse"].mean()))
    shutil.copytree(V1 / "run", "sweep/run")
    command("report", "sweep")
    assert "mb_p" in Path("sweep/results.csv").read_text()


def test_a_checkpoint_still_means_the_same():
    case = simulate(shape=(8, 8), pilots=5, snr_db=10, dtype=complex)
    found = case.nmse_db(case.estimate("learned_p", checkpoint=V1 / "sharing.pt").cfr)
    assert found == pytest.approx(-7.162, abs=0.01)


def test_an_unfinished_sweep_resumes(command):
    shutil.copytree(V1 / "sweep", "sweep")
    (finished,) = Path("sweep").glob("*/metrics.json")
    written = finished.stat().st_mtime_ns
    points = ("algo=ib_r", "sparsity=3", "snr_db=10")
    command("evaluate", "experiment=paper4", "size=quick", *points, "hydra.sweep.dir=sweep")
    assert finished.stat().st_mtime_ns == written
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    assert [row["channel"] for row in rows] == ["scatterers", "sia"]
    assert float(rows[0]["nmse_db"]) == Result.load(finished.parent).metrics["nmse_db"]


def test_a_finished_point_is_kept_although_settings_were_added(command):
    point = Path("sweep/algo=mb_p,array.cols=2,array.rows=2,trials=2")
    shutil.copytree(V1 / "run", point)
    command("evaluate", "-m", *point.name.split(","), "hydra.sweep.dir=sweep")
    assert (point / "metrics.json").read_bytes() == (V1 / "run/metrics.json").read_bytes()


def test_a_training_run_resumes(command):
    sizes = ("carriers=128", "num_taps=32", "array.rows=5", "array.cols=5", "mix.pilots=[8]")
    steps = ("steps_per_epoch=2", "scenarios_per_step=2", "validation_scenarios=2", "epochs=2")
    command("train", *sizes, *steps, "hidden=2", f"resume={V1 / 'last.ckpt'}", "hydra.run.dir=on")
    assert torch.load("on/last.ckpt", weights_only=True)["global_step"] == 4


def test_an_estimate_file_keeps_its_variables(command):
    old, case = np.load(V1 / "estimate.npz"), simulate(shape=(2, 2), carriers=64)
    np.savez("c.npz", y=case.y, pilot_index=case.index, pilot_symbols=case.symbols[case.index])
    command("estimate", "input=c.npz", "output=new.npz", "algo=ib_r", "num_taps=16")
    new = np.load("new.npz")
    for name, values in old.items():
        assert (new[name].shape, new[name].dtype) == (values.shape, values.dtype)
        assert (new[name] == values).all() or np.allclose(new[name], values, atol=1e-5)


def test_a_slot_estimate_keeps_its_variables(command):
    command("estimate", f"input={SLOTS / 'slot.npz'}", "output=new.npz")
    old, new = np.load(SLOTS / "slot_estimate.npz"), np.load("new.npz")
    for name, values in old.items():
        assert new[name].dtype == values.dtype and new[name].shape[:-1] == values.shape[:-1]
    assert np.mean(abs(new["cfr"] - old["cfr"]) ** 2) < old["error_var"].mean() < 1e-3
    assert np.allclose(new["symbols"], old["symbols"], atol=1e-5) and new["axes"] == old["axes"]


def test_an_unfinished_slot_sweep_resumes(command):
    pytest.importorskip("sionna")
    shutil.copytree(SLOTS / "sweep", "sweep")
    (finished,) = Path("sweep").glob("*/metrics.json")
    written, settings = finished.read_bytes(), finished.parent.name.split(",")
    settings[settings.index("snr_db=0")] = "snr_db=0,10"
    command("evaluate", "-m", *sorted(settings, key=len), "pictures=false", "hydra.sweep.dir=sweep")
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    assert finished.read_bytes() == written and len(rows) == 2
    assert float(rows[1]["nmse_db"]) < float(rows[0]["nmse_db"]) - 5


def test_a_beam_checkpoint_estimates_and_resumes(command):
    rng = np.random.default_rng(0)
    slot = draw(rng, combs(rng, 2, 48), spread=3)
    found = slot.run("learned_beam_p", checkpoint=SLOTS / "sharing.pt")[0]
    assert (slot.nmse_db(found) < -20).all()
    source = ("channel=recorded", f"channel.path={SLOTS / 'h.npy'}", "num_taps=8", "model=beams")
    steps = ("steps_per_epoch=2", "validation_scenarios=1", "rounds=2", "hidden=4", "epochs=2")
    command("train", *source, *steps, f"resume={SLOTS / 'last.ckpt'}", "hydra.run.dir=on")
    assert torch.load("on/last.ckpt", weights_only=True)["global_step"] == 4


def test_a_tracker_of_two_users_predicts_the_same_and_goes_on():
    state, later = torch.load(TRACKING / "tracker.pt", weights_only=True), np.load(NEXT_SLOT)
    tracker = Tracker("beam_r")
    tracker.load_state_dict(state)
    assert tracker.state_dict().keys() == state.keys()
    assert np.mean(abs(tracker.predict([60]).cfr - later["predicted"]) ** 2) < 1e-4
    tracked, alone = (
        np.mean(abs(estimate.cfr - later["true_cfr"]) ** 2)
        for estimate in (
            tracker(later["y"], later["sent"], time=56),
            estimate_slot(later["y"], later["sent"]),
        )
    )
    assert tracked < 0.7 * alone < 0.01


def test_the_estimate_of_a_recording_keeps_its_variables(command):
    files = f"input={TRACKING / 'recording.cf32'}", f"pilots={TRACKING / 'pilots.npz'}"
    command("estimate", *files, "channels=2", "output=new.npz")
    old, new = np.load(TRACKING / "recording_estimate.npz"), np.load("new.npz")
    for name, values in old.items():
        assert new[name].dtype == values.dtype and new[name].shape[:-1] == values.shape[:-1]
    # Each file's channel is without the offset that its front end has removed.
    apart = new["frequency_offset"] - old["frequency_offset"]
    cfr = new["cfr"] * np.exp(2j * np.pi * apart * 72 / 64 * np.arange(1, 15))[:, None]
    assert abs(apart) < 1e-3
    assert np.mean(abs(cfr - old["cfr"]) ** 2) < old["error_var"].mean() < 1e-3
    assert new["start"] == old["start"] and np.allclose(new["symbols"], old["symbols"], atol=1e-5)


def test_a_doppler_checkpoint_predicts_and_resumes(command):
    tracker = Tracker("learned_beam_r", doppler_checkpoint=TRACKING / "sharing.pt")
    tracker.load_state_dict(torch.load(TRACKING / "tracker.pt", weights_only=True))
    truth = np.load(NEXT_SLOT)["true_cfr"][..., 4:5, :]
    assert np.mean(abs(tracker.predict([60]).cfr - truth) ** 2) < 0.01 * np.mean(abs(truth) ** 2)
    pytest.importorskip("sionna")
    steps = ("steps_per_epoch=2", "scenarios_per_step=1", "validation_scenarios=1", "epochs=2")
    model = ("model=doppler", "rounds=2", "hidden=4", f"resume={TRACKING / 'last.ckpt'}")
    command("train", *model, *steps, "hydra.run.dir=on")
    assert torch.load("on/last.ckpt", weights_only=True)["global_step"] == 4
