"""Runs every command and snippet of the README, at a small size."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()
SMALL = "array.rows=3 array.cols=3"
SHRINK = {
    "evaluate": f"trials=2 {SMALL} pictures=false",
    "train": f"epochs=1 steps_per_epoch=2 validation_scenarios=2 {SMALL}",
}
# These are run by .ci/run: one is this very test, the other is in .ci/check-install.
ELSEWHERE = ("make test", "pip install .")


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
        if line == "make run":
            overrides = f"ARGS={SHRINK['evaluate']} hydra.run.dir={Path.cwd()}/outputs/make"
            already_installed = (f"VENV={sys.prefix}", "-o", "install")
            subprocess.run(["make", "-C", ROOT, *already_installed, "run", overrides], check=True)
        elif program == "source":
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


def test_snippets():
    namespace = {}
    for block in blocks("python"):
        exec(block, namespace)
    assert namespace["nmse_db"] < -25


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
