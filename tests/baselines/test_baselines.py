"""The baselines against literal versions."""

import literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulate import simulate

import mimo_torch

CARRIERS, TAPS = 64, 12


def scenario(seed, **options):
    case = simulate(
        seed, (2, 3), CARRIERS, TAPS, 8, first_tap=-2, delays=(-1, 3, 8), dtype=complex, **options
    )
    fourier = literal.sensing_matrix(np.ones(CARRIERS), CARRIERS, TAPS, -2)
    a = case.symbols[case.index, None] * fourier[case.index]
    return case, fourier, a, case.y.reshape(6, -1)[:, case.index]


@pytest.mark.parametrize("seed", range(3))
def test_ls_is_linear_interpolation(seed):
    case, _, _, y = scenario(seed, pilot_gain=2)
    order = case.index.argsort()
    raw = y / case.symbols[case.index]
    wanted = [np.interp(range(CARRIERS), case.index[order], own[order]) for own in raw]
    assert_allclose(case.estimate("ls").cfr.reshape(6, -1), wanted)


@pytest.mark.parametrize("given", [False, True])
def test_lmmse_is_the_wiener_filter(given):
    case, fourier, _, y = scenario(0, pilot_gain=np.linspace(0.5, 2, 8))
    profile = np.exp(-np.arange(TAPS) / 3) if given else np.ones(TAPS)
    covariance = (fourier * profile / profile.sum()) @ fourier.conj().T
    found = case.estimate("lmmse", **({"covariance": 5 * covariance} if given else {}))
    observed = case.symbols[case.index, None] * np.eye(CARRIERS)[case.index]
    covariance *= (np.mean(abs(y) ** 2) - case.noise_var) / np.mean(
        abs(case.symbols[case.index]) ** 2
    )
    seen = observed @ covariance @ observed.conj().T + case.noise_var * np.eye(8)
    gain = covariance @ observed.conj().T @ np.linalg.inv(seen)
    assert_allclose(found.cfr.reshape(6, -1), y @ gain.T, atol=1e-9)
    variance = np.diag(covariance - gain @ observed @ covariance).real
    assert_allclose(found.error_var[0, 0], variance, atol=1e-9)


@pytest.mark.parametrize("covariance", [np.eye(5), np.ones((64, 3)), np.triu(np.ones((64, 64)))])
def test_lmmse_refuses_a_bad_covariance(covariance):
    with pytest.raises(mimo_torch.InputError, match="covariance"):
        scenario(0)[0].estimate("lmmse", covariance=covariance)


@pytest.mark.parametrize("seed", range(3))
def test_somp(seed):
    case, _, a, y = scenario(seed, snr_db=5)
    found = case.estimate("somp", rounds=1).cir.reshape(6, -1)
    for antenna, hood in enumerate(literal.neighbourhoods(2, 3)):
        support = []
        for _ in range(3):
            left = {
                tap: np.linalg.lstsq(a[:, [*support, tap]], y[hood].T)[1].sum()
                for tap in set(range(TAPS)) - set(support)
            }
            support.append(min(left, key=left.get))
        wanted = np.zeros(TAPS, complex)
        wanted[support] = literal.blue(a, y[antenna], support)
        assert_allclose(found[antenna], wanted, atol=1e-9)


def literal_bsbl(a, hood_y, noise_floor, penalty):
    """On the stacked problem, in which a block is one tap at every antenna of the neighbourhood."""
    size = len(hood_y)
    stacked, y = np.kron(a, np.eye(size)), hood_y.T.ravel()
    gamma, noise_var = np.full(TAPS, 1 / TAPS), noise_floor
    for _ in range(1500):
        prior = np.repeat(gamma, size)
        inverse = np.linalg.inv((stacked * prior) @ stacked.conj().T + noise_var * np.eye(len(y)))
        mean = prior * (stacked.conj().T @ inverse @ y)
        determined = prior * np.diag(stacked.conj().T @ inverse @ stacked).real
        energy = (abs(mean) ** 2).reshape(TAPS, size).sum(1)
        gamma = energy / (penalty * determined.reshape(TAPS, size).sum(1)) + 1e-30
        residual = np.linalg.norm(y - stacked @ mean) ** 2
        noise_var = max(noise_floor, residual / (len(y) - determined.sum()))
    return mean.reshape(TAPS, size).T


def test_bsbl_reaches_the_fixed_point_of_the_stacked_problem():
    case, _, a, y = scenario(0)
    found = case.estimate("bsbl", iterations=300).cir.reshape(6, -1)
    for antenna, hood in enumerate(literal.neighbourhoods(2, 3)[:3]):
        penalty = 1 + 2 / np.sqrt(len(hood)) + 1 / len(hood)
        wanted = literal_bsbl(a, y[hood], case.noise_var, penalty)[hood.index(antenna)]
        assert_allclose(found[antenna], wanted, atol=1e-5)


def test_the_error_variance_of_ls_is_that_of_its_filter():
    case, fourier, _, y = scenario(0, pilot_gain=np.linspace(0.5, 2, 8))
    pilots, order = case.symbols[case.index], case.index.argsort()
    lines = np.stack(
        [np.interp(range(CARRIERS), case.index[order], one[order]) for one in np.eye(8)], 1
    )
    signal = (np.mean(abs(y) ** 2) - case.noise_var) / np.mean(abs(pilots) ** 2)
    missed = np.mean(abs(lines @ fourier[case.index] - fourier) ** 2, 1)
    wanted = signal * missed + case.noise_var * lines**2 @ abs(pilots) ** -2.0
    assert_allclose(case.estimate("ls").error_var[0, 0], wanted, atol=1e-9)


def test_somp_finds_the_number_of_taps():
    found = simulate(pilots=24).estimate("somp", told=False)
    assert (np.count_nonzero(found.cir, axis=-1) == 3).all()


@pytest.mark.parametrize("algo", ["ls", "lmmse"])
def test_thousands_of_pilots(algo):
    case = simulate(shape=(1, 2), carriers=32_768, pilots=16_384)
    found = case.estimate(algo, told=False)
    assert case.nmse_db(found.cfr) < (-45 if algo == "lmmse" else -19)
    assert found.noise_var[0, 0] == pytest.approx(case.noise_var, rel=0.05)
