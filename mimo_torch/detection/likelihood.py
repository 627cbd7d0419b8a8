"""How likely the received elements are under a channel, whatever data were sent.

For Gaussian data of unit power, ``y - H pilots`` has the covariance ``H H^H + s I``. The
constellation enters user by user, through the LMMSE output x and its variance w:

    log p(y) = log N(y - H pilots; H H^H + s I) + sum_u log(p_QAM(x_u; w_u) / N(x_u; 1 + w_u))

So spare antennas show an error across the channels, and the points one along them. The noise s is
a mixture of levels, so that neither a burst nor a misjudged noise variance decides.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.detection.modulation import JUNK_SHARE, qam_density
from mimo_torch.numerics.complexmath import TINY, energy, power
from mimo_torch.numerics.inverses import hermitian_inverse
from mimo_torch.ofdm.qam import Qam

_NOISE_LEVELS = {1.0: 0.8, 3.0: 0.1, 15.0: 0.05, 150.0: 0.03, 3000.0: 0.02}  # and their chances
_LEAST_SHARE = 1e-12


class Elements(NamedTuple):
    """Resource elements in white noise of unit variance.

    Attributes:
        y: complex ``[trials, elements, antennas]``.
        pilots, is_data: ``[trials, elements, users]``, as in a slot.
    """

    y: Tensor
    pilots: Tensor
    is_data: Tensor


def log_likelihood(elements: Elements, cfr: Tensor, orders: Tensor) -> Tensor:
    """``[trials, elements]``, of ``cfr [trials, elements, users, antennas]``, in nats.

    ``orders [trials, users]`` are those of the QAM.
    """
    y, pilots, is_data = elements
    residual = y - (cfr * pilots[..., None]).sum(2)
    columns = cfr * is_data[..., None]
    gram, matched = columns.conj() @ columns.mT, columns.conj() @ residual[..., None]
    noise, chance = y.real.new_tensor(list(_NOISE_LEVELS.items())).T[..., None, None]
    identity = torch.eye(gram.shape[-1], device=y.device, dtype=noise.dtype)
    system = gram / noise[..., None, None] + identity
    covariance = hermitian_inverse(system)
    mean = (covariance @ matched)[..., 0] / noise[..., None]
    unexplained = energy(residual) - (matched[..., 0].conj() * mean).real.sum(-1)
    root = torch.linalg.cholesky_ex(system).L.diagonal(dim1=-2, dim2=-1).real
    total = -unexplained / noise - y.shape[-1] * noise.log() - 2 * root.log().sum(-1)

    undetermined = covariance.diagonal(dim1=-2, dim2=-1).real
    determined = (1 - undetermined).clamp_min(_LEAST_SHARE)
    equalised, variance = mean / determined, (undetermined / determined).clamp_min(TINY)
    gaussian = -power(equalised) / (1 + variance) - variance.log1p()
    for order in orders.unique().tolist():
        ratio = qam_density(equalised, variance, Qam(order)) - gaussian
        ratio = ratio.logaddexp(ratio.new_tensor(math.log(JUNK_SHARE)))
        total = total + ratio.where(is_data & (orders == order)[:, None], 0).sum(-1)
    return (total + chance.log()).logsumexp(0)
