"""Files as format version 1 wrote them. Never regenerate these: they stand for users' files."""

import shutil
from pathlib import Path

import pytest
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
