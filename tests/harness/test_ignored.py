"""Which settings are said to have no effect. The runs themselves are left out."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from mimo_torch.harness.captures import estimate
from mimo_torch.harness.evaluation import run as evaluation
from mimo_torch.harness.training import run as training


class Reached(BaseException):
    """In place of the work."""


@pytest.fixture
def ignored(command, monkeypatch):
    def stop(*_, **__):
        raise Reached

    monkeypatch.setattr(evaluation, "evaluate", stop)
    monkeypatch.setattr(training, "seed_everything", stop)
    monkeypatch.setattr(estimate, "estimate_in_chunks", stop)
    np.savez("slot.npz", y=np.ones((2, 2, 4, 24), complex), sent=np.ones((1, 4, 24)))

    def run(line):
        with warnings.catch_warnings(record=True) as caught, pytest.raises(Reached):
            warnings.simplefilter("always")
            command(*line.split())
        return " ".join(
            re.findall(r"(\S+) has no effect", " ".join(str(x.message) for x in caught))
        )

    return run


SLOT = "estimate input=slot.npz output=out.npz"


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("evaluate algo=ib_r pilots=8 rounds=2 as_printed=true array.rows=3 snr_db=5 seed=1", ""),
        ("evaluate channel=sia spacing=0.1 tell_sparsity=false algo.reliable_fraction=0.5", ""),
        ("evaluate scenario=pusch algo=beam_p scenario.model=cdl_a scenario.delay_spread=1e-7", ""),
        ("evaluate -m algo=ls plot.x=snr_db", ""),
        ("evaluate algo=ls rounds=2 as_printed=true bandwidth=1e6", "rounds as_printed bandwidth"),
        ("evaluate scenario=pusch pilots=8 array.rows=2 channel=umi", "pilots array.rows channel"),
        ("evaluate scenario=pusch scenario.delay_spread=1e-7", "scenario.delay_spread"),
        ("evaluate scenario=two_users +scenario.users=3 +snr=4", "scenario.users snr"),
        ("evaluate algo=beam_p algo.checkpoint=slot.npz plot.x=snr_db", "plot.x algo.checkpoint"),
        ("train hidden=8 mix.pilots=[8] array.rows=3 epochs=1", ""),
        ("train model=linear hidden=8 snr_db=5", "hidden snr_db"),
        ("train model=beams mix.pilots=[8] pilots=8", "mix.pilots pilots"),
        (f"{SLOT} qam=16 rounds=3 algo.detections=1", ""),
        (f"{SLOT} pusch.prbs=8 slot_period=20 sparsity=3", "pusch.prbs slot_period sparsity"),
    ],
)
def test_a_setting_without_an_effect_is_named(ignored, line, keys):
    assert ignored(line) == keys


def test_so_is_one_in_a_file_of_the_users(ignored):
    Path("own/case").mkdir(parents=True)
    Path("own/case/mine.yaml").write_text("# @package _global_\npilots: 8\nqam: 4\nsnr_db: 3\n")
    assert ignored("evaluate --config-dir own case=mine scenario=pusch") == "pilots"


@pytest.mark.parametrize(
    "line",
    [
        "evaluate scenario=pusch channel=recorded channel.path=nowhere.npy",
        "evaluate algo=beam_p algo.checkpoint=nowhere.pt",
        "train model=beams start_from=nowhere.pt",
    ],
)
def test_a_missing_file_is_an_error(command, line):
    with pytest.raises(SystemExit, match=r"nowhere.* does not exist"):
        command(*line.split())
