"""Peak resident memory of whole ``evaluate.py`` processes: ``python benchmarks/memory.py``."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_table

HUGE = "array.rows=100 array.cols=100 carriers=4096 num_taps=256 pilots=32 trials=2"
RUNS = [
    f"algo=ib_r {HUGE}",
    f"algo=joint_r {HUGE}",
    "trials=100",
    "trials=1000",
    "-m trials=10 seed=range(2)",
    "-m trials=10 seed=range(50)",
]


def measure(overrides: str) -> list[str]:
    words = [sys.executable, Path(__file__).parents[1] / "evaluate.py", *overrides.split()]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        process = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(f"{overrides} failed:\n{log.read().decode()[-2000:]}")
    unit = 1 if sys.platform == "darwin" else 1024
    return [
        f"`{overrides}`",
        f"{usage.ru_maxrss * unit / 1e9:.2f}",
        f"{time.perf_counter() - start:.0f}",
    ]


if __name__ == "__main__":
    print_table(["Run", "Peak GB", "Seconds"], [measure(run) for run in sys.argv[1:] or RUNS])
