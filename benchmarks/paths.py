"""``path_p`` beside ``beam_p`` in the near field: ``python benchmarks/paths.py``, on one core.

Two users send a slot at 0 dB SNR, each over a channel of a scenario of soundings. The oracle is
least squares on the true paths, from the same pilots.
"""

import argparse
import time

import numpy as np
import torch
from common import configure, print_table
from faults import gauss, qam_symbols
from slot_links import SYMBOLS, Slot, combs

from mimo_torch.harness.sounding_scenario import build_sounding_link

ALGOS, USERS = ("beam_p", "path_p"), 2


def one_slot(link, trial: int) -> list[float]:
    """The NMSE of the oracle and of each estimator, and then their seconds."""
    rng, drawn = np.random.default_rng(trial), [link.draw(USERS * trial + n) for n in range(USERS)]
    sent, cfr = combs(rng, USERS, link.carriers), np.stack([x.cfr for x in drawn])
    symbols = np.where(np.isnan(sent), qam_symbols(rng, 16, *sent.shape), sent)
    cfr = cfr.repeat(SYMBOLS, 2)
    slot, errors, seconds = Slot(cfr, sent, symbols, gauss(rng, *cfr.shape[1:])), [], []
    for own, pilots in zip(drawn, np.nan_to_num(sent), strict=True):
        columns = (own.signatures * pilots)[..., pilots != 0].reshape(len(own.signatures), -1)
        gains = np.linalg.lstsq(columns.T, slot.y[:, pilots != 0].ravel(), rcond=None)[0]
        errors.append(np.mean(abs(np.tensordot(gains, own.signatures, 1) - own.cfr) ** 2))
    errors = [np.mean(errors)]
    for algo in ALGOS:
        start, estimate = time.perf_counter(), slot.run(algo, topology=link.topologies[0])[0]
        seconds.append(time.perf_counter() - start)
        errors.append(np.mean(abs(estimate.cfr - cfr) ** 2))
    return errors + seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    trials, rows = parser.parse_args().trials, []
    for name in ("near_field", "partly_visible"):
        link = build_sounding_link(configure(f"scenario={name}"))
        *errors, beams, paths = np.mean([one_slot(link, trial) for trial in range(trials)], 0)
        rows.append([name, *(f"{10 * np.log10(x):.1f}" for x in errors), f"{paths / beams:.1f}"])
    print_table(["Scenario", "Oracle", *ALGOS, "Times as long"], rows)
