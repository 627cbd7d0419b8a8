"""``demodulate`` against a time-domain simulation."""

import warnings

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose, assert_array_equal
from slot_links import combs, dmrs
from waveforms import errors_db, modulated, recording

from mimo_torch import InputError, demodulate
from mimo_torch.waveform import recording as reader
from mimo_torch.waveform import search

FRAME = {"fft_size": 256, "prefix": 18}
SENT = dmrs(rng(0), 2, 48)


def assert_found(link, found, slack=6):
    assert found.start.shape == link.start.shape
    assert_allclose(found.start, link.start + 2, atol=slack)


@pytest.mark.parametrize("offset", [-3, -0.5, 0.26, 2.9])
@pytest.mark.parametrize("prefix", [18, [22] + [18] * 13])
def test_a_single_path_gives_the_grid_that_was_sent(offset, prefix):
    grid = np.where(np.isnan(SENT[0]), gauss(rng(0), 14, 48), SENT[0])
    wave = modulated(grid, 256, prefix)
    iq = np.pad(wave * np.exp(2j * np.pi * offset * np.arange(len(wave)) / 256), (777, 300))
    found = demodulate(iq[None, None], SENT[:1], fft_size=256, prefix=prefix)
    assert found.start.tolist() == [777]
    assert_allclose(found.frequency_offset, [offset], atol=1e-4)
    assert_allclose(found.y, grid[None, None, None], atol=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_every_slot_is_found_at_0_db(seed):
    sent = [SENT, dmrs(rng(1), 1, 48), combs(rng(1), 4, 96), dmrs(rng(1), 4, 72, 2)][seed % 4]
    offset = rng(seed).uniform(-3, 3)
    link = recording(rng(seed), sent, 5, snr_db=0, offset=offset, gap=1500 * (seed % 3))
    found = demodulate(link.iq, sent, **FRAME)
    assert_found(link, found)
    assert_allclose(found.frequency_offset, offset, atol=0.06)


def test_echoes_that_fill_the_prefix_cost_nothing():
    link = recording(rng(2), SENT, 3, snr_db=30, offset=1.4, spread=15)
    ours, perfect = errors_db(link, demodulate(link.iq, SENT, **FRAME), SENT)
    assert ours < perfect + 0.5 < -35


def test_radios_with_their_own_timing_and_dc():
    link = recording(rng(3), SENT, 2, snr_db=25, offset=0.3, spread=1)
    iq = np.stack([np.roll(own, late) for own, late in zip(link.iq, (0, 0, 130, -70), strict=True)])
    found = demodulate(iq + 2 * gauss(rng(0), 4, 1), SENT, **FRAME)
    match = abs((found.y * link.y.conj()).sum((2, 3))) / (abs(link.y) ** 2).sum((2, 3))
    assert_allclose(match, 1, atol=0.05)


def test_pilots_that_take_turns_across_pieces_and_blocks(monkeypatch):
    monkeypatch.setattr(search, "_PIECE", 1)
    monkeypatch.setattr(reader, "_BLOCK", 1)
    monkeypatch.setattr(reader, "_LEAST_BLOCK", 9000)
    turns = np.stack([dmrs(rng(n), 1, 48) for n in range(3)])
    for gap in (0, 5000):
        link = recording(rng(4), turns, 8, gap=gap)
        cut = link.start[0] + 600
        found = demodulate(link.iq[:, cut : link.start[-1] + 3000], turns, **FRAME)
        assert_allclose(found.start + cut, link.start[1:-1] + 2, atol=6)
        assert_array_equal(found.turn, np.arange(1, 7) % 3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_tensors_any_scale_and_a_dead_antenna(scale):
    link = recording(rng(5), SENT, 2)
    link.iq[3] = 0
    found = demodulate(torch.tensor(link.iq * scale).view(2, 1, 2, -1), torch.tensor(SENT), **FRAME)
    assert found.y.shape == (2, 2, 1, 2, 14, 48)
    assert_allclose(found.start.numpy(), link.start + 2, atol=6)


def test_clipping_is_warned_of():
    link = recording(rng(6), SENT, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        demodulate(link.iq, SENT, **FRAME)
    with pytest.warns(UserWarning, match="2 of 2 slots have clipped"):
        assert_found(link, demodulate(link.iq.view("f").clip(-0.8, 0.8).view("F"), SENT, **FRAME))


LINK = recording(rng(7), SENT, 6, snr_db=20, gap=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"iq": LINK.iq.imag + 1j * LINK.iq.real}, "I and Q are swapped"),
        ({"fft_size": 512}, "fft_size=256 and prefix=18"),
        ({"prefix": 32}, "prefix=1[789]"),
        ({"prefix": 32, "sent": np.where(np.arange(14)[:, None] == 11, np.nan, SENT)}, "prefix=18"),
        ({"sent": dmrs(rng(9), 2, 48)}, "nor with any other setting"),
        ({"iq": LINK.iq[[0] * 32], "sent": dmrs(rng(9), 2, 48)}, "nor with any other setting"),
        ({"iq": gauss(rng(0), 4, 100_000)}, "nor with any other setting"),
        ({"sent": dmrs(rng(9), 2, 48), "fft_size": 512}, "nor with any other setting"),
        ({"iq": LINK.iq * 1j ** np.arange(LINK.iq.shape[1])}, r"carrier_frequency \+0.2[45]"),
        ({"centre_frequency": 3.5e9}, "need sample_rate"),
        ({"symbol_phase": True}, "needs centre_frequency"),
        ({"iq": 0 * LINK.iq}, "all zero"),
        ({"iq": LINK.iq[:, :3000]}, "a slot has 3836"),
        ({"iq": LINK.iq.real}, "must be complex"),
        ({"iq": LINK.iq.T}, "last axis"),
        ({"iq": np.where(np.arange(LINK.iq.shape[1]) == 70, np.nan, LINK.iq)}, "sample 70"),
        ({"fft_size": 32}, "more than fft_size"),
        ({"prefix": [18, 18]}, "each of the 14"),
        ({"sent": np.nan * SENT}, "needs pilots"),
    ],
)
def test_what_does_not_fit_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        demodulate(**{"iq": LINK.iq, "sent": SENT} | FRAME | changes)


@pytest.mark.parametrize("seed", range(4))
def test_a_slot_between_exact_silences(seed):
    sent = np.exp(2j * np.pi * np.random.default_rng(seed).random((1, 4, 64)))
    bodies = np.fft.ifft(np.fft.ifftshift(sent[0], -1), norm="ortho")
    iq = np.pad(np.hstack([bodies[:, -8:], bodies]).ravel(), 500)
    assert demodulate(iq[None, None], sent, fft_size=64, prefix=8).start.tolist() == [500]
