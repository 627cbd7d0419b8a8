"""Troubles of radios that no estimator has a model of, and that took no part in their design.

Each takes a ``slot_links.Slot`` and returns a new one, with its new truth. Once one has served
to improve an estimator, replace it.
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


def _times(slot, factor):
    """With ``factor [users, symbols, carriers]`` in the channel."""
    factor = np.broadcast_to(factor, slot.sent.shape)
    return replace(slot, cfr=np.einsum("u...tk,utk->u...tk", slot.cfr, factor))


def radar(rng, slot):
    """A chirp that sweeps across the band during the slot."""
    time, place = _grid(slot)
    there = abs((place - rng.random() - time * rng.uniform(0.03, 0.1)) % 1 - 0.5) < 0.04
    chirp = rng.uniform(0.3, 2) * np.exp(2j * np.pi * rng.random(there.shape)) * there
    return replace(slot, noise=slot.noise + _from_somewhere(rng, slot) * chirp)


def clock_harmonics(rng, slot):
    """A comb of weak tones on one antenna."""
    time, place = _grid(slot)
    comb = np.arange(len(place)) % rng.integers(7, 20) == 3
    tones = rng.uniform(0.1, 0.6) * np.exp(1j * rng.uniform(0, 6, len(place)) * (time + 1)) * comb
    return replace(slot, noise=slot.noise + _one_antenna(rng, slot) * tones)


def warm_amplifier(rng, slot):
    """One receiver's noise rises during the slot."""
    rise = 1 + rng.uniform(1, 6) * _grid(slot)[0] / 14 * _one_antenna(rng, slot)
    return replace(slot, noise=slot.noise * rise)


def crosstalk(rng, slot):
    """Each receiver hears the one before it, more so at higher frequencies."""
    coupling = 0.15 * gauss(rng, 1) * _grid(slot)[1]
    return replace(slot, cfr=slot.cfr + coupling * np.roll(slot.cfr, 1, -3))


def beam_switch(rng, slot):
    """An analogue stage steers a little differently from some symbol on."""
    steered = np.exp(1j * rng.uniform(0.02, 0.15) * np.arange(slot.noise.shape[-3]))[:, None, None]
    return replace(slot, cfr=slot.cfr * steered ** (_grid(slot)[0] >= rng.integers(3, 13)))


def passing_reflector(rng, slot):
    """A path that lasts for a few symbols."""
    time, place = _grid(slot)
    burst = np.exp(-(((time - rng.uniform(0, 13)) / 1.5) ** 2))
    echo = burst * np.exp(-2j * np.pi * rng.uniform(0, 0.05) * len(place) * place)
    return replace(slot, cfr=slot.cfr + rng.uniform(0.05, 0.3) * _from_somewhere(rng, slot) * echo)


def settling_oscillator(rng, slot):
    """Each user's phase rings after it has switched on."""
    time = _grid(slot)[0]
    ringing = np.exp(-time / rng.uniform(1, 4)) * np.cos(rng.uniform(0.5, 2) * time)
    return _times(slot, np.exp(1j * rng.uniform(-0.5, 0.5, (len(slot.sent), 1, 1)) * ringing))


def uneven_blocks(rng, slot):
    """A fronthaul scales each PRB by itself, and the factors are rounded."""
    blocks = np.arange(slot.sent.shape[-1]) // 12
    return _times(slot, 10 ** (rng.uniform(-0.5, 0.5, blocks[-1] + 1)[blocks] / 20))


def lost_packet(rng, slot):
    """A fronthaul repeats the symbol before, on a part of the band at one antenna."""
    time, place = _grid(slot)
    lost = (
        (time == rng.integers(1, 14)) & (abs(place - rng.random()) < 0.25) & _one_antenna(rng, slot)
    )
    return replace(slot, noise=slot.noise + lost * (np.roll(slot.y, 1, -2) - slot.y))


def intermodulation(rng, slot):
    """A rusty joint makes a third-order product of what one antenna hears."""
    samples = np.fft.ifft(slot.y)
    level = abs(samples) ** 2 / np.mean(abs(samples) ** 2, (-2, -1), keepdims=True)
    product = rng.uniform(0.02, 0.1) * np.fft.fft(samples * (level - 2))
    return replace(slot, noise=slot.noise + _one_antenna(rng, slot) * product)


def supply_ripple(rng, slot):
    """Each user's gain follows the ripple of its converter."""
    start = rng.uniform(0, 6, (len(slot.sent), 1, 1))
    ripple = np.sin(start + rng.uniform(0.5, 2.5) * _grid(slot)[0])
    return _times(slot, 1 + rng.uniform(0.02, 0.15) * ripple)


def cable_echo(rng, slot):
    """A bad connector sends a late copy into one receiver."""
    place = _grid(slot)[1]
    echo = np.exp(-2j * np.pi * (rng.random() + rng.uniform(0.05, 0.2) * len(place) * place))
    return replace(
        slot, cfr=slot.cfr * (1 + rng.uniform(0.1, 0.5) * _one_antenna(rng, slot) * echo)
    )


def rotor(rng, slot):
    """A fan reflects each user with a Doppler shift far beyond that of its other paths."""
    turning = np.exp(1j * rng.uniform(0.6, 2.5) * _grid(slot)[0])
    reflected = np.roll(slot.cfr, 1, -3) * _from_somewhere(rng, slot) * turning
    return replace(slot, cfr=slot.cfr + rng.uniform(0.03, 0.2) * reflected)


def swapped_streams(rng, slot):
    """A fronthaul moves each antenna's stream to its neighbour's place on the last symbols."""
    late = _grid(slot)[0] >= rng.integers(8, 14)
    return replace(slot, cfr=np.where(late, np.roll(slot.cfr, 1, -3), slot.cfr))


def colliding_pilots(rng, slot):
    """On a part of the band, a weak user of another cell has the first user's pilots."""
    place, own = _grid(slot)[1], slot.sent[0]
    other = np.where(np.isnan(own), qam_symbols(rng, 16, *own.shape), own)
    there = abs(place - rng.random()) < 0.25
    heard = rng.uniform(0.05, 0.3) * _from_somewhere(rng, slot) * other * there
    return replace(slot, noise=slot.noise + heard)


TROUBLES = (
    *(radar, clock_harmonics, warm_amplifier, crosstalk, beam_switch),
    *(passing_reflector, settling_oscillator, uneven_blocks, lost_packet, intermodulation),
    *(supply_ripple, cable_echo, rotor, swapped_streams, colliding_pilots),
)
