"""``estimate_sounding``, on channels from the NumPy of ``waves.py``."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import complex_normal
from waves import (
    POINT,
    band,
    decibels,
    errors,
    estimate,
    few_paths,
    panel,
    phases,
    received,
    towards,
    wave,
)

import mimo_torch
from mimo_torch import InputError, PoorFitWarning, Topology

RING = 2 * np.array([towards(2 * np.pi * n / 24) for n in range(24)])
TWO_PANELS = np.concatenate([panel(1, 8), panel(1, 8) + np.array([0, 30, 0])])
CASES = {
    "hybrid": {"places": panel(4, 8), "chains": 4, "symbols": 4},
    "ring": {"places": RING, "chains": 4, "symbols": 4},
    "cylinder": {"places": Topology.cylinder(3, 10).wavelengths(), "chains": 4, "symbols": 5},
    "near": {"places": panel(1, 96), "distance": 70.0},
    "squint": {
        "places": panel(1, 128),
        "chains": 4,
        "symbols": 8,
        "frequencies": band(32, 3e9),
        "distance": 150.0,
    },
    "grating lobes": {"places": TWO_PANELS, "frequencies": band(1), "snr_db": 20},
    "both ends": {"places": panel(2, 4), "sender": panel(1, 12), "chains": 2, "symbols": 12},
    "downlink": {"places": POINT, "sender": panel(4, 8), "symbols": 16},
    "more chains than antennas": {
        "places": panel(2, 4),
        "chains": 12,
        "symbols": 2,
        "noise_at": "antennas",
    },
    "many symbols": {"places": panel(2, 4), "chains": 2, "symbols": 30, "snr_db": 0},
    "holes": {"places": panel(4, 4), "chains": 4, "symbols": 4, "missing": 0.4},
    "two bands": {"places": panel(4, 4), "frequencies": np.r_[band(8, 2e7), band(8, 2e7) + 2e8]},
    "scattered carriers": {
        "places": panel(4, 4),
        "frequencies": 28e9 + np.random.default_rng(0).uniform(0, 1e8, 14),
    },
    "hardly any noise": {"places": panel(4, 4), "chains": 4, "symbols": 3, "snr_db": 80},
}


def trial(
    seed,
    places,
    sender=POINT,
    chains=None,
    symbols=1,
    frequencies=None,
    distance=1e8,
    snr_db=10,
    noise_at="chains",
    missing=0,
    **options,
):
    """The estimate, the channel, and the error if only the gains were unknown."""
    rng, frequencies = np.random.default_rng(seed), band(16) if frequencies is None else frequencies
    cfr = few_paths(rng, places, frequencies, sender, distance=distance)
    combiner = chains and phases(rng, symbols, chains, len(places))
    precoder = phases(rng, symbols, len(sender))
    y = received(rng, cfr, combiner, precoder, snr_db, noise_at)
    y[rng.random(y.shape) < missing] = np.nan
    count = np.isfinite(y).sum() * (min(1, len(places) / chains) if noise_at == "antennas" else 1)
    est = estimate(y, places, sender, combiner, precoder, frequencies, noise_at, **options)
    both_ends = 1.25 if min(len(sender), len(places)) > 1 else 1  # a fifth and sixth unknown
    return est, cfr, decibels(3 * both_ends / count) - snr_db


@pytest.mark.parametrize("case", CASES)
def test_three_paths_are_found_nearly_as_if_they_were_known(case):
    trials = [trial(seed, **CASES[case]) for seed in range(6)]
    real, predicted = (
        decibels(10 ** (x / 10)) for x in np.array([errors(*one[:2]) for one in trials]).T
    )
    assert real < trials[0][2] + 8
    assert abs(predicted - real) < 4


def test_one_path_reaches_its_cramer_rao_bound_and_states_it():
    rng, places, frequencies = np.random.default_rng(0), panel(1, 32), band(8)
    combiner = phases(rng, 3, 4, 32)

    def cfr(real, imag, sine, distance, delay):
        return (real + 1j * imag) * wave(
            places, frequencies, towards(np.arcsin(sine)), distance, delay
        )[:, None]

    truth, steps = np.array([0.6, 0.8, 0.3, 40.0, 2e-8]), np.diag([1e-6, 1e-6, 1e-7, 1e-4, 1e-14])
    slopes = [
        np.einsum("sca,ak->csk", combiner, (cfr(*truth + s) - cfr(*truth - s))[:, 0]).ravel()
        / (2 * s.sum())
        for s in steps
    ]
    scale = np.linalg.norm(slopes, axis=1)
    unit = slopes / scale[:, None]
    bound = np.sqrt(np.diag(np.linalg.inv(2 / 0.01 * (unit.conj() @ unit.T).real))) / scale
    y = np.stack([received(rng, cfr(*truth), combiner, snr_db=20) for _ in range(50)])
    paths = estimate(y, places, None, combiner, None, frequencies).paths
    values = paths.gain[:, 0], paths.arrival[:, 0, 1], paths.distance[:, 0], paths.delay[:, 0]
    stated = (
        paths.gain_std[:, 0],
        paths.arrival_std[:, 0, 1],
        paths.distance_std[:, 0],
        paths.delay_std[:, 0],
    )
    rms = [
        np.mean(abs(x - true) ** 2) ** 0.5
        for x, true in zip(values, (0.6 + 0.8j, *truth[2:]), strict=True)
    ]
    wanted = [np.hypot(*bound[:2]), *bound[2:]]
    assert_allclose(rms, wanted, rtol=0.3)
    assert_allclose(np.mean(stated, 1), wanted, rtol=0.1)
    assert np.isnan(paths.arrival[..., [0, 2]]).all() and np.isnan(paths.departure).all()


def test_a_grid_has_its_columns_on_y_and_its_rows_on_z():
    rng, there, back = np.random.default_rng(0), towards(0.5, -0.2), towards(-0.3)
    cfr = wave(panel(3, 5), band(1), there)[:, None] * wave(panel(1, 4), band(1), back)
    y = received(rng, cfr, None, np.eye(4), 40)
    paths = estimate(y, Topology.grid(3, 5), Topology.grid(4), precoder=np.eye(4)).paths
    assert_allclose(paths.arrival, [there], atol=0.005)
    assert_allclose(paths.departure, [[np.nan, back[1], np.nan]], atol=0.005)
    assert np.isnan([paths.delay, paths.distance]).all()


def test_noise_alone_gives_no_path_and_a_warning():
    y = complex_normal(np.random.default_rng(0), 40, 6, 1, 4)
    with pytest.warns(PoorFitWarning, match="no path or cluster stands out"):
        est = estimate(y, panel(1, 6), frequencies=band(4))
    assert np.isfinite(est.paths.gain).sum() <= 1 and decibels(abs(est.cfr) ** 2) < -10


def test_a_path_that_half_of_the_array_sees():
    rng, places, frequencies = np.random.default_rng(0), panel(1, 96), band(24, 3e6)
    first, second = (
        wave(places, frequencies, towards(x), 120.0, d) for x, d in ((0.4, 0), (-0.5, 1e-6))
    )
    place = np.arange(96)[:, None]
    cfr = (first * (place < 50) + second * (place >= 30) * (place < 75))[:, None]
    est = estimate(received(rng, cfr, snr_db=5), places, frequencies=frequencies)
    assert errors(est, cfr)[0] < -25 and np.isfinite(est.paths.gain).sum() == 2


def test_ports_on_combs_of_their_own_with_two_polarisations():
    """As CSI-RS: a delay beyond a comb's period would pass for another elevation."""
    for seed in range(3):
        rng, frequencies = np.random.default_rng(seed), band(48)
        cfr = few_paths(rng, POINT, frequencies, panel(4, 4), polarisations=(2, 2))
        y = received(rng, cfr, None, np.eye(32))
        y[:, np.arange(48) % 4 != np.arange(32)[:, None] // 8] = np.nan
        ends = (Topology.grid(*shape).with_polarisations(2) for shape in ((1,), (4, 4)))
        assert errors(estimate(y, *ends, None, np.eye(32), frequencies), cfr)[0] < -21


def cluster(rng, places, frequencies):
    rays = [
        wave(places, frequencies, towards(rng.normal(0.4, 0.15)), delay=rng.exponential(2e-8))
        for _ in range(200)
    ]
    return np.tensordot(complex_normal(rng, 200), rays, 1)[:, None] / 200**0.5


@pytest.mark.parametrize("line_of_sight", [0, 4])
def test_a_cluster_goes_to_the_map_and_a_line_of_sight_stays_a_path(line_of_sight):
    rng, places, frequencies = np.random.default_rng(0), panel(1, 32), band(24)
    cfr = (
        cluster(rng, places, frequencies)
        + line_of_sight * wave(places, frequencies, towards(-0.6))[:, None]
    )
    est = estimate(received(rng, cfr), places, frequencies=frequencies)
    real, predicted = errors(est, cfr)
    assert real < -17 and abs(predicted - real) < 2
    assert_allclose(abs(est.paths.gain), [line_of_sight or np.nan], rtol=0.05)


@pytest.mark.parametrize("snr_db", [0, 10])
def test_error_var_counts_the_directions_that_no_beam_covers(snr_db):
    rng, places, frequencies = np.random.default_rng(0), panel(1, 32), band(8)
    beams = np.exp(-1j * np.pi * np.outer(np.arange(14) / 16, np.arange(32)))[None] / 32**0.5
    cfr = np.stack([few_paths(rng, places, frequencies, count=4) for _ in range(64)])
    y = np.stack([received(rng, one, beams, snr_db=snr_db) for one in cfr])
    real, predicted = errors(estimate(y, places, None, beams, None, frequencies), cfr)
    assert -8 < real < -1 and abs(predicted - real) < 3


@pytest.mark.parametrize(("symbols", "noise_var"), [(1, 0.1), (3, None)])
def test_independent_fading_gets_the_white_wiener_filter(symbols, noise_var):
    rng = np.random.default_rng(0)
    cfr = complex_normal(rng, 32, 1, 8)
    y = received(rng, cfr, None, np.ones((symbols, 1)))
    est = estimate(y, panel(1, 32), frequencies=band(8), noise_var=noise_var)
    real, predicted = errors(est, cfr)
    assert real < decibels(abs(y.sum(1, keepdims=True) / (symbols + 0.1) - cfr) ** 2) + 0.2
    assert abs(predicted - real) < 1 and not est.doubtful


def test_shuffled_positions_still_leave_the_delays():
    rng = np.random.default_rng(0)
    cfr = few_paths(rng, panel(4, 8), band(24))
    real, predicted = errors(
        estimate(received(rng, cfr), rng.permutation(panel(4, 8)), frequencies=band(24)), cfr
    )
    assert real < -15 and abs(predicted - real) < 2


@pytest.mark.parametrize("fault", ["phases", "spacing"])
def test_wrong_positions_that_pass_for_noise_get_a_warning(fault):
    rng, places = np.random.default_rng(0), panel(8, 8)
    cfr = wave(places, band(1), towards(0.2)) + 0.6 * wave(places, band(1), towards(-1.1))
    cfr = cfr * np.exp(1j * rng.normal(0, 0.4 * (fault == "phases"), (64, 1)))
    with pytest.warns(PoorFitWarning, match="do not follow their positions"):
        estimate(
            received(rng, cfr[:, None], snr_db=25), places * (0.5 if fault == "spacing" else 1)
        )


def test_the_baselines():
    options = {"places": panel(1, 64), "chains": 4, "symbols": 8, "distance": 150.0, "snr_db": 20}
    found = {
        algo: errors(*trial(0, **options, algo=algo)[:2])[0]
        for algo in ("ls", "lmmse", "omp", "polar_omp", "path_p")
    }
    assert found["path_p"] + 6 < found["polar_omp"] < found["omp"] < found["lmmse"] < -1
    rng = np.random.default_rng(0)
    combiner, y = phases(rng, 2, 3, 8), complex_normal(rng, 3, 2, 1)
    least = np.linalg.pinv(combiner.reshape(6, 8)) @ y[..., 0].T.ravel()
    assert_allclose(
        estimate(y, panel(1, 8), None, combiner, algo="ls").cfr.ravel(), least, atol=1e-6
    )


@pytest.mark.parametrize(("dtype", "scale"), [(torch.complex64, 1e-12), (torch.complex128, 1e9)])
def test_tensors_leading_axes_and_any_scale(dtype, scale):
    rng, places = np.random.default_rng(0), panel(1, 8)
    cfr, combiner = few_paths(rng, places, band(8), count=1), phases(rng, 2, 1, 3, 2, 8)
    y = np.stack([[received(rng, cfr, own[0], snr_db=30)] * 2 for own in combiner])
    y = torch.tensor(y, dtype=dtype, requires_grad=True) * scale
    est = estimate(y, places, None, 50 * combiner, None, torch.tensor(band(8)))
    assert est.cfr.shape == est.error_var.shape == (2, 2, 8, 1, 8) and est.doubtful.shape == (2, 2)
    assert est.cfr.dtype == est.paths.gain.dtype == dtype and not est.cfr.requires_grad
    assert est.paths.arrival.shape == (2, 2, 1, 3)
    assert decibels(abs(est.cfr.numpy() * 50 / scale - cfr) ** 2) < -35
    assert_allclose(est.noise_var / scale**2, 1e-3, rtol=0.5)


def test_your_own_estimator_gets_the_arguments_that_it_names():
    def mine(y, receiver, combiner):
        assert receiver.antennas == 4
        return torch.einsum("bsca,bcsk->bak", combiner.conj(), y)[:, :, None].numpy()

    y = complex_normal(np.random.default_rng(0), 2, 4, 1, 1)
    est = estimate(y, panel(1, 4), combiner=np.eye(4), algo=mine)
    assert_allclose(est.cfr, y)
    assert np.isnan(est.error_var).all() and not est.doubtful.any()
    with pytest.raises(InputError, match=r"<lambda> returned cfr of shape \[2, 4\]"):
        estimate(y, panel(1, 4), algo=lambda y: y[..., 0, 0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": np.ones((2, 3), complex)}, "chains, symbols, carriers"),
        ({"y": np.ones((2, 3, 4))}, "must be complex"),
        ({"y": np.full((2, 3, 4), np.nan + 0j)}, "no measurement"),
        ({"y": np.full((2, 3, 4), np.inf + 0j)}, "infinity"),
        ({"y": np.ones((2, 3, 4)) * [1j, np.nan, np.nan, np.nan]}, "1 of 4 carriers"),
        ({"combiner": None}, "2 chains, but the receiver has 8"),
        ({"combiner": np.ones((3, 8, 2))}, r"symbols, chains, receive antennas\] = \[3, 2, 8\]"),
        ({"combiner": np.zeros((3, 2, 8))}, "all zeros"),
        ({"combiner": np.full((3, 2, 8), np.nan)}, "NaN"),
        ({"precoder": np.ones((3, 2))}, "precoder has shape"),
        ({"frequencies": None}, "give their frequencies"),
        ({"frequencies": np.arange(4) * 3e4}, "add the carrier frequency"),
        ({"frequencies": np.full(4, 1e9)}, "coincide"),
        ({"frequencies": band(4, 1e5).astype(np.float32)}, "float32"),
        ({"receiver": panel(1, 8)}, "must be a mimo_torch.Topology"),
        ({"receiver": Topology.from_edges(8, [])}, "no positions"),
        ({"receiver": Topology.grid(80, 80)}, "exceed the limit of 4,096"),
        ({"noise_at": "cable"}, "chains, antennas"),
        ({"noise_var": -1}, "not negative"),
        ({"algo": "beam_r"}, "choose path_p"),
        ({"site": "nowhere.pt"}, "does not exist"),
    ],
)
def test_bad_input_gets_one_line(changes, words):
    given = {
        "y": np.ones((2, 3, 4), complex),
        "receiver": Topology.grid(8),
        "combiner": np.ones((3, 2, 8)),
        "frequencies": band(4),
    }
    with pytest.raises(InputError, match=words) as caught:
        mimo_torch.estimate_sounding(**given | changes)
    assert "\n" not in str(caught.value)


def twins(seed):
    rng, places, frequencies = np.random.default_rng(seed), panel(8, 8), band(16)
    sources = (towards(0.54, 0.07), 3.1e-8), (towards(0.86, 0.2), 3.07e-8)
    cfr = sum(
        phases(rng, 1) * wave(places, frequencies, u, 1e8, delay)[:, None] for u, delay in sources
    )
    combiner = phases(rng, 4, 8, 64)
    y = received(rng, cfr, combiner, snr_db=30)
    return errors(estimate(y, places, None, combiner, None, frequencies), cfr)[0]


def test_two_paths_within_a_beam_do_not_pass_for_one_that_is_partly_visible():
    assert max(map(twins, range(12))) < -40
