"""What every estimator must do, on the inputs that break tools in this field."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import complex_normal, simulate

import mimo_torch
from mimo_torch import Topology

# Each has its sharing in common with one sibling that is tested here, and the rest with another.
TWINS = ("learned_beam_r", "learned_p", "ib_p", "path_r")
VARIANTS = [(algo, None) for algo in mimo_torch.ALGORITHMS if algo not in TWINS] + [
    ("joint_p", 2),
    ("joint_r", 2),
]
pytestmark = pytest.mark.parametrize(("algo", "rounds"), VARIANTS)


def results(case, algo, rounds, **options):
    """Told noise and sparsity, and not. The output is finite either way."""
    for told in (True, False):
        result = case.estimate(algo, told=told, rounds=rounds, **options)
        assert all(np.isfinite(values).all() for values in result.arrays().values())
        assert (result.error_var >= 0).all()
        yield result


def at_pilots(case):
    return (..., case.index)


def check(case, algo, rounds, at_most_db=-15, **options):
    """Accurate. The interpolators have too few pilots here, so they are held to those."""
    for result in results(case, algo, rounds, **options):
        if algo in ("ls", "lmmse"):
            assert case.nmse_db(result.cfr, at_pilots(case)) < max(at_most_db, -40)
        else:
            assert case.nmse_db(result.cfr) < at_most_db


def check_ill_posed(case, algo, rounds, **options):
    """The pilots cannot determine the channel. It is right where they are, or marked doubtful."""
    for result in results(case, algo, rounds, **options):
        real = np.mean(abs(result.cfr - case.cfr) ** 2)
        assert result.doubtful or real < min(4 * result.error_var.mean(), 0.5)
        assert case.nmse_db(result.cfr, at_pilots(case)) < -1 or len(case.index) < 4


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_shapes_types_and_no_gradient(algo, rounds, dtype):
    case = simulate(shape=(2, 1, 3, 4))
    y = torch.tensor(case.y, dtype=dtype, requires_grad=True)
    before = y.detach().clone()
    result = case.estimate(algo, y, rounds=rounds)
    assert result.cfr.shape == result.error_var.shape == y.shape
    assert result.cir.shape == (2, 1, 3, 4, 16) and result.noise_var.shape == y.shape[:-1]
    assert result.cfr.dtype == result.cir.dtype == dtype
    assert result.error_var.dtype == result.noise_var.dtype == dtype.to_real()
    assert not result.cfr.requires_grad and torch.equal(y, before)
    assert_allclose(result.cir, torch.fft.ifft(result.cfr)[..., :16], atol=1e-5)


def test_runs_without_values_on_another_device(algo, rounds):
    """Told noise and sparsity; ``test_devices.py`` has fake tensors, where it is not."""
    case = simulate(shape=(2, 5, 4), first_tap=-2)
    result = case.estimate(algo, torch.tensor(case.y).to("meta"), True, rounds=rounds)
    assert all(values.is_meta for values in result.arrays().values())
    assert result.cfr.shape == case.y.shape


@pytest.mark.parametrize("told", [True, False])
def test_trials_are_independent_at_any_scale(algo, rounds, told):
    case = simulate()
    scales = np.array([1, 1e-9, 1e6, 0, 7], np.float32)
    y = case.y * scales[:, None, None, None]
    noise = {"noise_var": case.noise_var * scales**2} if told else {}
    result = case.estimate(algo, y, told, rounds=rounds, **noise)
    alone = case.estimate(algo, told=told, rounds=rounds)
    assert all(np.isfinite(values).all() for values in result.arrays().values())
    assert not result.cfr[3].any()
    for trial in (0, 1, 2, 4):
        nmse_db = case.nmse_db(result.cfr[trial] / scales[trial])
        assert nmse_db == pytest.approx(case.nmse_db(alone.cfr), abs=0.05)
        variance = result.error_var[trial].mean() / scales[trial] ** 2
        assert variance == pytest.approx(alone.error_var.mean(), rel=0.02)


def test_pilots_may_differ_between_trials(algo, rounds):
    cases = [
        simulate(seed, dtype=complex, unused=unused) for seed, unused in enumerate([(), (5, 64)])
    ]
    y, index, symbols = (
        np.stack([getattr(c, n) for c in cases]) for n in ("y", "index", "symbols")
    )
    truth = {"support": cases[0].support, "symbols": symbols[:, None, None]}
    options = {"num_taps": 16, "rounds": rounds} | (truth if algo.endswith("_ls") else {})
    result = mimo_torch.estimate(y, index, np.take_along_axis(symbols, index, 1), algo, **options)
    for case, cfr in zip(cases, result.cfr, strict=True):
        assert_allclose(cfr, case.estimate(algo, told=False, rounds=rounds).cfr, atol=1e-5)


def test_pilot_order_is_irrelevant(algo, rounds):
    case = simulate(dtype=complex)
    first = case.estimate(algo, rounds=rounds)
    case.index = case.index[::-1]
    assert_allclose(case.estimate(algo, rounds=rounds).cfr, first.cfr, atol=1e-6)


@pytest.mark.parametrize("hears_noise", [False, True])
def test_dead_antenna(algo, rounds, hears_noise):
    case = simulate(shape=(6, 5, 5))
    y = case.y.copy()
    y[:, 2, 2] = (
        hears_noise * complex_normal(np.random.default_rng(1), 6, 128) * case.noise_var**0.5
    )
    neighbours = (slice(None), [1, 3, 2, 2], [2, 2, 1, 3])
    result, healthy = (case.estimate(algo, each, rounds=rounds) for each in (y, case.y))
    assert all(np.isfinite(values).all() for values in result.arrays().values())
    assert case.nmse_db(result.cfr, neighbours) < case.nmse_db(healthy.cfr, neighbours) + 1.5


GUARDS = (*range(10), 64, *range(119, 128))


@pytest.mark.parametrize(
    ("snr_db", "dtype", "unused"),
    [(80, "F", ()), (np.inf, "F", GUARDS), (np.inf, "D", ()), (80, "D", GUARDS)],
)
def test_no_noise(algo, rounds, snr_db, dtype, unused):
    case = simulate(pilots=20, snr_db=snr_db, dtype=dtype, unused=unused)
    check(case, algo, rounds, -45)


def test_aliased_pilots(algo, rounds):
    # Taps 2 and 10 look the same on these pilots.
    check_ill_posed(simulate(pilots=range(0, 128, 16), delays=(2, 10, 5)), algo, rounds)


@pytest.mark.parametrize("pilots", [1, 2, 4])
def test_more_assumed_taps_than_pilots(algo, rounds, pilots):
    check_ill_posed(simulate(pilots=pilots), algo, rounds, sparsity=9)


def test_single_antenna(algo, rounds):
    check(simulate(shape=(4, 1, 1), pilots=20), algo, rounds)


@pytest.mark.parametrize("carriers", [75, 300])
def test_guard_bands_and_odd_sizes(algo, rounds, carriers):
    unused = (*range(carriers // 12), carriers // 2, *range(carriers - carriers // 12, carriers))
    check(simulate(carriers=carriers, pilots=16, unused=unused), algo, rounds)


@pytest.mark.parametrize("offset", [-8, 8])
def test_timing_offset(algo, rounds, offset):
    delays = np.array([0, 3, 6]) + offset
    check(simulate(pilots=20, num_taps=32, first_tap=-12, delays=delays), algo, rounds)


def test_pilots_of_unequal_power(algo, rounds):
    check(
        simulate(pilots=16, pilot_gain=np.tile([0.5, 1, 2, 1], 4), qam=16, snr_db=25), algo, rounds
    )


def test_every_carrier_a_pilot_and_a_window_as_long(algo, rounds):
    check(simulate(carriers=16, pilots=16), algo, rounds)


def test_fft_order(algo, rounds):
    case = simulate(carriers=75, dtype=complex, unused=(0, 37))
    wanted = case.estimate(algo, rounds=rounds)
    case.index, case.symbols = (case.index - 37) % 75, np.fft.ifftshift(case.symbols)
    found = case.estimate(algo, np.fft.ifftshift(case.y, -1), rounds=rounds, carrier_order="fft")
    assert_allclose(found.cfr, np.fft.ifftshift(wanted.cfr, -1), atol=1e-7)
    assert_allclose(found.error_var, np.fft.ifftshift(wanted.error_var, -1), atol=1e-7)
    assert_allclose(found.cir, np.fft.ifft(found.cfr)[..., :16], atol=1e-7)


@pytest.mark.parametrize(
    "topology",
    [
        Topology.grid(12),
        Topology.cylinder(2, 6),
        Topology.grid(2, 2, 3),
        Topology.grid(2, 3).with_terminal(2),
        Topology.from_edges(12, [(0, other) for other in range(1, 11)]),
    ],
)
def test_any_topology(algo, rounds, topology):
    check(simulate(shape=topology.shape, pilots=16), algo, rounds, topology=topology)
