"""Block error rate of a coded Sionna uplink, with mimo-torch's estimator beside Sionna's own.

Two users send 16-QAM at rate 1/2 to a 4 x 4 panel. Each has a CDL-C channel of its own, constant
over the slot. One OFDM symbol holds the users' orthogonal pilot combs.
"""

import argparse
import csv
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sionna.phy import config, ofdm
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, PanelArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement

from mimo_torch.sionna_adapter import SionnaEstimator

USERS, PANEL, SYMBOLS, CARRIERS, SPACING, BITS = 2, (4, 4), 3, 128, 30e3, 4
GRID = ofdm.ResourceGrid(
    SYMBOLS,
    CARRIERS,
    SPACING,
    num_tx=USERS,
    num_guard_carriers=(15, 16),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[1],
)


def panel(rows: int, cols: int) -> PanelArray:
    return PanelArray(rows, cols, "single", "V", "omni", 3.5e9)


def draw_channels(model: CDL, batch: int) -> torch.Tensor:
    """``[batch, 1, antennas, users, 1, symbols, carriers]``, of unit power for each user."""
    paths = model(batch * USERS, 1, SPACING)
    cfr = cir_to_ofdm_channel(subcarrier_frequencies(CARRIERS, SPACING), *paths, normalize=True)
    cfr = cfr.reshape(batch, USERS, -1, CARRIERS).transpose(1, 2)
    return cfr[:, None, :, :, None, None].expand(-1, -1, -1, -1, -1, SYMBOLS, -1)


def block_error_rates(options: argparse.Namespace) -> list[tuple[str, float, float]]:
    config.seed = 0
    model = CDL("C", 300e-9, 3.5e9, panel(1, 1), panel(*PANEL), "uplink")
    length = int(GRID.num_data_symbols) * BITS
    encoder = LDPC5GEncoder(length // 2, length)
    decoder, mapper, demapper = (
        LDPC5GDecoder(encoder),
        Mapper("qam", BITS),
        Demapper("app", "qam", BITS),
    )
    to_grid, effective = ofdm.ResourceGridMapper(GRID), ofdm.RemoveNulledSubcarriers(GRID)
    equaliser = ofdm.LMMSEEqualizer(GRID, StreamManagement(torch.ones(1, USERS).numpy(), 1))

    samples = effective(draw_channels(model, options.draws))[..., 0, :].flatten(0, -2)
    covariance = samples.T @ samples.conj() / len(samples)
    constant = torch.ones(SYMBOLS, SYMBOLS, dtype=covariance.dtype)
    estimators = {
        "Sionna LS": ofdm.LSChannelEstimator(GRID, "lin"),
        "Sionna LMMSE (told the covariance)": ofdm.LMMSEChannelEstimator(
            GRID, constant, covariance, order="f-t"
        ),
        "mimo-torch joint_p": SionnaEstimator(GRID, "joint_p", array=PANEL, num_taps=16),
    }
    rates = []
    for snr_db in options.snr_db:
        no, failures = torch.tensor(10 ** (-snr_db / 10)), {}
        for _ in range(options.batches):
            bits = BinarySource()([options.batch_size, USERS, 1, length // 2])
            cfr = draw_channels(model, options.batch_size)
            y = ApplyOFDMChannel()(to_grid(mapper(encoder(bits))), cfr, no)
            estimates = {name: estimator(y, no) for name, estimator in estimators.items()}
            estimates["Known channel"] = effective(cfr), torch.zeros(())
            for name, estimate in estimates.items():
                decoded = decoder(demapper(*equaliser(y, *estimate, no)))
                failures.setdefault(name, []).append((decoded != bits).any(-1))
        for name, blocks in failures.items():
            rates.append((name, snr_db, torch.cat(blocks).double().mean().item()))
            print("{:36} {:5.1f} dB  BLER {:.4f}".format(*rates[-1]), flush=True)
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=list(range(-6, 6)))
    parser.add_argument("--batches", type=int, default=20)
    parser.add_argument("--batch-size", type=int, default=5)
    parser.add_argument("--draws", type=int, default=100, help="slots that give the covariance")
    parser.add_argument("--output", type=Path, default=Path("outputs/sionna_uplink"))
    options = parser.parse_args()
    rates = block_error_rates(options)

    options.output.mkdir(parents=True, exist_ok=True)
    with (options.output / "bler.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("estimator", "snr_db", "bler"), *rates])
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(row[0] for row in rates):
        points = [(snr, bler) for other, snr, bler in rates if other == name and bler > 0]
        axes.semilogy(*zip(*points, strict=True), marker="o", label=name)
    axes.set(xlabel="SNR per user and antenna (dB)", ylabel="Block error rate")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(options.output / "bler.png", dpi=110)


if __name__ == "__main__":
    main()
