"""Learned sharing: the model, its checkpoints and its training."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import simulate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mimo_torch
from mimo_torch import InputError, Topology
from mimo_torch.checkpoint import KEY
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.sharing.learned import LearnedSharing, load_sharing
from mimo_torch.pipeline.module import Pipeline

SHIPPED = Path(mimo_torch.__file__).parent / "paper" / "sharing" / "network.pt"
SMALL = (
    *("carriers=128", "num_taps=32", "array.rows=5", "array.cols=5", "mix.pilots=[8]"),
    *("steps_per_epoch=8", "scenarios_per_step=2", "validation_scenarios=6"),
)


@pytest.mark.parametrize("hidden", [0, 8])
def test_untrained_sharing_is_the_papers_averaging(hidden):
    case = simulate(pilots=6, snr_db=10, shape=(16,), dtype=complex)
    observation = mimo_torch.observe(case.y, case.index, case.symbols[case.index], num_taps=16)
    fixed = mimo_torch.build_estimator("mb_p")
    learned = Pipeline(Coordinated(LearnedSharing(hidden=hidden)), "learned_p")
    arguments = (observation, Topology.cylinder(4, 4))
    for ours, theirs in zip(learned.beliefs(*arguments), fixed.beliefs(*arguments), strict=True):
        assert_allclose(ours.detach(), theirs, atol=1e-12)
    assert_allclose(learned(*arguments).cfr, fixed(*arguments).cfr, atol=1e-9)
    assert learned.bits_sent(observation) == fixed.bits_sent(observation)


def test_the_shipped_network_beats_fixed_averaging():
    cases = [
        simulate(seed, (12, 12), 512, 64, 8, np.random.default_rng(seed).permutation(64)[:3], 10)
        for seed in range(12)
    ]
    fixed, learned = (
        np.mean([case.nmse_db(case.estimate(algo).cfr) for case in cases])
        for algo in ("mb_p", "learned_p")
    )
    assert learned < fixed - 1.5
    assert sum(path.stat().st_size for path in SHIPPED.parent.glob("*.pt")) < 100_000


def test_loading_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    load_sharing(SHIPPED)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda record: record.update(format_version=2), "format version 2"),
        (lambda record: record["weights"]["log_weights"].add_(1), "damaged"),
        (lambda record: record["config"].update(hidden=3), "damaged"),
        (lambda record: record.pop("weights"), "damaged"),
        (lambda record: record.update(code=Path("x")), "more than tensors"),
    ],
)
def test_a_spoilt_checkpoint_is_refused(tmp_path, spoil, message):
    content = torch.load(SHIPPED, weights_only=True)
    spoil(content[KEY])
    torch.save(content, tmp_path / "x.pt")
    with pytest.raises(InputError, match=message):
        simulate().estimate("learned_p", checkpoint=tmp_path / "x.pt")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cut.pt").write_bytes(SHIPPED.read_bytes()[:2000])
    torch.save({"state_dict": {}}, tmp_path / "other.pt")
    for name, message in {"cut": "damaged", "other": "not a mimo-torch", "no": "not exist"}.items():
        with pytest.raises(InputError, match=message):
            load_sharing(tmp_path / f"{name}.pt")


def test_training_learns_and_resumes_exactly(command, monkeypatch):
    from mimo_torch.harness.training.sharing import SharingTraining

    command("train", *SMALL, "epochs=3", "hydra.run.dir=whole")
    figures = json.loads(Path("whole/metrics.json").read_text())
    assert figures["nmse_db"] < figures["fixed_nmse_db"]
    wanted = {"train/loss", "validation/nmse_db", "validation/gain_db", "weights/own_round_3"}
    assert wanted <= set(EventAccumulator("whole").Reload().Tags()["scalars"])

    def crash(self):
        if self.current_epoch == 2:
            raise OSError("power cut")

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="power cut"):
        patch.setattr(SharingTraining, "on_train_epoch_start", crash)
        command("train", *SMALL, "epochs=3", "hydra.run.dir=cut")
    command("train", *SMALL, "epochs=3", "resume=cut/last.ckpt", "hydra.run.dir=resumed")
    whole, resumed = (load_sharing(f"{run}/last.ckpt").state_dict() for run in ("whole", "resumed"))
    torch.testing.assert_close(resumed, whole)
    assert not torch.equal(whole["log_weights"], load_sharing("cut/last.ckpt").log_weights)

    with pytest.raises(SystemExit, match="resume it with the same"):
        command("train", *SMALL, "model=linear", "resume=cut/last.ckpt")
    with pytest.raises(SystemExit, match="weights only"):
        command("train", *SMALL, "resume=cut/sharing.pt")


def test_training_on_a_recording_stops_early(command):
    np.save("h.npy", simulate(shape=(5, 3, 3), delays=(1.5, 7)).cfr)
    recorded = ("channel=recorded", "channel.path=h.npy", "model=linear", "learning_rate=1e-30")
    command("train", *SMALL, *recorded, "epochs=9", "patience=1", "hydra.run.dir=run")
    assert torch.load("run/last.ckpt", weights_only=True)["epoch"] == 1
    case = simulate()
    assert case.nmse_db(case.estimate("learned_r", checkpoint="run/sharing.pt").cfr) < -30
