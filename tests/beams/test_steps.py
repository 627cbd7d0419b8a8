"""Each step of the beam fit against a literal NumPy version."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from faults import gauss
from literal import constellation
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from slot_links import combs, dmrs, draw

from mimo_torch import Topology
from mimo_torch.beams.coupling import Coupling
from mimo_torch.beams.data.detection import detect_data
from mimo_torch.beams.fit import channel_of, solve_delays, updated_level
from mimo_torch.beams.model.delays import pruned
from mimo_torch.beams.model.noise import learned_noise, spiked
from mimo_torch.beams.physics import FINE, Delays
from mimo_torch.beams.pilot_fit import fit_pilots
from mimo_torch.beams.state import Problem
from mimo_torch.detection.modulation import Modulation
from mimo_torch.ofdm.slot import observe_slot


def pilots_fit(slot):
    seen = observe_slot(slot.y.astype(complex), slot.sent, antenna_axes=2)
    problem = Problem.of(seen, Topology.grid(*slot.y.shape[:2]))
    return fit_pilots(problem)


def columns(fit):
    """The linear model as a matrix ``[carriers x times, users, modes, delays]``."""
    equations, delays = fit.operator.equations, fit.operator.steering.delays
    sequences = equations.sequences[0].unflatten(-1, (len(delays.steps[0]), -1)).numpy()
    carrier = np.arange(len(sequences))[:, None, None]
    tones = np.exp(-2j * np.pi * carrier * delays.steps[0].numpy() / FINE / len(sequences))
    matrix = sequences[..., None] * (tones * delays.live[0].numpy())[:, None, :, None]
    return matrix.reshape(-1, *matrix.shape[2:])


def dense_posterior(fit):
    """The mean ``[users x modes x delays, antennas]`` and covariance under the fit's belief."""
    matrix, y = columns(fit), fit.operator.equations.known.y[0].flatten(0, 1).numpy()
    matrix, prior = matrix.reshape(len(matrix), -1), fit.belief.variance.flatten().numpy()
    total = matrix * prior @ matrix.conj().T + fit.noise.level.item() * np.eye(len(y))
    gain = np.linalg.solve(total, matrix * prior).conj().T
    return gain @ y, np.diag(prior) - gain @ matrix * prior


def random_layout(rng, users=2, carriers=36):
    """Dense pilots on combs or cover codes, staggered or not, and tracking pilots beside them."""
    times = sorted(rng.choice(14, rng.integers(1, 4), replace=False))
    sent = (
        dmrs(rng, users, carriers, rng.integers(1, 3), times)
        if rng.random() < 0.5
        else combs(rng, users, carriers, times=times)
    )
    sent[:, times[-1]] = np.roll(sent[:, times[-1]], rng.integers(2), -1)
    tracking = np.isnan(sent[0]) & (rng.random(carriers) < rng.choice([0, 0.1]))
    sent[:, tracking] = np.eye(users)[0, :, None]
    return sent


@pytest.mark.parametrize("seed", range(12))
def test_a_solve_is_the_gaussian_posterior_for_any_layout(seed):
    slot = draw(rng(seed), random_layout(rng(seed)), (2, 2), 25, spread=2, doppler=0.05)
    fit = solve_delays(pilots_fit(slot)[2])
    wanted = fit.operator.steering.responses(
        torch.tensor(dense_posterior(fit)[0]).view_as(fit.posterior.gains)
    )
    assert (fit.responses - wanted).norm() < 0.1 * fit.mean_error.sum().sqrt() * (36 * 4) ** 0.5


def test_a_solve_is_the_gaussian_posterior():
    fit = solve_delays(pilots_fit(draw(rng(0), combs(rng(0), 2, 48), (2, 2), 15, doppler=0.05))[2])
    mean, covariance = dense_posterior(fit)
    assert_allclose(fit.posterior.gains[0].flatten(0, 2), mean, atol=1e-6)
    prior = fit.belief.variance.flatten().numpy()
    live = prior > 0
    determined = 1 - covariance.diagonal().real[live] / prior[live]
    assert_allclose(fit.posterior.determined.flatten()[live], determined, atol=1e-6)


def test_the_predicted_error_is_the_posterior_variance():
    problem, state, fit = pilots_fit(draw(rng(1), combs(rng(1), 1, 48), (2, 2), 15, doppler=0.05))
    fit, gain = solve_delays(fit), (2 * state.drift.values[0, 0, 0, :, None]).exp().numpy()
    covariance, delays = dense_posterior(fit)[1], fit.operator.steering.delays
    tones = np.exp(-2j * np.pi * np.outer(range(48), delays.steps[0, 0]) / FINE / 48)
    rows = np.einsum("tj,kd->tkjd", fit.operator.modes.shapes[0, 0], tones).reshape(14, 48, -1)
    wanted = np.einsum("tki,ij,tkj->tk", rows, covariance, rows.conj()).real
    assert_allclose(
        channel_of(problem, state, fit).errors.noise[0, 0], (1 + 0.9 / 4) * gain * wanted, 0.02
    )


def test_the_levels_follow_mackays_rule():
    fit = solve_delays(pilots_fit(draw(rng(2), combs(rng(2), 1, 48, times=(2,)), (2, 2), 15))[2])
    (mean, covariance), prior = dense_posterior(fit), fit.level.flatten().numpy()
    ratio = np.mean(abs(mean) ** 2, 1) / (prior - covariance.diagonal().real) / (1 + 4**-0.5)
    level = updated_level(fit.level, fit.belief, fit.posterior, fit.noise)[0]
    assert_allclose(level.flatten(), prior * ratio.clip(0.01, 1e3) ** 1.3, 1e-4)


