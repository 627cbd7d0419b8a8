"""How often a slot estimator is silently wrong, behind plain LS or too cautious, on random slots.

python benchmarks/survey.py [--count 200] [--seed 10] [--troubles] [algo ...]

With --troubles, each slot has one of ``troubles.py`` in place of the usual impairments.
"""

import argparse
from typing import NamedTuple

import impairments
import numpy as np
from slot_links import SYMBOLS, combs, dmrs, draw
from troubles import TROUBLES

SILENT_DB = 6.0  # the real error over the predicted one, without a warning
BEHIND_DB = 1.0
CAUTIOUS_DB = 6.0  # the predicted error over the real one
NEEDLESS_DB = 3.0  # a warning is too cautious if the real error is less far above the predicted
USEFUL_DB = -10.0  # a worse estimate deserves a warning, and a worse LS is no yardstick
ARRAYS = (1, 1), (1, 2), (1, 4), (2, 4), (4, 4), (2, 2, 4)
IMPAIRMENTS = {
    impairments.carrier_offset: 0.25,
    impairments.phase_noise: 0.15,
    impairments.gain_step: 0.1,
    impairments.clock_offset: 0.1,
    impairments.uncalibrated: 0.3,
    impairments.precoded: 0.05,
    impairments.clipped: 0.04,
    impairments.coarse: 0.04,
    impairments.iq_imbalance: 0.04,
    impairments.late_echo: 0.04,
}  # and the chance of each


class Outcome(NamedTuple):
    """Errors in dB, of the channels' power."""

    real: float
    predicted: float
    plain: float
    warned: bool


def random_slot(rng, troubled=False):
    shape = ARRAYS[rng.integers(len(ARRAYS))]
    users, carriers = rng.integers(1, min(4, np.prod(shape)) + 1), 12 * rng.choice([2, 4, 8, 16])
    times = [(2,), (2, 11), (2, 11), (2, 7, 11)][rng.integers(4)]
    kind = rng.integers(3)
    sent = (
        dmrs(rng, users, carriers, kind, times)
        if kind
        else combs(rng, users, carriers, None, times)
    )
    if rng.random() < 0.25:
        sent = impairments.with_tracking_pilots(rng, sent)
    snr_db = rng.uniform(0, 35)
    qam = 4 ** int(np.clip(snr_db / 9 + rng.random(), 1, 4))
    spread, doppler = carriers * rng.choice([0.005, 0.015, 0.04]), rng.choice([0, 0.005, 0.02])
    slot = draw(rng, sent, shape, snr_db, qam, spread=spread, doppler=doppler)
    if troubled:
        return TROUBLES[rng.integers(len(TROUBLES))](rng, slot)
    for impair, chance in IMPAIRMENTS.items():
        slot = impair(rng, slot) if rng.random() < chance else slot
    return slot


def least_squares(slot):
    """On the narrowest cells that separate the users, then linear across carriers and symbols."""
    users, _, carriers = slot.sent.shape
    pilots, y = np.nan_to_num(slot.sent), slot.y.reshape(-1, SYMBOLS, carriers)
    times, grids = np.flatnonzero(~np.isnan(slot.sent).any((0, 2))), []
    for time in times:
        for width in (1, 2, 3, 4, 6, 12):
            cells = pilots[:, time].reshape(users, -1, width).transpose(1, 0, 2)
            if (np.linalg.matrix_rank(cells) == users).all():
                break
        heard = y[:, time].reshape(len(y), -1, width)
        cfr = np.einsum("acw,cwu->uac", heard, np.linalg.pinv(cells))
        place = np.arange(carriers).reshape(-1, 1, width)
        centres = ((place * (cells != 0)).sum(-1) / (cells != 0).sum(-1)).T
        grids.append([h @ _linear(at, carriers) for h, at in zip(cfr, centres, strict=True)])
    return np.einsum("suak,st->uatk", grids, _linear(times, SYMBOLS)).reshape(slot.cfr.shape)


def _linear(known, size):
    return np.array([np.interp(range(size), known, unit) for unit in np.eye(len(known))])


def outcome(slot, algo):
    found, warning = slot.run(algo)
    errors = (
        abs(found.cfr - slot.cfr) ** 2,
        found.error_var,
        abs(least_squares(slot) - slot.cfr) ** 2,
    )
    strength = slot.mean(abs(slot.cfr) ** 2).sum()
    return Outcome(*(10 * np.log10(slot.mean(e).sum() / strength) for e in errors), bool(warning))


def rates(outcomes):
    real, predicted, plain, warned = np.array(outcomes).T
    silent = (real > predicted + SILENT_DB) & (warned == 0)
    needless = (warned > 0) & (real < np.minimum(predicted + NEEDLESS_DB, USEFUL_DB))
    cautious = needless | (predicted > real + CAUTIOUS_DB)
    behind = (real > plain + BEHIND_DB) & (plain < USEFUL_DB)
    return silent.mean(), behind.mean(), cautious.mean(), np.median(plain - real)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=["beam_r", "beam_p"])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--troubles", action="store_true")
    options = parser.parse_args()
    print(
        "| `algo` | Silently wrong | Behind LS | Too cautious | Median lead |\n" + "|---" * 5 + "|"
    )
    for algo in options.algos:
        streams = (np.random.default_rng([options.seed, n]) for n in range(options.count))
        slots = (random_slot(rng, options.troubles) for rng in streams)
        row = "| `{}` | {:.1%} | {:.1%} | {:.1%} | {:.1f} dB |"
        print(row.format(algo, *rates([outcome(slot, algo) for slot in slots])), flush=True)


if __name__ == "__main__":
    main()
