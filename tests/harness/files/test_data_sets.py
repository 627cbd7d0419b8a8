"""Files of channels, in the layouts of the simulators that write them."""

import numpy as np
import pytest
import scipy.io
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose

from mimo_torch import InputError
from mimo_torch.channels.recorded import RecordedUsers, on_grid
from mimo_torch.harness.files.data_sets import read_data_set

USERS, PATHS, SPACING = 6, 3, 30e3
GAINS = gauss(rng(0), USERS, 2, 2, 4, PATHS) * np.logspace(-9, -6, USERS).reshape(-1, 1, 1, 1, 1)
DELAYS = np.sort(rng(1).uniform(1e-6, 3e-6, (USERS, PATHS)))


def literal(carriers=24):
    """``[users, antennas, carriers]`` of unit power, with the first path at no delay."""
    frequency = SPACING * (np.arange(carriers) - carriers // 2)
    steering = np.exp(-2j * np.pi * (DELAYS - DELAYS[:, :1])[..., None] * frequency)
    cfr = GAINS.reshape(USERS, 16, PATHS) @ steering
    return cfr / np.mean(abs(cfr) ** 2, (1, 2), keepdims=True) ** 0.5


def read(path, given=("rows", "cols"), panel=(2, 4), **channel):
    channel = {
        "path": path,
        "variable": None,
        "axes": None,
        "carrier_order": "increasing",
    } | channel
    scenario = {"rows": panel[0], "cols": panel[1], "polarisations": 2}
    config = {"channel": channel, "scenario": scenario, "given": [f"scenario.{k}" for k in given]}
    return read_data_set(config, "scenario")


def sionna_rt(array_sends, synthetic):
    """One polarisation after the other, column by column; absent paths have a delay of -1."""
    a = np.pad(GAINS.transpose(0, 1, 3, 2, 4).reshape(USERS, 16, PATHS), [(0, 0), (0, 0), (0, 2)])
    tau = np.pad(DELAYS, [(0, 0), (0, 2)], constant_values=-1)
    a = a[:, None, None] if array_sends else a.transpose(1, 0, 2)[None, :, :, None]
    tau = tau[:, None] if array_sends else tau[None]
    tau = tau if synthetic else np.broadcast_to(tau[:, None, :, None], a.shape)
    return {"a": a[..., None].astype(np.complex64), "tau": tau.astype(np.float32)}


@pytest.mark.parametrize(
    ("variables", "settings"),
    [
        ({"gains": GAINS, "delays": DELAYS}, {}),
        ({"gains": GAINS.reshape(USERS, 16, PATHS), "delays": DELAYS}, {}),
        *(
            (sionna_rt(sends, synthetic), {})
            for sends in (True, False)
            for synthetic in (True, False)
        ),
        (
            {
                "coeff": GAINS.transpose(3, 2, 1, 4, 0).reshape(1, 16, PATHS, USERS),
                "delay": DELAYS.T,
            },
            {},
        ),
        (
            {"g": GAINS.reshape(USERS, 16, PATHS).T, "t": DELAYS.T},
            {"variable": "g", "delays": "t", "axes": ["path", "antenna", "trial"]},
        ),
        ({"deepmimo": literal(36)[:, None]}, {}),
        (
            {
                "h": literal()
                .reshape(USERS, 2, 2, 4, 24)
                .transpose(0, 3, 2, 1, 4)
                .reshape(USERS, 16, 24)
            },
            {"antenna_order": ["col", "row", "polarisation"], "axes": "trial antenna carrier"},
        ),
    ],
)
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_every_layout_gives_the_same_channels(tmp_path, variables, settings, suffix):
    path = tmp_path / f"site.{suffix}"
    np.savez(path, **variables) if suffix == "npz" else scipy.io.savemat(path, variables)
    records = read(path, **settings)
    assert records.panel == (2, 2, 4)
    cfr = on_grid(records, 24, SPACING, 3, 1e-4)
    assert_allclose(cfr, np.broadcast_to(literal()[:, :, None], cfr.shape), atol=1e-4)


@pytest.mark.parametrize(
    ("given", "panel", "wanted"),
    [((), (4, 4), (1, 1, 16)), ((), (2, 4), (2, 2, 4)), (("rows",), (2, 20), (1, 2, 8))],
)
def test_a_flat_axis_takes_what_was_given(tmp_path, given, panel, wanted):
    np.save(tmp_path / "h.npy", literal()[:, None])
    assert read(tmp_path / "h.npy", given, panel).panel == wanted


def test_a_panel_that_does_not_fit_is_warned_of(tmp_path):
    np.save(tmp_path / "h.npy", literal()[:, None])
    with pytest.warns(UserWarning, match="scenario.rows has no effect: the file's 16 antennas"):
        assert read(tmp_path / "h.npy", ["rows"], (3, 4)).panel == (1, 1, 16)


@pytest.mark.parametrize("control", [0, 0.5, 1])
def test_users_without_a_path_are_skipped_and_power_control_shrinks_the_span(tmp_path, control):
    cfr = literal() * np.logspace(-12, -9, USERS)[:, None, None]
    cfr = np.concatenate([0 * cfr[:1], cfr[:5], np.nan * cfr[:1]]).astype(np.complex64)
    np.save(tmp_path / "h.npy", cfr[:, None])
    records = read(tmp_path / "h.npy", power_control=control)
    assert records.skipped == 2 and records.numbers.tolist() == [1, 2, 3, 4, 5]
    level = on_grid(records, 24, SPACING, 1, 0).abs().square().mean((1, 2, 3))
    assert_allclose(10 * level.log10(), (1 - control) * 12 * np.arange(-2, 3), atol=1e-3)
    parts = [set(records.part(split).numbers.tolist()) for split in ("train", "validation")]
    assert parts == [{1, 2, 3, 4}, {5}]


def test_paths_move_by_their_own_doppler_or_else_by_the_speed(tmp_path):
    one = {"gains": GAINS[..., :1], "delays": DELAYS[:, :1]}
    np.savez(tmp_path / "still.npz", **one)
    np.savez(tmp_path / "moving.npz", **one, doppler=np.full((USERS, 1), 250.0))

    def shifts(name):
        users = RecordedUsers(read(tmp_path / name), (100, 100)).drawn(USERS, torch.manual_seed(0))
        assert sorted(users.numbers.tolist()) == list(range(USERS))
        cfr = on_grid(users, 12, SPACING, 2, 1e-3)
        return (cfr[:, 0, 1, 0] / cfr[:, 0, 0, 0]).angle() / (2e-3 * np.pi)

    assert_allclose(shifts("moving.npz"), 250, rtol=1e-4)
    assert 50 < shifts("still.npz").abs().max() <= 100.01


@pytest.mark.parametrize(
    ("variables", "said"),
    [
        ({"gains": GAINS, "delays": 1e9 * DELAYS}, "must be in seconds"),
        ({"gains": GAINS, "delays": DELAYS[:, :2]}, "some of the axes of the gains"),
        ({"gains": abs(GAINS), "delays": DELAYS}, "complex gains"),
        ({"gains": 0 * GAINS, "delays": DELAYS}, "all 6 records are empty"),
        ({"cfr": literal(12)[:, None]}, "12 carriers, and this scenario needs 24"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_by_its_cause(tmp_path, variables, said):
    np.savez(tmp_path / "site.npz", **variables)
    with pytest.raises(InputError, match=said):
        on_grid(read(tmp_path / "site.npz"), 24, SPACING, 1, 0)


def test_a_path_may_miss_some_antennas(tmp_path):
    variables = {name: values.copy() for name, values in sionna_rt(True, False).items()}
    variables["a"][:, :, :, 0, 1], variables["tau"][:, :, :, 0, 1] = 0, -1
    np.savez(tmp_path / "site.npz", **variables)
    cfr, wanted = (
        on_grid(read(tmp_path / "site.npz"), 24, SPACING, 1, 0)[:, 1:, 0],
        literal()[:, 1:],
    )
    assert_allclose(cfr.sgn(), wanted / abs(wanted), atol=1e-3)
