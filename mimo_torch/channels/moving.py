"""Clusters of plane waves seen from a moving terminal, for training the prediction."""

import math

import numpy as np
import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import phasor, power


def moving_clusters(
    rng: np.random.Generator, panel: tuple[int, int, int], times: Tensor, carriers: int
) -> Tensor:
    """complex ``[times, carriers, antennas]`` of unit power.

    ``times`` are in radians of the largest Doppler shift. The number of clusters and all their
    spreads are drawn from wide ranges.
    """

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    clusters, rays = int(between(2, 24)), int(rng.choice([3, 10, 20, 20, 30]))

    def angles(centre: float, of_clusters: float, of_rays: float) -> np.ndarray:
        own = rng.normal(0, of_clusters, (clusters, 1)) + rng.laplace(0, of_rays, (clusters, rays))
        return centre + own

    delay = np.append(0, rng.exponential(1, clusters - 1))
    level = np.exp(-delay * rng.uniform(0.3, 1) + rng.normal(0, 0.8, clusters))[:, None]
    azimuth = angles(rng.uniform(-1, 1), between(0.1, 1.3), between(0.015, 0.2))
    elevation = angles(rng.uniform(-0.5, 0.5), between(0.02, 0.6), between(0.01, 0.1))
    heading = angles(rng.uniform(0, 2 * math.pi), between(0.5, 2), between(0.1, 0.4))
    climb = angles(0, between(0.05, 0.5), between(0.03, 0.12)) + rng.uniform(-1, 1)
    gains = np.exp(2j * math.pi * rng.random((2, clusters, rays))) * np.sqrt(level / rays)
    gains[1] *= between(0.15, 1)
    if rng.random() < 0.25:  # a line of sight
        gains[0, 0, 0] = math.sqrt(level.sum() * between(0.5, 20))
    gains = np.tensordot(np.linalg.qr(rng.normal(size=(2, 2)))[0], gains, 1)[: panel[0]]

    row, col = (np.arange(side)[:, None, None] for side in panel[1:])
    steps = row[:, None] * np.sin(elevation) + col * np.cos(elevation) * np.sin(azimuth)
    waves = torch.from_numpy(gains[:, None, None] * np.exp(1j * math.pi * steps)).flatten(0, 2)
    turning = phasor(torch.from_numpy(np.cos(heading) * np.cos(climb))[..., None] * times)
    taps = torch.einsum("acr,crt->tca", waves, turning)
    samples = torch.from_numpy(delay * between(0.15, 3)) + rng.random()
    cfr = phasor(-2 * math.pi * torch.arange(carriers)[:, None] / carriers * samples) @ taps
    return (cfr / power(cfr).mean().sqrt()).to(torch.complex64)
