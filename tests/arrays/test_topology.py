"""Topologies, the paper's rules, and locality."""

import itertools

import numpy as np
import pytest
import torch
from simulate import simulate

from mimo_torch import InputError, Topology, auto_rounds, is_space_invariant
from mimo_torch.arrays.rules import SPEED_OF_LIGHT, fewest_rounds, most_rounds


def adjacency(topology):
    return topology.neighbour_sum(torch.eye(topology.antennas)[None])[0].numpy()


@pytest.mark.parametrize(
    "topology",
    [Topology.grid(5), Topology.grid(3, 4), Topology.grid(2, 3, 4), Topology.cylinder(3, 7)],
)
def test_neighbours_are_the_antennas_one_spacing_away(topology):
    distance = np.linalg.norm(topology.positions[:, None] - topology.positions, axis=-1)
    assert (adjacency(topology) == np.isclose(distance, 1)).all()


def test_edges_are_undirected_and_counted_once():
    topology = Topology.from_edges(4, [(0, 1), (1, 0), (1, 2), (2, 2)])
    assert adjacency(topology).tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0] * 4]


@pytest.mark.parametrize("edges", [[(0, 4)], [(0, -1)], [(0, 1, 2)], [(0.5, 1)], 3])
def test_bad_edges(edges):
    with pytest.raises(InputError, match="edges"):
        Topology.from_edges(4, edges)


def test_a_terminal_multiplies_every_neighbourhood():
    array = Topology.grid(3, 3)
    links = array.with_terminal(2)
    assert (adjacency(links) + np.eye(18) == np.tile(adjacency(array) + np.eye(9), (2, 2))).all()
    assert (adjacency(links.one_stream()) == adjacency(array)).all()


@pytest.mark.parametrize("algo", ["mb_r", "joint_r"])
def test_terminal_antennas_may_send_different_data(algo):
    case, other = simulate(0), simulate(1)
    other.symbols[case.index] = case.symbols[case.index]
    other.symbols[np.setdiff1d(other.index, case.index)] = np.sqrt(1j)
    noise = case.y - case.cfr * case.symbols
    case.y = np.stack([case.y, other.cfr * other.symbols + noise])
    case.cfr = np.stack([case.cfr, other.cfr])
    result = case.estimate(algo, topology=Topology.grid(4, 4).with_terminal(2))
    assert case.nmse_db(result.cfr) < -32  # the pilots alone give -26 dB


@pytest.mark.parametrize(
    ("bandwidth", "spacing", "table"),
    [(1.25e6, 0.150, "SIA SIA SIA"), (20e6, 0.058, "SIA SVA SVA"), (500e6, 0.050, "SVA SVA SVA")],
)
def test_the_papers_table(bandwidth, spacing, table):
    found = [is_space_invariant(Topology.grid(n, n), bandwidth, spacing) for n in (10, 50, 100)]
    assert found == [word == "SIA" for word in table.split()]


def test_bounds_on_rounds_by_brute_force():
    for sparsity, pilots in itertools.product(range(1, 30), range(1, 30)):
        wanted = next(d for d in range(99) if 2 * d * (d + 1) + 1 > 2 * sparsity - pilots)
        assert fewest_rounds(sparsity, pilots) == wanted
    for spacing in (0.01, 0.058, 0.3, 0.7, 2):
        wanted = max(d for d in range(999) if 2 * d * spacing <= SPEED_OF_LIGHT / (10 * 20e6))
        assert most_rounds(20e6, spacing) == wanted


def test_auto_rounds():
    assert auto_rounds(Topology.grid(10, 20), 20e6, 0.058, 3, 16) == 20
    assert auto_rounds(Topology.grid(50, 50), 20e6, 0.058, 3, 16) == 12
    assert auto_rounds(Topology.grid(50, 50), 500e6, 0.05, 7, 4) == 2
    case = simulate()
    automatic = case.estimate("mb_p", rounds="auto", bandwidth=20e6, spacing=0.7)
    assert (automatic.cfr == case.estimate("mb_p", rounds=1).cfr).all()


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(
    ("algo", "reach"),
    [
        *[(algo, 2) for algo in ("mb_p", "ib_p", "learned_p", "joint_p", "bsbl", "somp")],
        *[(algo, 3) for algo in ("mb_r", "ib_r", "learned_r")],
        ("sabmp", 0),
        ("joint_r", 14),
    ],
)
def test_an_antenna_beyond_reach_changes_nothing(algo, reach, told):
    case = simulate(shape=(1, 20), snr_db=12, pilots=8, dtype=complex)
    changed = case.y.copy()
    changed[0, 0] = 300 * simulate(1, delays=(0, 4, 14)).y[0, 0]
    before, after = (case.estimate(algo, y, told, rounds=2).cfr[0] for y in (case.y, changed))
    difference = abs(after - before).max(-1)
    assert difference[reach + 1 :].max() < 1e-9
    assert difference[min(reach, 1)] > 1e-9 or algo == "somp"
