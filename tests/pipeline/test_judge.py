"""The choice between two estimates, and the rivals that the pipeline brings to it."""

from dataclasses import replace

import impairments
import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from slot_links import channel, combs, dmrs, draw
from survey import outcome

import mimo_torch
from mimo_torch.beams import estimator
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import observe_slot
from mimo_torch.pipeline import pieces
from mimo_torch.pipeline.judge import mixture, rival_chance


def observed(slot):
    return observe_slot(slot.y, slot.sent, antenna_axes=2)


def off_by(slot, errors, seed, claimed=1e-3):
    """The truth, with a smooth error of this power for each user."""
    shape, carriers = slot.cfr.shape[1:3], slot.cfr.shape[-1]
    wrong = np.stack(
        [e**0.5 * channel(rng([seed, n]), shape, carriers) for n, e in enumerate(errors)]
    )
    cfr = torch.tensor(slot.cfr + wrong, dtype=torch.complex64).flatten(1, 2)[None]
    ones, noise = torch.ones(1, len(errors)).long(), torch.full((1, cfr.shape[2]), 0.01)
    window = {"first_tap": 0 * ones, "num_taps": 8 * ones, "qam": 16 * ones}
    return Estimate(cfr, cfr[..., :8], torch.full_like(cfr.real, claimed), noise, **window)


def test_each_user_takes_the_better_estimate_whatever_they_claim():
    slot = draw(rng(0), dmrs(rng(0), 2, 72), (2, 4), 20)
    first, rival = off_by(slot, [1e-3, 1e-2], 1), off_by(slot, [1e-2, 1e-3], 2)
    assert rival_chance(observed(slot), first, rival).tolist() == [[0, 1]]


def test_the_points_show_an_error_along_the_channel_of_one_antenna():
    slot = draw(rng(0), dmrs(rng(0), 1, 72), (1, 1), 20)
    right = off_by(slot, [0], 1)
    turned = right.cfr.where(torch.tensor(slot.sent == slot.sent), right.cfr * np.exp(0.2j))
    assert rival_chance(observed(slot), replace(right, cfr=turned), right).tolist() == [[1]]


def test_an_open_choice_is_averaged_and_its_dissent_is_counted():
    slot = draw(rng(0), dmrs(rng(0), 1, 72), (2, 4), 20)
    first, rival = off_by(slot, [0.1], 1), off_by(slot, [0.1], 2)
    mixed = mixture(observed(slot), first, rival, torch.tensor([[0.25]]))
    assert_allclose(mixed.cfr, 0.75 * first.cfr + 0.25 * rival.cfr, atol=1e-5)
    apart = (first.cfr - rival.cfr).abs().square().mean() - 2e-3
    assert_allclose(mixed.error_var.mean(), 1e-3 + 0.25 * 0.75 * apart, rtol=0.01)


def test_pieces_lose_where_the_channel_does_not_jump(monkeypatch):
    slot = draw(rng(0), dmrs(rng(0), 2, 96), (2, 4), 10, spread=2)
    whole = slot.nmse_db(slot.run("beam_p")[0])
    monkeypatch.setattr(
        pieces,
        "find_jumps",
        lambda _: (torch.arange(96) % 12 == 0).roll(12)[None] & (torch.arange(96) > 0),
    )
    assert (slot.nmse_db(slot.run("beam_p")[0]) < np.minimum(whole + 0.1, -22)).all()


def test_a_jump_that_noise_hides_from_the_pilots_is_found_in_the_fit():
    slot = draw(rng(0), dmrs(rng(0), 1, 96), (1, 2), 3, spread=1)
    smooth = slot.nmse_db(slot.run("beam_p")[0])
    slot.cfr[..., 48:] *= -1
    assert not pieces.find_jumps(observed(slot)).any()
    assert slot.nmse_db(slot.run("beam_p")[0]) < min(smooth + 3.5, -15)


def test_each_piece_gets_the_decoders_soft_bits():
    slot = impairments.precoded(rng(1), draw(rng(0), combs(rng(0), 1, 96), (1, 4), 25, spread=2))
    prior, given = torch.randn(1, 1, 14, 96, 4, generator=torch.manual_seed(0)), []

    def fit(part):
        given.append(part.prior_bits)
        grids = part.y[:, None], part.y[:, None], torch.ones_like(part.y.real[:, None])
        ones = torch.ones(len(part.y), 1).long()
        return Estimate(
            *grids, grids[2][:, 0, :, 0, 0], first_tap=ones, num_taps=ones, qam=16 * ones
        )

    pieces.by_pieces(fit, replace(observed(slot), prior_bits=prior))
    assert_allclose(torch.cat(list(given[1]), -2), prior[0])


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_fast_fading_does_not_pass_for_a_drift(algo, monkeypatch):
    sent = dmrs(rng(0), 1, 48, times=(2, 5, 8, 11))
    slots = [draw(rng(seed), sent, (2, 4), 15, spread=2, doppler=0.48) for seed in range(2)]
    errors = [slot.nmse_db(slot.run(algo)[0]) for slot in slots]
    monkeypatch.setattr(estimator, "fades_fast", lambda _, spread: spread < 0)
    usual = [slot.nmse_db(slot.run(algo)[0]) for slot in slots]
    assert np.mean(errors) < min(np.mean(usual) - 3, -14)


