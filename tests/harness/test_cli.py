"""Ctrl-C, users' own YAML files, and what the commands leave in a log."""

import json
import os
import signal
from pathlib import Path

import pytest

TINY = ("carriers=128", "num_taps=16", "array.rows=3", "array.cols=3")
RUN = (*TINY, "trials=2", "pictures=false")
OWN = "# @package _global_\n# réglage\nsnr_db: 30\n"


@pytest.fixture
def ctrl_c(monkeypatch):
    """Presses it in the given method, from the given call on."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)

    def press(owner, name, after=0, number=signal.SIGINT):
        calls, original = [], getattr(owner, name)

        def method(*arguments):
            calls.append(name)
            if len(calls) > after:
                os.kill(os.getpid(), number)
            return original(*arguments)

        monkeypatch.setattr(owner, name, method)

    yield press
    signal.signal(signal.SIGINT, handler)


def interrupted(command, capsys, *arguments, status=130):
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == status
    return line


@pytest.mark.parametrize("sweep", [False, True])
def test_ctrl_c_in_a_run(command, capsys, ctrl_c, sweep):
    from mimo_torch.harness.evaluation.experiment import SymbolExperiment

    ctrl_c(SymbolExperiment, "scores")
    line = interrupted(command, capsys, "evaluate", *["-m"] * sweep, *RUN, "hydra.sweep.dir=s")
    assert line == "interrupted" + "; to resume, repeat the command with hydra.sweep.dir=s" * sweep


def test_sigterm_is_no_success(command, capsys, ctrl_c):
    from mimo_torch.harness.evaluation.experiment import SymbolExperiment
    from mimo_torch.harness.training.sharing import SharingTraining

    ctrl_c(SymbolExperiment, "scores", 1, signal.SIGTERM)
    run = ("evaluate", *RUN, "trials=3", "batch_size=1")
    assert interrupted(command, capsys, *run, status=143) == "terminated"
    ctrl_c(SharingTraining, "loss", 1, signal.SIGTERM)
    steps = ("steps_per_epoch=1", "validation_scenarios=1", "scenarios_per_step=1")
    line = interrupted(command, capsys, "train", *TINY, *steps, "hydra.run.dir=run", status=143)
    assert line.startswith("terminated; to resume")


@pytest.mark.parametrize(("after", "hint"), [(0, "nothing to resume"), (1, "run/last.ckpt")])
def test_ctrl_c_in_training(command, capsys, ctrl_c, after, hint):
    from mimo_torch.harness.training.sharing import SharingTraining

    ctrl_c(SharingTraining, "loss", after)
    steps = ("steps_per_epoch=1", "validation_scenarios=1", "scenarios_per_step=1")
    assert hint in interrupted(command, capsys, "train", *TINY, *steps, "hydra.run.dir=run")


def own_file(name, content):
    Path("own", name).parent.mkdir(parents=True, exist_ok=True)
    Path("own", name).write_bytes(content)
    return "--config-dir", "own"


@pytest.mark.parametrize(
    ("start", "encoding"),
    [("", "utf-8-sig"), ("---\n", "utf-16"), ("# My case\n", "utf-16-be"), ("", "utf-32")],
)
def test_a_users_yaml_as_editors_save_it(command, capsys, start, encoding):
    folder = own_file("case/mine.yaml", (start + OWN).replace("\n", "\r\n").encode(encoding))
    command("evaluate", *folder, "case=mine", *RUN, "hydra.run.dir=run")
    assert json.loads(Path("run/settings.json").read_text())["config"]["snr_db"] == 30
    assert capsys.readouterr().err == ""  # no progress bar in a log


@pytest.mark.parametrize(
    ("group", "content", "cause"),
    [
        ("case", OWN.encode("latin-1"), "UTF-8"),
        ("case", b"snr_db: [1,\npilots: 3\n", "line 3"),
        ("case", b"array:\n\trows: 3\n", "line 2"),
        ("case", b"- snr_db\n", "key: value"),
        ("case", b"defaults: 3\n", "must be a list"),
        ("case", b"# @package _global_\nsnr_db: 1\nsnr_db: 2\n", "duplicate"),
        ("case", b"# @package _global_\nsnr_db:\n", "snr_db"),
        ("case", b"# @package _global_\nsnr_db: ${nowhere}\n", "nowhere"),
        ("case", b"snr_db: 30\n", "@package _global_"),
        ("algo", b"", "name"),
        ("channel", b"drift: 1\n", "kind"),
        ("trainer", b"accelerator: cpu\n", "devices"),
    ],
)
def test_a_broken_yaml_gets_one_line_with_its_name(command, group, content, cause):
    with pytest.raises(SystemExit, match=cause) as stop:
        command("evaluate", *own_file(f"{group}/mine.yaml", content), f"{group}=mine", *RUN)
    assert "mine.yaml" in str(stop.value) and "\n" not in str(stop.value)
