"""The shipped network beside the fixed rule."""

import numpy as np
from faults import gauss
from numpy.random import default_rng as rng
from slot_links import channel, combs, draw

import mimo_torch


def test_learned_and_fixed_sharing_fall_back_on_the_same_problems():
    generator, shares = rng(0), np.linspace(0.7, 0.97, 12)[:, None, None, None] ** 0.5
    directed, independent = (
        np.stack([channel(generator, (4, 4), 96, kind=kind)[..., 0, :] for _ in shares])
        for kind in ("clusters", "independent")
    )
    y = (
        shares * directed
        + (1 - shares**2) ** 0.5 * independent
        + 0.1 * gauss(generator, *directed.shape)
    )
    index = np.arange(0, 96, 3)
    joint, *others = (
        mimo_torch.estimate(y, index, np.ones(32), algo, "auto", qam="auto").cfr
        for algo in ("joint_p", "beam_p", "learned_beam_p")
    )
    fixed, learned = ((abs(cfr - joint).max((1, 2, 3)) < 1e-4).tolist() for cfr in others)
    assert learned == fixed and 2 < sum(fixed) < 10


def test_the_learned_sharing_uses_a_polarisation_in_any_basis():
    slot, gains = draw(rng(0), combs(rng(0), 4, 96), (2, 4, 4), snr_db=0, spread=5), []
    slot.cfr[:, 1] *= 0.03
    upright = slot.cfr
    for turn in (np.eye(2), np.array([[1, 1j], [1j, 1]]) / 2**0.5):
        slot.cfr = np.einsum("pq,uq...->up...", turn, upright)
        fixed, learned = (slot.nmse_db(slot.run(a)[0]).mean() for a in ("beam_p", "learned_beam_p"))
        gains.append(fixed - learned)
    assert min(gains) > 1