def test_the_load_is_the_coherence_with_the_other_users_delays():
    fit = pilots_fit(draw(rng(3), combs(rng(3), 2, 96, 1, times=(2,)), (2, 2), 20))[2]
    delays = fit.operator.steering.delays
    delays = delays._replace(steps=delays.steps // (FINE // 2) * (FINE // 2))
    fit.operator.steering.delays = delays
    determined = rng(0).random(delays.steps.shape)[0] * delays.live[0].numpy()
    first, second = columns(fit)[:, :, 0].transpose(1, 0, 2)
    shared = (
        determined[0]
        @ abs(first.conj().T @ second) ** 2
        @ determined[1]
        / fit.operator.energy.prod().item()
    )
    load = Coupling(fit.operator.equations).load(delays, torch.tensor(determined)[None, :, None])
    assert_allclose(load.flatten(), shared / determined.sum(1), rtol=1e-6)


def test_crowding_predicts_the_error_of_users_on_random_pilots(monkeypatch):
    """Their joint posterior variance exceeds that of each alone, by ``1 / (1 - load)``."""
    monkeypatch.setattr("mimo_torch.beams.fit._JOINT", 1)
    fit = solve_delays(pilots_fit(draw(rng(3), combs(rng(3), 4, 384, 1, times=(2,)), spread=40))[2])
    matrix, covariance = columns(fit), dense_posterior(fit)[1]
    blocks = covariance.reshape(4, matrix.shape[-1], 4, -1)
    joint = [
        np.trace(matrix[:, u, 0] @ blocks[u, :, u] @ matrix[:, u, 0].conj().T) for u in range(4)
    ]
    assert (fit.noise_var / fit.noise.level).min() > 1.03
    assert_allclose(fit.mean_error[0], np.real(joint) / fit.operator.energy[0].numpy(), rtol=0.03)


@pytest.mark.parametrize(("size", "free"), [(8, 40), (32, 64), (16, 1000)])
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_direction_counts_from_the_marchenko_pastur_edge(size, free, factor):
    edge = 1.35 * (1 + (size / free) ** 0.5 + free**-0.5) ** 2
    values = np.ones(size)
    values[-1] = factor * edge * (size - 1) / (size - factor * edge)  # so often the mean
    ones = torch.ones(1).double()
    strengths = spiked(torch.tensor(np.diag(values) + 0j)[None, None], free * ones, ones, 0 * ones)[
        0
    ]
    assert (strengths > 1).sum() == (factor > 1)


def test_the_noise_of_an_interferer_is_learned_and_whitened():
    direction = 3 * np.exp(2j * np.pi * rng(0).random(8))
    rows = torch.tensor(gauss(rng(1), 4000, 8) + gauss(rng(2), 4000, 1) * direction)[None]
    alive = torch.ones(1, 8, dtype=torch.bool)
    noise = learned_noise(rows, torch.tensor([4000]), 1, torch.zeros(1, 8), alive)
    wanted = np.eye(8) + np.outer(direction, direction.conj())
    assert np.linalg.norm(
        noise.level.item() * noise.shape[0, 0].numpy() - wanted
    ) < 0.05 * np.linalg.norm(wanted)
    white = noise.whitened(rows)[0].numpy()
    assert_allclose(white.T @ white.conj() / 4000, np.eye(8), atol=0.08)


def test_the_detector_is_one_step_of_expectation_propagation():
    slot = draw(rng(4), dmrs(rng(4), 3, 24), (2, 2), 8, qam=4, spread=2)
    problem, state, _ = pilots_fit(slot)
    errors = state.channel.errors._make(
        0 * term if term is not None else None for term in state.channel.errors
    )
    # So much noise that no symbol looks worse than predicted.
    state = replace(state, noise=state.noise._replace(level=torch.tensor([1.0]).double()))
    ones = torch.ones(1, 3).double()
    found = detect_data(
        problem,
        state.channel._replace(errors=errors),
        state.noise,
        modulation=Modulation(4 * ones.long(), ones, 0 * ones),
    )
    points = constellation(4)

    def each_alone(h, y, mean, variance):
        for user in range(3):
            others = np.arange(3) != user
            weights = np.linalg.solve(
                h * (variance * others) @ h.conj().T + np.eye(4), h[:, user]
            ).conj()
            gain = (weights @ h[:, user]).real
            yield weights @ (y - h @ (mean * others)) / gain, 1 / gain

    for carrier in range(0, 24, 5):
        h, y = (
            state.channel.at(problem.frequency, [5])[0, carrier, 0].numpy().T,
            problem.y[0, carrier, 5].numpy(),
        )
        seen, doubt = map(np.array, zip(*each_alone(h, y, np.zeros(3), np.ones(3)), strict=True))
        chance = np.exp(-(abs(seen[:, None] - points) ** 2) / doubt[:, None])
        mean = chance @ points / chance.sum(1)
        share = ((1 - abs(mean) ** 2) / doubt).clip(max=0.7)
        told = (mean - share * seen) / (1 - share), (1 - abs(mean) ** 2) / (1 - share)
        wanted = [symbol for symbol, _ in each_alone(h, y, *told)]
        assert_allclose(found.equalised[0, :, 5, carrier], wanted, atol=0.02)


def test_pruning_keeps_the_wanted_delays_in_order_and_each_users_strongest():
    delays = Delays(torch.arange(10).view(1, 2, 5), torch.tensor([[[1, 1, 1, 1, 0]] * 2]).bool())
    level = torch.tensor([[[0.1, 5, 0.2, 3, 0], [0.1, 0.2, 0.3, 0.1, 0]]])
    (steps, live), kept = pruned(delays, level, level > 1)
    assert steps[live].tolist() == [1, 3, 7]
    assert_allclose(kept, [[[5, 3], [0.3, 0]]])