@pytest.mark.parametrize(("times", "doppler"), [((2, 11), 0.22), ((2, 7, 11), 0.45)])
def test_fast_fading_between_few_pilots_is_ahead_of_ls(times, doppler):
    sent = dmrs(rng(0), 2, 48, times=times)
    slots = [draw(rng(seed), sent, (2, 4), 25, spread=1, doppler=doppler) for seed in range(3)]
    for result in (outcome(slot, "beam_r") for slot in slots):
        assert result.real < min(result.plain, result.predicted + 6)


def test_a_step_that_passes_for_fast_fading_keeps_its_drift(monkeypatch):
    slot = draw(rng(0), dmrs(rng(0), 2, 96, times=(0, 4, 7, 11)), (4, 4), 35, qam=64, spread=1)
    slot.cfr[..., 7:, :] *= 0.72 * np.exp(0.3j)
    slot = impairments.carrier_offset(rng(0), slot)
    monkeypatch.setattr(estimator, "fades_fast", lambda _, spread: spread >= 0)
    assert slot.nmse_db(slot.run("beam_r")[0]).max() < -35


def test_a_fit_that_runs_away_is_redone_without_a_drift(monkeypatch):
    slot, real = draw(rng(0), dmrs(rng(0), 1, 48), (2, 4), 15, spread=2), estimator.fit_data

    def running_away(problem, *others):
        if not problem.fast_fading:
            raise torch.linalg.LinAlgError("no delay is left")
        return real(problem, *others)

    monkeypatch.setattr(estimator, "fit_data", running_away)
    estimate, warning = slot.run("beam_r")
    assert not warning and slot.nmse_db(estimate) < -28


def test_separate_panels_are_no_worse_together_than_alone():
    slot = draw(rng(0), dmrs(rng(0), 2, 72), (8, 4), 0, qam=4)
    for number, panel in enumerate(slot.cfr.reshape(16, 4, 14, 72)):
        late = np.exp(-2j * np.pi * rng(number).uniform(0, 0.1) * np.arange(72))
        panel[:] = channel(rng(number), (1, 4), 72, 0.5) * late * 10 ** rng(number).uniform(-1, 1)
    apart = mimo_torch.Topology.from_edges(32, [(n, n + 1) for n in range(32) if n % 4 < 3])
    together = slot.run("beam_p", slot.y.reshape(32, 14, 72), topology=apart)[0].cfr
    alone = slot.run("beam_p", slot.y[:, None])[0].cfr[:, :, 0].swapaxes(0, 1)
    errors = [
        np.mean(abs(cfr.reshape(slot.cfr.shape) - slot.cfr) ** 2) for cfr in (together, alone)
    ]
    assert errors[0] < min(1.1 * errors[1], 0.1)


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_a_burst_is_left_out(algo):
    slot = draw(rng(0), dmrs(rng(0), 2, 72, times=(2, 7, 11)), (2, 4), 20, spread=2)
    quiet = slot.nmse_db(slot.run(algo)[0])
    slot.noise[:, :, 7] += 3 * gauss(rng(1), 2, 4, 1) * gauss(rng(2), 72)
    estimate, warning = slot.run(algo)
    assert not warning and (slot.nmse_db(estimate) < np.minimum(quiet + 3, -28)).all()
    assert (abs(np.log10(slot.calibration(estimate))) < 0.5).all()


def test_a_step_of_the_gain_near_the_end_is_no_burst():
    slot = draw(rng(0), dmrs(rng(0), 1, 72), (1, 1), 15, qam=4, spread=2)
    slot.cfr[..., 12:, :] *= 2
    assert slot.nmse_db(slot.run("beam_r")[0]) < -24


def test_a_rival_is_read_with_its_own_order():
    slot = draw(rng(0), dmrs(rng(0), 1, 72), (2, 4), 20)
    first, rival = off_by(slot, [0], 1), off_by(slot, [0], 1)
    # Each datum is turned onto QPSK, as by a fit that took them for that.
    data = torch.tensor(slot.symbols, dtype=torch.complex64)
    factor = data / torch.complex(data.real.sign(), data.imag.sign()) * 2**0.5
    factor = factor.where(torch.tensor(np.isnan(slot.sent)) & (torch.arange(72) % 4 == 0), 1)
    first = replace(first, cfr=first.cfr * factor, qam=first.qam // 4)
    assert rival_chance(observed(slot), first, rival).tolist() == [[1]]
