"""The tables of docs/accuracy.md: ``python benchmarks/accuracy.py [PART ...]``."""

import argparse
from dataclasses import dataclass, replace

import numpy as np
import torch
from common import configure, link_for, nmse_db, print_table, sionna_estimator

import mimo_torch
from mimo_torch.harness.evaluation import metrics
from mimo_torch.harness.evaluation.experiment import apply
from mimo_torch.harness.scenario import build_link, channel_covariance, configured_estimator

BLIND = "tell_noise=false tell_sparsity=false"
PANEL = "array.rows=8 array.cols=8"


@dataclass
class Drawn:
    """A source that remembers its draws, because Sionna's are slow."""

    source: object
    sparsity = None

    def __post_init__(self) -> None:
        self.channels: dict = {}

    def draw(self, topology, window, trial, generator):
        key = generator.initial_seed()
        if key not in self.channels:
            self.channels[key] = self.source.draw(topology, window, trial, generator)
        return self.channels[key]


def scores(estimator, link, trials: int) -> dict[str, np.ndarray]:
    batches = (link.simulate(range(s, min(s + 4, trials))) for s in range(0, trials, 4))
    parts = [metrics.score(batch, apply(estimator, batch, link)) for batch in batches]
    return {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}


def run(overrides: str, trials: int) -> dict[str, np.ndarray]:
    config = configure(overrides)
    link = build_link(config)
    return scores(configured_estimator(config, link), link, trials)


def mean_db(found: dict, key: str = "nmse") -> str:
    return f"{metrics.decibels(found[key].mean()):.1f}"


def calibrated(found: dict) -> str:
    return f"{mean_db(found)} ({found['predicted_nmse'].mean() / found['nmse'].mean():.2f})"


def reference(trials: int) -> None:
    algos = ["sabmp", "ib_p", "mb_p", "oracle_ls", "ib_r", "mb_r", "genie_ls"]
    rows = []
    for setting in ("snr_db=10", "snr_db=25", "num_taps=32 pilots=8 snr_db=35", BLIND):
        found = [run(f"algo={algo} {setting}", trials) for algo in algos]
        medians = (f"{metrics.decibels(np.median(each['nmse'])):.1f}" for each in found)
        rows.append(
            [f"`{setting}`", *(f"{mean_db(f)} / {m}" for f, m in zip(found, medians, strict=True))]
        )
    print_table(["Setting", *algos], rows)


def choices(trials: int) -> None:
    settings = ["snr_db=10", "num_taps=32 pilots=8 snr_db=35"]
    columns = [(algo, setting) for setting in settings for algo in ("mb_p", "ib_p", "mb_r")]
    options = ["", "search_scale=0", "search_scale=0.15", "reweigh=0", "reweigh=1"]
    rows = [
        [f"`{o}`" if o else "defaults"]
        + [mean_db(run(f"algo={a} {s} {o and 'algo.' + o}", trials)) for a, s in columns]
        for o in [*options, "likelihood_factor=1", "support_margin=0"]
    ]
    print_table(["Option", *(f"{algo}, {s.rpartition('=')[2]} dB" for algo, s in columns)], rows)
    shares = [0.5, 0.8, 0.95, 1]
    found = [mean_db(run(f"algo=mb_r algo.reliable_fraction={share}", trials)) for share in shares]
    print_table(["reliable_fraction", *shares], [["mb_r, 10 dB", *found]])


def printed(trials: int) -> None:
    algos, rows = ["sabmp", "ib_p", "mb_p", "ib_r", "mb_r"], []
    for setting in ("snr_db=10", "snr_db=25", "num_taps=32 pilots=8 snr_db=35"):
        for flag, name in (("false", "defaults"), ("true", "as printed")):
            found = (
                run(f"algo={a} channel=sia as_printed={flag} {setting}", trials) for a in algos
            )
            rows.append([f"`{setting}`", name, *map(mean_db, found)])
    print_table(["Setting", "Version", *algos], rows)


def designed(trials: int) -> None:
    rows = []
    for setting in (
        "algo=mb_p pilots=8",
        "algo=ib_r pilots=6",
        f"algo=joint_p pilots=12 channel=plane_waves {PANEL} {BLIND}",
    ):
        found = [
            run(f"{setting} pilot_pattern={pattern}", trials) for pattern in ("random", "designed")
        ]
        rows.append([f"`{setting}`", *map(mean_db, found)])
    print_table(["Setting", "Random", "Designed"], rows)


