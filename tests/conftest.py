import os
import sys

import pytest
import torch

# The tests run in parallel processes, on problems too small for threads.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command in this process, inside an empty folder."""
    from mimo_torch.harness import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"mimo-{name}", *map(str, arguments)])
        getattr(cli, f"{name}_main")()

    return run
