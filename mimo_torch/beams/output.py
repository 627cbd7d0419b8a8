"""From the fit's own form to an ``Estimate`` on the whole grid."""

import torch
from torch import Tensor

from mimo_torch.beams.fit import Fit
from mimo_torch.beams.model.noise import learned_noise
from mimo_torch.beams.pilot_fit import residual_rows
from mimo_torch.beams.state import Problem, State
from mimo_torch.delays.window import fitted_windows, window_taps
from mimo_torch.numerics.blocks import allocate
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import Estimate

LARGEST_COVARIANCE = 512  # antennas
_STRAY_ERROR, _STRAY_POWER = 0.5, 1e-3  # the shares of both that a window may leave out


def as_estimate(problem: Problem, state: State, antenna_errors: Tensor) -> Estimate[Tensor]:
    assert state.channel is not None
    panel, channel, error = problem.panel, state.channel, state.channel.errors.total()
    _, antennas, symbols, carriers = problem.slot.y.shape
    alive = panel.restore(problem.alive.to(error), antennas) > 0
    responses, level = channel.responses, torch.ones_like(problem.noise_floor)
    if problem.gains is not None:
        responses, level = responses * problem.gains[:, :, None, None], power(problem.gains[:, 0])
    responses = panel.restore(responses, antennas).mul_(alive[:, None, None, None])
    modes = responses.permute(0, 2, 4, 3, 1).contiguous()
    shapes = channel.shapes[:, :, None].to(modes.dtype)
    cfr = torch.matmul(shapes, modes, out=allocate(modes, (*modes.shape[:3], symbols, carriers)))
    cfr *= channel.drift.factor(problem.frequency)[:, :, None]
    factor = panel.restore(antenna_errors.to(error) * level[:, None], antennas) * alive[:, None]
    error_var = torch.mul(
        error[:, :, None], factor[..., None, None], out=allocate(error, cfr.shape)
    )

    first, length = fitted_windows(problem.slot, _without_strays(state.profile, error))
    noise_var = state.noise.level[:, None] * level
    if state.noise.shape is not None:
        own = state.noise.shape.diagonal(dim1=-2, dim2=-1).real.flatten(1)
        noise_var = noise_var * own.where(problem.alive, 1)
    cir, noise_var = window_taps(cfr, first, length), noise_var.to(error)
    return Estimate(
        cfr, cir, error_var, panel.restore(noise_var, antennas), first_tap=first, num_taps=length
    )


def _without_strays(profile: Tensor, error: Tensor) -> Tensor:
    """Less its weakest delays: a few pass a scan by chance, and would stretch the window."""
    rising, order = profile.sort()
    spare = (_STRAY_ERROR * error.mean((2, 3))).minimum(_STRAY_POWER * profile.sum(-1))
    return profile.scatter(-1, order, rising * (rising.cumsum(-1) > spare[..., None]))


def noise_covariance(problem: Problem, state: State, fit: Fit) -> Tensor | None:
    """``[trials, antennas, antennas]``, from the residual of a ``fit`` to the pilots."""
    panel, y = problem.panel, problem.slot.y
    antennas, noise = y.shape[1], state.noise
    if antennas > LARGEST_COVARIANCE:
        return None
    alive = panel.restore(problem.alive.to(problem.noise_floor), antennas) > 0
    if noise.shape is not None or problem.gains is not None:
        residual, free = residual_rows(fit)
        if problem.gains is not None:
            residual = (
                residual.unflatten(1, (y.shape[-1], -1)) * problem.gains[:, :, None]
            ).flatten(1, 2)
        residual, noise_floor = (
            panel.restore(part, antennas) for part in (residual, problem.noise_floor)
        )
        noise = learned_noise(residual, free, 1, noise_floor, alive)
    shape = torch.eye(antennas, device=y.device, dtype=torch.complex128)
    if noise.shape is not None:
        shape = noise.shape[:, 0].where(alive[:, None] & alive[..., None], shape)
    return (noise.level[:, None, None] * shape).to(y.dtype)


def antenna_gains(problem: Problem, is_shown: Tensor) -> Tensor:
    """complex ``[trials, antennas]`` at the grid's centre; zeros unless directions show them."""
    y = problem.slot.y
    gains = problem.alive.to(y.dtype) * (
        1 if problem.gains is None else problem.gains[:, y.shape[-1] // 2]
    )
    return problem.panel.restore(gains, y.shape[1]) * is_shown[:, None]
