"""``SionnaReceiver`` on ``scenario=pusch``: its time and its lost blocks, on one core.

``python benchmarks/receiver.py [--against CHECKOUT]`` times another checkout in turns.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]


def measured(snr_db: float, first: int, slots: int) -> tuple[float, int]:
    """The seconds and the lost blocks, of whichever checkout is on the path."""
    from hydra import compose, initialize_config_dir
    from omegaconf import OmegaConf

    from mimo_torch.harness.slot_scenario import build_slot_link
    from mimo_torch.sionna_adapter import SionnaReceiver

    with initialize_config_dir(str(Path.cwd() / "conf"), version_base="1.3"):
        config = compose("evaluate", ["scenario=pusch", f"snr_db={snr_db}"])
    link = build_slot_link(OmegaConf.to_container(config))
    receiver = SionnaReceiver(link.coded.transmitter, array=link.topology)
    trials = [link.simulate(first + number) for number in range(slots)]
    receiver(trials[0].y[None, None], link.noise_var)
    start = time.perf_counter()
    bits = [receiver(trial.y[None, None], link.noise_var) for trial in trials]
    seconds = time.perf_counter() - start
    return seconds, sum(int((x != t.bits).any(-1).sum()) for x, t in zip(bits, trials, strict=True))


def in_checkout(root: Path, *arguments: float) -> list[float]:
    command = [sys.executable, __file__, "--one", json.dumps(arguments)]
    own = os.environ | {"PYTHONPATH": str(root)}
    return json.loads(subprocess.check_output(command, cwd=root, env=own))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--slots", type=int, default=15, help="in each turn")
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measured(*json.loads(options.one))))
        sys.exit()
    roots, count = [ROOT, *filter(None, [options.against])], options.slots * options.turns
    for snr_db in (-1, -7):
        turns = [
            [in_checkout(root.resolve(), snr_db, first, options.slots) for root in roots]
            for first in range(0, count, options.slots)
        ]
        for root, (seconds, lost) in zip(roots, torch.tensor(turns).sum(0).tolist(), strict=True):
            print(f"{snr_db} dB, {root}: {seconds / count:.2f} s a slot, {lost:.0f} blocks lost")
