"""A snapshot is the channel plus noise, also under data that cannot be decided."""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import default_rng as rng
from slot_links import dmrs, draw

from mimo_torch.beams.memory.snapshots import snapshot_of
from mimo_torch.detection.detector import with_soft_bits
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import observe_slot


def snapshot_under_the_truth(snr_db):
    slot = draw(rng(0), dmrs(rng(0), 1, 240), (1, 4), snr_db, spread=2)
    seen = observe_slot(slot.y, slot.sent, antenna_axes=2, qam=16)
    cfr = torch.tensor(slot.cfr, dtype=torch.complex64).flatten(1, 2)[None]
    noise = torch.full((1, 4), 10 ** (-snr_db / 10))
    truth = replace(Estimate(cfr, cfr[..., :1], 0 * cfr.real, noise), qam=torch.tensor([[16]]))
    return snapshot_of(seen, with_soft_bits(seen, truth)), slot.cfr[0, 0, :, 7].T


def test_soft_symbols_leave_no_bias():
    snapshot, cfr = snapshot_under_the_truth(0)
    assert abs(np.vdot(cfr, snapshot.ls[0].numpy()) / np.vdot(cfr, cfr) - 1) < 0.04


def test_only_pilots_count_along_the_channel_unless_the_data_are_decided():
    assert 1 <= snapshot_under_the_truth(30)[0].echo < 1.05
    # Twelve symbols of data, of which the soft ones keep about two thirds, beside two of pilots.
    assert 3 < snapshot_under_the_truth(-3)[0].echo < 7
