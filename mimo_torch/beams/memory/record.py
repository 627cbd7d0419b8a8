"""What is remembered of each user, and how a new snapshot enters it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.memory.snapshots import Snapshot, aligned, drift_factor
from mimo_torch.beams.physics import Delays
from mimo_torch.delays.aliasing import STEPS
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_mean

SNAPSHOTS = 16
_SAME = 0.7  # two snapshots that are further apart are not joined
_SUDDEN = 10.0  # times the change that was expected: the channel has been replaced
_LEAST_SUDDEN = 0.05
_LEAST_MOTION = 0.1  # of the distance between two snapshots; the rest may be their errors
_ROUNDING = 1e-12  # of that distance; a spread of 0 could never grow again
FIRST_SPREAD = 0.003  # radians a symbol, where two snapshots share no carrier


class Snapshots(NamedTuple):
    """The last ``SNAPSHOTS`` of each user, the newest last. One that is absent has no weights.

    Each is divided by its drift's factor, so that they line up, at about unit power.

    Attributes:
        ls, weights: as in a ``Snapshot``, with an axis of snapshots after the users.
        times: ``[users, snapshots]``, in symbols.
        drift: ``[users, snapshots, 3]``, as in ``drift_factor``.
    """

    ls: Tensor
    weights: Tensor
    times: Tensor
    drift: Tensor

    @property
    def present(self) -> Tensor:
        """bool ``[users, snapshots]``."""
        return (self.weights > 0).any(-1)

    def divided(self, drift: Tensor) -> "Snapshots":
        """By a further ``drift [users, snapshots or 1, 3]``."""
        factor = drift_factor(drift, self.ls[..., 0])
        ls, weights = self.ls * factor.reciprocal()[..., None], self.weights * power(factor)
        return Snapshots(ls, weights, self.times, self.drift + drift)


class Map(NamedTuple):
    """A window fit's prior. ``profile`` is as in a ``State``, and ``bins`` as in a ``Prior``."""

    profile: Tensor
    delays: Delays
    bins: Tensor


class Record(NamedTuple):
    """The first axis is the users of all trials.

    Attributes:
        latest: complex ``[users, carriers, antennas]``, the best estimate at the newest snapshot.
        error_var: ``[users, carriers]``, its error; infinite where nothing was seen.
        since: ``[users]``, the time from which the snapshots may be joined.
        spread: ``[users]``, the Doppler spread in radians a symbol.
        pace: ``[users]``, the largest recent change between two snapshots, over their gap squared.
        helps: bool ``[users]``, whether the memory has lately done better than a slot alone.
    """

    snapshots: Snapshots
    map: Map
    latest: Tensor
    error_var: Tensor
    since: Tensor
    spread: Tensor
    pace: Tensor
    helps: Tensor

    @staticmethod
    def blank(users: int, like: Tensor, beams: tuple[int, int]) -> "Record":
        """``like`` is complex ``[carriers, antennas]``."""
        real, double = like.real.new_zeros, like.new_zeros(users, dtype=torch.float64)
        snapshots = Snapshots(
            like.new_zeros(users, SNAPSHOTS, *like.shape),
            real(users, SNAPSHOTS, len(like)),
            double.new_zeros(users, SNAPSHOTS),
            double.new_zeros(users, SNAPSHOTS, 3),
        )
        delays = Delays(real(users, 1).long(), real(users, 1).bool())
        no_map = Map(real(users, STEPS * len(like)), delays, real(users, 1, *beams))
        latest, error_var = like.new_zeros(users, *like.shape), real(users, len(like)) + math.inf
        return Record(
            snapshots, no_map, latest, error_var, double, double, double + math.inf, double > 0
        )

    @property
    def window(self) -> Tensor:
        """bool ``[users, snapshots]``: those that may be joined."""
        return self.snapshots.present & (self.snapshots.times >= self.since[..., None])

    def restarted(self, users: Tensor, snapshot: Snapshot) -> "Record":
        """The bool ``users`` begin a new window with the newest ``snapshot``."""
        live = self.map.delays.live & ~users[:, None]
        return self._replace(
            map=Map(
                self.map.profile * ~users[:, None],
                Delays(self.map.delays.steps, live),
                self.map.bins,
            ),
            latest=snapshot.estimate.where(users[:, None, None], self.latest),
            error_var=snapshot.error.where(snapshot.band, math.inf).where(
                users[:, None], self.error_var
            ),
            since=self.snapshots.times[:, -1].where(users, self.since),
            helps=self.helps & ~users,
        )


def with_snapshot(
    record: Record, snapshot: Snapshot, time: float, log_scale: Tensor
) -> tuple[Record, Snapshot]:
    """The record with a ``snapshot`` of the slot from ``time`` on, and that snapshot lined up.

    ``log_scale [users]`` is that of the factor which the slot was divided by.
    """
    snapshots, band, now = record.snapshots, snapshot.band, time + snapshot.symbol
    level = masked_mean(power(snapshot.estimate).mean(-1), band).double().clamp_min(TINY)
    shared = band & (record.error_var < 1)
    drift, apart, overlap = aligned(record.latest, snapshot.estimate, shared)
    # On other carriers, the drift is taken to be as it was.
    is_known, zero = snapshots.present.any(-1), torch.zeros_like(now)
    held = snapshots.drift[:, -1] - torch.stack([log_scale, zero, zero], -1)
    fresh = torch.stack([level.log() / 2, zero, zero], -1)
    elsewhere = is_known & ~overlap & ((held[:, 0] - fresh[:, 0]).abs() < math.log(_SUDDEN))
    joins = (overlap & (apart < _SAME)) | elsewhere
    drift = drift.where(overlap[:, None], held).where(joins[:, None], fresh)
    snapshot = snapshot.divided(drift_factor(drift, snapshot.trajectory))

    gap = (now - snapshots.times[:, -1]).clamp_min(1)
    errors = masked_mean((record.error_var.nan_to_num(posinf=0) + snapshot.error), shared)
    sudden = overlap & (apart > _SUDDEN * (record.pace * gap**2 + errors) + _LEAST_SUDDEN)
    pace = (apart / gap**2).maximum(record.pace.nan_to_num(posinf=0) / 2)
    pace = pace.where(overlap & ~sudden, record.pace.where(~sudden, math.inf))
    moved = (apart - errors).maximum(_LEAST_MOTION * apart).clamp_min(_ROUNDING)
    first = (moved.sqrt() / gap).where(overlap, FIRST_SPREAD)
    spread = record.spread.where(record.map.delays.live.any(-1), first)

    snapshots = snapshots._replace(weights=snapshots.weights * ~sudden[:, None, None])
    newest = snapshot.ls, snapshot.weights, now, drift + torch.stack([log_scale, zero, zero], -1)
    snapshots = Snapshots(
        *(torch.cat([x[:, 1:], y[:, None]], 1) for x, y in zip(snapshots, newest, strict=True))
    )
    record = record._replace(snapshots=snapshots, spread=spread, pace=pace)
    return record.restarted(~joins | sudden, snapshot), snapshot
