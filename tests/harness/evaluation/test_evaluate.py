"""``evaluate.py``: single runs, sweeps and reports."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import hydra
import numpy as np
import pytest
from scipy.io import savemat
from simulate import simulate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mimo_torch
from mimo_torch.harness.cli import CONFIG_FOLDER
from mimo_torch.harness.evaluation.conformance import ConformanceExperiment
from mimo_torch.harness.evaluation.prediction import PredictionExperiment
from mimo_torch.harness.evaluation.slots import SlotExperiment
from mimo_torch.harness.evaluation.soundings import SoundingExperiment
from mimo_torch.harness.files.results import Result
from mimo_torch.harness.scenario import build_link, configured_estimator, plain
from mimo_torch.registry import option_names

ROOT = Path(__file__).parents[3]
SMALL = ("carriers=128", "num_taps=16", "trials=3", "pictures=false")
TINY = (*SMALL, "array.rows=3", "array.cols=3")


def configs(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def table(folder):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


def compose(*overrides, **options):
    with hydra.initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        return hydra.compose("evaluate", list(overrides), **options)


def test_a_run_reports_to_files_and_tensorboard(command, capsys):
    command("evaluate", *TINY, "pictures=true", "hydra.run.dir=é (1)")
    found = metrics("é (1)")
    assert found["nmse_db_low"] <= found["nmse_db"] <= found["nmse_db_high"] < -15
    assert found["ber_known_channel"] < found["ber"] < 0.1
    assert (found["success_rate"], found["trials"], found["format_version"]) == (1, 3, 1)
    assert found["bits_per_antenna"] == 3 * 16 * 3 + 112 + 2 * 106
    assert f"{found['nmse_db']:.2f} dB" in capsys.readouterr().out
    events = EventAccumulator("é (1)").Reload()
    assert set(events.Tags()["images"]) == {"taps", "beliefs", "error_per_antenna"}
    assert events.Scalars("nmse_db")[0].value == pytest.approx(found["nmse_db"])
    assert "_hparams_/experiment" in events.PluginTagToContent("hparams")


@pytest.mark.parametrize("algo", mimo_torch.ALGORITHMS)
def test_each_config_lists_the_options_of_its_algorithm(algo):
    baselines = ["known_channel", "sionna_ls", "sionna_lmmse", "last_sounding", "omp", "polar_omp"]
    assert configs("algo") == sorted([*mimo_torch.ALGORITHMS, *baselines])
    of_all = {"name", "checkpoint", "doppler_checkpoint"}
    assert set(compose(f"algo={algo}").algo) == {*of_all, *option_names(algo)}


@pytest.mark.parametrize(
    "overrides",
    [
        "algo=genie_ls array=line array.cols=5 terminal_antennas=2 qam=16 channel=scatterers",
        "algo=joint_r array=cylinder array.rows=2 array.cols=4 channel=scatterers_sva rounds=auto",
        "algo=mb_r array=grid3d array.rows=2 array.cols=2 array.layers=2 dtype=complex128",
        "algo=learned_r array=edges array.antennas=3 array.edges=[[0,1],[1,2]] tell_noise=false",
        "algo=lmmse algo.covariance=channel array=line pilots=32 pilot_pattern=uniform",
    ],
)
def test_scenarios(command, overrides):
    command(
        "evaluate", *SMALL, "snr_db=inf", "pictures=true", "hydra.run.dir=run", *overrides.split()
    )
    assert metrics("run")["nmse_db"] < -30


def test_recorded_channel(command):
    case = simulate(shape=(3, 2, 2), first_tap=-4, delays=(-3, 0, 5), unused=(0, 1, 64))
    cfr = np.where(np.isnan(case.y), np.nan, case.cfr)
    savemat("h.mat", {"csi": cfr.transpose(0, 3, 1, 2), "note": "text"})
    np.save("h.npy", cfr)
    common = (*SMALL, "channel=recorded", "first_tap=-4", "snr_db=20")
    named = ("channel.path=h.mat", "channel.axes=[trial,carrier,row,col]")
    command("evaluate", *common, *named, "hydra.run.dir=mat")
    command("evaluate", *common, "channel.path=h.npy", "hydra.run.dir=npy")
    assert metrics("mat")["nmse_db"] == metrics("npy")["nmse_db"] < -30
    with pytest.raises(SystemExit, match=r"csi \[3, 128, 2, 2\].*channel.axes="):
        command("evaluate", *common, "channel.path=h.mat")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("algo=nope", "unknown algo 'nope'; choose .*ib_r"),
        ("snr_db=[1", "cannot read"),
        ("snr=3", "unknown setting 'snr'"),
        ("pilots=200", "pilots must be at most 128"),
        ("sparsity=17", "sparsity must be at most 16"),
        ("snr_db=loud", "snr_db must be a finite number"),
        ("trials=0", "trials must be at least 1"),
        ("rounds=many", "rounds must be a whole number"),
        ("array.rows=2000 array.cols=2000", "exceed the limit"),
        ("channel=recorded", "channel.path must be set"),
        ("channel=recorded channel.path=no.mat", "does not exist"),
        ("trainer=gpu trainer.devices=64 batch_size=1", "CUDA devices"),
    ],
)
def test_mistakes_get_one_line(command, overrides, message, capsys):
    with pytest.raises(SystemExit, match=message) as stop:
        command("evaluate", *TINY, *overrides.split())
    assert "\n" not in str(stop.value) and capsys.readouterr().err == ""


def test_batches_and_processes_do_not_change_the_figures(command):
    command("evaluate", *TINY, "hydra.run.dir=one")
    sharded = ("batch_size=1", "trainer.devices=2", "hydra.run.dir=two")
    run = subprocess.run(
        [sys.executable, ROOT / "evaluate.py", *TINY, *sharded], capture_output=True, check=True
    )
    one, two = (Result.load(Path(name)).records for name in ("one", "two"))
    assert two["trial"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(two["nmse"], one["nmse"], rtol=1e-4)
    noise = [x for x in run.stderr.decode().splitlines() if x.strip() and "trial" not in x]
    assert noise == []


def test_a_sweep_survives_a_failure_and_resumes(command, capsys):
    sweep = (
        "evaluate",
        "-m",
        *TINY,
        "algo=mb_p,ib_p",
        "hydra.sweep.dir=sweep",
        "plot.baseline=ib_p",
    )
    with pytest.raises(SystemExit, match="2 of the sweep's points failed"):
        command(*sweep, "pilots=8,500,12")
    assert "pilots must be at most" in capsys.readouterr().err
    written = {path: path.stat().st_mtime_ns for path in Path("sweep").glob("*/metrics.json")}
    assert len(written) == len(table("sweep")) == 4

    command(*sweep, "pilots=16,12,8")
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    rows = {(row["algo"], row["pilots"]): row for row in table("sweep")}
    assert len(rows) == 6
    gain = float(rows["ib_p", "8"]["nmse_db"]) - float(rows["mb_p", "8"]["nmse_db"])
    assert float(rows["mb_p", "8"]["gain_db"]) == pytest.approx(gain)

    Path("sweep/figure.pdf").unlink()
    command("report", "sweep", "--metrics", "success_rate")
    assert Path("sweep/figure.pdf").read_bytes().startswith(b"%PDF")
    curve = (
        EventAccumulator("sweep/curves/algo=mb_p").Reload().Scalars("against_pilots/success_rate")
    )
    assert [event.step for event in curve] == [8, 12, 16]
    assert EventAccumulator("sweep/curves").Reload().Tags()["images"] == ["figure"]


def test_report_refuses_what_it_cannot_read(command):
    with pytest.raises(SystemExit, match="no finished point"):
        command("report", ".")
    command("evaluate", *TINY, "hydra.run.dir=sweep/a")
    Path("sweep/a/metrics.json").write_text('{"format_version": 99}')
    with pytest.raises(SystemExit, match="format version 99"):
        command("report", "sweep")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers(command, launcher):
    Path("own/case").mkdir(parents=True)  # each worker reads this file anew
    Path("own/case/mine.yaml").write_text("# @package _global_\nqam: 4\n", "utf-16")
    arguments = [*TINY, "snr_db=10", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep"]
    arguments += ["case=mine", "--config-dir", "own"]
    command("evaluate", "-m", *arguments)
    command("evaluate", *TINY, "hydra.run.dir=alone")
    assert [row["snr_db"] for row in table("sweep")] == ["10"]
    assert float(table("sweep")[0]["nmse_db"]) == pytest.approx(
        metrics("alone")["nmse_db"], abs=1e-3
    )


@pytest.mark.parametrize("experiment", configs("experiment"))
def test_experiments_name_valid_points(experiment):
    config = compose(f"experiment={experiment}", return_hydra_config=True)
    swept = {key: str(values).split(",") for key, values in config.hydra.sweeper.params.items()}
    # Numbers between two valid ones are valid too.
    swept = {key: [x[0], x[-1]] if x[0].lstrip("-").isdigit() else x for key, x in swept.items()}
    for step in range(max(map(len, swept.values()))):
        point = [f"{key}={values[step % len(values)]}" for key, values in swept.items()]
        config = plain(compose(f"experiment={experiment}", *point))
        if "scenario" in config:
            name, kind = config["algo"]["name"], config["scenario"]["kind"]
            if kind == "sounding":
                assert SoundingExperiment(config).name == name
            else:
                others = {"prediction": PredictionExperiment, "conformance": ConformanceExperiment}
                assert others.get(kind, SlotExperiment)(config).algo == name
            continue
        link = build_link(config)
        assert isinstance(configured_estimator(config, link), mimo_torch.Estimator)
        assert link.window.carriers == 512


def test_an_experiment_runs_in_one_command(command):
    command(
        "evaluate",
        "experiment=paper5",
        "size=quick",
        "snr_db=20",
        "rounds=1",
        "hydra.sweep.dir=out",
    )
    rows = table("out")
    assert {(row["case"], row["rounds"]) for row in rows} == {
        (case, "1") for case in ("sia_8_pilots", "sva", "fading_sia_8_pilots", "fading_sva")
    }
    assert Path("out/figure.png").stat().st_size > 10_000
