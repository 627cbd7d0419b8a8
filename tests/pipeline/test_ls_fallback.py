"""Slots that no model covers, missing samples and absent users."""

from dataclasses import replace

import impairments
import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from slot_links import combs, dmrs, draw
from survey import outcome

from mimo_torch.beams import estimator
from mimo_torch.beams.data import refit
from mimo_torch.pipeline import pieces


def usual_slot(seed=0):
    return draw(rng(seed), dmrs(rng(0), 2, 72), (2, 4), 15, spread=2)


@pytest.mark.parametrize("algo", ["beam_p", "beam_r", "joint_p"])
def test_another_precoder_on_every_carrier(algo):
    slot = draw(rng(0), combs(rng(0), 1, 72), (1, 4), 25, spread=2)
    result = outcome(impairments.precoded(rng(1), slot, 1), algo)
    assert result.real < result.plain + 1 < -20
    assert abs(result.real - result.predicted) < 6


def test_a_fit_that_is_behind_gives_way_to_the_plain_estimate(monkeypatch):
    real = estimator.as_estimate

    def spoilt(*arguments):
        found = real(*arguments)
        return replace(found, cfr=found.cfr.roll(1, 2))

    monkeypatch.setattr(estimator, "as_estimate", spoilt)
    slot = usual_slot()
    found, warning = slot.run("beam_p")
    assert "plain" in warning
    assert found.doubtful
    assert slot.nmse_db(found).max() < -15
    assert (abs(np.log10(slot.calibration(found))) < 0.6).all()


@pytest.mark.parametrize("raises", [True, False])
def test_a_numerical_failure_harms_no_other_slot(monkeypatch, raises):
    slot, real = usual_slot(), estimator.as_estimate
    marked = slot.y.copy()
    marked[0, 0, 0, 0] = marked[0, 0, 0, 1]

    def failing(problem, *others):
        fails, found = (
            problem.slot.y[:, 0, 0, 0] == problem.slot.y[:, 0, 0, 1],
            real(problem, *others),
        )
        if raises and fails.any():
            raise torch.linalg.LinAlgError("no convergence")
        return replace(found, cfr=found.cfr.where(~fails.view(-1, 1, 1, 1, 1), torch.nan))

    alone = slot.run("beam_p")[0]
    monkeypatch.setattr(estimator, "as_estimate", failing)
    found, warning = slot.run("beam_p", np.stack([slot.y, marked, slot.y]))
    assert found.doubtful.tolist() == [False, True, False]
    assert "plain" in warning
    assert_allclose(found.cfr[2], alone.cfr, atol=1e-3)
    assert slot.nmse_db(replace(found, cfr=found.cfr[1])).max() < -15


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("lost", [np.s_[0, :2, 2, 12:48], np.s_[1, 3, 5:], np.s_[:, :, 11, :24]])
def test_missing_samples(fill, lost):
    slot = usual_slot()
    y = slot.y
    y[lost] = fill
    found, warning = slot.run("beam_r", y)
    assert not warning
    assert (slot.nmse_db(found) < slot.nmse_db(slot.run("beam_r")[0]) + 2.5).all()
    assert slot.nmse_db(found).max() < -28


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_a_scheduled_user_who_sends_nothing(algo):
    slot = usual_slot()
    slot.symbols[1] = 0
    found, warning = slot.run(algo)
    assert not warning
    assert found.report.present.tolist() == [True, False]
    assert np.isnan(found.report.delay).tolist() == [False, True]
    assert slot.nmse_db(found)[0] < -25
    assert np.mean(abs(found.cfr[1]) ** 2) < 1e-3


def test_noise_with_a_direction_is_not_decoded(monkeypatch):
    slot, fits, real = usual_slot(), [], estimator.fit_pilots
    slot.noise = slot.noise + gauss(rng(1), 2, 4, 1, 1) * gauss(rng(2), 14, 72) * 0.2
    monkeypatch.setattr(
        estimator, "fit_pilots", lambda *x, **named: fits.append(1) or real(*x, **named)
    )
    assert slot.nmse_db(slot.run("beam_p")[0]).max() < -22
    assert len(fits) == 1


def test_a_failure_in_the_pieces_leaves_the_whole_bands_fit(monkeypatch):
    slot = usual_slot()
    whole = slot.run("beam_p")[0]

    def failing(*_):
        raise torch.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(pieces, "find_jumps", lambda _: (torch.arange(72) == 36)[None])
    monkeypatch.setattr(pieces, "_fitted", failing)
    found, warning = slot.run("beam_p")
    assert not warning
    assert_allclose(found.cfr, whole.cfr, atol=1e-6)


def test_a_fit_to_the_data_that_runs_away_gives_way_to_the_pilots(monkeypatch):
    slot, real, ran_away = usual_slot(), refit.with_data_errors, []

    def runaway(*arguments):
        channel = real(*arguments)
        ran_away.append(True)
        return channel._replace(responses=30 * channel.responses)

    alone = slot.nmse_db(slot.run("beam_p")[0])
    monkeypatch.setattr(refit, "with_data_errors", runaway)
    estimate = slot.run("beam_r")[0]
    assert ran_away and (slot.nmse_db(estimate) < alone + 3).all()
    assert (abs(np.log10(slot.calibration(estimate))) < 0.6).all()


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_a_nearly_noiseless_slot_in_single_precision(algo):
    for seed in range(3):
        slot = draw(rng(seed), dmrs(rng(0), 1, 288), (1, 2), 90, spread=0.3)
        estimate, warning = slot.run(algo)
        assert not warning and estimate.cfr.dtype == np.complex64
        assert slot.nmse_db(estimate) < -70


def test_a_user_55_db_above_the_others_costs_them_nothing_in_single_precision():
    slot = draw(rng(0), dmrs(rng(0), 4, 96), (2, 4), 5, qam=4)
    slot.cfr[0] *= 10 ** (55 / 20)
    single, double = (slot.run("beam_r", slot.y.astype(kind))[0] for kind in ("c8", "c16"))
    assert (slot.nmse_db(single) < np.minimum(slot.nmse_db(double) + 1, -18)).all()
