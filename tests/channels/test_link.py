"""QAM, channels, the simulated link and its metrics."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from literal import constellation
from numpy.testing import assert_allclose

from mimo_torch import Estimate, InputError, Topology, build_estimator
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.link import Link
from mimo_torch.channels.radios import Radios
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.channels.recorded import Recorded
from mimo_torch.channels.scatterers import PointScatterers
from mimo_torch.harness.evaluation import metrics
from mimo_torch.ofdm.qam import ORDERS, Qam
from mimo_torch.ofdm.window import DelayWindow

LINK = Link(SparseRayleigh(3), Topology.grid(10, 10), DelayWindow(256, 32), Qam(4), 16, 10)


@pytest.mark.parametrize("order", ORDERS[:4])
def test_qam_is_gray_coded_with_unit_power(order):
    qam = Qam(order)
    points = qam.symbols(torch.arange(order), torch.complex128)
    assert_allclose(points, constellation(order), atol=1e-12)
    assert torch.equal(qam.decide(points + 0.4 * qam.step), points)
    levels = qam.levels(points)
    errors = qam.bit_errors(levels[:, None], levels).sum(-1)
    assert (errors[np.isclose((points[:, None] - points).abs(), qam.step)] == 1).all()
    assert errors[0].bincount().tolist() == [math.comb(qam.bits, k) for k in range(qam.bits + 1)]


def test_known_channel_ber_and_snr_match_closed_forms():
    trials = LINK.simulate(range(20))
    noise = trials.observation.y - trials.cfr * trials.symbols
    assert trials.cfr.abs().square().mean() / noise.abs().square().mean() == pytest.approx(
        10, rel=0.01
    )
    scores = metrics.score(trials, Estimate(-trials.cfr, trials.cir, trials.cfr.real, None))
    rayleigh = 0.5 * (1 - math.sqrt(5 / 6))
    assert scores["ber_known_channel"].mean() == pytest.approx(rayleigh, rel=0.03)
    assert_allclose(scores["ber"], 1 - scores["ber_known_channel"], atol=1e-6)
    assert_allclose(scores["nmse"], 4, rtol=1e-5)


def test_genie_error_matches_its_closed_form():
    trials = LINK.simulate(range(10))
    scores = metrics.score(trials, build_estimator("genie_ls")(trials.for_oracle(), LINK.topology))
    assert scores["nmse"].mean() == pytest.approx(3 / 256 / 10, rel=0.06)
    assert scores["predicted_nmse"].mean() == pytest.approx(3 / 256 / 10, rel=0.001)


def test_a_trial_depends_on_its_number_alone():
    batch = LINK.simulate([0, 1, 2])
    assert torch.equal(LINK.simulate([2]).observation.y[0], batch.observation.y[2])
    other = replace(LINK, snr_db=3, pilots=5, qam=Qam(16))
    assert torch.equal(other.simulate([0, 1, 2]).cfr, batch.cfr)
    for change in ({"seed": 1}, {"split": "train"}, {"split": "validation"}):
        assert not torch.equal(replace(LINK, **change).simulate([0]).cfr[0], batch.cfr[0])


def test_uniform_pilots():
    index = replace(LINK, pilot_pattern="uniform").simulate([0]).observation.pilot_index
    assert (index.diff() == 16).all()


@pytest.mark.parametrize(
    ("distribution", "kurtosis"), [("gaussian", 2), ("constant", 1), ("laplace", 4)]
)
def test_tap_distributions(distribution, kurtosis):
    cir = replace(LINK, source=SparseRayleigh(3, distribution)).simulate(range(60)).cir
    assert ((cir != 0) == (cir[:, :1] != 0)).all()
    level = 3 * cir[cir != 0].abs().square()
    assert level.mean() == pytest.approx(1, rel=0.05)
    assert level.square().mean() == pytest.approx(kurtosis, rel=0.15)


def test_scatterer_support_varies_as_the_geometry_says():
    def supports(spacing):
        link = replace(LINK, source=PointScatterers(3, 20e6, spacing))
        return (link.simulate(range(40)).cir != 0).unflatten(1, (10, 10))

    def differing(first, second):
        return (first != second).any(-1).float().mean()

    close, wide = supports(0.0577), supports(1.5)
    assert (close.sum(-1) == 3).all() and (wide.sum(-1) == 3).all()
    assert differing(close[:, 0, 0], close[:, -1, -1]) < 0.2
    assert differing(wide[:, 0, 0], wide[:, -1, -1]) > 0.5
    assert differing(wide[:, :, 1:], wide[:, :, :-1]) < 0.25


def test_a_recording_keeps_its_unused_carriers_free():
    cfr = LINK.simulate(range(2)).cfr
    cfr[..., :100] = torch.nan
    panel, used = (1, *LINK.topology.shape), cfr[0, :, 100:]
    source = Recorded(DataSet.of(cfr[:, :, None], panel), 30e3)
    trials = replace(LINK, source=source).simulate(range(3))
    torch.testing.assert_close(trials.cfr[2, :, 100:], used / used.abs().square().mean().sqrt())
    assert trials.observation.pilot_index.min() >= 100 and not trials.observation.y[..., :100].any()
    cfr[1, 3, 200] = torch.nan
    with pytest.raises(InputError, match="record 1"):
        DataSet.of(cfr[:, :, None], panel)


def test_intervals_cover_the_mean_and_pairing_narrows_them():
    generator = np.random.default_rng(0)
    names = ("nmse", "nmse_data", "predicted_nmse", "ber", "ber_known_channel", "antenna_success")
    covered = 0
    for _ in range(30):
        nmse = generator.gamma(4, 0.25, 60)
        found = metrics.summarise(dict.fromkeys((*names, "bits_per_antenna", "seconds"), nmse))
        covered += found["nmse_db_low"] < 0 < found["nmse_db_high"]
    assert covered >= 25
    assert found["nmse_db_high"] - found["nmse_db_low"] < 1.5
    assert_allclose(list(metrics.paired_gain(10 * nmse, nmse).values()), 10)


def test_a_carrier_offset_spills_as_its_dirichlet_kernel():
    symbols = torch.zeros(1, 3, 64, dtype=torch.complex128)
    symbols[..., 20] = 1
    on_air, factor = Radios(carrier_offset=0.2).transmitted(
        symbols, torch.Generator().manual_seed(1)
    )
    offset = float((factor[0, 1, 0] / factor[0, 0, 0]).angle()) / (2 * np.pi * 15 / 14)
    apart = offset + 20 - np.arange(64)
    assert 0.01 < abs(offset) < 0.2
    np.testing.assert_allclose(
        on_air[0, 2].abs(), abs(np.sinc(apart) / np.sinc(apart / 64)), atol=1e-5
    )
    np.testing.assert_allclose(on_air[..., 20], factor[..., 20], atol=1e-5)
