"""``channel=sia`` and ``channel=sva`` against the statements of the paper's section II."""

import numpy as np
import pytest
import torch

from mimo_torch import Topology
from mimo_torch.channels.fading import SpaceInvariant, SpaceVariant
from mimo_torch.ofdm.window import DelayWindow


def draws(source):
    arguments = (Topology.grid(20, 20), DelayWindow(128, 64), 0)
    return [
        source.draw(*arguments, torch.Generator().manual_seed(s)).cir.numpy() for s in range(20)
    ]


def test_an_sia_has_one_support_and_taps_that_fade():
    gains = []
    for cir in draws(SpaceInvariant(3, 20e6, 0.0577)):
        support = cir[0] != 0
        assert support.sum() == 3 and ((cir != 0) == support).all() and not support[0]
        level = np.mean(abs(cir[:, support]) ** 2, 0)
        assert level.sum() == pytest.approx(1)
        gains.append(cir[:, support] / level**0.5)
    gains = np.hstack(gains)
    assert np.mean(abs(gains) ** 4) == pytest.approx(2, abs=0.1)  # Rayleigh
    assert abs(np.mean(gains[1:] * gains[:-1].conj(), 0)).max() < 0.2


def test_the_support_of_an_sva_drifts_slowly():
    supports = (np.array(draws(SpaceVariant(3, 20e6, 0.7))) != 0).reshape(-1, 20, 20, 64)
    assert np.mean([len(np.unique(s.reshape(400, 64), axis=0)) > 1 for s in supports]) > 0.7
    assert (supports[:, :, 1:] == supports[:, :, :-1]).all(-1).mean() > 0.85


def test_a_later_tap_is_weaker_by_its_longer_path():
    for cir in draws(SpaceInvariant(3, 20e6, 0.0577)):
        taps = np.flatnonzero(cir[0])
        scaled = np.mean(abs(cir[:, taps]) ** 2, 0) * (300 + 15 * taps) ** 2
        assert np.ptp(np.log(scaled)) < 0.35
