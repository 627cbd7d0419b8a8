"""From a posterior on a few taps to the response ``F h`` and its variance ``diag(F R F^H)``."""

from functools import lru_cache, partial

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.paper.posterior import Posterior, placed

# Up to these sizes, sums of tabulated responses beat the FFT, most of whose input is zero.
_TABLE_ENTRIES, _TABLE_DEPTH = 2**16, 10


def as_estimate(posterior: Posterior, window: DelayWindow) -> Estimate[Tensor]:
    cir = posterior.on_all_taps(posterior.gains, window.num_taps)
    tensors = (posterior.taps, posterior.gains, posterior.covariance)
    cfr, error_var = map_blocks(partial(response, window), tensors, window.carriers // 4 + 1)
    return Estimate(cfr, cir, error_var, posterior.noise_var)


def response(
    window: DelayWindow, taps: Tensor, gains: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """``cfr`` and ``error_var``, from the fields of a ``Posterior``."""
    by_lag = _by_lag(taps, covariance, window.carriers)
    error_var = torch.fft.irfft(by_lag, n=window.carriers, norm="forward").clamp_min_(0)
    if not _suits_table(gains, window):
        return window.to_cfr(placed(gains, taps, window.num_taps)), error_var
    rows = torch.stack([2 * taps, 2 * taps + 1], -1).flatten(0, 1).flatten(1)
    weights = torch.view_as_real(gains).reshape(rows.shape)
    cfr = embedding_bag(rows, _table(window, gains.device), mode="sum", per_sample_weights=weights)
    return torch.view_as_complex(cfr.view(*error_var.shape, 2)), error_var


def _by_lag(taps: Tensor, covariance: Tensor, carriers: int) -> Tensor:
    """``[..., carriers // 2 + 1]``: ``covariance [..., depth, depth]`` summed by tap distance."""
    lags, taps = carriers // 2 + 1, taps.contiguous()
    lag = (taps[..., None, :] - taps[..., :, None]).flatten(-2)
    lag.add_(lag < 0, alpha=carriers)
    # Negative lags are implied; they go to a bin that is then dropped.
    by_lag = covariance.new_zeros(*taps.shape[:-1], lags + 1)
    return by_lag.scatter_add_(-1, lag.clamp_max_(lags), covariance.flatten(-2))[..., :lags]


def _suits_table(gains: Tensor, window: DelayWindow) -> bool:
    plain = type(gains) is Tensor and gains.dtype == torch.complex64 and not gains.requires_grad
    return (
        plain
        and gains.device.type in ("cpu", "cuda")
        and gains.shape[-1] <= _TABLE_DEPTH
        and window.num_taps * window.carriers <= _TABLE_ENTRIES
    )


@lru_cache(maxsize=8)
def _table(window: DelayWindow, device: torch.device) -> Tensor:
    """``[2 num_taps, 2 carriers]``: what a real and an imaginary unit adds on each tap."""
    with torch.inference_mode(False):
        carriers, delays = torch.arange(window.carriers), window.delays(torch.device("cpu"))
        taps = window.steering(delays, carriers, torch.complex128)
        table = torch.view_as_real(torch.stack([taps, 1j * taps], 1)).flatten(0, 1).flatten(1)
        return table.float().to(device)
