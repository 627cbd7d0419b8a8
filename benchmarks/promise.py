"""The two rates of docs/warnings.md: ``python benchmarks/promise.py [ALGO ...] [--links N]``."""

import argparse

import numpy as np
from common import print_table
from faults import FAULTS, random_link

PROMISED_DB = 6
ALGOS = ("ib_r", "mb_p", "lmmse", "joint_p", "joint_r", "beam_p", "beam_r")


def outcomes(algo: str, seed: int, faults, verbose: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each problem, whether it is off by more than promised, and whether it was doubted."""
    wrong, doubted = [], []
    for number, fault in enumerate(faults):
        rng = np.random.default_rng([seed, number, fault is None])
        link = random_link(rng, algo)
        if fault:
            fault(link, rng)
        found, warning = link.run(algo)
        excess = link.excess_db(found)
        wrong.append(excess > PROMISED_DB)
        doubted.append(found.doubtful)
        if verbose and (wrong[-1] & ~doubted[-1] if fault else doubted[-1] & ~wrong[-1]).any():
            name = fault.__name__ if fault else "clean"
            print(
                algo,
                number,
                name,
                link.cfr.shape[2:],
                len(link.pilots),
                link.told.get("qam"),
                f"{link.noise_var:.1g}",
                "noise_var" in link.told,
                excess.round(),
                found.doubtful * 1,
                warning[48:80],
            )
    return np.concatenate(wrong), np.concatenate(doubted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=ALGOS)
    parser.add_argument("--links", type=int, default=5 * len(FAULTS), help="of 4 problems each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="list the misses and false alarms")
    options = parser.parse_args()
    rows, mismatches = [], [FAULTS[n % len(FAULTS)] for n in range(options.links)]
    for algo in options.algos:
        wrong, doubted = outcomes(algo, options.seed, mismatches, options.verbose)
        clean_wrong, alarm = outcomes(algo, options.seed, [None] * options.links, options.verbose)
        counts = (wrong, wrong & ~doubted, clean_wrong & ~alarm, alarm & ~clean_wrong)
        rows.append([f"`{algo}`", len(wrong), *(count.sum() for count in counts)])
    header = ["Off by over 6 dB", "Of those, unwarned", "Clean: unwarned", "Clean: false alarms"]
    print_table(["Estimator", "Problems of each kind", *header], rows)
