"""Predict every remembered user, in the frame in which its phase is steady."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.memory.prediction import predicted
from mimo_torch.beams.memory.recall import Memory, antenna_factor
from mimo_torch.beams.memory.record import Record, Snapshots
from mimo_torch.beams.memory.snapshots import drift_factor
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import FixedDopplerSharing
from mimo_torch.drift.model import time_correlation
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.numerics.statistics import in_span, masked_mean

_RATES = 1025
_UNSTEADY = 0.6  # the jump from which the drift is taken out of the snapshots
_FEWEST_STEPS = 3
_USUAL_GAP = 14.0  # symbols; it sets the time over which a single snapshot fades
_UNKNOWN_JUMP = 0.3


class _Steps(NamedTuple):
    """Of the drift over a ``number`` of steps of usually ``gap`` symbols.

    Its phase has a ``rate`` in radians a symbol. ``jump`` is the mean squared step of its factor
    beyond that, by phase and timing.
    """

    rate: float
    jump: float
    gap: float
    number: int


def forecast(
    memory: Memory, times: Tensor, tracked: Panel, panel: Panel, sharing: FixedDopplerSharing
) -> tuple[Tensor, Tensor]:
    """The channels and their errors, both ``[trials, users, antennas, times, carriers]``.

    ``tracked`` is the panel of the calibration, and ``panel`` that of the prediction.
    """
    latest = memory.users.latest
    *_, carriers, antennas = latest.shape
    cfr = latest.new_zeros(*latest.shape[:2], antennas, len(times), carriers)
    error_var = memory.received.to(cfr.real)[:, None, None, None, None].repeat(1, *cfr.shape[1:])
    gains = tracked.restore(antenna_factor(memory.calibration, latest.mT), antennas)
    for trial, user in memory.users.snapshots.present.any(-1).nonzero().tolist():
        record = map_tensors(lambda values, place=(trial, user): values[place], memory.users)
        mean, error = _of_user(record, gains[trial], times, panel, sharing)
        cfr[trial, user] = mean.permute(2, 0, 1)
        error_var[trial, user] = error * power(gains[trial, 0])[:, None, None]
    return cfr, error_var


def _of_user(
    record: Record, gains: Tensor, times: Tensor, panel: Panel, sharing: FixedDopplerSharing
) -> tuple[Tensor, Tensor]:
    """``[times, carriers, antennas]`` and ``[times, carriers]``."""
    present = record.snapshots.present
    snapshots = map_tensors(lambda values: values[present], record.snapshots)
    past, ahead = snapshots.times - snapshots.times[-1], times - snapshots.times[-1]
    gap = float(past.diff().median()) if len(past) > 1 else _USUAL_GAP
    steps = _steps(snapshots, gap, record.window[present])
    is_unsteady = steps.number >= _FEWEST_STEPS and steps.jump > _UNSTEADY

    # A steady drift is part of the channel, so its snapshots get back their own phases.
    newest = snapshots.drift[-1]
    snapshots = snapshots if is_unsteady else snapshots.divided(newest - snapshots.drift)
    ls = (snapshots.ls / gains)[..., panel.order]
    mean, error = predicted(ls, snapshots.weights, past / gap, ahead / gap, panel, sharing)
    mean = panel.restore(mean, len(gains.T)) * gains

    # A slow channel is known better from its window fit than from so few bins of Doppler.
    held, held_error = _held(
        record, ahead, steps._replace(rate=0.0, jump=0.0) if is_unsteady else steps
    )
    mean, error = held.where((held_error < error)[..., None], mean), held_error.minimum(error)
    if is_unsteady:
        error = error + steps.jump * power(mean).mean(-1) * (ahead > gap / 2)[:, None]
    factor = drift_factor(newest, snapshots.ls[0, :, 0])
    return mean * factor[:, None], error * power(factor)


def _held(record: Record, ahead: Tensor, steps: _Steps) -> tuple[Tensor, Tensor]:
    """The newest estimate as it turns and fades, and its error."""
    level = masked_mean(power(record.latest).mean(-1), record.error_var.isfinite())
    # A rate that few steps have shown may as well be a jump.
    unsure = steps.jump + 2 * (1 - math.cos(steps.rate * steps.gap)) / max(steps.number, 1) ** 3
    kept = time_correlation((record.spread**2 + unsure / steps.gap**2).sqrt(), ahead)
    error = record.error_var + (level * (1 - kept**2)).to(record.error_var)[:, None]
    factor = (kept * phasor(steps.rate * ahead)).to(record.latest.dtype)
    return record.latest * factor[:, None, None], error


def _steps(snapshots: Snapshots, gap: float, joined: Tensor) -> _Steps:
    """Only snapshots that are ``joined`` count: between others, the channel itself has changed."""
    both = joined[1:] & joined[:-1]
    if not (count := int(both.sum())):
        return _Steps(0.0, _UNKNOWN_JUMP, _USUAL_GAP, 0)
    drift, heard = snapshots.drift, in_span(snapshots.weights[-1] > 0)
    steps = drift.diff(dim=0)[both] * drift.new_tensor([0, 1, 1])
    factors = drift_factor(steps, heard.to(torch.complex128))[:, heard].mean(-1)
    rates = torch.linspace(-math.pi, math.pi, _RATES, device=drift.device, dtype=drift.dtype) / gap
    agreement, best = (phasor(-rates[:, None] * snapshots.times.diff()[both]) @ factors).real.max(0)
    return _Steps(float(rates[best]), max(0, 2 * (1 - float(agreement) / count)), gap, count)
