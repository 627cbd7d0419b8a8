"""Torch's global settings change no estimate, and modules behave as modules."""

import copy
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulate import simulate
from slot_links import dmrs, draw
from torch.utils._python_dispatch import TorchDispatchMode

import mimo_torch
from mimo_torch.numerics.inverses import inverted, solution
from mimo_torch.numerics.precision import full_precision

SLOT = draw(np.random.default_rng(0), dmrs(np.random.default_rng(0), 2, 48), (2, 4), spread=3)
ALGOS = ["learned_beam_r", "joint_p", "mb_p"]


@pytest.fixture
def restored():
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)
    torch.set_float32_matmul_precision("highest")
    torch.use_deterministic_algorithms(False)


def both(algo):
    case = simulate(pilots=24)
    return SLOT.run(algo)[0].cfr.ravel(), case.estimate(
        algo, num_taps="auto", qam="auto"
    ).cfr.ravel()


@pytest.mark.usefixtures("restored")
@pytest.mark.parametrize("setting", ["autocast", "double", "device"])
@pytest.mark.parametrize("algo", ALGOS)
def test_a_global_setting_changes_nothing(algo, setting):
    wanted = np.concatenate(both(algo))
    if setting == "double":
        torch.set_default_dtype(torch.float64)
    if setting == "device":
        torch.set_default_device("meta")
    with torch.autocast("cpu", enabled=setting == "autocast"):
        found = np.concatenate(both(algo))
    assert found.dtype == wanted.dtype and np.mean(abs(found - wanted) ** 2) < 1e-5 < np.mean(
        abs(found) ** 2
    )


WIDE_WINDOW = """
import numpy as np, torch, mimo_torch
torch.set_num_threads(2)
rng = np.random.default_rng(0)
cfr = np.fft.fft(rng.normal(size=(4, 2, 2, 200)) / 200**0.5, 1024)
y = cfr + 0.01 * rng.normal(size=cfr.shape)
for algo in ("lmmse", "joint_p"):
    found = mimo_torch.estimate(y, np.arange(0, 1024, 4), np.ones(256), algo, num_taps=200)
    assert np.mean(abs(found.cfr - cfr) ** 2) < 1e-3
"""


def test_large_systems_survive_a_chosen_number_of_threads():
    """In a process of its own, since torch's batched LU would hang as often as raise."""
    subprocess.run([sys.executable, "-c", WIDE_WINDOW], check=True, timeout=240)


@pytest.mark.parametrize("rows", [5, 130])
def test_inverses_and_solutions_agree_with_numpy(rows):
    matrix, values = np.random.default_rng(0).normal(size=(2, 2, 3, rows, rows))
    matrix = matrix + rows * np.eye(rows)
    inverse, given = np.linalg.inv(matrix), (torch.tensor(matrix), torch.tensor(values))
    assert_allclose(inverted(given[0]), inverse, atol=1e-12)
    assert_allclose(solution(*given), inverse @ values, atol=1e-12)
    assert_allclose(solution(*given, left=False), values @ inverse, atol=1e-12)


class AsOnCuda(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        assert function is not torch.ops.aten.median.dim, "it has no deterministic CUDA kernel"
        return function(*arguments, **options or {})


@pytest.mark.usefixtures("restored")
@pytest.mark.parametrize("algo", ALGOS)
def test_deterministic_mode_needs_no_median_with_indices(algo):
    wanted = np.concatenate(both(algo))
    torch.use_deterministic_algorithms(True)
    with AsOnCuda():
        assert_allclose(np.concatenate(both(algo)), wanted, atol=1e-3)


@pytest.mark.usefixtures("restored")
def test_a_thread_that_leaves_first_does_not_switch_tf32_back_on():
    torch.set_float32_matmul_precision("high")
    entered, leave = threading.Event(), threading.Event()

    def other():
        with full_precision():
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other)
    thread.start()
    entered.wait()
    with full_precision():
        leave.set()
        thread.join()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"


def test_an_estimator_stays_out_of_a_compiled_graph():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    def model(y):
        return mimo_torch.estimate_slot(2 * y, SLOT.sent, "beam_p").cfr / 2

    y = torch.tensor(SLOT.y)
    assert_allclose(torch.compile(model, backend=backend)(y), model(y))
    assert 0 < sum(len(graph.graph.nodes) for graph in graphs) < 12


def test_a_module_shows_its_familys_settings_and_weights():
    module = mimo_torch.build_estimator("learned_beam_p", 3)
    assert module.rounds == 3 and "sharing.output.weight" in module.state_dict()
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        twin.rounds = 1
        twin.load_state_dict({name: 0 * value for name, value in module.state_dict().items()})
        assert twin.family.rounds == 1 and not twin.family.sharing.output.weight.any()
    assert module.rounds == 3 and module.sharing.output.weight.any()


def test_a_subclass_of_estimator_gets_unit_input_and_is_scaled_back():
    class Echo(mimo_torch.Estimator):
        def _estimate(self, observation, topology):
            y, level = observation.y, observation.y.abs()
            assert 0.01 < level.mean() < 100
            return mimo_torch.Estimate(y, y, level**2, level[..., 0] ** 2)

    y = 1e-9 * torch.tensor(SLOT.y[..., 0, :])
    found = Echo()(mimo_torch.observe(y, [0, 5], [1, 1], num_taps=4), mimo_torch.Topology.grid(4))
    assert_allclose(found.cfr, y)


def test_ls_on_a_slot_runs_no_beam_code():
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        found = SLOT.run("ls")[0]
    finally:
        sys.setprofile(None)
    assert (SLOT.nmse_db(found) < -10).all() and any("baselines" in name for name in files)
    assert not [name for name in files if "mimo_torch/beams" in name]


def test_automatic_rounds_on_a_slot():
    geometry = {"bandwidth": 20e6, "spacing": 0.05}
    rounds = mimo_torch.auto_rounds(mimo_torch.Topology.grid(2, 4), *geometry.values(), 3, 24)
    found = SLOT.run("mb_p", rounds="auto", sparsity=3, **geometry)[0]
    assert_allclose(found.cfr, SLOT.run("mb_p", rounds=rounds, sparsity=3)[0].cfr)
