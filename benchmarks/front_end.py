"""``demodulate``: ``python benchmarks/front_end.py [detection] [accuracy] [long]``."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.fft
from faults import gauss
from slot_links import dmrs
from waveforms import errors_db, recording

import mimo_torch
from mimo_torch.harness.files.samples import open_samples
from mimo_torch.waveform.found import Found
from mimo_torch.waveform.frame import Frame
from mimo_torch.waveform.recording import Recording

FRAME = {"fft_size": 256, "prefix": 18}


def detection(rng):
    """Four PRB on four antennas at 0 dB, with offsets up to three spacings; then noise alone."""
    sent, hits, extra = dmrs(rng, 1, 48), 0, 0
    for _ in range(50):
        link = recording(rng, sent, 10, snr_db=0, offset=rng.uniform(-3, 3), gap=3000)
        near = abs(mimo_torch.demodulate(link.iq, sent, **FRAME).start[:, None] - link.start) <= 18
        hits, extra = hits + near.any(0).sum(), extra + (~near.any(1)).sum()
    print(f"Found {hits} of 500 slots, and {extra} false ones")
    false = 0
    for _ in range(10):
        try:
            false += len(mimo_torch.demodulate(gauss(rng, 4, 10**6), sent, **FRAME).start)
        except mimo_torch.InputError:
            continue
    print(f"{false} false slots in 10^7 samples of noise on each antenna")


def accuracy(rng):
    for snr_db in (0, 15, 30):
        sent = dmrs(rng, 2, 48)
        link = recording(rng, sent, 16, snr_db=snr_db, offset=rng.uniform(-3, 3))
        errors = errors_db(link, mimo_torch.demodulate(link.iq, sent, **FRAME), sent)
        print(
            "{} dB SNR: beam_r has {:.1f} dB, and {:.1f} dB at perfect timing".format(
                snr_db, *errors
            )
        )


def long(rng):
    """A file of 2 GB, of which slots fill about an eighth."""
    sent = dmrs(rng, 1, 48)
    piece = recording(rng, sent, 16, snr_db=10, offset=1.3, gap=50_000).iq
    repeats = round(2e9 / piece.nbytes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.cf32")
        with path.open("wb") as file:
            for _ in range(repeats):
                piece.T.tofile(file)
        began, samples = time.perf_counter(), open_samples(path, None, 4, None)
        found = Found.of(Recording(*samples[:3], 256), Frame.of(sent, **FRAME)).demodulated()
        seconds = time.perf_counter() - began
    began, piece = time.perf_counter(), piece[:, : 2**18]
    for _ in range(20):
        scipy.fft.fft(piece)
    fft = (time.perf_counter() - began) / 20 * samples.length / piece.shape[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{len(found.start)} of {16 * repeats} slots in {seconds:.0f} s: "
        f"{seconds / fft:.0f} FFTs; {peak:.2f} GB"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (long, detection, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](np.random.default_rng(options.seed))
