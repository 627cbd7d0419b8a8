"""Slots with few carriers, pilots or antennas to spare."""

import numpy as np
import pytest
from numpy.random import default_rng as rng
from slot_links import combs, dmrs, draw
from survey import outcome


@pytest.mark.parametrize("kind", [1, 2])
def test_pilots_that_leave_no_residual_do_not_pass_for_noiseless(kind):
    """Two users' cover codes on one PRB and one symbol have as many unknowns as pilots."""
    slot = draw(rng(1), dmrs(rng(1), 2, 12, kind, times=(2,)), (4, 4), 25, spread=0.1)
    assert slot.run("beam_p")[0].noise_var.mean() > np.mean(abs(slot.noise) ** 2) / 2
    found = outcome(slot, "beam_r")
    assert found.real < found.plain - 8


def test_a_narrow_band_is_carried_out_to_its_edge():
    """The last four carriers of DM-RS type 2 have no pilot, and set the error at a high SNR."""
    slots = [draw(rng(n), dmrs(rng(n), 1, 24, 2), (2, 4), 32, spread=0.12) for n in range(6)]
    real, predicted, plain, _ = np.mean([outcome(slot, "beam_p") for slot in slots], 0)
    assert real < plain - 5.5 and real < predicted + 0.5


def test_as_many_users_as_antennas_do_not_inflate_the_predicted_error():
    slots = [draw(rng(n), dmrs(rng(n), 2, 72), (1, 2), 30, qam=4, spread=0.3) for n in range(4)]
    real, predicted, plain, _ = np.mean([outcome(slot, "beam_r") for slot in slots], 0)
    assert real < plain - 10 and abs(predicted - real) < 4


def test_close_paths_are_not_merged_into_one():
    slot = draw(rng(178), combs(rng(0), 1, 48), (1, 2), 35, spread=0.7)
    assert outcome(slot, "beam_r").real < -56
