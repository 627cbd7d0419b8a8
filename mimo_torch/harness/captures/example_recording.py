"""``mimo-example --iq``: a SigMF recording from imperfect radios, and a file with its pilots."""

from pathlib import Path

import numpy as np

from mimo_torch.errors import InputError
from mimo_torch.harness.files.writing import atomically, write_arrays

_FFT_SIZE, _PREFIX, _SAMPLE_RATE = 256, 18, 7.68e6
_USERS, _ANTENNAS, _SLOTS, _SYMBOLS, _CARRIERS, _PATHS = 2, 8, 3, 14, 144, 4
_OFFSETS = np.array([1.32, 1.29])  # carrier spacings
_PHASE_NOISE = 0.03  # radians rms over a symbol
_NOISE, _DC, _LEAD = 0.1, 0.2 - 0.1j, 1500


def write_recording(path: Path) -> None:
    """Three slots of two users, with 16-QAM, on a line of eight antennas."""
    from sigmf import SigMFFile

    name = path.stem if path.suffix.startswith(".sigmf") else path.name
    ends = ".sigmf-data", ".sigmf-meta", "_pilots.npz"
    data, meta, pilots = (path.with_name(name + end) for end in ends)
    if taken := [own for own in (data, meta, pilots) if own.exists()]:
        raise InputError(f"{taken[0]} exists already; choose another name")
    rng = np.random.default_rng(0)
    sent = np.full((_USERS, _SYMBOLS, _CARRIERS), np.nan, complex)
    comb = np.arange(_CARRIERS) % _USERS == np.arange(_USERS)[:, None, None]
    sent[:, [2, 11]] = _qam(rng, 2, (_USERS, 2, _CARRIERS)) * comb * _USERS**0.5
    write_arrays(pilots, {"sent": sent, "fft_size": _FFT_SIZE, "prefix": _PREFIX})
    with atomically(data) as partial:
        _received(rng, sent).T.astype("<c8").tofile(partial)
    fields = {"datatype": "cf32_le", "sample_rate": _SAMPLE_RATE, "num_channels": _ANTENNAS}
    recording = SigMFFile(data_file=data, global_info={f"core:{k}": x for k, x in fields.items()})
    recording.add_capture(0)
    with atomically(meta) as partial:
        partial.write_text(recording.dumps())
    print(f"Wrote {data}, {meta} and {pilots}")


def _received(rng: np.random.Generator, sent: np.ndarray) -> np.ndarray:
    """``[antennas, samples]``."""
    grids = np.where(np.isnan(sent), _qam(rng, 4, (_SLOTS, *sent.shape)), sent).swapaxes(0, 1)
    spectra = np.zeros((*grids.shape[:-1], _FFT_SIZE), complex)
    spectra[..., np.arange(_CARRIERS) - _CARRIERS // 2] = grids
    bodies = np.fft.ifft(spectra, norm="ortho")
    waves = np.concatenate([bodies[..., -_PREFIX:], bodies], -1).reshape(_USERS, -1)
    waves = np.pad(waves, [(0, 0), (_LEAD, _LEAD)])
    walk = rng.normal(0, _PHASE_NOISE / _FFT_SIZE**0.5, waves.shape).cumsum(1)
    turns = np.outer(_OFFSETS, np.arange(waves.shape[1])) / _FFT_SIZE
    waves = waves * np.exp(1j * (2 * np.pi * turns + walk))
    iq = _DC + _NOISE / 2**0.5 * rng.normal(size=(_ANTENNAS, waves.shape[1], 2)) @ [1, 1j]
    for wave in waves:
        for path in range(_PATHS):
            phases = np.pi * (rng.uniform(-1, 1) * np.arange(_ANTENNAS) + 2 * rng.random())
            iq += 0.8 * 0.6**path * np.outer(np.exp(1j * phases), np.roll(wave, 3 * path))
    return iq


def _qam(rng: np.random.Generator, side: int, shape: tuple[int, ...]) -> np.ndarray:
    levels = 2 * rng.integers(side, size=(*shape, 2)) - side + 1
    return levels @ [1, 1j] / (2 * (side**2 - 1) / 3) ** 0.5
