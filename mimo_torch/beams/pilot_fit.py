"""Fit a slot to its pilots, up to the point where directions come in."""

import torch
from torch import Tensor

from mimo_torch.beams.consensus import Decide
from mimo_torch.beams.delays import first_search
from mimo_torch.beams.fit import Fit
from mimo_torch.beams.motion import FIRST_SPREAD, Motion
from mimo_torch.beams.noise import Noise, learned_noise
from mimo_torch.beams.panel import Panel
from mimo_torch.beams.physics import Known
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.aliasing import separation
from mimo_torch.screening.drift import pilot_groups
from mimo_torch.screening.statistics import chance_level, masked_quantile

_MOST_PASSES = 6  # after the first; two, unless the residual keeps falling
_REPAIRS = 3
_LOUD = 30.0  # times the usual power: such a pilot would mislead even the first search
_JAMMED = 6.0  # times the usual residual
_NOISE_FLOOR = 3e-7  # of the received power
_SHORT_PERIOD = 200  # samples; in a shorter one, the users of a cover code come close in delay
_COUPLED = 0.03  # the leakage, summed over a period, from which users are solved together
PRICE = 1.0


class Pilots:
    """A slot's pilots, in the layout of the fit, and what follows from them alone."""

    def __init__(self, slot: Slot, panel: Panel, decide: Decide = holds) -> None:
        self.slot, self.panel, self.symbols = slot, panel, slot.y.shape[2]
        pilots, self.decide = slot.clear_pilots, decide
        has_pilots = (pilots != 0).any(-1)
        times = has_pilots.any(1).any(0).nonzero()[:, 0]
        pilots = pilots[:, :, times]
        y = slot.y[:, :, times][:, panel.order].permute(0, 3, 2, 1).contiguous()
        self.known = Known(y, pilots.permute(0, 3, 2, 1).contiguous(), times)
        self.groups, self.separation = pilot_groups(has_pilots), separation(pilots)
        self.regular = (self.separation.period < y.shape[1]).flatten()
        self.rows = (self.known.sent != 0).any(-1)

        level = power(y)
        self.alive = (level * self.rows[..., None]).sum((1, 2)) > 0
        self.received = masked_quantile(level.mean(-1).flatten(1), self.rows.flatten(1), 0.75)
        self.floor = (_NOISE_FLOOR * self.received).clamp_min(TINY).repeat(1, y.shape[-1])
        if slot.noise_var is not None:
            self.floor = self.floor.maximum(slot.noise_var[:, panel.order])
        self._mute(level.median(-1).values, _LOUD)

    @property
    def energy(self) -> Tensor:
        """``[trials, users]``."""
        return power(self.known.sent).sum((1, 2))

    def start(self) -> Fit:
        """Find the delays, the motion and the noise, each pass from what the last one left."""
        fit = self._first_pass(Noise(self.floor[:, 0].double()))
        for _ in range(_REPAIRS):  # outliers and interference have misled the search so far
            jammed = self.decide(self._mute_jammed(fit))
            if jammed or self.decide(fit.noise.is_coloured):
                fit = self._first_pass(fit.noise)
            if not jammed:
                break
        for number in range(_MOST_PASSES):
            level, found = fit.noise.level, fit.found() + fit.missed(self.allowed, self.regular)
            self._pass(fit, found, fit.peak_snr(), fill=False)
            if number and not self.decide(fit.noise.level < 0.9 * level):
                break
        fit.sharpen()
        for _ in range(2):
            fit.white_round(PRICE)
        return fit

    def _first_pass(self, noise: Noise) -> Fit:
        zeros = torch.zeros_like(self.groups, dtype=torch.float64)
        fit = Fit(self.panel, Motion(zeros, FIRST_SPREAD * (self.groups > 1) + zeros), noise)
        fit.observe(self.known, self.symbols, self.groups.clamp_max(1), zeros)
        matched = noise.whitened(fit.equations.matched).permute(0, 2, 3, 1).flatten(0, 1)
        weights = fit.equations.weights.flatten(0, 2)
        found, self.allowed, noise_var = first_search(self.slot, matched, weights, self.separation)
        least = masked_quantile(self.floor, self.alive, 0.5)[:, 0].clamp_min(TINY)
        level = noise_var.view_as(zeros).amin(1).maximum(least)
        fit.noise = noise._replace(level=level.double())
        leakage = self.separation.leakage
        period, shares_aliases = self.separation[:2]
        coupled = (leakage.sum(-1) * period > _COUPLED) | (
            shares_aliases & (period < _SHORT_PERIOD)
        )
        if self.decide(coupled.any(-1)):
            fit.leakage = leakage
        self._pass(fit, found, found.sum(-1).view_as(zeros) / level[:, None], fill=True)
        return fit

    def _pass(self, fit: Fit, found: Tensor, snr: Tensor, fill: bool) -> None:
        fit.observe(self.known, self.symbols, self.groups, snr * self.energy)
        fit.place(found, self.allowed, fill)
        for _ in range(2):
            surprise = fit.white_round(PRICE)
        self.learn_noise(fit)
        fit.learn_motion(surprise)

    def _mute_jammed(self, fit: Fit) -> Tensor:
        """Drop the pilots whose residual stands out, and return bool ``[trials]`` of any."""
        left = power(fit.equations.residual(fit.responses))
        return self._mute(
            left.median(-1).values + 1e3 * _NOISE_FLOOR * self.received[..., None],
            2 * chance_level(max(1, left.shape[-1] / 3), 4.5),
        )

    def _mute(self, level: Tensor, limit: float) -> Tensor:
        """Those whose ``level [trials, carriers, times]`` is ``limit`` times the usual one."""
        level, rows = (level * self.rows).flatten(1), self.rows.flatten(1)
        jammed = (level > max(limit, _JAMMED) * masked_quantile(level, rows, 0.6)) & (
            rows.sum(-1, keepdim=True) > 7
        )
        jammed = (jammed & (level > level.amax(-1, keepdim=True) / 10)).view_as(self.rows)
        if holds(jammed):
            sent = self.known.sent * ~jammed[..., None]
            left = (sent != 0).sum((1, 2)) > 0.85 * (self.slot.clear_pilots != 0).sum((2, 3))
            jammed &= left.all(-1)[:, None, None]  # a strong user's own comb is no jammer
            self.rows, self.known = (
                self.rows & ~jammed,
                self.known._replace(sent=self.known.sent * ~jammed[..., None]),
            )
        return jammed.flatten(1).any(-1)

    def residual(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """``[trials, rows, antennas]`` of a fit to the pilots, and its degrees of freedom."""
        residual = fit.equations.residual(fit.responses) * self.rows[..., None]
        return residual.flatten(1, 2), self.rows.sum((1, 2)) - fit.freedom().sum(-1)

    def learn_noise(self, fit: Fit) -> None:
        fit.noise = learned_noise(*self.residual(fit), self.panel.tiles, self.floor, self.alive)
