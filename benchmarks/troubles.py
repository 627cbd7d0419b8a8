"""Troubles of radios that no estimator has a model of, and that took no part in their design.

Each takes a ``slot_links.Slot`` and returns a new one, with its new truth. Once one has been used
to improve an estimator, it belongs in ``impairments.py``, and a new one here.
"""

from dataclasses import replace

import numpy as np
from faults import gauss, qam_symbols


def _grid(slot):
    """The symbols ``[symbols, 1]``, and the carriers from 0 to 1."""
    _, symbols, carriers = slot.sent.shape
    return np.arange(symbols)[:, None], np.arange(carriers) / carriers


def _one_antenna(rng, slot):
    """bool, shaped like the array with two further axes."""
    number = np.arange(slot.noise[..., 0, 0].size).reshape(*slot.noise.shape[:-2], 1, 1)
    return number == rng.integers(number.size)


def _from_somewhere(rng, slot):
    return gauss(rng, *slot.noise.shape[:-2], 1, 1)


def adjacent_channel(rng, slot):
    """A neighbour's skirt, which falls off from the upper edge of the band."""
    skirt = rng.uniform(0.2, 1) * np.exp((_grid(slot)[1] - 1) / 0.06)
    leak = _from_somewhere(rng, slot) * gauss(rng, *slot.sent.shape[1:]) * skirt
    return replace(slot, noise=slot.noise + leak)


def ignition(rng, slot):
    """A few strong impulses in time."""
    impulses = gauss(rng, *slot.sent.shape[1:]) * (rng.random(slot.sent.shape[1:]) < 0.002)
    return replace(slot, noise=slot.noise + _from_somewhere(rng, slot) * np.fft.fft(impulses) / 2)


def other_cell(rng, slot):
    """A user of another cell on a quarter of the band, from some symbol on."""
    time, place = _grid(slot)
    there = (time >= rng.integers(10)) & (abs(place - rng.random()) < 1 / 8)
    sent = rng.uniform(0.1, 0.7) * qam_symbols(rng, 4, *there.shape) * there
    return replace(slot, noise=slot.noise + _from_somewhere(rng, slot) * sent)


def carrier_leak(rng, slot):
    """The transmitters' oscillators leak into their middle carrier."""
    symbols = slot.symbols.copy()
    symbols[..., symbols.shape[-1] // 2] += gauss(rng, len(symbols), 1)
    return replace(slot, symbols=symbols)


def bad_cable(rng, slot):
    """A late reflection on one antenna."""
    place = _grid(slot)[1]
    echo = rng.uniform(0.1, 0.5) * np.exp(-2j * np.pi * rng.uniform(0.05, 0.2) * len(place) * place)
    return replace(slot, cfr=slot.cfr * (1 + echo * _one_antenna(rng, slot)))


def loose_connector(rng, slot):
    """One antenna's gain flickers from symbol to symbol."""
    flicker = rng.uniform(0.1, 0.4) * gauss(rng, slot.sent.shape[1], 1)
    return replace(slot, cfr=slot.cfr * (1 + flicker * _one_antenna(rng, slot)))


def lost_sample(rng, slot):
    """One converter slips by a quarter of a sample of this band."""
    time, place = _grid(slot)
    late = (time >= rng.integers(3, 13)) * _one_antenna(rng, slot)
    return replace(slot, cfr=slot.cfr * np.exp(-0.5j * np.pi * (place - 0.5) * late))


def hum(rng, slot):
    """A power supply modulates each user's gain and phase."""
    rate, start = rng.uniform(0.5, 3), rng.uniform(0, 6)
    wave = 0.08 * gauss(rng, len(slot.sent), 1, 1) * np.sin(rate * _grid(slot)[0] + start)
    return replace(slot, cfr=np.einsum("u...tk,utk->u...tk", slot.cfr, 1 + wave))


def notch(rng, slot):
    """A filter against a narrow neighbour, a few carriers wide."""
    place = _grid(slot)[1]
    detuning = 1j * (place - rng.random()) * len(place) / rng.uniform(1, 3)
    response = (0.2 + detuning) / (1 + detuning)
    return replace(slot, cfr=slot.cfr * response)


def blockage(rng, slot):
    """Something begins to shade half of the antennas during the slot."""
    shaded = rng.random((*slot.noise.shape[:-2], 1, 1)) < 0.5
    depth = rng.uniform(0.1, 0.5) / (1 + np.exp(rng.uniform(4, 12) - _grid(slot)[0]))
    return replace(slot, cfr=slot.cfr * (1 - depth * shaded))


TROUBLES = (
    *(adjacent_channel, ignition, other_cell, carrier_leak, bad_cable),
    *(loose_connector, lost_sample, hum, notch, blockage),
)
