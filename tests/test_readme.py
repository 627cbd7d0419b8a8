"""Runs every command and snippet of the README, at a small size."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import mimo_torch

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()
SMALL = "array.rows=3 array.cols=3"
SHRINK = {
    "evaluate": f"trials=2 {SMALL} pictures=false",
    "train": f"epochs=1 steps_per_epoch=2 validation_scenarios=2 {SMALL}",
}
# .ci/run runs these: "make test" is this very test, and the last is in .ci/check-install.
ELSEWHERE = ("make install", "make test", "pip install .")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


def test_commands(command):
    lines = [
        line.partition("#")[0].strip() for block in blocks("bash") for line in block.splitlines()
    ]
    assert len(lines) > 8
    for line in lines:
        program, *arguments = shlex.split(line)
        if line in ELSEWHERE:
            continue
        if program == "source":
            assert Path(arguments[0]) == Path(".venv/bin/activate")
        elif program == "tensorboard":
            inspect = [sys.executable, "-m", "tensorboard.main", *arguments, "--inspect"]
            assert "nmse_db" in subprocess.check_output(inspect, text=True, env=os.environ)
        else:
            name = (
                Path(arguments.pop(0)).stem
                if program == "python"
                else program.removeprefix("mimo-")
            )
            one_panel = ["algo=mb_r", "case=sia", "snr_db=10"] * ("experiment=" in line)
            command(name, *arguments, *SHRINK.get(name, "").split(), *one_panel)
    assert Path("channel.mat").is_file()


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_the_pusch_snippet(capsys, dmrs_type):
    pytest.importorskip("sionna.phy").config.seed = 0
    dmrs = f"num_layers=2, pusch_dmrs_config=nr.PUSCHDMRSConfig(config_type={dmrs_type})"
    exec(blocks("python")[0].replace("num_layers=2", dmrs), {})
    assert capsys.readouterr().out == "bit errors: 0\n"


def test_the_table_of_equations_names_real_code():
    page = (ROOT / "docs" / "equations.md").read_text()
    entries = re.findall(r"`([\w/]+\.py)`: ((?:`[\w.]+`(?:, )?)+)", page)
    assert len(entries) > 20
    for path, names in entries:
        module = import_module(f"mimo_torch.{path.removesuffix('.py').replace('/', '.')}")
        for name in re.findall(r"[\w.]+", names):
            assert callable(attrgetter(name)(module))


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize(
    "path",
    [f"mimo_torch.{name}" for name in mimo_torch.__all__ if name != "ALGORITHMS"]
    + [
        f"mimo_torch.sionna_adapter.{name}"
        for name in ("SionnaEstimator", "SionnaReceiver", "sent_of")
    ],
)
def test_each_public_name_has_an_example_that_runs(path):
    if "sionna" in path:
        pytest.importorskip("sionna.phy")
    module, _, name = path.rpartition(".")
    example = doctest.DocTestParser().get_doctest(
        getattr(import_module(module), name).__doc__, {}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
