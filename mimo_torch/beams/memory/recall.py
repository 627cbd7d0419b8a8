"""One slot's step of the memory: take in its snapshots, and improve its estimate with the past."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.estimator import Beams
from mimo_torch.beams.memory.record import Record, with_snapshot
from mimo_torch.beams.memory.snapshots import Snapshot, snapshot_of
from mimo_torch.beams.memory.window import Joined, Setting, window_fit, within_reach
from mimo_torch.beams.model.calibration import Calibration, calibration_of
from mimo_torch.beams.model.noise import Noise, learned_noise
from mimo_torch.beams.model.panel import Panel
from mimo_torch.delays.aliasing import separation
from mimo_torch.delays.presence import presence
from mimo_torch.delays.scan import delay_range
from mimo_torch.delays.window import window_taps
from mimo_torch.numerics.batches import map_tensors, of_trials, with_trials
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import in_span, masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_WORTHWHILE = 0.9  # of the error of the slot alone
_LOOSE = 1.2  # the factor within which an estimate knows its own error
_EARLY = 1 / 8  # of the spare delays in a period, those before the ones that were found
_RECALIBRATION = 16  # slots between two, once the first few have passed


class Memory(NamedTuple):
    """Of each trial.

    Attributes:
        users: their records, with ``[trials, users]`` as the first axes.
        calibration: ``[trials, 3, antennas]``, a ``Calibration``'s values.
        slots: int64 ``[trials]``, how many there have been.
        received: ``[trials]``, the power at one antenna in the last one.
    """

    users: Record
    calibration: Tensor
    slots: Tensor
    received: Tensor

    @staticmethod
    def blank(users: int, y: Tensor, panel: Panel) -> "Memory":
        """For slots like ``y [trials, antennas, symbols, carriers]``."""
        rows = Record.blank(len(y) * users, y[0, :, 0].T, panel.beams)
        zeros = y.new_zeros(len(y), dtype=torch.float64)
        calibration = zeros.new_zeros(len(y), 3, len(panel.order))
        return Memory(_by_trial(rows, len(y)), calibration, zeros.long(), zeros)

    def without_past(self, users: int) -> "Memory":
        """With so many blank users in place of its own."""
        latest, beams = self.users.latest, self.users.map.bins.shape[-2:]
        rows = Record.blank(len(latest) * users, latest[0, 0], (beams[0], beams[1]))
        return self._replace(users=_by_trial(rows, len(latest)))

    @property
    def power(self) -> Tensor:
        """``[trials, users]``: at one antenna when it was last seen; 0 if it never was."""
        level = masked_mean(power(self.users.latest).mean(-1), self.users.error_var.isfinite())
        return level * (2 * self.users.snapshots.drift[:, :, -1, 0]).exp()


class Recalled(NamedTuple):
    """The new memory; the estimate from it; and bool ``[trials, users]`` where that ``helps``.

    The estimate also ``extends`` the slot's own to the bool ``[trials, users, carriers]`` beyond
    its band.
    """

    memory: Memory
    estimate: Estimate[Tensor]
    helps: Tensor
    extends: Tensor


def recall_slot(
    memory: Memory,
    slot: Slot,
    own: Estimate[Tensor],
    usable: Tensor,
    log_scale: Tensor,
    time: float,
    family: Beams,
    panel: Panel,
    is_quick: bool,
) -> Recalled:
    """``own`` is the slot's estimate alone, made without directions if it ``is_quick``.

    Only the bool ``usable [trials]`` slots enter the memory.
    """
    trials, users = slot.pilots.shape[:2]
    before, present = _by_row(memory.users), presence(slot, own)[0] & usable[:, None]
    record, snapshot = with_snapshot(
        before, snapshot_of(slot, own), time, log_scale.repeat_interleave(users)
    )
    absent = ~present.flatten()
    if holds(absent):
        record = with_trials(record, absent, of_trials(before, absent))
    memory, record = _calibrated(memory._replace(slots=memory.slots + 1), record, panel)
    joins = ~absent & (within_reach(record).sum(-1) > 1)
    record = record.restarted(~absent & ~joins, snapshot)
    helps, extends = torch.zeros_like(joins), torch.zeros_like(snapshot.band)
    if holds(joins):
        setting = _setting(slot, own, snapshot, record, memory.calibration, time, panel)
        parts = (of_trials(x, joins) if holds(~joins) else x for x in (record, setting))
        joined = window_fit(*parts, family.sharing, family.rounds)  # type: ignore[call-arg,arg-type]
        if holds(~joins):
            joined = with_trials(Joined(record, *[None] * 6), joins, joined)  # type: ignore[arg-type]
        own, record, helps, extends = _judged(slot, own, snapshot, joined, joins, is_quick)
    if holds(helps):
        gains = antenna_factor(memory.calibration, slot.y)[:, slot.y.shape[-1] // 2]
        own = replace(own, antenna_gain=panel.restore(gains, slot.y.shape[1]))
    helps, extends = (x.unflatten(0, (trials, users)) for x in (helps, extends))
    return Recalled(memory._replace(users=_by_trial(record, trials)), own, helps, extends)


def _judged(
    slot: Slot,
    own: Estimate[Tensor],
    snapshot: Snapshot,
    joined: Joined,
    joins: Tensor,
    is_quick: bool,
) -> tuple[Estimate[Tensor], Record, Tensor, Tensor]:
    """The window fit on the slot's grid, and whether it is better than the slot alone."""
    shape, is_sent = slot.pilots.shape[:2], slot.is_sent.flatten(0, 1).flatten(1)
    cfr = joined.shapes[:, None].to(joined.responses.dtype) @ joined.responses.permute(0, 3, 2, 1)
    cfr *= snapshot.trajectory[:, None]
    error, alone = joined.error * power(snapshot.trajectory), own.error_var.mean(2).flatten(0, 1)
    apart = power(cfr - own.cfr.flatten(0, 1)).mean(1)
    predicted, alone, apart = (masked_mean(x.flatten(1), is_sent) for x in (error, alone, apart))
    rival = alone / joined.gain.clamp_min(1) if is_quick else alone
    missed = (joined.misfit * rival).maximum(apart - _LOOSE * alone).to(alone)
    helps, is_stale = joins & (predicted + missed < _WORTHWHILE * rival), joins & (missed > rival)
    if is_quick:  # the rival's error is only a guess, so any sign of change needs the whole fit
        helps = helps & (missed <= 0)
    record = joined.record._replace(helps=helps.where(joins, joined.record.helps))
    record = record.restarted(is_stale, snapshot)

    error = (error + missed[:, None, None])[:, None] * joined.antenna_errors[..., None, None]
    cfr, error = cfr.unflatten(0, shape), error.unflatten(0, shape)
    extends = (joins & ~is_stale)[:, None] & record.error_var.isfinite() & ~snapshot.band
    return replace(own, cfr=cfr, error_var=error), record, helps, extends


