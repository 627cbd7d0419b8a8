"""Mix the least-squares fits of nested supports, and give the error covariance of the mix.

Antennas come last, as in ``Path``. ``weights [depth, antennas]`` are the supports' posteriors.
"""

import torch
from torch import Tensor

from mimo_torch.paper.greedy import Path


def suffix_sum(values: Tensor) -> Tensor:
    """Entry i is the sum of ``values[i:]``."""
    return values.flip(0).cumsum(0).flip(0)


def nested_weights(gain: Tensor, barred: Tensor | None) -> Tensor:
    """Posteriors of the nested supports, from each step's ``gain`` in log posterior.

    The supports from a ``barred`` step on get none.
    """
    if barred is not None:
        gain = gain.masked_fill(barred, 0)
    # Summing backwards keeps the huge first gains of a clean signal out of the small ones.
    forgone = torch.cat([suffix_sum(gain[1:]), torch.zeros_like(gain[:1])])
    if barred is not None:
        forgone = forgone.masked_fill(barred, torch.inf)
    return torch.softmax(-forgone, 0)


def mixed_gains(path: Path, weights: Tensor) -> Tensor:
    """The approximate MMSE estimate on ``path.taps``, complex ``[depth, antennas]``."""
    remaining = path.projection * suffix_sum(weights)
    upper, pivots, gains = path.lower.conj().resolve_conj(), path.inverse_diagonal.to(remaining), []
    for step in reversed(range(len(remaining))):
        gains.append(remaining[step] * pivots[step])
        remaining = torch.addcmul(remaining[:step], upper[step, :step], gains[-1], value=-1)
    return torch.stack(gains[::-1])


def mixed_inverse_gram(path: Path, weights: Tensor) -> Tensor:
    """The weighted sum of the supports' inverse Gram matrices, ``[depth, depth, antennas]``."""
    inverse, total = torch.zeros_like(path.lower), torch.zeros_like(path.lower)
    for step, share in enumerate(suffix_sum(weights)):
        row = inverse[step, : step + 1]
        row[:step] = -(path.lower[step, :step, None] * inverse[:step, :step]).sum(0)
        row[step] = 1
        row *= path.inverse_diagonal[step]
        total[: step + 1, : step + 1].addcmul_((row.conj() * share)[:, None], row)
    return total
