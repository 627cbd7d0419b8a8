"""The antennas' gains and phases by their evidence, once they are roughly right.

A delay's gains over a tile are ``t = exp(d) h + noise``, where h has the covariance R of that
delay's map of beams. With ``M = (R + noise)^-1``, ``w = M t`` and the posterior mean
``h = t - noise w``, the log likelihood's gradient in the complex d, and its curvature, are

    g = conj(h) w - diag(R M),        Q = diag(conj(h)) M diag(h),

summed over the delays. Newton's steps alternate with MacKay's update of the maps. Unlike a
periodogram, these maps have no sidelobes, so a taper does not pass for a better calibration.
"""

import torch
from torch import Tensor

from mimo_torch.beams.model.calibration import Rows, coarse_rows
from mimo_torch.beams.model.panel import Panel
from mimo_torch.numerics.batches import update_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import hermitian_inverse, solution

_DELAYS = 32  # the strongest of all users
_MAP_STEPS, _STEPS = 2, 8  # of the maps alone, and then of both
_VARIANCES = 0.02, 0.1  # before the evidence: of a log gain, and of a phase
_DYNAMIC_RANGE = 1e-4  # of a delay's power; a grid of beams models no more
_NEIGHBOURS = 0.5  # the weight of each adjacent beam in a bin's update


def fine_calibration(
    responses: Tensor, band: Tensor, noise_var: Tensor, panel: Panel, wanted: Tensor
) -> Tensor:
    """``[trials, 3, antennas]``: the change of a calibration, or 0 if not ``wanted [trials]``.

    The other arguments are those of ``calibration_of``, after that calibration.
    """
    change = noise_var.new_zeros(len(band), 3, len(panel.order))
    if not panel.has_beams:
        return change

    def refined(change: Tensor, rows: Rows) -> Tensor:
        logs = _log_gains(rows, panel).flatten(1).nan_to_num(0, 0, 0)
        return torch.stack([logs.real, logs.imag, 0 * logs.real], 1).to(change)

    return update_trials(wanted, refined, change, coarse_rows(responses, band, noise_var))


def _log_gains(rows: Rows, panel: Panel) -> Tensor:
    """complex ``[trials, copies, places]``."""
    taps = torch.fft.ifft(rows.responses, dim=2).to(torch.complex128)
    level = power(taps).mean(-1).flatten(1)
    noise, weight = (
        part.double().repeat_interleave(taps.shape[2], 1) for part in (rows.noise, rows.redundancy)
    )
    strongest = (level / noise.clamp_min(TINY)).topk(min(_DELAYS, level.shape[1])).indices
    level, noise, weight = (part.gather(1, strongest) for part in (level, noise, 1 / weight))
    taps = taps.flatten(1, 2).take_along_dim(strongest[..., None], 1)
    taps = taps.unflatten(-1, (panel.copies, -1))
    noise, weight = (x[..., None, None] for x in (noise + _DYNAMIC_RANGE * level + TINY, weight))

    bins = power(panel.to_beams(taps)).mean(2) / (panel.places * panel.beams[0] * panel.beams[1])
    identity = torch.eye(panel.places, device=taps.device, dtype=level.dtype)
    logs = torch.zeros_like(taps[:, 0])
    for step in range(_MAP_STEPS + _STEPS):
        corrected = taps * (-logs).exp()[:, None]
        inverse = hermitian_inverse(panel.covariance(bins) + noise * identity)
        weighed = corrected @ inverse.mT
        if step >= _MAP_STEPS:
            mean = corrected - noise * weighed
            determined = 1 - noise * inverse.diagonal(dim1=-2, dim2=-1).real[:, :, None]
            gradient = ((mean.conj() * weighed - determined) * weight).sum(1)
            curvature = torch.einsum("bdcp,bdpq,bdcq->bcpq", mean.conj(), inverse * weight, mean)
            logs = logs + _newton_step(logs, gradient, curvature)
        measured, expected = power(panel.to_beams(weighed)).mean(2), panel.beam_forms(inverse)
        bins = bins * _pooled(measured * bins) / _pooled(expected * bins).clamp_min(TINY)
    return logs


def _newton_step(logs: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
    """In the real and imaginary parts, which have their own priors. The mean gain is not ours."""
    places = logs.shape[-1]
    prior = 1 / logs.real.new_tensor(_VARIANCES).repeat_interleave(places)
    upper, lower = [curvature.real, -curvature.imag], [curvature.imag, curvature.real]
    system = 2 * torch.cat([torch.cat(upper, -1), torch.cat(lower, -1)], -2) + prior.diag()
    slope, values = (torch.cat([part.real, part.imag], -1) for part in (gradient, logs))
    gain, phase = solution(system, (2 * slope - prior * values)[..., None])[..., 0].chunk(2, -1)
    return torch.complex(gain - gain.mean(-1, keepdim=True), phase)


def _pooled(bins: Tensor) -> Tensor:
    return bins + _NEIGHBOURS * sum(bins.roll(by, axis) for by in (-1, 1) for axis in (-1, -2))
