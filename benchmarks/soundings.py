"""Soundings: time, memory, and how both grow. ``python benchmarks/soundings.py``, on one core."""

import resource
import statistics
import time
import warnings

import torch
from common import configure, print_table

import mimo_torch
from mimo_torch.harness.sounding_scenario import as_soundings, build_sounding_link

LINE = "scenario=near_field scenario.cols=1024 scenario.nearest=1100"
CASES = {
    "terahertz": ("scenario=terahertz", 16),
    "hybrid": ("scenario=hybrid", 8),
    "hybrid, ten times the carriers": ("scenario=hybrid scenario.carriers=960", 4),
    "hybrid, ten times the symbols": ("scenario=hybrid scenario.symbols=40", 4),
    "squint": ("scenario=squint", 4),
    "near_field": ("scenario=near_field", 4),
    "few_pilots": ("scenario=few_pilots", 4),
    "clusters": ("scenario=clusters", 4),
    "a line of 1,024, 256 carriers": (f"{LINE} scenario.carriers=256", 1),
}


def seconds(overrides: str, batch: int) -> float:
    """Of one sounding in a batch, at 10 dB: the median of three calls, after a first."""
    config = configure(f"{overrides} snr_db=10")
    link = build_sounding_link(config)
    own = as_soundings(
        link, [link.draw(trial)._replace(signatures=None) for trial in range(batch)], config
    )
    arguments = own.y, own.receiver, own.transmitter, own.combiner, own.precoder, own.frequencies
    mimo_torch.estimate_sounding(
        *(x[:1] if n in (0, 3, 4) and x is not None else x for n, x in enumerate(arguments)),
        own.noise_at,
    )
    times = []
    for _ in range(3):
        start = time.perf_counter()
        mimo_torch.estimate_sounding(*arguments, own.noise_at)
        times.append((time.perf_counter() - start) / batch)
    return statistics.median(times)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mimo_torch.PoorFitWarning)
    print_table(
        ["Case", "Seconds"], [[name, f"{seconds(*case):.2f}"] for name, case in CASES.items()]
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nPeak memory of the process: {peak:.2f} GiB")
