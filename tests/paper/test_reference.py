"""The paper's estimators against the literal transcription."""

from pathlib import Path

import literal
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import complex_normal, simulate

import mimo_torch
from mimo_torch import Topology
from mimo_torch.numerics import blocks
from mimo_torch.ofdm.qam import Qam
from mimo_torch.paper import marginals
from mimo_torch.paper.data_aided import RELIABLE_FRACTION
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.pursuit import Pursuit
from mimo_torch.paper.reliability import decide, most_reliable

SHAPE, CARRIERS, TAPS, DEPTH = (2, 3), 60, 12, 4
NOISE_ONLY = {"search_scale": 0, "reweigh": 1}


def scenario(seed, **options):
    options = {"pilots": 8, "snr_db": 12, "first_tap": -3, "delays": (-2, 5)} | options
    case = simulate(seed, SHAPE, CARRIERS, TAPS, dtype=complex, **options)
    a = literal.sensing_matrix(case.symbols, CARRIERS, TAPS, case.first_tap)
    return case, a[case.index], case.y.reshape(-1, CARRIERS)


def observation_of(case, **options):
    pilots = (case.index, case.symbols[case.index])
    options |= {"num_taps": TAPS, "first_tap": case.first_tap, "qam": case.qam}
    return mimo_torch.observe(case.y.reshape(-1, CARRIERS), *pilots, **options)


def each_antenna(case, a, y, priors, pursuit):
    return [
        literal.rs1(a, own[case.index], prior, case.noise_var, DEPTH, pursuit)
        for own, prior in zip(y, np.broadcast_to(priors, (len(y), TAPS)), strict=True)
    ]


@pytest.mark.parametrize("options", [{}, NOISE_ONLY, {"likelihood_factor": 1}])
@pytest.mark.parametrize("seed", range(3))
def test_rs1_with_per_tap_priors(seed, options):
    case, a, y = scenario(seed, pilot_gain=np.linspace(0.5, 2, 8))
    priors = np.random.default_rng(seed).uniform(0.02, 0.6, (len(y), TAPS))
    pursuit, fourier = (
        Pursuit(**options),
        literal.sensing_matrix(np.ones(CARRIERS), CARRIERS, TAPS, -3),
    )
    found = case.estimate("rs1", y[None], tap_prior=priors, **options)
    observation = observation_of(case, noise_var=case.noise_var, sparsity=2, tap_prior=priors)
    equations = pilot_equations(observation)
    prior = pursuit.initial_prior(observation, equations)
    weights = pursuit.solve(equations, prior, observation.noise_var).weights[0]
    for antenna, wanted in enumerate(each_antenna(case, a, y, priors, pursuit)):
        taps, covariance = wanted["taps"], wanted["covariance"]
        assert found.taps[0, antenna].tolist() == taps
        assert_allclose(weights[antenna], wanted["weights"], atol=1e-9)
        assert_allclose(found.cir[0, antenna], wanted["cir"], atol=1e-9)
        assert_allclose(found.cfr[0, antenna], fourier @ wanted["cir"], atol=1e-9)
        assert_allclose(found.marginals[0, antenna], wanted["marginals"], atol=1e-9)
        assert_allclose(found.covariance[0, antenna], covariance[np.ix_(taps, taps)], atol=1e-9)
        variance = np.diag(fourier @ covariance @ fourier.conj().T).real
        assert_allclose(found.error_var[0, antenna], variance, atol=1e-9)
    assert_allclose(case.estimate("sabmp", y[None], tap_prior=priors, **options).cir, found.cir)


