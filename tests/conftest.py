import gc
import os
import sys
from importlib.util import find_spec

import pytest
import torch

# The tests run in parallel processes, on problems too small for threads.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# Each full collection walks the million objects of torch, Lightning and Sionna.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="what test_devices.py compares with the CPU")


# Sionna is an extra.
if find_spec("sionna") is None:
    collect_ignore = ["sionna_adapter/test_sionna.py", "harness/evaluation/test_scenarios.py"]


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command in this process, inside an empty folder."""
    from mimo_torch.harness import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"mimo-{name}", *map(str, arguments)])
        getattr(cli, f"{name}_main")()

    yield run
    # joblib keeps its workers for the next sweep, and they would stay in this test's folder.
    if loky := sys.modules.get("joblib.externals.loky"):
        loky.get_reusable_executor(reuse=True).shutdown()
