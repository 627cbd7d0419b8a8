"""``design_pilots``."""

import itertools

import numpy as np
import pytest

from mimo_torch import InputError, design_pilots


def coherence(pilots, carriers, shifts):
    return np.exp(2j * np.pi * np.outer(shifts, pilots) / carriers).mean(1)


@pytest.mark.parametrize(("count", "taps"), [(5, 8), (4, 16)], ids=["ample", "scarce"])
def test_no_single_move_improves_a_design(count, taps):
    shifts, found = np.arange(1, 2 * taps) / 2, design_pilots(count, 40, taps)
    weights = (taps - shifts) * np.where(shifts % 1, 0.2, 1) if count == 4 else 1

    def cost(pilots):
        excess = coherence(pilots, 40, shifts) - coherence(range(40), 40, shifts)
        return np.sum(weights * abs(excess) ** 8)

    for place, other in itertools.product(range(count), set(range(40)) - set(found)):
        assert cost([*np.delete(found, place), other]) >= cost(found) * (1 - 1e-9)


@pytest.mark.parametrize("count", [6, 8, 16])
def test_designed_pilots_are_less_coherent_than_nearly_all_random_ones(count):
    rng, shifts = np.random.default_rng(0), np.arange(1.5, 63.1, 0.25)
    draws = [design_pilots(count), *(rng.choice(512, count, replace=False) for _ in range(50))]
    designed, *random = (abs(coherence(pilots, 512, shifts)).max() for pilots in draws)
    assert designed < np.quantile(random, 0.05)


def test_they_are_sorted_repeatable_and_keep_to_the_used_carriers():
    used = np.arange(10, 100, 3)
    found = design_pilots(9, 128, 16, used)
    assert (np.diff(found) > 0).all() and np.isin(found, used).all()
    found[0] = -1
    assert (design_pilots(9, 128, 16, np.isin(range(128), used))[1:] == found[1:]).all()
    assert design_pilots(9, 128, 16, used)[0] >= 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "count"), ((9, 8, 4), "do not fit"), ((2, 8, 4, [1, 8]), "used"), ((2, 8), "num_taps")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        design_pilots(*arguments)
