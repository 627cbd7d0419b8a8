"""A small NumPy simulator that shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from literal import constellation

import mimo_torch


def complex_normal(generator, *shape):
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)


@dataclass
class Case:
    y: np.ndarray
    cfr: np.ndarray
    symbols: np.ndarray
    index: np.ndarray
    support: np.ndarray
    noise_var: float
    first_tap: int
    qam: int

    def estimate(self, algo, y=None, told=True, **options):
        settings = {"num_taps": len(self.support), "first_tap": self.first_tap, "qam": self.qam}
        if told:
            settings |= {"noise_var": self.noise_var, "sparsity": max(1, int(self.support.sum()))}
        if algo in ("oracle_ls", "genie_ls"):
            settings["support"] = self.support
        if algo == "genie_ls":
            settings["symbols"] = self.symbols
        y = self.y if y is None else y
        return mimo_torch.estimate(
            y, self.index, self.symbols[self.index], algo, **settings | options
        )

    def nmse_db(self, cfr, where=...):
        heard = ~np.isnan(self.y[where])
        error = abs(cfr[where] - self.cfr[where])[heard] ** 2
        return 10 * np.log10(error.sum() / (abs(self.cfr[where])[heard] ** 2).sum())


def simulate(
    seed=0,
    shape=(4, 4),
    carriers=128,
    num_taps=16,
    pilots=12,
    delays=(2, 7, 11),
    snr_db=20,
    qam=4,
    first_tap=0,
    unused=(),
    pilot_gain=1,
    dtype=np.complex64,
):
    generator = np.random.default_rng(seed)
    used = np.setdiff1d(np.arange(carriers), unused)
    index = generator.permutation(used)[:pilots] if np.isscalar(pilots) else np.array(pilots)
    symbols = generator.choice(constellation(qam), carriers)
    symbols[index] = np.exp(2j * np.pi * generator.random(len(index))) * pilot_gain
    gains = complex_normal(generator, *shape, len(delays)) / np.sqrt(len(delays))
    cfr = gains @ np.exp(-2j * np.pi * np.outer(delays, np.arange(carriers)) / carriers)
    noise_var = 10 ** (-snr_db / 10)
    y = cfr * symbols + np.sqrt(noise_var) * complex_normal(generator, *cfr.shape)
    y[..., list(unused)] = np.nan
    support = np.isin(first_tap + np.arange(num_taps), delays)
    return Case(y.astype(dtype), cfr, symbols, index, support, noise_var, first_tap, qam)