def where_it_helps(recall: Recalled, tracked: Tensor, own: Tensor) -> Tensor:
    """For each user and carrier, of two arrays shaped like ``cfr``."""
    wins = (recall.helps[..., None] | recall.extends)[:, :, None, None]
    return tracked.where(wins, own) if holds(~wins) else tracked


def best_of(own: Estimate[Tensor], recall: Recalled) -> Estimate[Tensor]:
    assert own.first_tap is not None and own.num_taps is not None
    cfr = where_it_helps(recall, recall.estimate.cfr, own.cfr)
    return replace(
        own,
        cfr=cfr,
        cir=window_taps(cfr, own.first_tap, own.num_taps),
        error_var=where_it_helps(recall, recall.estimate.error_var, own.error_var),
        antenna_gain=recall.estimate.antenna_gain,
    )


def _setting(
    slot: Slot,
    own: Estimate[Tensor],
    snapshot: Snapshot,
    record: Record,
    calibration: Tensor,
    time: float,
    panel: Panel,
) -> Setting:
    assert own.first_tap is not None and own.num_taps is not None
    (_, users, symbols, carriers), rows = slot.pilots.shape, len(snapshot.ls)
    period = separation(slot.dense_pilots).period
    if own.symbols is not None:
        period = period.where(~slot.is_data.flatten(2).any(-1), carriers)
    period = period.where(torch.tensor(slot.num_taps is None), own.num_taps)
    start = own.first_tap - _EARLY * (period - own.num_taps).clamp_min(0) * (slot.first_tap is None)
    start = start.flatten() + record.snapshots.drift[:, -1, 2] / (2 * math.pi)
    allowed = delay_range(start.to(period), period.flatten(), carriers)

    gains = (
        antenna_factor(calibration, slot.y).repeat_interleave(users, 0)
        if holds(calibration != 0)
        else None
    )
    noise, covariance = Noise(torch.ones_like(record.spread)), own.noise_covariance
    if covariance is None or holds(
        covariance != covariance[:, :1, :1] * torch.eye(covariance.shape[-1]).to(covariance)
    ):
        residual = ((snapshot.ls - snapshot.estimate) * snapshot.weights.sqrt()[..., None])[
            ..., panel.order
        ]
        alive = (snapshot.estimate != 0).any(1)[:, panel.order]
        least = torch.full_like(residual.real[:, 0], 1e-3)
        residual = residual if gains is None else residual / gains
        measured = learned_noise(
            residual, (snapshot.weights > 0).sum(-1), panel.tiles, least, alive
        )
        noise = measured._replace(level=measured.level.where(measured.is_coloured, 1))
    times = time + torch.arange(symbols, device=start.device, dtype=torch.float64).expand(rows, -1)
    return Setting(times, allowed, noise, gains, panel, snapshot.echo, users)