def directions(trials: int) -> None:
    """One symbol, told nothing at all."""
    algos, rows = ["joint_p", "beam_p", "learned_beam_p", "joint_r", "beam_r"], []
    for setting, share in (
        (f"channel=cdl {PANEL} pilots=32", 1),
        ("channel=plane_waves", 0.25),
        (f"channel=plane_waves channel.calibrated=false {PANEL}", 0.25),
    ):
        count = max(1, round(share * trials))
        found = (run(f"algo={a} {setting} num_taps=auto qam=auto {BLIND}", count) for a in algos)
        rows.append([f"`{setting}`", count, *map(calibrated, found)])
    print_table(["Setting", "Trials", *algos], rows)


def joint(trials: int) -> None:
    rows = []
    for setting in (
        "pilots=2",
        "pilots=8",
        "pilots=8 qam=16 snr_db=25",
        "pilots=8 channel=scatterers_sva",
        "pilots=8 rounds=3",
        "pilots=8 rounds=3 channel=scatterers_sva",
    ):
        ours = [calibrated(run(f"algo=joint_{kind} {BLIND} {setting}", trials)) for kind in "pr"]
        bounds = [
            mean_db(run(f"algo={algo} {setting}", trials)) for algo in ("oracle_ls", "genie_ls")
        ]
        rows.append([f"`{setting}`", ours[0], bounds[0], ours[1], bounds[1]])
    print_table(["Setting", "joint_p", "oracle_ls", "joint_r", "genie_ls"], rows)


def cdl(trials: int) -> None:
    _against_sionna(("A", "C", "D"), trials)


def umi(trials: int) -> None:
    _against_sionna(("UMi",), trials)


def _against_sionna(models: tuple[str, ...], trials: int) -> None:
    rows = []
    for model in models:
        channel = "channel=umi" if model == "UMi" else f"channel=cdl channel.model={model}"
        base = link_for(f"{channel} {PANEL} pilots=32")
        base = replace(base, source=Drawn(base.source))
        frequency = channel_covariance(base)
        for snr_db in (10, 25):
            told = replace(base, snr_db=snr_db)
            blind, even = replace(told, tell_noise=False), replace(told, pilot_pattern="uniform")
            ours = [
                scores(mimo_torch.build_estimator(a), blind, trials)
                for a in ("ib_p", "joint_p", "joint_r")
            ]
            lmmse = scores(mimo_torch.build_estimator("lmmse", covariance=frequency), told, trials)
            batches = [even.simulate([trial]) for trial in range(trials)]
            truth, theirs = torch.cat([batch.cfr for batch in batches]), []
            for arguments in (("ls",), ("lmmse", frequency)):
                estimator = sionna_estimator(even, *arguments)
                theirs.append(f"{nmse_db(torch.cat(list(map(estimator, batches))), truth):.1f}")
            rows.append(
                [
                    model,
                    snr_db,
                    mean_db(ours[0]),
                    *map(calibrated, ours[1:]),
                    mean_db(lmmse),
                    *theirs,
                ]
            )
    names = ["Sionna LS", "Sionna LMMSE"]
    print_table(["Channel", "SNR", "ib_p", "joint_p", "joint_r", "lmmse", *names], rows)


def breakdown(trials: int) -> None:
    """joint_r's distance from genie LS, with 8 pilots."""
    levels, rows = [-10, -5, 0, 10, 20], []
    for side, qam in ((20, 4), (20, 64), (8, 4), (8, 16), (8, 256), (2, 4), (2, 16), (1, 4)):
        setting = f"array.rows={side} array.cols={side} qam={qam} pilots=8"
        gaps = []
        for snr_db in levels:
            ours = run(f"algo=joint_r {BLIND} {setting} snr_db={snr_db}", trials)["nmse"].mean()
            genie = run(f"algo=genie_ls {setting} snr_db={snr_db}", trials)["nmse"].mean()
            gaps.append(f"{metrics.decibels(ours / genie):.1f}")
        rows.append([f"{side} x {side}", qam, *gaps])
    print_table(["Array", "QAM", *(f"{level} dB" for level in levels)], rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (reference, choices, printed, designed, directions, joint, cdl, umi, breakdown)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--trials", type=int, default=100)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.trials)
