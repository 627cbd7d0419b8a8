"""What a GPU relies on. ``make test-device DEVICE=cuda`` runs the comparisons on one."""

import numpy as np
import pytest
import torch
from operations import Operations
from simulate import simulate
from slot_links import dmrs, draw
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

import mimo_torch
from mimo_torch import Topology
from mimo_torch.joint.subspace import subspace
from mimo_torch.numerics import blocks
from mimo_torch.ofdm.observation import OracleObservation
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.pipeline import module as base
from mimo_torch.registry import SLOT_ALGORITHMS

PAPER = ("sabmp", "rs1", "mb_p", "ib_p", "mb_r", "ib_r", "learned_p", "learned_r", "oracle_ls")


class Tf32(TorchDispatchMode):
    """Rounds the inputs of single-precision matrix products to 10 bits, if the setting allows."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        is_product = function.overloadpacket.__name__.rstrip("_").endswith("mm")
        if is_product and torch.get_float32_matmul_precision() != "highest":
            start = function.overloadpacket.__name__.startswith(("add", "badd"))
            arguments = (*arguments[:start], *tree_map(rounded, arguments[start:]))
        return function(*arguments, **options or {})


def rounded(values):
    if values.dtype == torch.complex64:
        return torch.view_as_complex(rounded(torch.view_as_real(values.resolve_conj())))
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def tf32_allowed():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def on_device(run, y, device):
    """Skips an estimator that refuses the device by name."""
    try:
        return run(torch.tensor(y, dtype=torch.complex64, device=device))
    except mimo_torch.InputError as error:
        if "double precision" not in str(error):
            raise
        pytest.skip(str(error))


def assert_agrees(found, wanted, truth, device):
    """Single precision may break a tie differently, but by far less than the error."""
    assert all(values.device.type == device.type for values in found.arrays().values())
    error = np.mean(abs(wanted.cfr - truth) ** 2)
    assert (
        np.mean(abs(found.cfr.cpu().numpy() - wanted.cfr) ** 2)
        < 0.05 * error
        < 0.05 * np.mean(abs(truth) ** 2)
    )
    assert found.error_var.mean().item() == pytest.approx(wanted.error_var.mean(), rel=0.05)
    assert found.doubtful.tolist() == wanted.doubtful.tolist()


@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.parametrize("algo", mimo_torch.ALGORITHMS)
def test_one_symbol_agrees_with_the_cpu(algo, device):
    case = simulate(shape=(2, 4, 4), pilots=24, snr_db=30, dtype=complex)
    found = on_device(lambda y: case.estimate(algo, y), case.y, device)
    assert_agrees(found, case.estimate(algo), case.cfr, device)


@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.parametrize("algo", [*SLOT_ALGORITHMS, "joint_p"])
def test_a_slot_agrees_with_the_cpu(algo, device):
    rng = np.random.default_rng(0)
    slot = draw(rng, dmrs(rng, 2, 72), (2, 2, 4), spread=4)
    found = on_device(lambda y: slot.run(algo, y)[0], slot.y, device)
    assert_agrees(found, slot.run(algo, slot.y.astype(complex))[0], slot.cfr, device)


@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.parametrize("algo", ["ib_r", "joint_r", "learned_beam_r"])
def test_tf32_changes_nothing_and_stays_switched_on(algo):
    case = simulate(snr_db=45)
    with Tf32():
        assert not torch.equal(torch.full((2, 2), 1 / 3) @ torch.eye(2), torch.full((2, 2), 1 / 3))
        found = case.estimate(algo)
    assert torch.get_float32_matmul_precision() == "high"
    assert case.nmse_db(found.cfr) == pytest.approx(case.nmse_db(case.estimate(algo).cfr), abs=0.01)


@pytest.mark.parametrize("algo", PAPER)
def test_the_papers_estimators_need_no_doubles(algo):
    case = simulate(pilots=20)
    case.symbols = case.symbols.astype(np.complex64)
    case.estimate(algo, told=False)  # fills the caches, whose tables are made on the CPU
    with Operations() as seen:
        found = case.estimate(algo, told=False)
    assert not seen.dtypes & {torch.float64, torch.complex128} and not found.doubtful


def test_the_others_refuse_a_device_without_doubles(monkeypatch):
    monkeypatch.setattr(base, "has_double", lambda device: False)
    for algo in sorted(set(mimo_torch.ALGORITHMS) - {*PAPER, "genie_ls", "learned_linear_p"}):
        with pytest.raises(mimo_torch.InputError, match="double precision"):
            simulate().estimate(algo)


# The paths are fitted one problem at a time.
@pytest.mark.parametrize("algo", [x for x in mimo_torch.ALGORITHMS if not x.startswith("path_")])
def test_launches_and_synchronisations_do_not_grow_with_the_batch(algo, monkeypatch):
    """The copies of one problem take the same branches, as a clean batch does."""
    monkeypatch.setattr(blocks, "_CPU_ELEMENTS", blocks._ACCELERATOR_ELEMENTS)
    case, counts = simulate(pilots=20), []
    case.estimate(algo)  # fills the caches
    for trials in (2, 6):
        with Operations() as seen:
            case.estimate(algo, np.stack([case.y] * trials))
        counts.append(seen.counts)
    assert counts[0] == counts[1] and counts[1]["launches"] > 50


@pytest.mark.parametrize("algo", ["ib_r", "learned_r", "oracle_ls", "somp", "lmmse", "beam_r"])
def test_runs_on_fake_tensors(algo):
    """One of each family; without values, ``beam_r`` is ``joint_r``."""
    case, estimator = simulate(), mimo_torch.build_estimator(algo)
    with FakeTensorMode(allow_non_fake_inputs=True):
        y = torch.empty(2, 16, 128, dtype=torch.complex64)
        observation = mimo_torch.observe(y, case.index, case.symbols[case.index], num_taps=16)
        truth = {"support": torch.empty(2, 16, 16, dtype=torch.bool), "symbols": y}
        observation = OracleObservation(**vars(observation), **truth)
        assert estimator(observation, Topology.grid(4, 4)).cfr.shape == y.shape


def test_a_basis_stays_on_its_device():
    like, window = torch.zeros(1, device="meta"), DelayWindow(64, 8)
    first, second = (subspace(window, like, torch.complex64) for _ in range(2))
    assert first.tap_basis.is_meta and first.tap_basis is second.tap_basis