@pytest.mark.parametrize("kind", ["mb", "ib"])
@pytest.mark.parametrize(("seed", "qam", "rounds"), [(0, 4, 3), (1, 16, 1), (2, 64, 2)])
def test_algorithms_1_to_3(kind, seed, qam, rounds):
    case, a, y = scenario(seed, qam=qam, snr_db=8 + qam // 4, unused=(0, 30))
    pursuit, hoods = Pursuit(), literal.neighbourhoods(*SHAPE)
    first = each_antenna(case, a, y, 2 / TAPS, pursuit)
    beliefs = literal.shared_beliefs(first, hoods, rounds, integer=kind == "ib")
    estimator = mimo_torch.build_estimator(f"{kind}_r", rounds)
    observation = observation_of(case, noise_var=case.noise_var, sparsity=2)
    history = estimator.beliefs(observation, Topology.grid(*SHAPE))
    assert_allclose(history[0][0], literal.shared_beliefs(first, hoods, 0, kind == "ib"), atol=1e-9)
    assert_allclose(history[-1][0], beliefs, atol=1e-9)

    second = each_antenna(case, a, y, beliefs, pursuit)
    found = case.estimate(f"{kind}_p", rounds=rounds).cir.reshape(-1, TAPS)
    assert_allclose(found, [result["cir"] for result in second], atol=1e-9)

    fourier = literal.sensing_matrix(np.ones(CARRIERS), CARRIERS, TAPS, case.first_tap)
    data = sorted(set(range(CARRIERS)) - {0, 30, *case.index})
    decisions = [
        literal.reliable_decisions(own, fourier, result, case.noise_var, data, qam, 0.9)
        for own, result in zip(y, second, strict=True)
    ]
    estimator.reliable_fraction = 0.9
    posterior, _ = estimator.coordinated.search(observation, Topology.grid(*SHAPE))
    votes = estimator._agreed(observation, posterior, Topology.grid(*SHAPE))[0].tolist()
    found = case.estimate(f"{kind}_r", rounds=rounds, reliable_fraction=0.9).cir.reshape(-1, TAPS)
    assert any(literal.agreed(decisions, hood) for hood in hoods)
    for antenna, hood in enumerate(hoods):
        reliable = literal.agreed(decisions, hood)
        assert {k: vote - 1 for k, vote in enumerate(votes[antenna]) if vote} == reliable
        rows = [*case.index, *reliable]
        symbols = [*case.symbols[case.index], *literal.constellation(qam)[list(reliable.values())]]
        enlarged = np.array(symbols)[:, None] * fourier[rows]
        wanted = literal.rs1(
            enlarged, y[antenna, rows], beliefs[antenna], case.noise_var, DEPTH, pursuit
        )
        assert_allclose(found[antenna], wanted["cir"], atol=1e-9)


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_reliability(order):
    generator = np.random.default_rng(order)
    y, cfr = complex_normal(generator, 2, 200)
    variance = 10 ** generator.uniform(-5, 1, 200)
    labels, logs = decide(*map(torch.tensor, (y, cfr, variance)), Qam(order))
    wanted = [
        literal.reliability(*carrier, order) for carrier in zip(y, cfr, variance, strict=True)
    ]
    assert labels.tolist() == [label for label, _ in wanted]
    assert_allclose(logs, [log for _, log in wanted], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("carriers", [37, 200, 512])
@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.95, 1])
def test_the_most_reliable_carriers_are_those_of_a_full_sort(carriers, fraction):
    generator = np.random.default_rng(carriers)
    logs = generator.normal(size=(3, 20, carriers))
    is_data = generator.random((3, 1, carriers)) < np.array([1, 0.9, 0.3])[:, None, None]
    rank = np.where(is_data, -logs, np.inf).argsort().argsort()
    wanted = rank < np.round(fraction * is_data.sum(-1, keepdims=True))
    found = most_reliable(torch.tensor(logs), torch.tensor(is_data), fraction)
    assert np.array_equal(found, wanted)


def test_marginals_hold_the_first_picks_of_a_deep_search(monkeypatch):
    monkeypatch.setattr(marginals, "ENUMERATED_TAPS", 2)
    case, a, y = scenario(0)
    found = case.estimate("rs1", y[None])
    for own, taps, values in zip(y[:, case.index], found.taps[0], found.marginals[0], strict=True):
        variance = Pursuit.search_scale * np.mean(abs(own) ** 2)
        prior = np.full(TAPS, 2 / TAPS)
        assert_allclose(
            values, literal.marginals(a, own, list(taps), prior, variance, list(taps[:2]))
        )


def test_unknown_sparsity_follows_the_papers_rule():
    case, a, y = scenario(0, pilots=14)
    found = case.estimate("rs1", y[None], sparsity=None)
    depths = set()
    for own, cir, values in zip(y[:, case.index], found.cir[0], found.marginals[0], strict=True):
        correlation = abs(a.conj().T @ own)
        chance = np.mean(correlation >= correlation.max() / 2)
        depth = int(min(7, np.ceil(TAPS * chance + 2 * np.sqrt(TAPS * chance * (1 - chance)))))
        wanted = literal.rs1(a, own, np.full(TAPS, chance), case.noise_var, depth, Pursuit())
        assert_allclose(cir, wanted["cir"], atol=1e-9)
        assert_allclose(values, wanted["marginals"], atol=1e-9)
        depths.add(depth)
    assert len(depths) > 1


