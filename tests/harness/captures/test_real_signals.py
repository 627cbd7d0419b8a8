"""``mimo-estimate`` on what real transmitters send."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from slot_links import dmrs, draw
from transmitters import gold, gold_symbols, heard, lte, nr_prefixes, on_air, ssb

from mimo_torch.harness.captures import summary

QUARTER_TURNS, RATE = 3512.64e6, 3.84e6


def estimate(command, iq, *settings):
    np.save("a.npy", iq)
    command("estimate", "input=a.npy", "output=o.npz", *" ".join(settings).split())
    return np.load("o.npz")


@cache
def pusch(mcs=12, slot=4, pilots=(2,), symbols=range(14), first_prb=0, port=0, rnti=1, rv=0):
    """The grid of four PRB in cell 1, and its payload."""
    pytest.importorskip("sionna")
    from mimo_torch.channels.transport import Format, coded_bits

    grid, is_data = np.zeros((14, 48), complex), np.zeros((14, 48), bool)
    is_data[symbols], is_data[list(pilots)] = True, False
    for symbol in pilots:
        values = gold_symbols(2**17 * (14 * slot + symbol + 1) * 3 + 2, 6 * (first_prb + 4))
        grid[symbol, port // 2 :: 2] = 2**0.5 * values[-24:]
    own = Format.standard(int(is_data.sum()), 4, mcs, 1, 1)
    bits = rng(rnti).integers(2, size=own.size)
    coded = coded_bits(own, torch.tensor(bits).float(), rv).int().numpy()
    signs = 1 - 2 * (coded ^ gold(rnti * 2**15 + 1, len(coded))).reshape(
        -1, own.bits_a_symbol // 2, 2
    )
    level = signs[:, -1]
    for depth in range(1, signs.shape[1]):
        level = signs[:, -1 - depth] * (2**depth - level)
    grid[is_data] = level @ [1, 1j] / (2 * (2**own.bits_a_symbol - 1) / 3) ** 0.5
    return grid, bits


def wave(*grids, shift=0, rate=RATE, carrier=0.0, tuned=None):
    prefixes = nr_prefixes(range(len(grids)), 30)
    return on_air(
        np.concatenate(grids), np.arange(48) - 24 + shift, 30e3, prefixes, rate, carrier, tuned
    )


PUSCH = f"pilots=pusch sample_rate={RATE} pusch.slots=[4,5]"


@pytest.mark.parametrize(("is_real", "is_told"), [(True, True), (False, True), (True, False)])
def test_the_crc_settles_a_symbol_phase_of_quarter_turns(command, is_real, is_told):
    grid, bits = pusch()
    iq = heard(rng(0), wave(grid, carrier=QUARTER_TURNS * is_real))
    told = f"centre_frequency={QUARTER_TURNS}" * is_told
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = estimate(command, iq, PUSCH, "pusch.mcs=12", told)
    assert found["crc"].all() and (found["bits"] == bits).all() and found["symbol_phase"] == is_real
    assert abs(found["report_frequency_offset"]).max() < 0.005
    assert any("centre_frequency" in str(each.message) for each in caught) != is_told


def test_without_a_crc_or_a_frequency_it_names_the_setting(command):
    with pytest.warns(UserWarning, match="symbol_phase=true with centre_frequency"):
        estimate(command, heard(rng(0), wave(pusch()[0])), PUSCH, "algo=ls")


def test_an_allocation_anywhere_in_its_carrier_slot_and_band(command):
    grid, bits = pusch(pilots=(5, 11), symbols=range(5, 13), first_prb=6)
    grid = grid + 3 * gauss(rng(0), 14, 48) * ~grid.any(1, keepdims=True)  # other users' symbols
    iq = heard(rng(1), wave(grid, shift=30, rate=5e6, carrier=3.6e9, tuned=3600.7e6)) + 5
    settings = (
        "sample_rate=5e6 centre_frequency=3600.7e6 carrier_frequency=3.6e9 pusch.carrier_prbs=11 "
        "pusch.first_prb=6 pusch.mapping_type=B pusch.first_symbol=5 pusch.symbols=8 "
        "pusch.dmrs.additional_position=1 pusch.mcs=12"
    )
    found = estimate(command, iq, PUSCH, settings)
    assert found["crc"].all() and (found["bits"] == bits).all() and not found["doubtful"].any()
    assert abs(found["start"] - 400) < 4 and found["report_snr_db"] > 22


def test_each_user_has_its_own_mcs_and_a_hexadecimal_rnti(command):
    users = pusch(0, rnti=0x4601), pusch(20, port=2, rnti=7)
    iq = heard(rng(0), np.stack([wave(grid) for grid, _ in users]), 4)
    found = estimate(command, iq, PUSCH, "pusch.ports=[0,2] pusch.mcs=[0,20] pusch.rnti=[0x4601,7]")
    assert found["crc"].all()
    for own, size, (_, bits) in zip(found["bits"][0], found["block_size"][0], users, strict=True):
        assert_array_equal(own[:size], bits)


def test_a_retransmission_saves_a_block_that_neither_slot_holds(command):
    (first, bits), (second, _) = pusch(16), pusch(16, slot=5, rv=2)
    iq, told = (
        heard(rng(0), wave(first, second), snr_db=4),
        "pusch.mcs=16 symbol_phase=false qam=16",
    )
    assert not estimate(command, iq, PUSCH, told, "pusch.rv=2")["crc"].any()
    found = estimate(command, iq, PUSCH, told, "pusch.rv=[0,2]")
    assert found["crc"].ravel().tolist() == [False, True] and (found["bits"][1] == bits).all()


@pytest.mark.parametrize(
    ("settings", "advice"),
    [("pusch.mcs=12 pusch.rnti=2", "check pusch.rnti"), ("pusch.mcs=9", "they are 16-QAM")],
)
def test_clean_data_that_fail_their_crc_name_the_settings(command, settings, advice):
    with pytest.warns(UserWarning, match=f"its data are clean: {advice}"):
        estimate(command, heard(rng(0), wave(pusch()[0])), PUSCH, "symbol_phase=false", settings)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ("", "it is found with pusch.carrier_prbs=11 pusch.first_prb=6;"),
        ("pusch.cell_id=9", "nor with any other setting"),
    ],
)
def test_a_hint_has_been_tried_and_the_search_is_drawn(command, settings, hint):
    iq = heard(rng(0), wave(pusch(first_prb=6)[0], shift=30))
    with pytest.raises(SystemExit, match=hint):
        estimate(command, iq, PUSCH, settings)
    assert Path("o_search.png").is_file() and not Path("o.npz").exists()


def test_an_lte_cell_is_printed_tracked_and_drawn(command, capsys, monkeypatch):
    iq = heard(rng(1), lte(rng(0), 301, 6, 2, range(4), 1.92e6, load=0.3), offset=900 / 1.92e6)
    figures, real = [], summary.overview
    monkeypatch.setattr(summary, "overview", lambda *x: figures.append(real(*x)) or figures[0])
    found = estimate(command, iq, "pilots=lte sample_rate=1.92e6 track=true")
    assert "LTE cell 301: FDD, 6 PRB or more, 2 ports" in capsys.readouterr().out
    assert found["cell_id"].tolist() == [301] * 4 and not found["doubtful"].any()
    assert_allclose(15e3 * found["report_frequency_offset"], 900, atol=30)
    is_pilot = found["sent"][:, :, None, None] != 0
    left = (found["y"][:, None] - found["cfr"] * found["sent"][:, :, None, None]) * is_pilot
    assert 0.3 < np.sum(abs(left) ** 2) / (2 * is_pilot.sum()) / 10**-2.5 < 1.5
    assert np.isfinite(figures[0].axes[1].lines[0].get_ydata()).sum() > 60


def test_an_ssb_burst_is_tracked_beam_by_beam(command, capsys):
    blocks = [np.pad(ssb(rng(n), 42, n % 2), ((0, 2), (0, 0))) for n in range(4)]
    waves = [on_air(x, np.arange(-120, 120), 15e3, [18 / 256] * 6, RATE) for x in blocks]
    iq = np.hstack([heard(rng(n % 2), own, snr_db=99) for n, own in enumerate(waves)])
    iq = iq + 0.2 * gauss(rng(9), *iq.shape)
    found = estimate(command, iq, f"pilots=ssb sample_rate={RATE} track=true")
    assert "5G cell 42: SS/PBCH blocks, 15 kHz, index 0, 1" in capsys.readouterr().out
    errors = found["error_var"].reshape(4, -1).mean(1)
    assert found["ssb_index"].tolist() == [0, 1, 0, 1] and errors[2:].sum() < 0.8 * errors[:2].sum()


@pytest.mark.parametrize("form", ["frame", "columns", "columns of a frame", "one column"])
def test_pilots_that_change_from_slot_to_slot_in_a_matlab_file(command, form):
    slots = [draw(rng(n), dmrs(rng(n), 1, 24), (1, 2), 20, spread=1) for n in range(5)]
    y, cfr = (np.stack([getattr(slot, name).squeeze() for slot in slots]) for name in ("y", "cfr"))
    pilots = np.nan_to_num([slot.sent[0] for slot in slots])
    places = np.flatnonzero(pilots[0])[:, None]
    content = {
        "dmrsIndices": np.tile(places + 1, 1 if form == "one column" else 5),
        "dmrsSymbols": pilots.reshape(5, -1)[:, places[:, 0]].T,
    }
    if "frame" in form:
        y, cfr = (np.concatenate(x, 1) for x in (y, cfr))
        content = {"refGrid": np.concatenate(pilots).T} if form == "frame" else content
    savemat("a.mat", {"rxGrid": y.T} | content)
    command("estimate", "input=a.mat", "output=o.npz", "algo=beam_p")
    assert np.mean(abs(np.load("o.npz")["cfr"][0] - cfr.T) ** 2) < 5e-3


def test_columns_that_are_neither_ports_nor_slots_are_refused(command):
    savemat(
        "a.mat",
        {
            "rxGrid": np.ones((24, 14), complex),
            "refInd": np.ones((1, 3)) * [[1], [3]],
            "refSym": np.ones((2, 3)),
        },
    )
    with pytest.raises(SystemExit, match="pilots of 3 slots"):
        command("estimate", "input=a.mat", "output=o.npz")


@pytest.mark.parametrize("track", [False, True])
def test_a_long_packet_is_followed_from_its_only_preamble(command, track):
    sent = np.full((1, 130, 48), np.nan + 0j)
    sent[:, :2], sent[..., 6::12] = np.exp(2j * np.pi * rng(0).random(48)), 1
    time, carrier = np.ogrid[:130, -24:24]
    cfr = np.exp(1j * time * (0.05 + 6e-4 * carrier)) * (1 + 0.5 * np.exp(-0.2j * carrier))
    data = (2 * rng(1).integers(4, size=(130, 48, 2)) - 3) @ [1, 1j] / 10**0.5
    y = cfr * np.where(np.isnan(sent), data, sent) + 0.05 * gauss(rng(2), 1, 130, 48)
    np.savez("a.npz", y=y[None], sent=sent)
    command("estimate", "input=a.npz", "output=o.npz", f"track={track}")
    found = np.load("o.npz")
    assert np.mean(abs(found["cfr"].squeeze() - cfr)[-30:] ** 2) < 5e-4
    assert np.mean(abs(found["symbols"].squeeze() - data)[np.isnan(sent[0])] > 0.1) < 0.01
    assert found["llr"].shape[-3:] == (130, 48, 4) and found["cir"].shape[-2] == 130


def test_the_antennas_real_gains_are_printed(command, capsys):
    slot = draw(rng(0), dmrs(rng(0), 1, 48), (1, 2), 30, spread=1)
    gains = np.array([1, 0.1])[:, None, None] / np.sqrt(
        np.mean(abs(slot.cfr[0, 0]) ** 2, (1, 2), keepdims=True)
    )
    np.savez("a.npz", y=slot.y * gains, sent=slot.sent)
    command("estimate", "input=a.npz", "output=o.npz")
    assert "Antenna gains: -17.0 to +3.0 dB" in capsys.readouterr().out
