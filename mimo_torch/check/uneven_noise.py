"""Noise that is louder on a part of the band, where the fits take it as even.

What a fit takes up of that noise is missing from its residual, so only the noise's level shows it.
The fit also mutes or whitens some of it, so the error grows by the root of the level's rise.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mimo_torch.check.local_error import Residual
from mimo_torch.check.residual import independent_share
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import RARE, chance_level, masked_quantile
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds

_RUN = 7  # carriers that are pooled
_LEAST_RISE = 2.0  # over the usual run


def with_uneven_noise(estimate: Estimate[Tensor], residual: Residual) -> Estimate[Tensor]:
    """With ``error_var`` raised on the carriers whose ``residual`` is louder than the usual one."""
    sums = torch.stack([power(residual.values).sum((1, 2)), residual.free.sum(1)], 1)
    left, free = (avg_pool1d(sums, _RUN, 1, _RUN // 2) * _RUN).unbind(1)
    level = left / free.clamp_min(1)
    rise = level / masked_quantile(level, free > 0, 0.5).clamp_min(TINY)
    samples = (free * independent_share(residual.values)[:, None]).clamp_min(1)
    if not holds(is_louder := rise > chance_level(samples, RARE).clamp_min(_LEAST_RISE)):
        return estimate
    factor = rise.sqrt().where(is_louder, 1)[:, None, None, None]
    return replace(estimate, error_var=estimate.error_var * factor)