@pytest.mark.parametrize("algo", ["mb_p", "ib_r", "joint_p", "joint_r", "lmmse"])
def test_unknown_noise_is_estimated(algo):
    case = simulate(pilots=24, shape=(6, 6))
    assert 0.6 < np.median(case.estimate(algo, told=False).noise_var) / case.noise_var < 1.4


@pytest.mark.parametrize("algo", ["ib_p", "ib_r"])
def test_only_integers_cross_between_antennas(algo, monkeypatch):
    crossed, original = [], Topology.from_neighbours
    monkeypatch.setattr(
        Topology, "from_neighbours", lambda self, x: crossed.append(x.dtype) or original(self, x)
    )
    simulate().estimate(algo, told=False)
    assert crossed and set(crossed) <= {torch.int8, torch.int32}


@pytest.mark.parametrize("algo", ["oracle_ls", "genie_ls"])
def test_oracles_are_least_squares(algo):
    case, _, y = scenario(0, qam=16)
    rows = case.index if algo == "oracle_ls" else np.arange(CARRIERS)
    a = literal.sensing_matrix(case.symbols, CARRIERS, TAPS, case.first_tap)[rows]
    found = case.estimate(algo).cir.reshape(-1, TAPS)
    assert_allclose(found[:, case.support], np.linalg.lstsq(a[:, case.support], y[:, rows].T)[0].T)
    assert not found[:, ~case.support].any()


@pytest.mark.parametrize("algo", mimo_torch.ALGORITHMS)
def test_block_size_does_not_change_results(algo, monkeypatch):
    case = simulate(shape=(2, 5, 4), dtype=complex)
    whole = case.estimate(algo, rounds=1)
    monkeypatch.setattr(blocks, "_CPU_ELEMENTS", 900)
    for name, values in case.estimate(algo, rounds=1).arrays().items():
        assert_allclose(values, getattr(whole, name), atol=1e-7)


@pytest.mark.parametrize(("pilots", "depth"), [(6, 3), (13, 6), (30, 10)])
def test_an_unknown_sparsity_is_searched_to_half_the_pilots_at_most(pilots, depth):
    assert scenario(0, pilots=pilots)[0].estimate("rs1", sparsity=None).taps.shape[-1] == depth


def test_an_antenna_that_gains_no_carriers_keeps_to_half_its_pilots():
    case = simulate(pilots=6, delays=(1, 3, 6, 8, 11, 14), snr_db=60, dtype=complex)
    found = case.estimate("mb_r", sparsity=None, reliable_fraction=1e-3)
    assert np.count_nonzero(found.cir, axis=-1).max() == 3


def test_a_silent_antenna_cannot_veto_its_neighbours():
    case = simulate(shape=(1, 3), dtype=complex)
    y = case.y.copy()
    y[0, 1] = 0.5 * case.noise_var**0.5 * complex_normal(np.random.default_rng(0), 128)
    assert case.nmse_db(case.estimate("mb_r", y).cfr, np.s_[:, ::2]) < -30


def test_the_defaults_are_the_documented_ones():
    page = (Path(__file__).parents[2] / "docs" / "choices.md").read_text()
    for name, value in (vars(Pursuit()) | {"reliable_fraction": RELIABLE_FRACTION}).items():
        assert f"| `{name}` | {value:g} |" in page


@pytest.mark.parametrize(("sparsity", "pilots", "depth"), [(6, 30, 9), (6, 8, 7), (1, 30, 2)])
def test_t_max_of_a_told_sparsity(sparsity, pilots, depth):
    found = scenario(0, pilots=pilots)[0].estimate("rs1", sparsity=sparsity)
    assert found.taps.shape[-1] == depth


def test_an_unknown_noise_is_the_residual_of_the_likeliest_nested_support():
    case, a, y = scenario(0, pilots=10)
    found = case.estimate("rs1", y[None], noise_var=None)
    for own, taps, noise_var in zip(
        y[:, case.index], found.taps[0], found.noise_var[0], strict=True
    ):
        sizes = np.arange(1, DEPTH + 1)
        left = np.array([np.linalg.lstsq(a[:, taps[:size]], own)[1][0] for size in sizes])
        evidence = sizes * np.log(2 / (TAPS - 2)) - 0.5 * (10 - sizes) * np.log(
            left / np.sum(abs(own) ** 2)
        )
        assert noise_var == pytest.approx((left / (10 - sizes))[evidence.argmax()])
