"""What a beam fit is given, and what it has learned so far. Steps make one state from another."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.model.calibration import Calibration
from mimo_torch.beams.model.noise import Noise
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.physics import Known
from mimo_torch.delays.aliasing import Separation, separation
from mimo_torch.delays.presence import hidden_power
from mimo_torch.drift.model import GAIN, Drift, band_position
from mimo_torch.drift.motion import starts_group
from mimo_torch.errors import within_limit
from mimo_torch.numerics.complexmath import TINY, mean_power, power
from mimo_torch.numerics.statistics import masked_mean, masked_quantile
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

NOISE_FLOOR = 3e-7  # of the received power
_STRONGER_QUARTER = 0.75  # the quantile that stands for the received power
TILE, _LARGE_TILE = 64, 200  # places
_SMALL_SLOT = 1024  # users x symbols x carriers, up to which the large tile is affordable


@dataclass(frozen=True)
class Problem:
    """A slot in the layout of the fit, with the antennas in the ``panel``'s order.

    Attributes:
        groups: ``[trials, users]``, how many modes of time the pilots can show.
        alive: bool ``[trials, antennas]``, those that hear anything.
        noise_floor: ``[trials, antennas]``, the least noise variance.
        received: ``[trials, 1]``, the power on a pilot.
        calibration: of the antennas, which ``pilots`` and ``y`` are divided by.
        fast_fading: the drift is a steady rate at most, and the Doppler spread starts wide.
    """

    slot: Slot
    panel: Panel
    pilots: Known
    separation: Separation
    groups: Tensor
    alive: Tensor
    noise_floor: Tensor
    received: Tensor
    calibration: Calibration | None = None
    fast_fading: bool = False

    @classmethod
    def of(cls, slot: Slot, topology: Topology) -> Self:
        within_limit("antennas of a beam estimator", topology.antennas)
        most = _LARGE_TILE if slot.pilots[0].numel() <= _SMALL_SLOT else TILE
        panel, has_pilots = Panel.of(topology, most, slot.y.device), slot.clear_pilots.any(-1)
        times = has_pilots.any(1).any(0).nonzero()[:, 0].tolist()
        y = slot.y[:, :, times][:, panel.order].permute(0, 3, 2, 1).contiguous()
        pilots = Known(y, slot.clear_pilots[:, :, times].permute(0, 3, 2, 1).contiguous(), times)
        level = power(y) * pilots.rows[..., None]
        received = masked_quantile(
            level.mean(-1).flatten(1), pilots.rows.flatten(1), _STRONGER_QUARTER
        )
        noise_floor = (NOISE_FLOOR * received).clamp_min(TINY).repeat(1, y.shape[-1])
        if slot.noise_var is not None:
            noise_floor = noise_floor.maximum(slot.noise_var[:, panel.order])
        groups, alive = starts_group(has_pilots).sum(-1), level.sum((1, 2)) > 0
        return cls(
            slot, panel, pilots, separation(slot.dense_pilots), groups, alive, noise_floor, received
        )

    @cached_property
    def y(self) -> Tensor:
        """complex ``[trials, carriers, symbols, antennas]``."""
        y = self.slot.y[:, self.panel.order].permute(0, 3, 2, 1).contiguous()
        return y if self.gains is None else y / self.gains[:, :, None]

    @cached_property
    def gains(self) -> Tensor | None:
        """complex ``[trials, carriers, antennas]``: the calibration's factor."""
        y = self.slot.y
        return self.calibration and self.calibration.factor(y.shape[-1], y.dtype)

    def calibrated(self, calibration: Calibration) -> "Problem":
        """With a further ``calibration``."""
        level, pilots = (2 * calibration.values[:, 0]).exp(), _divided(self.pilots, calibration)
        noise_floor = self.noise_floor / level.amax(-1, keepdim=True).to(self.noise_floor)
        if self.calibration is not None:
            calibration = Calibration(*map(torch.add, self.calibration, calibration))
        return replace(self, pilots=pilots, noise_floor=noise_floor, calibration=calibration)

    @cached_property
    def frequency(self) -> Tensor:
        """``[trials, users, carriers]``, at which a drift's slope acts."""
        return band_position(self.slot.is_sent, self.noise_floor.dtype)

    def without_tracking(self, pilots: Known) -> Known:
        """Without the rows that hold only tracking pilots."""
        is_dense = self.slot.dense_pilots.any(-1)[:, None, :, pilots.times].mT
        return pilots._replace(sent=pilots.sent * ((pilots.sent != 0) & is_dense).any(-1, True))

    @cached_property
    def dense_groups(self) -> Tensor:
        """Like ``groups``, without the tracking pilots."""
        return starts_group(self.slot.dense_pilots.any(-1)).sum(-1)

    @cached_property
    def paired(self) -> Tensor:
        """bool ``[trials, users, symbols]``: the second symbol of a pair with shared pilots."""
        heard = self.slot.dense_pilots != 0
        shared = (heard & (heard.sum(1, keepdim=True) > 1)).any(-1)
        return shared & ~starts_group(shared)

    @property
    def has_data(self) -> Tensor:
        """bool ``[trials]``."""
        return self.slot.is_data.flatten(1).any(-1)


