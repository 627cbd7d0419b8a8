"""From the fit's own form to an ``Estimate`` on the whole grid."""

import torch
from torch import Tensor

from mimo_torch.beams.detection import Channel
from mimo_torch.beams.fit import Fit
from mimo_torch.beams.noise import learned_noise
from mimo_torch.beams.pilot_fit import Pilots
from mimo_torch.blocks import allocate
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.screening.window import after_gap, extent, window_taps

LARGEST_COVARIANCE = 512  # antennas


def as_estimate(pilots: Pilots, fit: Fit, channel: Channel) -> Estimate[Tensor]:
    panel, slot, like = pilots.panel, pilots.slot, channel.error
    trials, antennas, symbols, carriers = slot.y.shape
    alive = panel.restore(pilots.alive.to(like), antennas) > 0
    responses = panel.restore(channel.responses, antennas) * alive[:, None, None]
    modes = (
        responses.unflatten(2, (channel.shapes.shape[1], -1)).permute(0, 2, 4, 3, 1).contiguous()
    )
    shapes = channel.shapes[:, :, None].to(modes.dtype)
    cfr = torch.matmul(shapes, modes, out=allocate(modes, (*modes.shape[:3], symbols, carriers)))
    factor = panel.restore(fit.antenna_errors().to(like), antennas) * alive[:, None]
    error_var = torch.mul(like[:, :, None], factor[..., None, None], out=allocate(like, cfr.shape))

    first, length = _windows(pilots, fit)
    noise_var = fit.noise.level[:, None].expand(trials, len(panel.order))
    if fit.noise.shape is not None:
        own = fit.noise.shape.diagonal(dim1=-2, dim2=-1).real.flatten(1)
        noise_var = noise_var * own.where(pilots.alive, 1)
    return Estimate(
        cfr,
        shapes @ window_taps(modes, first, length),
        error_var,
        panel.restore(noise_var.to(like), antennas),
        first_tap=first,
        num_taps=length,
    )


def noise_covariance(pilots: Pilots, fit: Fit) -> Tensor | None:
    """``[trials, antennas, antennas]``, from the residual of a ``fit`` to the pilots."""
    panel, y = pilots.panel, pilots.slot.y
    antennas, noise = y.shape[1], fit.noise
    if antennas > LARGEST_COVARIANCE:
        return None
    alive = panel.restore(pilots.alive.to(pilots.floor), antennas) > 0
    if noise.shape is not None:
        residual, free = pilots.residual(fit)
        residual, floor = (panel.restore(part, antennas) for part in (residual, pilots.floor))
        noise = learned_noise(residual, free, 1, floor, alive)
    shape = torch.eye(antennas, device=y.device, dtype=torch.complex128)
    if noise.shape is not None:
        shape = noise.shape[:, 0].where(alive[:, None] & alive[..., None], shape)
    return (noise.level[:, None, None] * shape).to(y.dtype)


def _windows(pilots: Pilots, fit: Fit) -> tuple[Tensor, Tensor]:
    """``first_tap`` and ``num_taps``, each ``[trials, users]``."""
    slot, ones = pilots.slot, torch.ones_like(pilots.groups)
    if slot.num_taps is not None:
        return ones * (slot.first_tap or 0), ones * slot.num_taps
    found = fit.found()
    start = (
        after_gap(found)
        if slot.first_tap is None
        else torch.full_like(found[:, 0], slot.first_tap - 4)
    )
    first, last = (end.nan_to_num(posinf=0, neginf=0).view_as(ones) for end in extent(found, start))
    first = first.floor().long() - 1
    first = first if slot.first_tap is None else first.clamp_min(slot.first_tap)
    return first, (last.ceil().long() + 2 - first).clamp(1, slot.y.shape[-1])
