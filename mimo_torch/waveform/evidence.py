"""How sure it is that a grid holds a slot's pilots, in nats.

Without them, the share of n elements' energy in d of their dimensions has a beta distribution. By
Chernoff's bound, m independent rows reach a mean share r with a chance below
``exp(-m n KL(d / n, r))``. The dimensions are one delay, or all delays within the prefix.
"""

from functools import lru_cache

import numpy as np

from mimo_torch.waveform.frame import Frame, Pilots
from mimo_torch.waveform.recording import power
from mimo_torch.waveform.scan import OFFSETS

_SAMPLES = 3e7  # of noise, for each false slot at the most
_KEPT = 0.02  # of the largest eigenvalue, for the dimensions of a window of delays
_MOST_SHARE = 0.999
_PLAIN_SHARE, _UNEVEN = 0.4, 0.15  # of one pilot symbol's energy, and another's share over that


def needed_evidence(frame: Frame) -> float:
    occupied = frame.is_used.sum() / frame.fft_size
    return float(np.log(_SAMPLES * occupied * len(OFFSETS) * len(frame.sent)))


def evidence(grid: np.ndarray, frame: Frame, users: list[Pilots]) -> float:
    """For ``grid [antennas, symbols, carriers]``. Each further delay that is chosen has a price."""
    groups: dict[bytes, list[Pilots]] = {}
    for own in users:
        groups.setdefault(own.symbols.tobytes() + own.bins.tobytes(), []).append(own)
    price = np.log(2 + frame.guard * frame.sent.shape[-1] / frame.fft_size) + 1
    scores = (_of_group(grid, frame, group) - price * len(group) for group in groups.values())
    return float(sum(max(nats, 0) for nats in scores) + price)


def _of_group(grid: np.ndarray, frame: Frame, group: list[Pilots]) -> float:
    """The users of a ``group`` share their elements, as under cover codes."""
    symbols, bins = group[0].symbols, group[0].bins
    rows = grid[:, symbols[:, None], bins - frame.bins[0]]
    rows = _unit(rows[rows.any((1, 2))].swapaxes(0, 1))
    if not rows.size:
        return 0.0
    span = int(np.ptp(bins, axis=1).max())
    bases = [_bases(tuple(own), span, frame.fft_size, frame.guard) for own in bins.tolist()]
    tones, size = np.stack([tones for tones, _ in bases]), min(b.shape[1] for _, b in bases)
    window, paths = np.stack([basis[:, :size] for _, basis in bases]), []
    for own in group:
        best = power(rows * own.values.conj()[:, None] @ tones.conj()).sum((0, 1)).argmax()
        paths.append(own.values * tones[..., best])

    def projected(columns: np.ndarray) -> np.ndarray:
        basis = np.linalg.qr(columns).Q
        return rows @ basis.conj() @ basis.swapaxes(1, 2)

    strongest = projected(np.stack(paths, -1))
    shares = (power(strongest).sum(-1).mean(1) - len(group) / bins.shape[1])[
        (bins == bins[0]).all(1)
    ]
    if shares.max() > _PLAIN_SHARE and shares.min() < _UNEVEN * shares.max():
        return 0.0  # another signal has one of these pilot symbols too
    inside = projected(np.concatenate([own.values[..., None] * window for own in group], -1))
    return max(_nats(rows, strongest, len(group)), _nats(rows, inside, size * len(group)))


def _nats(rows: np.ndarray, fitted: np.ndarray, dimensions: int) -> float:
    """Both are ``[times, antennas, pilots]``, and the ``rows`` have unit energy."""
    size = rows.shape[-1]
    chance, share = dimensions / size, min(power(fitted).sum(-1).mean(), _MOST_SHARE)
    if share <= chance:
        return 0.0
    divergence = chance * np.log(chance / share) + (1 - chance) * np.log((1 - chance) / (1 - share))
    # Another signal would be alike on many antennas, so they count by their largest eigenvalue.
    left = _unit(rows - fitted).reshape(-1, size)
    count, free = len(left), size - dimensions
    gram = left @ left.conj().T if count < size else left.conj().T @ left
    excess = power(gram).sum() - count - (count * (count - 1) + 2 * count) / free
    return float(size * divergence * count / (1 + np.sqrt(max(excess, 0) * (1 - 1 / count))))


@lru_cache(maxsize=256)
def _bases(
    bins: tuple[int, ...], span: int, fft_size: int, guard: int
) -> tuple[np.ndarray, np.ndarray]:
    """Unit columns ``[pilots, delays]`` for delays near the first path, and a basis of those.

    The delays are as fine as a ``span`` of so many carriers needs.
    """
    reach = guard + 1
    delays = np.linspace(-reach / 4, 3 * reach / 4, 5 + 4 * reach * span // fft_size)
    tones = np.exp(-2j * np.pi * np.outer(bins, delays) / fft_size) / len(bins) ** 0.5
    vectors, sizes, _ = np.linalg.svd(tones, full_matrices=False)
    basis = vectors[:, sizes**2 > _KEPT * sizes[0] ** 2]
    return tones.astype(np.complex64), basis.astype(np.complex64)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.sqrt(power(rows).sum(-1, keepdims=True)).clip(1e-20)
