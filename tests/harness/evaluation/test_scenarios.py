"""The slot scenarios, and the training of the sharing between beams."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from common import configure
from slot_links import combs, draw
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mimo_torch
from mimo_torch.channels.coded_links import KroneckerLink, sent_on
from mimo_torch.harness.evaluation.slots import SlotExperiment
from mimo_torch.harness.slot_scenario import build_slot_link

SMALL = ("scenario.prbs=4", "scenario.rows=2", "scenario.users=2", "trials=2")


def test_block_errors_through_the_coded_receiver(command):
    algos = "algo=beam_r,sionna_ls"
    command(
        "evaluate",
        "experiment=bler",
        *SMALL,
        algos,
        "snr_db=-20,12",
        "hydra.sweep.dir=s",
    )
    rows = {
        (r["algo"], r["snr_db"]): r
        for r in csv.DictReader(Path("s/results.csv").read_text().splitlines())
    }
    assert {(snr, float(row["bler"])) for (_, snr), row in rows.items()} == {("-20", 1), ("12", 0)}
    assert float(rows["beam_r", "12"]["bler_high"]) > 0.3  # four blocks prove little
    assert float(rows["beam_r", "12"]["nmse_db"]) < float(rows["sionna_ls", "12"]["nmse_db"]) - 8


def test_the_benchmark_scenario_with_an_interferer_and_pictures(command):
    settings = ("scenario.model=cdl_c", "scenario.interferer_db=-20", "snr_db=15", "algo=beam_p")
    command("evaluate", "scenario=sionna_bench", *SMALL, *settings, "hydra.run.dir=run")
    found = json.loads(Path("run/metrics.json").read_text())
    assert found["nmse_db"] < -20 and found["doubtful_rate"] == found["bler"] == 0
    images = EventAccumulator("run").Reload().Tags()["images"]
    assert images == ["beam_delay_map/user_0", "beam_delay_map/user_1"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("algo=sionna_ls", "needs scenario"),
        ("scenario=pusch algo=beam_p scenario.users=13", "at most 12"),
        ("scenario=pusch algo=beam_p scenario.model=rma", "scenario.model"),
        ("scenario=pusch scenario.prbs=2", "one stream only"),
    ],
)
def test_mistakes(command, overrides, message):
    with pytest.raises(SystemExit, match=message):
        command("evaluate", *overrides.split())


def test_one_symbol_of_a_cross_polarised_panel(command):
    settings = (
        "channel=uma",
        "channel.polarisations=2",
        "array.rows=2",
        "array.cols=4",
        "pilots=48",
    )
    command(
        "evaluate",
        *settings,
        "algo=beam_r",
        "num_taps=auto",
        "qam=auto",
        "trials=2",
        "hydra.run.dir=run",
    )
    assert json.loads(Path("run/metrics.json").read_text())["nmse_db"] < -24


@pytest.mark.parametrize("shape", [(4, 4), (2, 4, 4)])
def test_the_shipped_network_beats_the_fixed_rule(shape):
    rng = np.random.default_rng(0)
    slot = draw(rng, combs(rng, 6, 96, 6), shape, snr_db=0, spread=5)
    fixed, learned = (slot.nmse_db(slot.run(a)[0]).mean() for a in ("beam_p", "learned_beam_p"))
    assert learned < fixed - 0.15
    assert (Path(mimo_torch.__file__).parent / "beams" / "beams.pt").stat().st_size < 10**6


def test_beam_training_on_a_recording_resumes(command):
    rng = np.random.default_rng(0)
    slot = draw(rng, combs(rng, 6, 96), (2, 4))
    np.save("h.npy", slot.cfr[..., 0, :])
    steps = ("steps_per_epoch=2", "validation_scenarios=1", "rounds=2", "hidden=4")
    settings = ("train", "model=beams", "channel=recorded", "channel.path=h.npy", *steps)
    threads = torch.get_num_threads()
    command(*settings, "epochs=1", "hydra.run.dir=first")
    command(*settings, "epochs=2", "resume=first/last.ckpt", "hydra.run.dir=second")
    assert torch.get_num_threads() == threads
    first, second = (torch.load(f"{r}/last.ckpt", weights_only=True) for r in ("first", "second"))
    assert (
        second["global_step"] == 4
        and second["mimo_torch"]["sha256"] != first["mimo_torch"]["sha256"]
    )
    assert "validation/nmse_db" in EventAccumulator("second/fixed_rule").Reload().Tags()["scalars"]
    assert (slot.nmse_db(slot.run("learned_beam_p", checkpoint="second/sharing.pt")[0]) < -15).all()
    with pytest.raises(mimo_torch.InputError, match="is for learned_beam_p"):
        mimo_torch.build_estimator("learned_p", checkpoint="second/sharing.pt")


def test_an_interferer_raises_no_alarm():
    config = configure("scenario=pusch scenario.decode=false algo=beam_p scenario.interferer_db=0")
    scores = SlotExperiment(config | {"snr_db": 10}).scores([0], torch.device("cpu"))
    assert scores["nmse"] < 0.03 and not scores["doubtful"].any()


def test_the_benchmarks_pilots_are_the_same_in_every_run():
    first, second = (sent_on(KroneckerLink(2, 4).grid).nan_to_num(9) for _ in range(2))
    assert torch.equal(first, second)


def bench_slot(snr_db, number, **options):
    """``beam_r`` in noise of its own: its estimate, and each user's error in dB."""
    link = build_slot_link(configure(f"scenario=sionna_bench snr_db={snr_db}"))
    _, cfr, symbols, *_ = link.simulate(number)
    noise = torch.randn(cfr.shape[1:], dtype=cfr.dtype, generator=torch.Generator().manual_seed(0))
    y = (cfr * symbols[:, None]).sum(0) + noise * link.noise_var**0.5
    found = mimo_torch.estimate_slot(y.unflatten(0, (4, 4)), link.sent, **options)
    return found, 10 * (found.cfr.flatten(1) - cfr.flatten(1)).abs().square().mean(1).log10()


