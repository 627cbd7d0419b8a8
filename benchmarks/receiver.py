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


def wide() -> None:
    """One slot of 273 PRB with 256-QAM, on four antennas at 30 dB."""
    from sionna.phy import channel, nr

    from mimo_torch.sionna_adapter import SionnaReceiver

    config = nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 273
    config.tb.mcs_table, config.tb.mcs_index = 2, 27
    sender, line = nr.PUSCHTransmitter(config), channel.tr38901.TDL("A", 30e-9, 3.5e9, num_rx_ant=4)
    x, bits = sender(1)
    y = channel.OFDMChannel(line, sender.resource_grid, normalize_channel=True)(x, 1e-3)
    for receiver in (SionnaReceiver(sender), nr.PUSCHReceiver(sender)):
        receiver(y, 1e-3)
        start, is_right = time.perf_counter(), bool((receiver(y, 1e-3) == bits).all())
        print(
            f"273 PRB, {type(receiver).__name__}: {time.perf_counter() - start:.2f} s, {is_right=}"
        )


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
    wide()
    roots, count = [ROOT, *filter(None, [options.against])], options.slots * options.turns
    for snr_db in (-1, -7):
        turns = [
            [in_checkout(root.resolve(), snr_db, first, options.slots) for root in roots]
            for first in range(0, count, options.slots)
        ]
        for root, (seconds, lost) in zip(roots, torch.tensor(turns).sum(0).tolist(), strict=True):
            print(f"{snr_db} dB, {root}: {seconds / count:.2f} s a slot, {lost:.0f} blocks lost")
