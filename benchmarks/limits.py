"""Every estimator at the corners of the size limits: ``python benchmarks/limits.py [ALGO ...]``.

Each corner must run in bounded memory or be refused at once. A run that is still going after
``--seconds`` is stopped, and counts with the memory that it had taken by then.
"""

import argparse
import multiprocessing
import resource
import signal
import time
import warnings

import numpy as np
from common import print_table

import mimo_torch

# Rows, columns, carriers, taps, pilots.
CORNERS = {
    "65,536 carriers, 16,384 pilots": (2, 2, 65_536, 1_024, 16_384),
    "65,536 carriers, 1,500 pilots": (2, 2, 65_536, 1_024, 1_500),
    "4,096 taps": (2, 2, 8_192, 4_096, 4_096),
    "16,384 antennas": (128, 128, 64, 8, 16),
    "a million antennas": (1000, 1000, 16, 4, 8),
}


class _Overtime(Exception):
    pass


def attempt(algo: str, corner: tuple[int, ...], gigabytes: float, seconds: int) -> str:
    def stop(*_):
        raise _Overtime

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)
    rows, cols, carriers, taps, pilots = corner
    rng = np.random.default_rng(0)
    y = 0.1 * rng.standard_normal((rows, cols, 2 * carriers), np.float32).view(np.complex64) + 1
    options = {}
    if algo.endswith("_ls"):
        options = {"support": np.arange(taps) < 3, "symbols": np.ones(carriers)}
    if algo == "bsbl" and taps > 1_024:
        options = {"iterations": 1}  # each of the usual 40 takes minutes, and the same memory
    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    start = time.perf_counter()
    try:
        mimo_torch.estimate(
            y, rng.choice(carriers, pilots, replace=False), np.ones(pilots), algo, taps, **options
        )
        outcome = f"{time.perf_counter() - start:.0f} s"
    except mimo_torch.InputError:
        return f"refused in {time.perf_counter() - start:.1f} s"
    except _Overtime:
        outcome = "stopped"
    except (MemoryError, RuntimeError):
        return "OUT OF MEMORY"
    finally:
        signal.alarm(0)
    return f"{outcome}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=mimo_torch.ALGORITHMS)
    parser.add_argument("--gigabytes", type=float, default=11)
    parser.add_argument("--seconds", type=int, default=600)
    chosen, table = parser.parse_args(), []
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for name in chosen.algos:
            runs = (
                pool.apply(attempt, (name, c, chosen.gigabytes, chosen.seconds))
                for c in CORNERS.values()
            )
            table.append([f"`{name}`", *runs])
            print(*table[-1], sep=" | ", flush=True)
    print_table(["Estimator", *CORNERS], table)