def test_a_wrong_order_that_the_noise_hides_leaves_the_scale_to_the_pilots():
    found, errors = bench_slot(-4, 135, qam=[16, 4, 16, 16])
    assert found.qam[1] == 4 and errors[1] < -27


def test_users_that_zero_forcing_barely_separates_are_no_alarm():
    found, errors = bench_slot(10, 86)
    assert not found.doubtful and errors.max() < -41


def test_training_takes_a_recording_with_polarisations(command):
    rng = np.random.default_rng(0)
    np.save("h.npy", draw(rng, combs(rng, 4, 72), (2, 2, 2)).cfr[..., 0, :])
    source = (
        "channel=recorded",
        "channel.path=h.npy",
        "channel.axes=[trial,polarisation,row,col,carrier]",
    )
    steps = ("steps_per_epoch=1", "validation_scenarios=1", "rounds=2", "hidden=4", "epochs=1")
    command("train", "model=beams", *source, *steps, "hydra.run.dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["nmse_db"] < -5


@pytest.mark.parametrize("kind", ["pusch", "sionna_bench"])
def test_real_radios_and_tracking_pilots(kind):
    settings = {"carrier_offset": 0.08, "phase_noise": 0.03, "phase_step": 3, "gain_step_db": 2}
    settings |= {"antenna_phase": 3, "clock_ppm": 20, "ptrs_prbs": 2, "model": "cdl_a"}
    given = [f"scenario.{key}={value}" for key, value in settings.items()]
    given += ["scenario.dmrs_type=2"] * (kind == "pusch")
    ours, plain = (
        SlotExperiment(
            configure(f"scenario={kind} {' '.join([*SMALL, *given])} snr_db=15 algo={a}")
        ).scores([0], torch.device("cpu"))
        for a in ("beam_r", "sionna_ls")
    )
    assert ours["nmse"] < 3e-3 and ours["bler"] == 0
    assert plain["nmse"] > 0.1
