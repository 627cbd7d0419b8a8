"""From a posterior on a few taps to the response ``F h`` and its variance ``diag(F R F^H)``."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mimo_torch.blocks import map_blocks
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.paper.posterior import Posterior

# Up to these sizes, sums of tabulated responses beat the FFT, most of whose input is zero.
_TABLE_ENTRIES, _TABLE_TAPS, _TABLE_DEPTH = 2**16, 64, 10


def as_estimate(posterior: Posterior, window: DelayWindow) -> Estimate[Tensor]:
    taps, gains, covariance = posterior.taps, posterior.gains, posterior.covariance
    cir = posterior.on_all_taps(gains, window.num_taps)

    def by_fft(taps: Tensor, cir: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        by_lag = _by_lag(taps, covariance, window.carriers, window.carriers // 2 + 1)
        variance = torch.fft.irfft(by_lag, n=window.carriers, norm="forward")
        return window.to_cfr(cir), variance.clamp_min_(0)

    if not _suits_tables(gains, window):
        cfr, error_var = map_blocks(by_fft, (taps, cir, covariance), window.carriers)
        return Estimate(cfr, cir, error_var, posterior.noise_var)
    of_taps, of_lags = _tables(window, gains.device)
    rows = torch.stack([2 * taps, 2 * taps + 1], -1).flatten(0, 1).flatten(1)
    weights = torch.view_as_real(gains).reshape(rows.shape)
    cfr = embedding_bag(rows, of_taps, mode="sum", per_sample_weights=weights)
    by_lag = torch.view_as_real(_by_lag(taps, covariance, window.carriers, window.num_taps))
    error_var = (by_lag.flatten(0, 1).flatten(1) @ of_lags).view(*taps.shape[:2], -1)
    cfr = torch.view_as_complex(cfr.view(*error_var.shape, 2))
    return Estimate(cfr, cir, error_var.clamp_min_(0), posterior.noise_var)


def _by_lag(taps: Tensor, covariance: Tensor, carriers: int, lags: int) -> Tensor:
    """``[..., lags]``: ``covariance [..., depth, depth]`` summed by the distance of its taps."""
    lag = (taps[..., None, :] - taps[..., :, None]).flatten(-2) % carriers
    # Negative lags are implied; they go to a bin that is then dropped.
    by_lag = covariance.new_zeros(*taps.shape[:-1], lags + 1)
    return by_lag.scatter_add_(-1, lag.clamp_max_(lags), covariance.flatten(-2))[..., :lags]


def _suits_tables(gains: Tensor, window: DelayWindow) -> bool:
    plain = type(gains) is Tensor and gains.dtype == torch.complex64 and not gains.requires_grad
    return (
        plain
        and gains.device.type in ("cpu", "cuda")
        and gains.shape[-1] <= _TABLE_DEPTH
        and window.num_taps <= min(_TABLE_TAPS, window.carriers // 2)
        and window.num_taps * window.carriers <= _TABLE_ENTRIES
    )


@lru_cache(maxsize=8)
def _tables(window: DelayWindow, device: torch.device) -> tuple[Tensor, Tensor]:
    """What a real and an imaginary unit adds on each tap, and on each lag.

    They are ``[2 num_taps, 2 carriers]`` and ``[2 num_taps, carriers]``.
    """
    with torch.inference_mode(False):
        carriers, delays = torch.arange(window.carriers), window.delays(torch.device("cpu"))
        taps = window.steering(delays, carriers, torch.complex128)
        lags = 2 * window.steering(delays - window.first_tap, carriers, torch.complex128)
        lags[0] = 1
        of_taps = torch.view_as_real(torch.stack([taps, 1j * taps], 1)).flatten(0, 1).flatten(1)
        of_lags = torch.stack([lags.real, lags.imag], 1).flatten(0, 1)
        return of_taps.float().to(device), of_lags.float().to(device)
