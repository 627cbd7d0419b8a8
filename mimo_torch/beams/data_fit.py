"""Go on from the pilots' fit, with the detected data as further pilots."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.beams.detection import Channel, Detector
from mimo_torch.beams.fit import Fit
from mimo_torch.beams.motion import Motion
from mimo_torch.beams.pilot_fit import PRICE, Pilots
from mimo_torch.beams.sharing import FixedSharing
from mimo_torch.complexmath import TINY, phasor, power
from mimo_torch.screening.drift import change_of, since_pilots
from mimo_torch.screening.statistics import masked_mean

_MOST_PASSES = 8
_LEAST_SPREAD = 0.01
_APART = 1.5  # times the pilots' predicted error: how far the data may move an estimate unproven
_UNDECODED = 0.3  # of the mean squared distance to the nearest point
_OFF_SCALE = 3.0  # deviations
_ERROR_PER_DOUBT, _MOST_KEPT = 0.1, 0.15


class DataFit:
    """Alternates detection and fitting, on a copy of the pilots' ``fit``.

    ``drift`` is the Doppler spread and the turning rate that the data show, both
    ``[trials, users]``, for the users whose single pilot symbol cannot; 0 for the others.
    """

    def __init__(
        self, pilots: Pilots, fit: Fit, detector: Detector, drift: tuple[Tensor, Tensor]
    ) -> None:
        self.pilots, self.fit, self.detector = pilots, copy.copy(fit), detector
        self.unwhitened = fit.antenna_errors().mean(-1)  # the pilots' real error over the whitened
        self.has_data = detector.is_data.flatten(1).any(-1)
        (spread, rate), since, first = drift, since_pilots(pilots.slot).double(), fit.estimate()
        level, spread, rate = fit.channel_power()[..., None], spread.double(), rate.double()

        def widened(rate: Tensor) -> Tensor:
            change = level * change_of(spread[..., None], rate[..., None], since)
            return first.error + change[..., None].to(first.error)

        self.first = first._replace(error=widened(rate))
        turned = first.shapes * phasor(rate[..., None] * since)[..., None]
        self.start = Channel(first.responses, turned, widened(0 * rate))
        self.expected_left = (
            1
            - masked_mean(
                detector.is_data.sum(1).flatten(1).double(), detector.is_data.any(1).flatten(1)
            )
            / detector.y.shape[-1]
        )
        spread = (
            (1.3 * spread).clamp_min(_LEAST_SPREAD).where(pilots.groups == 1, fit.motion.spread)
        )
        self.fit.motion = Motion(fit.motion.offset + rate, spread)

    def run(self, sharing: FixedSharing, rounds: int, detections: int) -> Channel:
        fit, channel = self.fit, self.start
        self.detected = self.detector.detect(channel, fit.noise)
        self.first_unexplained = self.detected.unexplained
        for _ in range(_MOST_PASSES):  # in fast motion, right decisions spread out from the pilots
            before, reached = self.detected.unexplained, self.detected.in_reach
            fit.learn_motion(self._refit(channel))
            channel = self._on_pilot_scale(fit.estimate())
            self.detected = self.detector.detect(channel, fit.noise)
            now = self.detected.unexplained
            improves = (now < 0.97 * before) & (now > 1.05 * self.expected_left * fit.noise.level)
            if not self.pilots.decide(
                improves | ((self.detected.in_reach & ~reached).float().mean((1, 2)) > 0.01)
            ):
                break
        self._refit(channel)
        for _ in range(2):
            fit.sharpen(fit.responses)
            for _ in range(2):
                fit.white_round(PRICE)
        fit.open_directions()
        again = {rounds - 2 * number - 1 for number in range(1, detections)}
        for number in range(rounds):
            if fit.needs_rounds:
                fit.beam_round(sharing, number, rounds)
            if number in again:
                self.detected = self.detector.detect(
                    fit.estimate(), fit.noise, self.detected.modulation
                )
                fit.revise(self.detector.as_pilots(self.detected))
                fit.solve()
        return self._safer_of(self._on_pilot_scale(fit.estimate()))

    def _refit(self, channel: Channel) -> Tensor:
        """Fit without directions. The data fill the band, so they show weak paths and aliases."""
        fit, slot, allowed = self.fit, self.pilots.slot, self.pilots.allowed
        known = self.detector.as_pilots(self.detected)
        most = self.pilots.groups.where(~self.has_data[:, None], self.pilots.symbols)
        snr = fit.peak_snr() * power(known.sent).sum((1, 2))
        fit.observe(known, self.pilots.symbols, most, snr, channel[:2])
        if self.pilots.decide(self.has_data):
            fit.leakage, fit.crowding = None, torch.ones_like(fit.crowding)
        if slot.num_taps is None and slot.first_tap is None:
            allowed = allowed | self.has_data.repeat_interleave(most.shape[1])[:, None]
        fit.white_error = torch.zeros_like(fit.white_error)
        fit.place(
            fit.found() + fit.missed(allowed, self.pilots.regular), allowed, start=fit.responses
        )
        fit.white_round(PRICE)
        return fit.white_round(PRICE)

    def _on_pilot_scale(self, channel: Channel) -> Channel:
        """Data of another power or order than assumed leave a real factor; the pilots settle it."""
        known, gain = self.pilots.known, self.detected.modulation.gain.view_as(self.pilots.groups)
        each = self.fit.noise.whitened(known.sent[..., None] * self._at_pilots(channel))
        residual = self.fit.noise.whitened(known.y) - each.sum(3)
        along = (each.conj() * residual[:, :, :, None]).real.sum((1, 2, 4))
        total = power(each).sum((1, 2, 4)).clamp_min(TINY)
        plain = along**2 > _OFF_SCALE**2 * total * self.fit.noise.level[:, None] / 2
        factor = 1 + ((gain != 1) | plain) * along / total
        return channel._replace(shapes=channel.shapes * factor[..., None, None])

    def _safer_of(self, aided: Channel) -> Channel:
        """For each user, the pilots' own estimate, unless the data's can be trusted to beat it."""
        first, slot, shape = self.first, self.pilots.slot, self.pilots.groups.shape
        before, after = (
            masked_mean(c.error.flatten(2), slot.is_sent.flatten(2)) for c in (first, aided)
        )
        _, gain, blur = (part.view(shape) for part in self.detected.modulation)
        variance = masked_mean(self.detected.reading.variance.flatten(2), slot.is_data.flatten(2))
        doubt = (variance + blur) / self.detected.modulation.cell.view(shape)
        borne_out = self._borne_out(aided, gain, decoded=doubt < 0.1)
        wins = (after < before) & borne_out & self.has_data[:, None]
        if self.fit.noise.shape is not None:
            # On one carrier an interferer is a single user, which undecided symbols take up.
            misled = self.fit.noise.is_interfered[:, None] & (doubt > _UNDECODED)
            factor = (self._disagreement(aided) / 2).clamp_min(1).where(misled, 1)
            first = first._replace(error=first.error * factor[..., None, None].to(first.error))
            wins &= ~misled
        # Symbols that stay in doubt leave the error along their user's channel as it was.
        of_others = (doubt.clamp_max(1).sum(1, keepdim=True) - doubt.clamp_max(1)) / slot.y.shape[1]
        kept = (_ERROR_PER_DOUBT * doubt + of_others).clamp_max(_MOST_KEPT)[..., None, None]
        error = torch.lerp(aided.error, self.start.error.maximum(aided.error), kept)
        return _either(wins, aided._replace(error=error), first)

    def _borne_out(self, aided: Channel, gain: Tensor, decoded: Tensor) -> Tensor:
        """bool ``[trials, users]``: it is near the pilots' estimate, or proves to be better.

        The proof is to fit the pilots as well, and to decode the data or leave less of them over.
        """
        known, noise, rows = self.pilots.known, self.fit.noise, self.pilots.rows
        old, new = (self._at_pilots(channel) for channel in (self.first, aided))
        apart, predicted = self._apart_and_predicted(noise.whitened(new - old))
        before, after = (
            (
                power(noise.whitened(known.y - (known.sent[..., None] * h).sum(3))).mean(-1) * rows
            ).sum((1, 2))
            for h in (old, new)
        )
        # The pilots' own fit holds some of their noise, so even the truth fits them a little worse.
        fits = after - before < (self.pilots.energy * (3 * predicted + 0.05 * apart)).sum(1)
        moved = (apart * gain**2 * self.detector.is_data.flatten(2).to(apart).mean(-1)).sum(1)
        explains = self.first_unexplained - self.detected.unexplained > 0.3 * moved
        return (apart < _APART * predicted) | (fits[:, None] & (decoded | explains[:, None]))

    def _disagreement(self, aided: Channel) -> Tensor:
        """``[trials, users]``: the distance to the pilots' estimate over that one's error."""
        difference = self._at_pilots(aided) - self._at_pilots(self.first)
        apart, predicted = self._apart_and_predicted(difference)
        return apart / (predicted * self.unwhitened).clamp_min(TINY)

    def _apart_and_predicted(self, difference: Tensor) -> tuple[Tensor, Tensor]:
        """``[trials, users]``, on the pilots: a ``difference``'s power, and their fit's error."""
        known = self.pilots.known
        weights = power(known.sent).flatten(1, 2).mT
        return (
            masked_mean(power(difference).mean(-1).flatten(1, 2).mT, weights),
            masked_mean(self.first.error[:, :, known.times].mT.flatten(2), weights),
        )

    def _at_pilots(self, channel: Channel) -> Tensor:
        """``[trials, carriers, pilot symbols, users, antennas]``."""
        shapes = channel.shapes[:, :, self.pilots.known.times].to(channel.responses.dtype)
        responses = channel.responses.unflatten(2, (shapes.shape[1], -1))
        return torch.einsum("butj,bkuja->bktua", shapes, responses)


def _either(first_wins: Tensor, first: Channel, second: Channel) -> Channel:
    """Choose by bool ``[trials, users]``. The two may have different numbers of modes."""
    users, modes = first_wins.shape[1], max(first.shapes.shape[-1], second.shapes.shape[-1])

    def widened(channel: Channel) -> tuple[Tensor, Tensor]:
        spare = modes - channel.shapes.shape[-1]
        responses = channel.responses.unflatten(2, (users, -1))
        return pad(responses, (0, 0, 0, spare)), pad(channel.shapes, (0, spare))

    ours, theirs, wins = widened(first), widened(second), first_wins[..., None, None]
    responses = ours[0].where(wins[:, None], theirs[0]).flatten(2, 3)
    return Channel(responses, ours[1].where(wins, theirs[1]), first.error.where(wins, second.error))
