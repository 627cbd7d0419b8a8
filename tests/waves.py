"""Spherical waves and soundings, written out in NumPy from the contract in docs/soundings.md."""

import numpy as np
from simulate import complex_normal

import mimo_torch
from mimo_torch import Topology

POINT = np.zeros((1, 3))


def panel(rows, cols, spacing=0.5):
    return np.array(
        [[0, col * spacing, row * spacing] for row in range(rows) for col in range(cols)]
    )


def band(carriers, width=1e8):
    return 28e9 + width * (np.arange(carriers) / carriers - 0.5)


def towards(azimuth, elevation=0.0):
    flat = np.cos(elevation)
    return np.array([np.cos(azimuth) * flat, np.sin(azimuth) * flat, np.sin(elevation)])


def wave(places, frequencies, direction, distance=1e8, delay=0.0):
    """``[antennas, carriers]``, with a phase of 0 at the centroid and the mean frequency."""
    way = np.linalg.norm(distance * direction - (places - places.mean(0)), axis=1) - distance
    mean = frequencies.mean()
    return np.exp(-2j * np.pi * (np.outer(way, frequencies / mean) + delay * (frequencies - mean)))


def few_paths(rng, places, frequencies, sender=POINT, count=3, distance=1e8, polarisations=(1, 1)):
    """Of unit power."""
    cfr = 0
    for _ in range(count):
        there, back = (towards(rng.uniform(-1, 1), rng.uniform(-0.5, 0.5)) for _ in range(2))
        delay = rng.uniform(0, 5) / max(np.ptp(frequencies), 1)
        links = wave(places, frequencies, there, distance, delay)[:, None] * wave(
            sender, frequencies, back
        )
        gains = complex_normal(rng, *polarisations)
        cfr = cfr + np.kron((gains / abs(gains) + gains / 2)[..., None], links)
    return cfr / np.mean(abs(cfr) ** 2) ** 0.5


def phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape)) / shape[-1] ** 0.5


def received(rng, cfr, combiner=None, precoder=None, snr_db=10, noise_at="chains"):
    precoder = (
        np.ones((1 if combiner is None else len(combiner), 1)) if precoder is None else precoder
    )
    symbols = []
    for symbol, weights in enumerate(precoder):
        own = np.eye(len(cfr)) if combiner is None else combiner[symbol % len(combiner)]
        at_antennas = np.einsum("rtk,t->rk", cfr, weights)
        is_early = noise_at == "antennas"
        noise = complex_normal(rng, own.shape[is_early], cfr.shape[2]) * 10 ** (-snr_db / 20)
        symbols.append(own @ at_antennas + (own @ noise if is_early else noise))
    return np.stack(symbols, 1).astype(np.complex64)


def estimate(y, places, sender=None, *arguments, **options):
    ends = (
        x if x is None or isinstance(x, Topology) else Topology.from_positions(x)
        for x in (places, sender)
    )
    return mimo_torch.estimate_sounding(y, *ends, *arguments, **options)


def decibels(values):
    return 10 * np.log10(np.mean(values))


def errors(est, cfr):
    """The real and the predicted one, in dB."""
    return decibels(abs(est.cfr - cfr) ** 2), decibels(est.error_var)
