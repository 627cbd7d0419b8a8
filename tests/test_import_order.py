"""Imports run down the layers only."""

import ast
import tomllib
from pathlib import Path

import mimo_torch

PACKAGE = Path(mimo_torch.__file__).parent
LAYERS = [
    *("harness", "sionna_adapter", "__init__", "tracker", "sounding", "api", "calls", "registry"),
    *("pipeline", "check", "baselines", "paths", "beams", "joint", "paper"),
    *("drift", "delays", "detection"),
    *("waveform", "channels", "family", "arrays", "ofdm"),
    *("checkpoint", "numerics", "errors"),
]
FRAMEWORKS = {"lightning", "hydra", "omegaconf", "matplotlib"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for root, *rest in imported(path):
            assert layer == "harness" or root not in FRAMEWORKS, f"{path} imports {root}"
            if root == "mimo_torch":
                assert LAYERS.index(rest[0]) >= LAYERS.index(layer), f"{path} imports {rest[0]}"
                assert (layer, rest[0]) != ("joint", "paper"), f"{path} imports the paper"


def test_every_folder_is_shipped():
    settings = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())
    folders = {path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py")}
    wanted = {".".join(folder.parts) for folder in folders} | {"mimo_torch.conf"}
    assert set(settings["tool"]["setuptools"]["packages"]) == wanted


def test_the_tests_mirror_the_folders():
    tests = Path(__file__).parent
    for path in tests.rglob("test_*.py"):
        assert (PACKAGE / path.parent.relative_to(tests)).is_dir(), f"{path} mirrors no folder"
