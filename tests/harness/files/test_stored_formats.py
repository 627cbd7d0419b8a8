"""Files as format version 1 wrote them. Never regenerate these: they stand for users' files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from simulate import simulate

from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.harness.files.results import Result

V1 = Path(__file__).parents[2] / "data" / "v1"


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
