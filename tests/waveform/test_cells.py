"""The cell searches, on transmitters that follow the standards literally."""

import numpy as np
import pytest
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from transmitters import gold_symbols, heard, lte, on_air, ssb

from mimo_torch import InputError
from mimo_torch.waveform.lte import lte_subframes
from mimo_torch.waveform.recording import Recording
from mimo_torch.waveform.sequences import gold_qpsk
from mimo_torch.waveform.ssb import ssb_blocks
from mimo_torch.waveform.tuning import Tuning


@pytest.mark.parametrize("seed", [0, 1, 2**31 - 1, 123456789])
def test_the_gold_sequence(seed):
    assert_allclose(gold_qpsk(seed, 77), gold_symbols(seed, 77))


@pytest.mark.parametrize(
    ("cell", "prbs", "ports", "rate", "options"),
    [
        (0, 6, 1, 2.4e6, {}),
        (301, 15, 4, 5e6, {"load": 0}),
        (503, 25, 2, 7.68e6, {"extended": True}),
        (77, 15, 2, 5.76e6, {"tdd": True}),
    ],
)
def test_an_lte_cell_gives_its_identity_width_ports_and_offset(cell, prbs, ports, rate, options):
    waves = lte(rng(0), cell, prbs, ports, range(4, 11), rate, **options)
    iq = heard(rng(1), waves, snr_db=12, offset=-52_300 / rate)
    result = lte_subframes(Recording.of(iq), Tuning(rate, None, None))
    grids = result.found.demodulated()
    numbers = [4, 5, 6, 9, 10] if "tdd" in options else range(4, 11)
    assert result.cell == cell and grids.turn.tolist() == [number % 10 for number in numbers]
    assert result.sent.shape[1:] == (ports, 14 - 2 * ("extended" in options), 12 * prbs + 1)
    assert_allclose(grids.start, 400 + rate / 1e3 * np.subtract(numbers, 4), atol=rate * 6e-7)
    whole = np.array(numbers) != 6
    assert_allclose(15e3 * grids.frequency_offset[whole], -52_300, atol=45)
    assert result.sent[2, :, 7:].any() != ("tdd" in options)  # the special subframe ends early


def test_the_pilots_overrule_prefixes_that_a_spur_misleads():
    iq = heard(rng(1), lte(rng(0), 5, 15, 2, range(3), 3.84e6, load=0), offset=200 / 3.84e6)
    iq += 0.15 * np.exp(2j * np.pi * 17.2 / 256 * np.arange(iq.shape[1]))
    found = lte_subframes(Recording.of(iq), Tuning(3.84e6, None, None)).found
    assert all(abs(15e3 * (x.frequency_offset + found.removed) - 200) > 300 for x in found.slots)
    assert_allclose(15e3 * found.demodulated().frequency_offset, 200, atol=30)


def test_the_signals_of_several_frames_add_up():
    iq = heard(rng(1), lte(rng(0), 222, 6, 1, range(30), 1.92e6), 1, snr_db=-2)
    assert lte_subframes(Recording.of(iq), Tuning(1.92e6, None, None)).cell == 222


def test_a_cell_that_is_wider_than_the_recording():
    wide = heard(rng(1), lte(rng(0), 9, 25, 1, range(2), 7.68e6))
    spectrum = np.fft.fft(wide[:, :16000])
    iq = np.fft.ifft(spectrum[:, np.r_[:4000, -4000:0]]).astype(np.complex64)
    result = lte_subframes(Recording.of(iq), Tuning(3.84e6, None, None))
    assert (result.cell, result.sent.shape[-1] // 12, result.may_be_wider) == (9, 15, True)


@pytest.mark.parametrize(
    ("cell", "khz", "rate", "carrier", "tuned", "boost"),
    [(1007, 30, 10e6, 3.5e9, 3.5e9, 1), (334, 15, 7.68e6, 1842.05e6, 1842.5e6, 2**0.5)],
)
def test_ssb_blocks_with_their_indices(cell, khz, rate, carrier, tuned, boost):
    grid = np.zeros((14, 240), complex)
    grid[2:6], grid[8:12] = ssb(rng(0), cell, 2), ssb(rng(1), cell, 3)
    grid[[2, 8]] *= boost
    waves = on_air(grid, np.arange(-120, 120), 1e3 * khz, [144 / 2048] * 14, rate, carrier, tuned)
    iq = heard(rng(2), waves, snr_db=3, offset=2.3e3 * khz / rate)
    blocks = ssb_blocks(Recording.of(iq), Tuning.of(rate, tuned, None), (15, 30), True)
    phase = blocks.found.symbol_phases(blocks.tuning.symbol_phases(blocks.spacing))[0]
    grids = blocks.found.demodulated(phase.frequency)
    assert (blocks.cell, blocks.spacing, grids.turn.tolist()) == (cell, 1e3 * khz, [2, 3])
    assert_allclose(
        grids.frequency_offset + (blocks.tuning.carrier - carrier) / blocks.spacing, 2.3, atol=0.015
    )
    sent = blocks.found.frame.sent[2, 0]
    assert_allclose(sent[~np.isnan(sent)], grid[2:6][~np.isnan(sent)], atol=1e-6)


def test_noise_holds_no_cell():
    noise, tuning = (
        Recording.of(gauss(rng(0), 1, 30_000).astype(np.complex64)),
        Tuning(3.84e6, 0, 0),
    )
    with pytest.raises(InputError, match="no LTE cell"):
        lte_subframes(noise, tuning)
    with pytest.raises(InputError, match="no SS/PBCH block"):
        ssb_blocks(noise, tuning, [15], False)
    with pytest.raises(InputError, match=r"3\.84 MS/s do not hold the 7\.2 MHz"):
        ssb_blocks(noise, tuning, [30], False)
