"""The symbol phase of TS 38.211, 5.4, and a signal beside the centre of its recording."""

import warnings

import numpy as np
import pytest
from faults import qam_symbols
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from transmitters import heard, nr_prefixes, on_air, ssb

from mimo_torch import demodulate

RATE, QUARTER_TURNS = 7.68e6, 3512.64e6


def slot(pilots):
    grid = qam_symbols(rng(0), 16, 14, 96)
    return grid, np.where(np.isin(range(14), pilots)[:, None], grid, np.nan)[None]


def demodulated(grid, sent, khz=30, carrier=0.0, tuned=None, **told):
    """The offset that is found, and how far each symbol is turned from the first."""
    prefixes, size = nr_prefixes([0], khz), round(RATE / khz / 1e3)
    wave = on_air(grid, np.arange(96) - 48, 1e3 * khz, prefixes, RATE, carrier, tuned)
    iq = heard(rng(1), wave, offset=0.3 / size) + 3 * (tuned is not None)
    found = demodulate(iq, sent, fft_size=size, prefix=prefixes * size, sample_rate=RATE, **told)
    channel = found.y[0] / grid
    return found.frequency_offset[0], np.angle((channel * channel[:, :1].conj()).sum((0, 2)))


@pytest.mark.parametrize("pilots", [[2], [2, 11], [2, 7, 11]])
@pytest.mark.parametrize(("khz", "frequency"), [(30, 3600.01e6), (15, 1747.5e6)])
@pytest.mark.parametrize("is_real", [True, False])
def test_the_recording_shows_whether_it_has_the_phase(pilots, khz, frequency, is_real):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        offset, turns = demodulated(
            *slot(pilots), khz, frequency * is_real, centre_frequency=frequency
        )
    assert abs(offset - 0.3) < 0.006 and abs(turns).max() < 0.5


def test_quarter_turns_after_one_pilot_symbol_show_nothing():
    told = {"carrier": QUARTER_TURNS, "centre_frequency": QUARTER_TURNS}
    with pytest.warns(UserWarning, match="nothing shows.*symbol_phase=true"):
        assert abs(demodulated(*slot([2]), **told)[1]).max() < 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert abs(demodulated(*slot([2]), **told, symbol_phase=False)[1]).max() > 1


def test_without_a_frequency_the_phase_is_no_offset():
    with pytest.warns(UserWarning, match="give the exact centre_frequency"):
        offset, turns = demodulated(*slot([2, 7, 11]), carrier=3600.01e6)
    assert abs(offset - 0.3) < 0.005 and abs(turns).max() < 0.25


def test_a_carrier_beside_a_strong_dc_spur():
    told = {"centre_frequency": 3600.5e6, "carrier_frequency": 3600.01e6}
    offset, turns = demodulated(*slot([2, 11]), carrier=3600.01e6, tuned=3600.5e6, **told)
    assert abs(offset - 0.3) < 0.003 and abs(turns).max() < 0.1


def test_pilots_that_differ_from_symbol_to_symbol():
    block = ssb(rng(0), 1, 0)
    is_known = (block == 0) | (np.arange(240) % 4 == 1) | (block.imag == 0)
    iq = heard(rng(1), on_air(block, np.arange(-120, 120), 30e3, [18 / 256] * 4, RATE))
    found = demodulate(iq, np.where(is_known, block, np.nan)[None], fft_size=256, prefix=18)
    assert_allclose(found.start, [400], atol=2)