def _calibrated(memory: Memory, record: Record, panel: Panel) -> tuple[Memory, Record]:
    """Now and then, refine the calibration on the mean of all users' snapshots."""
    slots, trials = memory.slots, len(memory.slots)
    due = (slots > 1) & (((slots & (slots - 1)) == 0) | (slots % _RECALIBRATION == 0))
    if not holds(due) or len(panel.order) == 1:
        return memory, record
    weights = record.snapshots.weights * within_reach(record)[..., None]
    covered = in_span(weights > 0) * weights.sum(-1, keepdim=True)
    shares = covered / covered.sum(1, keepdim=True).clamp_min(TINY)
    mean = torch.einsum("ulk,ulka->uka", shares.to(record.latest.dtype), record.snapshots.ls)
    parts = mean[..., panel.order], covered.any(1), 1 / weights.sum((1, 2)).clamp_min(1)
    mean, band, noise_var = (part.unflatten(0, (trials, -1)) for part in parts)
    mean = mean / antenna_factor(memory.calibration, mean.mT)[:, None]
    change = calibration_of(mean, band, noise_var.double(), panel).values
    change = change.nan_to_num(0, 0, 0) * (due & band.flatten(1).any(-1))[:, None, None]
    # A map holds only under the calibration that it was learned with.
    kept = (change == 0).flatten(1).all(-1).repeat_interleave(band.shape[1])
    delays = record.map.delays._replace(live=record.map.delays.live & kept[:, None])
    record = record._replace(
        map=record.map._replace(delays=delays, profile=record.map.profile * kept[:, None])
    )
    return memory._replace(calibration=memory.calibration + change), record


def antenna_factor(calibration: Tensor, like: Tensor) -> Tensor:
    """complex ``[trials, carriers, antennas]``; ``like`` has the carriers last."""
    return Calibration(calibration, calibration[:, 0, 0]).factor(like.shape[-1], like.dtype)


def _by_row(record: Record) -> Record:
    return map_tensors(lambda values: values.flatten(0, 1), record)


def _by_trial(record: Record, trials: int) -> Record:
    return map_tensors(lambda values: values.unflatten(0, (trials, -1)), record)