class Channel(NamedTuple):
    """An estimate in the form of the fit.

    Attributes:
        responses: complex ``[trials, carriers, users, modes, antennas]``.
        shapes: ``[trials, users, symbols, modes]``.
        errors: each ``[trials, users, symbols, carriers or 1]``, in the whitened noise's terms.
    """

    responses: Tensor
    shapes: Tensor
    drift: Drift
    errors: ErrorTerms

    def at(self, frequency: Tensor, times: list[int] | slice) -> Tensor:
        """complex ``[trials, carriers, times, users, antennas]``."""
        factor = self.drift.factor(frequency, times).permute(0, 3, 1, 2)[..., None]
        return (
            (self.shapes[:, None, :, times].to(factor.real) * factor) @ self.responses
        ).transpose(2, 3)

    def power(self, noise: Noise, is_sent: Tensor) -> Tensor:
        """``[trials, users]``, at one antenna and before the drift, where the user sends."""
        level = mean_power(noise.whitened(self.responses[:, :, :, 0]))
        return masked_mean(level.mT, is_sent.any(2))

    def with_pilots_errors(self, problem: Problem, state: "State") -> "Channel":
        """With what a calibration from the same pilots adds, and the paths that they may hide."""
        level = self.power(state.noise, problem.slot.is_sent)
        noise_var = (state.noise.level[:, None] / power(state.pilots.sent).sum((1, 2))).to(level)
        unseen = (hidden_power(noise_var, len(problem.panel.order)) - level).clamp_min(0)
        fitted = level * (
            0 if problem.calibration is None else problem.calibration.error_var[:, None]
        )
        unseen = unseen[..., None, None] + self._beyond_pilots(problem, state.noise)[:, :, None]
        terms = {"unseen": unseen, "calibration": fitted[..., None, None]}
        return self._replace(errors=self.errors._replace(**terms))

    def _beyond_pilots(self, problem: Problem, noise: Noise) -> Tensor:
        """``[trials, users, carriers]``. Pilots hardly show a bend that starts at their ends.

        The fit's own change past the last pilot counts as error, by the distance over their span.
        """
        heard = (problem.slot.dense_pilots != 0).any(2)
        place = torch.arange(heard.shape[-1], device=heard.device)
        first, last = place.where(heard, place[-1]).amin(-1, True), (place * heard).amax(-1, True)
        nearest = place.clamp(first, last)
        own = noise.whitened(self.responses[:, :, :, 0]).transpose(1, 2)
        change = mean_power(own - own.gather(2, nearest[..., None].expand_as(own)))
        return change * ((place - nearest) / (last - first + 1)).clamp(-1, 1).to(change) ** 2

    def with_drift_error(self, problem: Problem, noise: Noise) -> "Channel":
        level = mean_power(noise.whitened(self.responses[:, :, :, 0])).mT[:, :, None]
        gain = (2 * self.drift.values[:, :, GAIN, :, None]).exp().to(level)
        error = level * gain * self.drift.error_var(problem.frequency)
        return self._replace(errors=self.errors._replace(drift=error))


@dataclass(frozen=True)
class State:
    """What one pass hands to the next.

    Attributes:
        pilots: the problem's, less the jammed ones.
        profile: ``[trials, users, STEPS carriers]``, the power found at each delay.
        allowed: bool, of the same shape: where the pilots can look for more.
        peak: ``[trials, users]``, the power of the strongest resolution bin.
        spread: ``[trials, users]``, the Doppler spread in radians a symbol.
        channel: the last pass's estimate; None before the first.
        unsettled: bool ``[trials]``, whether another such pass is likely to pay.
    """

    pilots: Known
    profile: Tensor
    allowed: Tensor
    peak: Tensor
    spread: Tensor
    drift: Drift
    noise: Noise
    unsettled: Tensor
    channel: Channel | None = None

    def present(self, problem: Problem) -> Tensor:
        """bool ``[trials, users]``: whose channel stands out from the noise."""
        assert self.channel is not None
        dense, errors = problem.slot.dense_pilots != 0, self.channel.errors.total()
        error = masked_mean(errors.flatten(2), dense.flatten(2))
        return self.channel.power(self.noise, dense) > error

    def calibrated(self, calibration: Calibration) -> "State":
        """As it is for the problem with a further ``calibration``."""
        assert self.channel is not None
        responses = self.channel.responses
        factor = calibration.factor(responses.shape[1], responses.dtype)[:, :, None, None]
        channel = self.channel._replace(responses=responses / factor)
        return replace(self, pilots=_divided(self.pilots, calibration), channel=channel)

    def without(self, absent: Tensor) -> "State":
        """With a channel of 0 for the users that bool ``absent [trials, users]`` marks."""
        if self.channel is None or not holds(absent):
            return self
        return replace(
            self,
            channel=self.channel._replace(shapes=self.channel.shapes * ~absent[..., None, None]),
        )


def _divided(pilots: Known, calibration: Calibration) -> Known:
    factor = calibration.factor(pilots.y.shape[1], pilots.y.dtype)
    return pilots._replace(y=pilots.y / factor[:, :, None])
