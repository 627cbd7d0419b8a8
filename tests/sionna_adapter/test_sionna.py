"""The 3GPP channels and the adapter. They need the ``sionna`` extra, which ``dev`` includes."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sionna.phy import config, nr
from sionna.phy.channel import OFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, HandheldUTArray, PanelArray
from sionna.phy.ofdm import BaseChannelEstimator, PilotPattern, ResourceGrid, ResourceGridMapper

from mimo_torch import InputError, PoorFitWarning, Topology, build_estimator
from mimo_torch.channels.link import Link
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.channels.tr38901 import (
    Cdl,
    Drop,
    Urban,
    _urban,
    responses,
    seeded,
    sionna_panel,
)
from mimo_torch.harness.evaluation.metrics import score
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.sionna_adapter import SionnaEstimator

LINK = Link(Cdl(), Topology.grid(4, 6), DelayWindow(256, 32), Qam(4), 24, 20, tell_noise=False)
NOISE = 0.01


@pytest.mark.parametrize("source", [*map(Cdl, "ABCDE"), Urban("umi"), Urban("uma")])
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


@pytest.mark.parametrize(("static", "drift"), [(True, 0), (False, 0), (True, 0.05), (False, 0.1)])
def test_the_error_variance_follows_the_combining_and_the_change(static, drift):
    grid = resource_grid(2)
    y, truth = received(grid, drift)
    cfr, error_var = SionnaEstimator(grid, static=static)(y, NOISE)
    assert 0.5 < error_var.mean() / (cfr - truth).abs().square().mean() < 2


def test_the_default_window_is_found_and_a_wrong_one_is_warned_of():
    grid = resource_grid(2)
    y, truth = received(grid)
    early = torch.exp(2j * torch.pi * 9 * torch.arange(128) / 128)
    y, truth = y * early, truth * early[grid.effective_subcarrier_ind]
    with warnings.catch_warnings():
        warnings.simplefilter("error", PoorFitWarning)
        cfr, _ = SionnaEstimator(grid)(y.requires_grad_(), NOISE)
    assert (cfr - truth).abs().square().mean() < 1e-3 and not cfr.requires_grad
    told = SionnaEstimator(grid, num_taps=16)
    with pytest.warns(PoorFitWarning):
        told(y, NOISE)
    assert told.doubtful.any()


@pytest.mark.parametrize(
    "array", [(2, 3), sionna_panel(1, 2, 3, 3.5e9), sionna_panel(2, 2, 3, 3.5e9)]
)
def test_neighbours_in_the_adapter_are_neighbours_on_the_panel(array):
    panel = sionna_panel(1, *array, 3.5e9) if isinstance(array, tuple) else array
    topology, places = SionnaEstimator(resource_grid(1), array=array)._topology, panel.ant_pos
    distance = (places[:, None] - places[topology.neighbours]).norm(dim=-1)
    assert distance.max() == pytest.approx(0.5 * 299_792_458 / 3.5e9, rel=1e-4)


@pytest.mark.parametrize(("algo", "at_most"), [("beam_r", 1e-3), ("joint_p", 1e-2)])
def test_a_two_layer_pusch_decodes(algo, at_most):
    config.seed = 1
    pusch = nr.PUSCHConfig(num_antenna_ports=2, num_layers=2)
    pusch.carrier.n_size_grid, pusch.dmrs.additional_position = 8, 1
    transmitter, panel = nr.PUSCHTransmitter(pusch), sionna_panel(2, 2, 3, 3.5e9)
    terminal = sionna_panel(2, 1, 1, 3.5e9, "omni")
    model = CDL("C", 300e-9, 3.5e9, terminal, panel, "uplink", min_speed=10.0)
    channel = OFDMChannel(
        model, transmitter.resource_grid, normalize_channel=True, return_channel=True
    )
    x, bits = transmitter(2)
    y, truth = channel(x, 0.02)
    estimator = SionnaEstimator(transmitter.resource_grid, algo, array=panel)
    assert torch.equal(nr.PUSCHReceiver(transmitter, estimator)(y, 0.02), bits)
    assert (estimator(y, 0.02)[0] - truth).abs().square().mean() < at_most


def test_adapter_refuses_what_cannot_work():
    with pytest.raises(InputError, match="one stream only"):
        SionnaEstimator(resource_grid(2), "joint_r")
    with pytest.raises(InputError, match="cannot separate users 0 and 1"):
        SionnaEstimator(resource_grid(2, scattered(2)))
    with pytest.raises(InputError, match="without pilots"):
        SionnaEstimator(resource_grid(1, "empty"))
    with pytest.raises(InputError, match="true support"):
        SionnaEstimator(resource_grid(1), "oracle_ls")


def test_our_responses_are_sionnas():
    drop = Drop("umi", (2, 2, 3), 3.5e9, speeds=(10.0, 10.0))
    with seeded(torch.Generator().manual_seed(0)):
        ours = responses(*drop.paths(2, 3, 28e3), 24, 30e3)
    with seeded(torch.Generator().manual_seed(0)):
        theirs = cir_to_ofdm_channel(subcarrier_frequencies(24, 30e3), *_urban(drop, 2)(3, 28e3))
    theirs = theirs[0, 0, :, :, 0].unflatten(0, (2, 3, 2)).permute(3, 0, 2, 1, 4, 5)
    torch.testing.assert_close(ours, theirs.flatten(1, 3), atol=1e-4, rtol=0)


def test_responses_are_centred_on_the_carrier_frequency():
    delays = torch.tensor([[1e-7, 9e-7]])
    gains = torch.tensor([1, 0.5j]).view(1, 1, 1, 2)
    frequencies = (torch.arange(24) - 12) * 30e3
    expected = torch.exp(-2j * torch.pi * frequencies[:, None] * delays) @ gains.flatten()
    assert torch.allclose(responses(gains, delays, 24, 30e3).flatten(), expected, atol=1e-5)


@pytest.mark.parametrize("change", ["setter", "state_dict"])
def test_the_adapter_follows_new_pilots(change):
    config.seed = 1
    grid, other = resource_grid(2), resource_grid(2)
    other.pilot_pattern.pilots = 1j * other.pilot_pattern.pilots.roll(2, -1)
    estimator, (y, truth) = SionnaEstimator(grid), received(other)
    if change == "setter":
        grid.pilot_pattern.pilots = other.pilot_pattern.pilots
    else:
        estimator.load_state_dict(SionnaEstimator(other).state_dict())
    assert (estimator(y, NOISE)[0] - truth).abs().square().mean() < 2e-3


def ray_traced_array(rows, cols):
    """What the adapter reads of Sionna RT's cross-polarised ``PlanarArray``."""
    row, col = np.arange(rows * cols) % rows, np.arange(rows * cols) // rows
    places = np.stack([0 * row, col - (cols - 1) / 2, (rows - 1) / 2 - row]) / 2
    return SimpleNamespace(
        normalized_positions=places, antenna_pattern=SimpleNamespace(patterns="vh")
    )


