"""HARQ on the rows of TS 38.104, and the scenarios' other PUSCH receivers."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0

from mimo_torch import estimate_slot
from mimo_torch.channels.coded_links import sent_on
from mimo_torch.channels.conformance import ROWS, ConformanceLink
from mimo_torch.harness.evaluation.metrics import summarise

pytest.importorskip("sionna")


def run(command, settings):
    command("evaluate", *settings.split(), "hydra.run.dir=run")
    return json.loads(Path("run/metrics.json").read_text())


def test_a_row_has_its_snr_and_its_doppler_shift():
    link = ConformanceLink(ROWS[12], 1, 0)
    blocks = [link.draw(trial) for trial in range(10)]
    cfr, signal = (np.stack([getattr(x, name) for x in blocks]) for name in ("cfr", "signal"))
    assert np.mean(abs(signal) ** 2) / link.noise_var(0) == pytest.approx(1, abs=0.15)
    likeness = np.vdot(cfr[:, 0], cfr[:, 1]).real / np.vdot(cfr[:, 0], cfr[:, 0]).real
    assert likeness == pytest.approx(j0(2 * np.pi * 400 * 0.5e-3), abs=0.08)


def test_a_row_passes_at_its_requirement_and_retransmits_far_below(command):
    row = "scenario=conformance scenario.row=4 trials=6"
    assert run(command, f"{row} algo=beam_r")["throughput"] > 0.8
    assert 0.2 < run(command, f"{row} algo=known_channel snr_db=-14")["throughput"] < 0.55


def test_the_snr_for_70_percent_lies_on_the_line_between_two_throughputs():
    ones = np.ones(40)
    records = dict.fromkeys(
        ("nmse", "predicted_nmse", "seconds", "delivered", "delivered_below"), ones
    )
    records |= {"slots": 1 + (np.arange(40) < 10), "slots_below": 2 * ones}
    summary = summarise(
        records | {"snr_db": 4 * ones, "snr_db_below": ones, "required_snr_db": 5 * ones}
    )
    assert (summary["snr_70_db"], summary["margin_db"]) == pytest.approx((3, 2))
    assert summary["snr_70_db_low"] < 3 < summary["snr_70_db_high"] < 4


def test_a_scenario_takes_an_mcs_that_sionna_refuses(command):
    pusch = (
        "scenario=pusch scenario.mcs=0 scenario.prbs=4 scenario.users=2 scenario.rows=1 trials=1"
    )
    pusch += " scenario.model=cdl_c algo=beam_r pictures=false"
    quick, full = (run(command, f"{pusch} scenario.receiver={x}") for x in ("quick", "iterative"))
    assert quick["bler"] == full["bler"] == 0 and full["nmse_db"] < quick["nmse_db"] < -8
    with pytest.raises(SystemExit, match=r"scenario\.receiver=iterative"):
        run(command, pusch)


@pytest.mark.parametrize(("row", "snr_db"), [(1, -6), (12, -6.5)])
def test_data_far_below_the_noise_still_help(row, snr_db):
    link = ConformanceLink(ROWS[row], 1, 0)
    blocks, noise_var = [link.draw(trial) for trial in range(4)], link.noise_var(snr_db)
    y = np.stack([x.signal[0] + noise_var**0.5 * x.noise[0] for x in blocks])[:, None]
    cfr, sent = np.stack([x.cfr[0] for x in blocks])[:, :, None], sent_on(link.pusch.grid)
    pilots, aided = (
        np.mean(abs(estimate_slot(y, sent, algo, noise_var=noise_var, qam=4).cfr - cfr) ** 2)
        for algo in ("beam_p", "beam_r")
    )
    assert aided < 0.85 * pilots < 0.15
