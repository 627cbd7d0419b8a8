"""Slots with NR-like pilots over clustered channels, in NumPy, sharing no code with the package."""

import warnings
from dataclasses import dataclass

import numpy as np
from faults import gauss, qam_symbols

import mimo_torch

SYMBOLS = 14


def dmrs(rng, users, carriers, kind=1, times=(2, 11), double=False):
    """``sent`` for ports 0 ... users - 1 of DMRS type ``kind``, with their cover codes."""
    groups, k = 1 + kind, np.arange(carriers)
    group, second = (k % 2, k // 2 % 2) if kind == 1 else (k // 2 % 3, k % 2)
    sent = np.full((users, SYMBOLS, carriers), np.nan, complex)
    for time in times:
        for late in range(1 + double):
            sequence = qam_symbols(rng, 4, carriers) * groups**0.5
            for port in range(users):
                sign = (-1.0) ** (second * port + late * (port // (2 * groups)))
                sent[port, time + late] = sequence * sign * (group == port // 2 % groups)
    return sent


def combs(rng, users, carriers, count=None, times=(2, 11)):
    """``sent`` with ``count`` combs; the users on one comb have random sequences of their own."""
    count, sent = count or users, np.full((users, SYMBOLS, carriers), np.nan, complex)
    on_comb = np.arange(carriers) % count == np.arange(users)[:, None, None] % count
    sent[:, times] = qam_symbols(rng, 4, users, len(times), carriers) * on_comb * count**0.5
    return sent


def channel(rng, shape, carriers, spread=8.0, doppler=0.0, kind="clusters"):
    """One user's ``[*shape, symbols, carriers]``: six clusters of five rays, of unit power.

    ``doppler`` is the largest shift in radians a symbol. ``kind`` may be "independent".
    """
    rays, (rows, cols) = 30, shape[-2:]
    delay = np.repeat(np.append(0.3, rng.uniform(0, spread, 5)), 5)
    down = rng.normal(0, 0.15, rays) + rng.uniform(-1, 1)
    across = np.repeat(rng.uniform(-2.5, 2.5, 6), 5) + rng.normal(0, 0.1, rays)
    waves = np.exp(1j * (down * np.arange(rows)[:, None, None] + across * np.arange(cols)[:, None]))
    gains = (
        gauss(rng, *shape, rays)
        if kind == "independent"
        else gauss(rng, *shape[:-2], 1, 1, rays) * waves
    )
    turning = np.exp(1j * doppler * np.outer(range(SYMBOLS), np.cos(rng.uniform(0, np.pi, rays))))
    gains = (gains * np.exp(-delay / spread))[..., None, :] * turning
    cfr = gains @ np.exp(-2j * np.pi * np.outer(delay, range(carriers)) / carriers)
    return cfr / np.mean(abs(cfr) ** 2) ** 0.5


@dataclass
class Slot:
    """``cfr`` is ``[users, *array, symbols, carriers]``, and ``noise`` lacks the users."""

    cfr: np.ndarray
    sent: np.ndarray
    symbols: np.ndarray
    noise: np.ndarray

    @property
    def y(self):
        return (np.einsum("u...tk,utk->...tk", self.cfr, self.symbols) + self.noise).astype(
            np.complex64
        )

    def run(self, algo, y=None, **options):
        """The estimate, and the text of its warning."""
        options = {"polarisations": 1 + (self.cfr.ndim == 6)} | options
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mimo_torch.PoorFitWarning)
            found = mimo_torch.estimate_slot(self.y if y is None else y, self.sent, algo, **options)
        return found, " ".join(str(each.message) for each in caught)

    def mean(self, values):
        """``[users]``: over the antennas and the elements on which each user sends."""
        users = len(self.sent)
        values = values.reshape(users, -1, *self.sent.shape[1:]).mean(1)
        band = (self.sent != 0).any(1, keepdims=True)
        return (values * band).sum((1, 2)) / band.sum((1, 2)) / self.sent.shape[1]

    def nmse_db(self, found):
        return 10 * np.log10(
            self.mean(abs(found.cfr - self.cfr) ** 2) / self.mean(abs(self.cfr) ** 2)
        )

    def calibration(self, found):
        """``[users]``: the predicted error over the real one."""
        return self.mean(found.error_var) / self.mean(abs(found.cfr - self.cfr) ** 2)


def draw(rng, sent, shape=(4, 4), snr_db=10, qam=16, **options):
    users, _, carriers = sent.shape
    cfr = np.stack([channel(rng, shape, carriers, **options) for _ in range(users)])
    data = np.stack([qam_symbols(rng, q, SYMBOLS, carriers) for q in np.broadcast_to(qam, users)])
    noise = gauss(rng, *cfr.shape[1:]) * 10 ** (-snr_db / 20)
    return Slot(cfr, sent, np.where(np.isnan(sent), data, sent), noise)
