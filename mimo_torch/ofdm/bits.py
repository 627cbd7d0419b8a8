"""Soft bits of square QAM, with the labels of TS 38.211, 5.1.

A soft bit is ``log(P(1) / P(0))``. A symbol's even bits choose its real part, and its odd bits
the imaginary one.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.numerics.complexmath import TINY
from mimo_torch.ofdm.qam import Qam

SUREST = 40.0  # the largest soft bit


def soft_bits(equalised: Tensor, variance: Tensor, qam: Qam, prior: Tensor | None = None) -> Tensor:
    """``[..., bits]``: what ``equalised [...]``, in circular noise, adds to the ``prior`` bits."""
    labels, logs = _labels(qam, variance), _logs(equalised, variance, qam, prior)
    one, zero = (
        torch.stack([logs[bit == value].logsumexp(0) for bit in labels.T.cpu()], -1)
        for value in (1, 0)
    )
    llr = (one - zero).movedim(0, -1).flatten(-2)
    return (llr if prior is None else llr - prior).clamp(-SUREST, SUREST)


def soft_bits_of_users(
    equalised: Tensor, variance: Tensor, order: Tensor, prior: Tensor | None = None
) -> Tensor:
    """The same for ``[trials, users, ...]``, each of its own ``order``, padded with zeros."""
    orders = order.unique().tolist()
    if len(orders) == 1:
        return soft_bits(equalised, variance, Qam(orders[0]), _first(prior, Qam(orders[0])))
    llr = variance.new_zeros(*equalised.shape, Qam(max(orders)).bits)
    for qam in map(Qam, orders):
        own = order == qam.order
        bits = soft_bits(equalised[own], variance[own], qam, _first(prior, qam, own))
        llr[own] = pad(bits, (0, llr.shape[-1] - qam.bits))
    return llr


def soft_symbols(
    equalised: Tensor, variance: Tensor, qam: Qam, prior: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance of symbols ``equalised`` in circular noise."""
    mass = _logs(equalised, variance, qam, prior).softmax(0)
    levels = _levels(qam, variance).view(-1, *[1] * (mass.ndim - 1))
    mean = (mass * levels).sum(0)
    return torch.complex(mean[0], mean[1]), (mass * (levels - mean) ** 2).sum((0, 1))


def soft_symbols_of_users(
    equalised: Tensor, variance: Tensor, order: Tensor, prior: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The same for ``[trials, users, ...]``, each of its own ``order``."""
    qams = list(map(Qam, order.unique().tolist()))
    if len(qams) == 1:
        return soft_symbols(equalised, variance, qams[0], _first(prior, qams[0]))
    mean, spread = torch.zeros_like(equalised), torch.zeros_like(variance)
    for qam in qams:
        own = order == qam.order
        bits = _first(prior, qam, own)
        mean[own], spread[own] = soft_symbols(equalised[own], variance[own], qam, bits)
    return mean, spread


def symbols_of_bits(bits: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a symbol whose soft ``bits [..., bits]`` are independent."""
    signs, qam = (bits / -2).tanh().unflatten(-1, (-1, 2)).unbind(-2), Qam(2 ** bits.shape[-1])
    mean, square = signs[-1], torch.ones_like(signs[-1])
    for number, sign in enumerate(signs[-2::-1], 1):
        mean, square = sign * (2**number - mean), 4**number - 2 ** (number + 1) * mean + square
    variance = (square - mean**2).sum(-1).clamp_min(0) * qam.step**2 / 4
    return torch.view_as_complex((mean * (qam.step / 2)).contiguous()), variance


def symbols_of_users(bits: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The same for ``[trials, users, ..., bits]``, each of its own ``order``."""
    variance = torch.zeros_like(bits[..., 0])
    mean = torch.complex(variance, variance)
    for qam in map(Qam, order.unique().tolist()):
        own = order == qam.order
        mean[own], variance[own] = symbols_of_bits(bits[own][..., : qam.bits])
    return mean, variance


def _first(prior: Tensor | None, qam: Qam, users: Tensor | slice = slice(None)) -> Tensor | None:
    """The bits that these ``users`` have, of a ``prior`` that is padded for a higher order."""
    return None if prior is None else prior[users][..., : qam.bits]


def _levels(qam: Qam, like: Tensor) -> Tensor:
    return qam.amplitude(torch.arange(qam.side, device=like.device, dtype=like.dtype))


def _labels(qam: Qam, like: Tensor) -> Tensor:
    """``[side, bits / 2]``: the bits of each level of one axis."""
    rest, columns = 2 * torch.arange(qam.side) - (qam.side - 1), []
    for number in range(1, qam.bits // 2 + 1):
        columns.append(rest < 0)
        rest = (qam.side >> number) - rest.abs()
    return torch.stack(columns, -1).to(like)


def _logs(equalised: Tensor, variance: Tensor, qam: Qam, prior: Tensor | None) -> Tensor:
    """``[side, 2, ...]``: the log posterior of each level on the two axes, up to a constant."""
    planes = torch.stack([equalised.real, equalised.imag])
    logs = (planes - _levels(qam, variance).view(-1, *[1] * planes.ndim)).square_()
    logs = (logs - logs.amin(0)).div_(-variance.clamp_min(TINY)).clamp_min_(-1e4)
    if prior is None:
        return logs
    return logs + (prior.unflatten(-1, (-1, 2)).mT @ _labels(qam, variance).T).movedim(
        (-1, -2), (0, 1)
    )