@pytest.mark.parametrize(
    ("array", "shape"),
    [
        (PanelArray(2, 2, "dual", "cross", "38.901", 3.5e9, num_rows=3), (2, 2, 6)),
        (ray_traced_array(3, 4), (2, 4, 3)),
    ],
)
def test_each_antenna_of_any_array_gets_its_own_channel(array, shape):
    grid = resource_grid(1)
    estimator, (y, truth) = SionnaEstimator(grid, "beam_p", array=array), received(grid)
    noise = 0.3 * torch.randn(
        y.shape[3:], dtype=y.dtype, generator=torch.Generator().manual_seed(1)
    )
    y[:, :, 5] += noise
    assert estimator._topology.shape == shape
    assert (estimator(y, NOISE)[0] - truth).abs().square().mean() < 2e-3
    assert (estimator.noise_covariance.diagonal(dim1=-2, dim2=-1).real.argmax(-1) == 5).all()


def test_a_handheld_array_has_no_beams():
    array, grid = HandheldUTArray(3.5e9, "dual"), resource_grid(1)
    y, truth = (part[:, :, : array.num_ant] for part in received(grid))
    assert (
        SionnaEstimator(grid, "beam_p", array=array)(y, NOISE)[0] - truth
    ).abs().square().mean() < 2e-3


def test_the_adapter_stays_out_of_a_compiled_graph():
    grid, nodes = resource_grid(1), []
    estimator, y = SionnaEstimator(grid, "beam_p"), received(grid)[0]

    def backend(graph, _):
        nodes.extend(graph.graph.nodes)
        return graph.forward

    found = torch.compile(lambda y: estimator(2 * y, NOISE)[0], backend=backend)(y)
    assert torch.equal(found, estimator(2 * y, NOISE)[0]) and 0 < len(nodes) < 20
