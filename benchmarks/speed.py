"""Time the estimators: ``python benchmarks/speed.py [PART ...] [--device cuda]``."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import (
    link_for,
    median_seconds,
    nmse_db,
    print_table,
)
from operations import Operations

import mimo_torch
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.pursuit import Pursuit

ALGOS = ("ib_p", "mb_p", "learned_p", "ib_r", "mb_r", "joint_p", "joint_r")


def through_estimate(algo: str, overrides: str, device: str, count: int = 4, **options):
    """A call of ``estimate``, told noise and sparsity, and the trials that it runs on."""
    link = link_for(overrides)
    trials = link.simulate(range(count)).to(device)
    seen = trials.observation
    arguments = (seen.y.unflatten(1, link.topology.shape), seen.pilot_index, seen.pilot_symbols)
    told = {"noise_var": seen.noise_var[:, 0], "sparsity": seen.sparsity}
    return partial(mimo_torch.estimate, *arguments, algo, **told | options), trials


def ratios(device: str) -> None:
    rows = []
    for algo in ALGOS:
        call, trials = through_estimate(algo, "", device)
        estimator, topology = mimo_torch.build_estimator(algo), mimo_torch.Topology.grid(20, 20)
        estimate = estimator(trials.observation, topology)
        calls = {"fft": partial(torch.fft.fft, trials.observation.y), "ours": call}
        calls["check"] = partial(estimator.check, trials.observation, estimate, topology)
        fft, ours, check = median_seconds(calls, 5 if algo == "joint_p" else 15, device).values()
        figures = f"{ours * 1e3:.1f}", f"{fft * 1e3:.2f}", f"{ours / fft:.1f}"
        rows.append([f"`{algo}`", *figures, f"{check / (ours - check):.0%}"])
    print_table(["Estimator", "ms", "FFT, ms", "FFTs", "The self-check adds"], rows)


def operations(device: str) -> None:
    """Kernel launches and host synchronisations of one call, for 2 and for 6 equal problems."""
    rows = []
    for algo in (*ALGOS, "beam_p", "beam_r"):
        channel = "channel=plane_waves" if algo.startswith("beam") else ""
        call, _ = through_estimate(
            algo, f"array.rows=4 array.cols=4 carriers=128 num_taps=16 {channel}", device, 1
        )
        counts = []
        for trials in (2, 2, 6):
            arguments = (x.expand(trials, *x.shape[1:]) for x in call.args[:3])
            with Operations() as seen:
                mimo_torch.estimate(*arguments, algo, num_taps=16)
            counts.append(seen.counts)
        rows.append(
            [f"`{algo}`", *(f"{counts[1][k]:,}, {counts[2][k]:,}" for k in ("launches", "syncs"))]
        )
    print_table(["Estimator", "Launches", "Synchronisations"], rows)


def omp(device: str) -> None:
    """From the received pilots to the taps. The rivals are real: twice the atoms and steps."""
    from orthogonal_matching_pursuit_gpu import run_omp
    from sklearn.linear_model import orthogonal_mp_gram

    whole_call, trials = through_estimate("sabmp", "", device)
    seen, pursuit = trials.observation, Pursuit()
    a = seen.pilot_matrix(seen.window.delays(seen.y.device), seen.y.dtype) / seen.pilots**0.5
    stacked = torch.cat([torch.cat([a.real, -a.imag], 2), torch.cat([a.imag, a.real], 2)], 1)
    signals = torch.cat([seen.y_pilots.real, seen.y_pilots.imag], -1) / seen.pilots**0.5

    def one_pass(pursuit: Pursuit) -> torch.Tensor:
        equations = pilot_equations(seen)
        found = pursuit.solve(equations, pursuit.initial_prior(seen, equations), seen.noise_var)
        return found.on_all_taps(found.gains, seen.window.num_taps)

    def scikit(atoms: torch.Tensor, y: torch.Tensor, steps: int) -> np.ndarray:
        atoms, y = atoms.cpu().numpy(), y.cpu().numpy()
        return orthogonal_mp_gram(atoms.T @ atoms, atoms.T @ y.T, n_nonzero_coefs=steps).T

    def batched(mode: str, atoms: torch.Tensor, y: torch.Tensor, steps: int) -> torch.Tensor:
        if mode != "v0":  # these modes run on the CPU only
            dtype = torch.float64 if mode == "v0_blas" else y.dtype  # it takes nothing else
            atoms, y = atoms.to("cpu", dtype), y.to("cpu", dtype)
        return run_omp(atoms, y, steps, tol=None, normalize=False, fit_intercept=False, alg=mode)

    def rival(solve, taps: int) -> torch.Tensor:
        parts = [
            torch.as_tensor(solve(*pair, 2 * taps)) for pair in zip(stacked, signals, strict=True)
        ]
        return torch.complex(*torch.stack(parts).float().chunk(2, -1))

    solvers = {"scikit-learn": scikit}
    solvers |= {f"omp-gpu {mode}": partial(batched, mode) for mode in ("v0", "v0_blas", "naive")}
    for ours in (Pursuit(support_margin=0), pursuit):
        taps = ours.depth(seen, seen.pilots)
        calls = {"SABMP pass": partial(one_pass, ours)}
        if ours is pursuit:
            calls["SABMP through estimate"] = lambda: whole_call().cir
        calls |= {name: partial(rival, solve, taps) for name, solve in solvers.items()}
        seconds = median_seconds(calls, 7, device)
        print_table(
            [f"{taps} complex taps", "ms", "Times the pass", "NMSE, dB"],
            [
                [
                    name,
                    f"{t * 1e3:.1f}",
                    f"{t / seconds['SABMP pass']:.1f}",
                    f"{nmse_db(calls[name](), trials.cir):.1f}",
                ]
                for name, t in seconds.items()
            ],
        )


def scaling(device: str) -> None:
    changes = {"base": "", "antennas": "array.rows=200", "carriers": "carriers=5120"}
    rows = []
    for algo in ALGOS:
        calls = {
            name: through_estimate(algo, change, device)[0] for name, change in changes.items()
        }
        base, *others = median_seconds(calls, 3, device).values()
        rows.append([algo, *(f"{other / base:.1f}" for other in others)])
    print_table(["Estimator", "10 x antennas", "10 x carriers"], rows)
    calls = {str(n): through_estimate("mb_r", f"sparsity={n}", device)[0] for n in (3, 7)}
    three, seven = median_seconds(calls, 5, device).values()
    print(f"\nmb_r with n=7 costs {seven / three:.1f} times n=3")


def command(device: str) -> None:
    trainer = "trainer=cpu" if device == "cpu" else "trainer=gpu"
    with tempfile.TemporaryDirectory() as folder:
        script = [Path(__file__).parents[1] / "evaluate.py", "algo=ib_r", trainer]
        commands = {"import": ["-c", "import torch, lightning"], "evaluate": script}
        run = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
        calls = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
        imports, whole = median_seconds(calls, 3, "cpu").values()
    print(f"\nevaluate.py {whole:.1f} s, imports {imports:.1f} s, ratio {whole / imports:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ratios, omp, scaling, operations, command)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in options.parts or parts:
        parts[name](options.device)
