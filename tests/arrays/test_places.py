import numpy as np
import pytest
from waves import panel

from mimo_torch import InputError, Topology


def edges(topology):
    return {(a, b) for a, row in enumerate(topology.neighbours.tolist()) for b in row if a != b}


@pytest.mark.parametrize("stretch", [1, 1.6])
def test_the_places_of_a_panel_give_its_graph_and_shape(stretch):
    turned = (
        panel(3, 5)
        * [1, 1, stretch]
        @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    )
    array = Topology.from_positions(turned)
    assert edges(array) == edges(Topology.grid(3, 5))
    assert array.panel() == array.with_polarisations(2).panel() == (3, 5)
    assert Topology.from_positions(turned[[1, 0, *range(2, 15)]]).panel() is None


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (np.ones((4, 2)), r"\[antennas, 3\]"),
        (panel(1, 4)[[0, 1, 2, 1]], "antennas 1 and 3 coincide"),
        (panel(1, 4) * np.nan, "NaN"),
        ("line", "real numbers"),
    ],
)
def test_bad_positions(places, words):
    with pytest.raises(InputError, match=words):
        Topology.from_positions(places)


def test_metres_get_a_warning():
    with pytest.warns(UserWarning, match="in metres"):
        Topology.from_positions(panel(2, 2) * 0.086)
