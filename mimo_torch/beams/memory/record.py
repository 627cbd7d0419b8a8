"""What is remembered of each user, and how a new look enters it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.memory.snapshots import Look, aligned, radio_factor
from mimo_torch.beams.physics import Delays
from mimo_torch.delays.aliasing import STEPS
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import masked_mean

LOOKS = 16
_SAME = 0.7  # two looks that are further apart are not joined
_SUDDEN = 10.0  # times the change that was expected: the channel has been replaced
_LEAST_SUDDEN = 0.05
_LEAST_MOTION = 0.1  # of the distance between two looks; the rest may be their errors
_FIRST_SPREAD = 0.003  # radians a symbol, where two looks share no carrier


class Looks(NamedTuple):
    """The last ``LOOKS`` of each user, the newest last. One that is absent has no weights.

    Each is divided by its radio's factor, so that they line up, at about unit power.

    Attributes:
        seen, weights: as in a ``Look``, with an axis of looks after the users.
        times: ``[users, looks]``, in symbols.
        radio: ``[users, looks, 3]``, as in ``radio_factor``.
    """

    seen: Tensor
    weights: Tensor
    times: Tensor
    radio: Tensor

    @property
    def present(self) -> Tensor:
        """bool ``[users, looks]``."""
        return (self.weights > 0).any(-1)

    def divided(self, radio: Tensor) -> "Looks":
        """By a further ``radio [users, looks or 1, 3]``."""
        factor = radio_factor(radio, self.seen[..., 0])
        seen, weights = self.seen * factor.reciprocal()[..., None], self.weights * power(factor)
        return Looks(seen, weights, self.times, self.radio + radio)


class Map(NamedTuple):
    """A window fit's prior. ``profile`` is as in a ``State``, and ``cells`` as in a ``Prior``."""

    profile: Tensor
    delays: Delays
    cells: Tensor


class Record(NamedTuple):
    """The first axis is the users of all trials.

    Attributes:
        latest: complex ``[users, carriers, antennas]``, the best estimate at the newest look.
        doubt: ``[users, carriers]``, its error; infinite where nothing was seen.
        since: ``[users]``, the time from which the looks may be joined.
        spread: ``[users]``, the Doppler spread in radians a symbol.
        pace: ``[users]``, the largest recent change between two looks, over their gap squared.
        helps: bool ``[users]``, whether the memory has lately done better than a slot alone.
    """

    looks: Looks
    map: Map
    latest: Tensor
    doubt: Tensor
    since: Tensor
    spread: Tensor
    pace: Tensor
    helps: Tensor

    @staticmethod
    def blank(users: int, like: Tensor, beams: tuple[int, int]) -> "Record":
        """``like`` is complex ``[carriers, antennas]``."""
        real, double = like.real.new_zeros, like.new_zeros(users, dtype=torch.float64)
        looks = Looks(
            like.new_zeros(users, LOOKS, *like.shape),
            real(users, LOOKS, len(like)),
            double.new_zeros(users, LOOKS),
            double.new_zeros(users, LOOKS, 3),
        )
        delays = Delays(real(users, 1).long(), real(users, 1).bool())
        no_map = Map(real(users, STEPS * len(like)), delays, real(users, 1, *beams))
        latest, doubt = like.new_zeros(users, *like.shape), real(users, len(like)) + math.inf
        return Record(looks, no_map, latest, doubt, double, double, double + math.inf, double > 0)

    @property
    def window(self) -> Tensor:
        """bool ``[users, looks]``: those that may be joined."""
        return self.looks.present & (self.looks.times >= self.since[..., None])

    def restarted(self, users: Tensor, look: Look) -> "Record":
        """The bool ``users`` begin a new window with the newest ``look``."""
        live = self.map.delays.live & ~users[:, None]
        return self._replace(
            map=Map(
                self.map.profile * ~users[:, None],
                Delays(self.map.delays.steps, live),
                self.map.cells,
            ),
            latest=look.estimate.where(users[:, None, None], self.latest),
            doubt=look.error.where(look.band, math.inf).where(users[:, None], self.doubt),
            since=self.looks.times[:, -1].where(users, self.since),
            helps=self.helps & ~users,
        )


def with_look(record: Record, look: Look, time: float, log_scale: Tensor) -> tuple[Record, Look]:
    """The record with a ``look`` at the slot from ``time`` on, and that look as it lines up.

    ``log_scale [users]`` is that of the factor which the slot was divided by.
    """
    looks, band, now = record.looks, look.band, time + look.symbol
    level = masked_mean(power(look.estimate).mean(-1), band).double().clamp_min(TINY)
    shared = band & (record.doubt < 1)
    radio, apart, overlap = aligned(record.latest, look.estimate, shared)
    # On other carriers, the radio is taken to be as it was.
    is_known, zero = looks.present.any(-1), torch.zeros_like(now)
    held = looks.radio[:, -1] - torch.stack([log_scale, zero, zero], -1)
    fresh = torch.stack([level.log() / 2, zero, zero], -1)
    elsewhere = is_known & ~overlap & ((held[:, 0] - fresh[:, 0]).abs() < math.log(_SUDDEN))
    joins = (overlap & (apart < _SAME)) | elsewhere
    radio = radio.where(overlap[:, None], held).where(joins[:, None], fresh)
    look = look.divided(radio_factor(radio, look.course))

    gap = (now - looks.times[:, -1]).clamp_min(1)
    errors = masked_mean((record.doubt.nan_to_num(posinf=0) + look.error), shared)
    sudden = overlap & (apart > _SUDDEN * (record.pace * gap**2 + errors) + _LEAST_SUDDEN)
    pace = (apart / gap**2).maximum(record.pace.nan_to_num(posinf=0) / 2)
    pace = pace.where(overlap & ~sudden, record.pace.where(~sudden, math.inf))
    first = ((apart - errors).maximum(_LEAST_MOTION * apart).sqrt() / gap).where(
        overlap, _FIRST_SPREAD
    )
    spread = record.spread.where(record.map.delays.live.any(-1), first)

    looks = looks._replace(weights=looks.weights * ~sudden[:, None, None])
    newest = look.seen, look.weights, now, radio + torch.stack([log_scale, zero, zero], -1)
    looks = Looks(
        *(torch.cat([x[:, 1:], y[:, None]], 1) for x, y in zip(looks, newest, strict=True))
    )
    record = record._replace(looks=looks, spread=spread, pace=pace)
    return record.restarted(~joins | sudden, look), look
