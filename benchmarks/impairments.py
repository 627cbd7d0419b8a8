"""What radios do to a ``slot_links.Slot``. Each function returns a new slot, with its new truth."""

from dataclasses import replace

import numpy as np
from faults import gauss, qam_symbols

SYMBOL_TIME = 15 / 14  # in periods of the carrier spacing


def _times(slot, factor):
    """With ``factor [users, symbols, carriers]`` in the channel."""
    factor = np.broadcast_to(factor, slot.sent.shape)
    return replace(slot, cfr=np.einsum("u...tk,utk->u...tk", slot.cfr, factor))


def _oscillating(slot, phase):
    """``phase [users, symbols, samples]`` turns what each user sends, sample by sample."""
    turn = np.exp(1j * phase)
    common = turn.mean(-1, keepdims=True)
    return replace(
        _times(slot, common), symbols=np.fft.fft(np.fft.ifft(slot.symbols) * turn) / common
    )


def _axes(slot):
    _, symbols, carriers = slot.sent.shape
    return np.arange(symbols)[:, None], np.arange(carriers) / carriers


def _each_user(rng, slot, largest):
    return rng.uniform(-largest, largest, (len(slot.sent), 1, 1))


def carrier_offset(rng, slot, largest=0.1, exactly=None):
    time, place = _axes(slot)
    offset = _each_user(rng, slot, largest) if exactly is None else np.reshape(exactly, (-1, 1, 1))
    return _oscillating(slot, 2 * np.pi * offset * (SYMBOL_TIME * time + place))


def phase_noise(rng, slot, radians=0.05):
    steps = rng.normal(0, radians / slot.sent.shape[-1] ** 0.5, slot.sent.shape)
    return _oscillating(slot, steps.reshape(len(steps), -1).cumsum(1).reshape(steps.shape))


def phase_step(rng, slot):
    """The same for all users, as a receiver leaves it that ignores TS 38.211, section 5.4."""
    return _times(slot, np.exp(2j * np.pi * rng.random() * _axes(slot)[0]))


def gain_step(rng, slot, db=3):
    time = _axes(slot)[0]
    step = 10 ** (_each_user(rng, slot, db) / 20) * np.exp(1j * _each_user(rng, slot, 0.4))
    return _times(slot, step ** (time >= rng.integers(4, 11)))


def clock_offset(rng, slot, ppm=40):
    time, place = _axes(slot)
    late = _each_user(rng, slot, ppm * 1e-6) * SYMBOL_TIME * len(place) * time
    return _times(slot, np.exp(-2j * np.pi * late * (place - 0.5)))


def uncalibrated(rng, slot, db=2, samples=0.2):
    phase, gain, delay = rng.uniform(-1, 1, (3, *slot.noise.shape[:-2], 1, 1))
    turns = phase / 2 + samples * delay * (_axes(slot)[1] - 0.5)
    return replace(slot, cfr=slot.cfr * 10 ** (db * gain / 20) * np.exp(2j * np.pi * turns))


def separate_oscillators(rng, slot, radians=0.05):
    """Each antenna's phase walks by itself, by ``radians`` from one symbol to the next."""
    steps = rng.normal(0, radians, (*slot.noise.shape[:-1], 1))
    return replace(slot, cfr=slot.cfr * np.exp(1j * steps.cumsum(-2)))


def precoded(rng, slot, carriers=48):
    users, _, count = slot.sent.shape
    turns = rng.random((users, 1, count))[..., np.arange(count) // carriers]
    return _times(slot, np.exp(2j * np.pi * turns))


def hopping(rng, slot):
    """The lower half of the band for seven symbols, then the upper one at another phase."""
    time, place = _axes(slot)
    used = (time < 7) == (place < 0.5)
    slot = _times(slot, np.exp(1j * _each_user(rng, slot, np.pi) * (time >= 7)))
    return replace(slot, sent=np.where(used, slot.sent, 0), symbols=slot.symbols * used)


def _received(slot, y):
    return replace(slot, noise=slot.noise + y - slot.y)


def _on_samples(slot, change):
    """``change`` acts on the real and the imaginary samples, scaled to a deviation of 1."""
    samples = np.fft.ifft(slot.y)
    size = samples.real.std()
    changed = change(samples.real / size) + 1j * change(samples.imag / size)
    # Each antenna's mean gain would belong to the channel.
    gain = (changed * samples.conj()).real.sum((-2, -1)) / (abs(samples) ** 2).sum((-2, -1))
    changed /= gain[..., None, None]
    return _received(slot, np.fft.fft(changed))


def clipped(rng, slot, deviations=1.8):
    return _on_samples(slot, lambda x: x.clip(-deviations, deviations))


def coarse(rng, slot, step=0.5):
    return _on_samples(slot, lambda x: (np.floor(x / step) + 0.5) * step)


def iq_imbalance(rng, slot, image=0.04):
    return _received(slot, slot.y + image * slot.y[..., ::-1].conj())


def late_echo(rng, slot, size=0.2, share=0.1):
    """A path whose ``share`` of each FFT window holds the symbol before."""
    users, _, carriers = slot.sent.shape
    delay, missed = round((0.07 + share) * carriers), np.arange(carriers) < share * carriers
    now = np.roll(np.fft.ifft(slot.symbols), delay, -1)
    before = np.roll(np.fft.ifft(np.roll(slot.symbols, 1, 1)), round(share * carriers), -1)
    gains = size * gauss(rng, users, *slot.noise.shape[:-2])
    echo = np.einsum("u...,utk->...tk", gains, np.fft.fft(np.where(missed, before, now)))
    own = (1 - missed.mean()) * np.exp(-2j * np.pi * delay * _axes(slot)[1])
    return _received(replace(slot, cfr=slot.cfr + gains[..., None, None] * own), slot.y + echo)


def with_tracking_pilots(rng, sent, step=24):
    """PT-RS: a pilot of each user once in ``step`` carriers, where the others are silent."""
    users, symbols, carriers = sent.shape
    place = np.arange(carriers) % step
    pilots = qam_symbols(rng, 4, symbols, carriers) * (place == np.arange(users)[:, None, None])
    return np.where(np.isnan(sent) & (place < users), pilots, sent)
