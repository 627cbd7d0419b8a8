"""The responses, their derivatives and the Wiener filter, against literal NumPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import complex_normal
from waves import band, panel, phases, towards, wave

from mimo_torch import Topology
from mimo_torch.paths.bins import Spectrum, bins_of
from mimo_torch.paths.fit import Fit
from mimo_torch.paths.inputs import checked_soundings
from mimo_torch.paths.model import PathSet, channel, moved
from mimo_torch.paths.uncertainty import fit_variance
from mimo_torch.paths.whitening import whitened
from mimo_torch.paths.wiener import Wiener

CLOUD = np.random.default_rng(0).uniform(0, 3, (7, 3))
ARRAYS = {"line": panel(1, 6), "plane": panel(2, 3) @ np.linalg.qr(CLOUD[:3])[0], "cloud": CLOUD}


def problem_of(places, weights="paired", gaps=False, width=1e6, polarisations=1, unheard=()):
    rng = np.random.default_rng(1)
    receiver = Topology.from_positions(places).with_polarisations(polarisations)
    combiner = {
        "paired": phases(rng, 4, 2, receiver.antennas),
        "fixed": phases(rng, 1, 2, receiver.antennas),
    }.get(weights)
    y = complex_normal(rng, receiver.antennas if combiner is None else 2, 4, 6)
    y[(rng.random(y.shape) < 0.3) & gaps] = np.nan
    y[..., list(unheard)] = np.nan
    ends = receiver, Topology.from_positions(panel(1, 5))
    return whitened(
        next(
            iter(
                checked_soundings(
                    y, *ends, combiner, phases(rng, 4, 5), band(6, width), "chains", None
                )
            )
        )
    )


def paths_in(problem, directions, distances, delays):
    own = problem.measurement
    sources = [
        torch.cat(
            [
                torch.tensor(np.array(directions)) @ end.axes.T,
                1 / torch.tensor(distances).double()[:, None],
            ],
            1,
        )
        for end in own.apertures
    ]
    paths = PathSet.at(own, torch.tensor(np.array(delays)), *sources)
    gains = complex_normal(np.random.default_rng(2), *paths.gains.shape)
    return paths._replace(gains=torch.tensor(gains))


def two_paths(problem):
    return paths_in(problem, [towards(0.4, 0.2), towards(-0.7, -0.3)], [9.0, 14.0], [0.7, 2.1])


def numerical_jacobian(own, paths, function):
    size = Fit(own, paths).unknowns.size
    columns = []
    for step in 1e-6 * torch.eye(paths.size * size).double().view(-1, paths.size, size):
        after, before = (function(moved(own, paths, sign * step)).numpy() for sign in (1, -1))
        columns.append((after - before).ravel() / 2e-6)
    return np.array(columns).T


@pytest.mark.parametrize("array", ARRAYS)
def test_a_response_is_the_contracts_spherical_wave_with_squint(array):
    problem, direction = problem_of(ARRAYS[array], width=4e9), towards(0.4, 0.2)
    paths = paths_in(problem, [direction], [9.0], [1.3])
    cfr = channel(problem.measurement.apertures, problem.band, paths, torch.complex128).numpy()
    frequencies = band(6, 4e9)
    first = wave(ARRAYS[array], frequencies, direction, 9.0, 1.3 / problem.band.width)
    ratio = cfr / (first[:, None] * wave(panel(1, 5), frequencies, direction, 9.0))
    assert_allclose(ratio, ratio[0, 0, 0], atol=1e-9)
    assert abs(ratio[0, 0, 0]) == pytest.approx(float(paths.gains.abs()))


@pytest.mark.parametrize(
    ("array", "options"),
    [
        ("line", {}),
        ("plane", {"weights": "fixed", "polarisations": 2, "gaps": True}),
        ("cloud", {"weights": None, "width": 2e10}),
        ("plane", {"weights": None, "polarisations": 2}),
    ],
)
def test_the_normal_equations_are_those_of_the_numerical_jacobian(array, options):
    problem = problem_of(ARRAYS[array], **options)
    own, fit = problem.measurement, Fit(problem.measurement, two_paths(problem))
    jacobian = numerical_jacobian(own, fit.paths, lambda paths: own.y - Fit(own, paths).residual)
    gram, gradient = (jacobian.conj().T @ x for x in (jacobian, fit.residual.numpy().ravel()))
    assert_allclose(fit.normal.gram, gram.real, atol=1e-3 * abs(gram).max())
    assert_allclose(fit.normal.gradient, gradient.real, atol=1e-3 * abs(gradient).max())


def test_the_variance_of_a_fit_has_the_means_of_the_whole_jacobians():
    problem = problem_of(ARRAYS["plane"], unheard=[5])
    own, fit = problem.measurement, Fit(problem.measurement, two_paths(problem))
    jacobian = numerical_jacobian(
        own, fit.paths, lambda paths: channel(own.apertures, problem.band, paths, own.y.dtype)
    )
    variance = fit_variance(fit, problem.band).numpy()
    exact = (
        ((jacobian @ fit.covariance.numpy()) * jacobian.conj()).real.sum(1).reshape(variance.shape)
    )
    for axes in ((0, 1), 2):
        assert_allclose(variance.mean(axes), exact.mean(axes), rtol=2e-3)


def dense(blocks):
    size = sum(len(block.entries) for block in blocks)
    matrix = np.zeros((size, size), complex)
    for entries, own in blocks:
        matrix[np.ix_(entries, entries)] = own
    return matrix


def literal_wiener(problem, covariances, noise_var):
    """The mean, the variance and the log-likelihood."""
    own, (first, second, third) = problem.measurement, map(dense, covariances)
    prior, shape = np.kron(np.kron(first, second), third), (len(first), len(second), len(third))
    heard = np.ones(own.y.numel(), bool) if own.heard is None else own.heard.numpy().ravel()
    units = torch.eye(len(prior), dtype=own.y.dtype).view(-1, *shape)
    operator = np.array(
        [own.forward(unit[..., problem.carriers]).numpy().ravel()[heard] for unit in units]
    ).T
    y, total = (
        own.y.numpy().ravel()[heard],
        operator @ prior @ operator.conj().T + noise_var * np.eye(heard.sum()),
    )
    gain = prior @ operator.conj().T @ np.linalg.inv(total)
    likelihood = -np.linalg.slogdet(total)[1] - (y.conj() @ np.linalg.solve(total, y)).real
    return (
        (gain @ y).reshape(shape),
        np.diag(prior - gain @ operator @ prior).real.reshape(shape),
        likelihood,
    )


def random_spectra(bins):
    rng = np.random.default_rng(3)
    return [
        Spectrum(
            torch.tensor(rng.random(own.size) ** 6) * 7 / own.size, torch.tensor(0.05).double()
        )
        for own in bins
    ]


@pytest.mark.parametrize(
    "options", [{}, {"weights": "fixed", "unheard": [0, 3]}, {"weights": None, "polarisations": 2}]
)
def test_the_wiener_filter_and_the_slopes_of_its_likelihood(options):
    problem = problem_of(panel(1, 3), **options)
    bins = bins_of(problem)
    spectra = random_spectra(bins)
    covariances = [own.covariance(each) for own, each in zip(bins, spectra, strict=True)]
    wiener = Wiener(problem, problem.measurement.y, covariances, 0.3)
    mean, variance, likelihood = literal_wiener(problem, covariances, 0.3)
    assert_allclose(wiener.mean(), mean, atol=1e-9)
    assert_allclose(wiener.variance(), variance, atol=1e-9)
    assert wiener.log_likelihood() == pytest.approx(likelihood)
    for axis, own in enumerate(bins):
        found, expected = (own.forms(list(x)) for x in zip(*wiener.energies(axis), strict=True))
        more = spectra[axis]._replace(
            bins=spectra[axis].bins + 1e-7 * (torch.arange(own.size) == 2)
        )
        changed = [*covariances[:axis], own.covariance(more), *covariances[axis + 1 :]]
        slope = (literal_wiener(problem, changed, 0.3)[2] - likelihood) / 1e-7
        assert float(found.bins[2] - expected.bins[2]) == pytest.approx(slope, rel=1e-3, abs=1e-3)


def test_with_gaps_the_mean_is_exact_and_the_variance_close():
    problem = problem_of(panel(1, 3), gaps=True)
    bins = bins_of(problem)
    covariances = [
        own.covariance(each) for own, each in zip(bins, random_spectra(bins), strict=True)
    ]
    wiener = Wiener(problem, problem.measurement.y, covariances, 0.1)
    mean, variance, _ = literal_wiener(problem, covariances, 0.1)
    assert np.mean(abs(wiener.mean().numpy() - mean) ** 2) < 0.01 * variance.mean()
    assert 0.7 < float(wiener.variance().mean()) / variance.mean() < 1.4


@pytest.mark.parametrize(
    "places", [[0, 1, 2, 3, 4, 5, 6, 7], [0, 2, 3, 9, 10, 14], [0, 1.13, 2.9, 3.37, 6.01]]
)
def test_the_delay_profile_is_the_matched_filters(places):
    from mimo_torch.paths.band import Band

    own = Band.of(1e9 + 1e6 * torch.tensor(places).double(), slice(None))
    values = torch.tensor(complex_normal(np.random.default_rng(0), 3, len(places)))
    literal = (
        abs(values.numpy() @ np.exp(2j * np.pi * np.outer(own.offsets, own.delays(2)))) ** 2
    ).sum(0)
    assert_allclose(own.profile(values, 2), literal, atol=0.12 * literal.max())
