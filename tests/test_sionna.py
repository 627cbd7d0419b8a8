"""The 3GPP channels and the adapter. They need the ``sionna`` extra, which ``dev`` includes."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from sionna.phy import config
from sionna.phy.ofdm import BaseChannelEstimator, PilotPattern, ResourceGrid, ResourceGridMapper

from mimo_torch import InputError, Topology, build_estimator
from mimo_torch.channels.link import Link
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.channels.tr38901 import Cdl, Umi
from mimo_torch.harness.evaluation.metrics import score
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.sionna_adapter import SionnaEstimator

LINK = Link(Cdl(), Topology.grid(4, 6), DelayWindow(256, 32), Qam(4), 24, 20, tell_noise=False)
NOISE = 0.01


@pytest.mark.parametrize("source", [*map(Cdl, "ABCDE"), Umi()])
def test_channels_repeat_and_are_estimated(source):
    link = replace(LINK, source=source, window=DelayWindow(256, 56))
    states = torch.get_rng_state(), config.torch_rng("cpu").get_state()
    trials = link.simulate(range(2))
    assert torch.equal(states[0], torch.get_rng_state())
    assert torch.equal(states[1], config.torch_rng("cpu").get_state())
    assert torch.equal(link.simulate([1]).cfr[0], trials.cfr[1])
    assert not torch.equal(trials.cfr[0], trials.cfr[1])
    estimate = build_estimator("joint_r")(trials.observation, link.topology)
    assert score(trials, estimate)["nmse"].mean() < 1e-3


def test_panel_antennas_keep_their_places():
    # One dominant path is a plane wave: every step along a row, or a column, turns it alike.
    cfr = replace(LINK, source=Cdl("E")).channel(0).cfr.mean(-1).view(4, 6)
    for turn in (cfr[1:] / cfr[:-1], cfr[:, 1:] / cfr[:, :-1]):
        assert turn.sgn().mean().abs() > 0.98
    assert (cfr[1:] / cfr[:-1]).angle().abs().mean() > 0.2  # the path arrives from below


def resource_grid(streams, pattern="kronecker"):
    return ResourceGrid(
        6, 128, 30e3, streams, 1, 0, (15, 16), True, pattern, pilot_ofdm_symbol_indices=[1, 4]
    )


def scattered(streams=1):
    mask = torch.zeros(streams, 1, 6, 96, dtype=torch.int32)
    mask[:, :, 2, torch.randperm(96, generator=torch.Generator().manual_seed(0))[:12]] = 1
    return PilotPattern(mask, torch.ones(streams, 1, 12, dtype=torch.complex64))


def received(grid, drift=0.0):
    """``y`` and the true channel, in Sionna's layout, for two batches of a 4 x 6 panel."""
    config.seed = 0
    generator, streams = torch.Generator().manual_seed(0), grid.num_tx
    link = replace(LINK, source=SparseRayleigh(3), window=DelayWindow(128, 16))
    cfr = link.simulate(range(2 * streams)).cfr.unflatten(0, (2, streams)).transpose(1, 2)
    truth = cfr[:, None, :, :, None, None] * (1 + drift * torch.arange(6))[:, None]
    labels = torch.randint(4, (2, streams, 1, int(grid.num_data_symbols)), generator=generator)
    y = (truth * ResourceGridMapper(grid)(Qam(4).symbols(labels))[:, None, None]).sum((3, 4))
    y = y + NOISE**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return y, truth[..., grid.effective_subcarrier_ind]


@pytest.mark.parametrize(
    ("algo", "streams", "scatter", "at_most"),
    [
        ("joint_p", 4, False, 2e-3),
        ("mb_p", 2, False, 2e-3),
        ("joint_r", 1, True, 5e-4),
        ("ib_r", 1, True, 1e-3),
    ],
)
def test_adapter(algo, streams, scatter, at_most):
    grid = resource_grid(streams, scattered() if scatter else "kronecker")
    estimator = SionnaEstimator(grid, algo, array=(4, 6), num_taps=16 if scatter else None)
    y, truth = received(grid)
    cfr, error_var = estimator(y, NOISE)
    assert isinstance(estimator, BaseChannelEstimator)
    assert cfr.shape == error_var.shape == truth.shape
    error = (cfr - truth).abs().square().mean()
    assert error < at_most and 0.5 < error_var.mean() / error < 2


def test_adapter_follows_a_changing_channel():
    grid = resource_grid(2)
    y, truth = received(grid, drift=0.1)
    noise = torch.full(y.shape[:3], NOISE)
    moving, static = (SionnaEstimator(grid, static=s)(y, noise)[0] for s in (False, True))
    assert (moving - truth)[..., 1:5, :].abs().square().mean() < 1e-3
    assert (static - truth.mean(-2, keepdim=True)).abs().square().mean() < 5e-4


def test_adapter_refuses_what_cannot_work():
    with pytest.raises(InputError, match="one stream only"):
        SionnaEstimator(resource_grid(2), "joint_r")
    with pytest.raises(InputError, match="not orthogonal"):
        SionnaEstimator(resource_grid(2, scattered(2)))
    with pytest.raises(InputError, match="without pilots"):
        SionnaEstimator(resource_grid(1, "empty"))
    with pytest.raises(InputError, match="true support"):
        SionnaEstimator(resource_grid(1), "oracle_ls")


def test_the_coded_uplink_example(tmp_path, monkeypatch):
    arguments = ["--batches", "1", "--batch-size", "2", "--snr-db", "-20", "10", "--draws", "10"]
    monkeypatch.setattr(sys, "argv", ["example", *arguments, "--output", str(tmp_path)])
    runpy.run_path(Path(__file__).parents[1] / "examples/sionna_uplink.py", run_name="__main__")
    rows = [line.split(",") for line in (tmp_path / "bler.csv").read_text().splitlines()[1:]]
    assert {(row[1], row[2]) for row in rows} == {("-20.0", "1.0"), ("10.0", "0.0")}
