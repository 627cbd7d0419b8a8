"""Detect all users' data softly, by expectation propagation, so that it can serve as pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.noise import Noise
from mimo_torch.beams.physics import Known
from mimo_torch.complexmath import TINY, energy, power
from mimo_torch.screening.equalise import Equalised, equalise_users
from mimo_torch.screening.modulation import (
    Modulation,
    Reading,
    fit_modulation,
    nearest_points,
    read_symbols,
)
from mimo_torch.screening.statistics import chance_level, masked_mean, masked_quantile

_REACH = 0.03  # of the mean squared distance to the nearest point
_ALONG = 0.3  # the share of a channel's error that lies along it, and does not average out


class Channel(NamedTuple):
    """An estimate in the form of the fit.

    Attributes:
        responses: complex ``[trials, carriers, users x modes, antennas]``.
        shapes: complex ``[trials, users, symbols, modes]``.
        error: ``[trials, users, symbols, carriers]``, in the whitened noise's terms.
    """

    responses: Tensor
    shapes: Tensor
    error: Tensor


class Detected(NamedTuple):
    """What was detected.

    Attributes:
        reading, seen: ``[trials, users, symbols, carriers]``, after and before the constellation.
        modulation: ``[trials x users]``.
        regression: as in ``Equalised``.
        undisturbed: bool ``[trials, symbols, carriers]``, the elements that nothing jams.
        unexplained: ``[trials]``, the power at one antenna that no choice of symbols explains.
        in_reach: the same for those near enough to what is known to be decided.
    """

    reading: Reading
    seen: Tensor
    modulation: Modulation
    regression: Tensor
    undisturbed: Tensor
    unexplained: Tensor
    in_reach: Tensor


class Detector:
    """For one slot: ``y [trials, carriers, symbols, antennas]``, and its pilots and data mask."""

    def __init__(
        self, y: Tensor, pilots: Tensor, is_data: Tensor, qam: tuple[int, ...] | None
    ) -> None:
        self.y, self.pilots, self.is_data = y, pilots, is_data
        self.told = None if qam is None else torch.tensor(qam, device=y.device).repeat(len(y))

    def detect(
        self, channel: Channel, noise: Noise, modulation: Modulation | None = None
    ) -> Detected:
        """A given ``modulation`` is kept; otherwise it is read off the data."""
        (trials, users), antennas = self.pilots.shape[:2], self.y.shape[-1]
        y = noise.whitened(self.y)
        gram, matched = _normal_equations(y, noise.whitened(channel.responses), channel.shapes)
        size = self.is_data.to(y.real.dtype)
        if modulation is not None:
            size = size * modulation.gain.view(trials, users, 1, 1) ** 2
        strength = gram.diagonal().real.movedim(-1, 1).clamp_min(TINY)
        wobble = _ALONG * antennas * channel.error / strength * size
        errors = (channel.error * (size + power(self.pilots))).sum(1)
        distortion = noise.level.to(errors)[:, None, None] + errors

        found = _equalised(gram, matched, distortion, self.pilots, size)
        received = energy(y).mT
        fitted = (found.mean.conj() * (2 * matched - (gram * found.mean).sum(1))).real.sum(0)
        left, has_data = received - fitted, self.is_data.any(1)
        level = left / (distortion * (antennas - self.is_data.sum(1)).clamp_min(1))
        # A symbol that leaves more than predicted has a worse channel than predicted.
        worse = masked_quantile(level, has_data, 0.5).clamp_min(1)
        jammed = (
            left > 2 * antennas * chance_level(antennas, 4) * worse * distortion + 1e-5 * received
        )

        seen, doubt = (
            found.seen.transpose(0, 1),
            (found.variance.transpose(0, 1) + wobble) * worse[:, None],
        )
        if modulation is None:
            symbols, variance, is_data = (
                part.reshape(trials * users, -1) for part in (seen, doubt, self.is_data)
            )
            modulation = fit_modulation(symbols, variance, is_data, self.told)
        reading = self._read(seen, doubt, modulation)
        if users > 1:
            found = _equalised(
                gram, matched, distortion * worse, *self._without_own_evidence(reading, seen, doubt)
            )
            seen, doubt = (
                found.seen.transpose(0, 1),
                found.variance.transpose(0, 1) + wobble * worse[:, None],
            )
            reading = self._read(seen, doubt, modulation)
        in_reach = self._in_reach(wobble * worse[:, None] / size.clamp_min(TINY), modulation)
        unexplained = masked_mean(left.flatten(1), (has_data & ~jammed).flatten(1)) / antennas
        return Detected(reading, seen, modulation, found.regression, ~jammed, unexplained, in_reach)

    def as_pilots(self, detected: Detected) -> Known:
        """The soft symbols among the pilots, without the elements that are jammed."""
        reading, kept = detected.reading, (detected.undisturbed & detected.in_reach)[:, None]
        sent = reading.mean.where(self.is_data, self.pilots) * kept
        variance = reading.variance * (self.is_data & kept)
        pull = (detected.regression * variance.transpose(0, 1)).permute(2, 4, 3, 1, 0)
        times = torch.arange(sent.shape[2], device=sent.device)
        return Known(self.y, sent.permute(0, 3, 2, 1), times, pull)

    def decisions(self, detected: Detected) -> Tensor:
        """``[trials, users, symbols, carriers]``: the nearest points among the pilots."""
        points = nearest_points(detected.seen.flatten(0, 1), detected.modulation)
        return points.view_as(self.pilots).where(self.is_data, self.pilots)

    def _in_reach(self, wobble: Tensor, modulation: Modulation) -> Tensor:
        """Wrong decisions far from the pilots would hold the channel where it has drifted from."""
        cell = (modulation.cell / modulation.gain**2).view(*wobble.shape[:2], 1, 1)
        nearest = wobble.where(wobble > 0, torch.inf).amin(2, keepdim=True)
        return (wobble <= (_REACH * cell).maximum(4 * nearest)).all(1)

    def _read(self, seen: Tensor, doubt: Tensor, modulation: Modulation) -> Reading:
        variance = doubt.clamp(1e-7, 1e6).flatten(0, 1)
        flat = read_symbols(seen.flatten(0, 1), variance, self.is_data.flatten(0, 1), modulation)
        return Reading(*(part.view_as(self.pilots) for part in flat))

    def _without_own_evidence(
        self, reading: Reading, seen: Tensor, doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The posterior over the likelihood: what the constellation adds, for the others' sake."""
        share = (reading.variance / doubt.clamp_min(1e-7)).clamp(1e-6, 0.7)
        mean = (reading.mean - share * seen) / (1 - share)
        variance = (reading.variance / (1 - share)).clamp_min(1e-6 * doubt)
        return mean.where(self.is_data, self.pilots), variance * self.is_data


def _equalised(
    gram: Tensor, matched: Tensor, distortion: Tensor, mean: Tensor, variance: Tensor
) -> Equalised:
    precision = distortion.reciprocal()
    return equalise_users(
        gram * precision, matched * precision, mean.transpose(0, 1), variance.transpose(0, 1)
    )


def _normal_equations(y: Tensor, responses: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """``H^H H`` and ``H^H y`` with the users first, then ``[trials, symbols, carriers]``."""
    users, modes, shapes = shapes.shape[1], shapes.shape[-1], shapes.to(y.dtype)
    conjugate = responses.conj().resolve_conj()
    of_modes = (conjugate @ responses.mT).unflatten(2, (users, modes)).unflatten(-1, (users, modes))
    pairs = shapes.conj()[:, :, None, :, :, None] * shapes[:, None, :, :, None]
    gram = torch.einsum("buvtji,bkujvi->uvbtk", pairs, of_modes)
    matched = torch.einsum(
        "butj,bkujt->ubtk", shapes.conj(), (conjugate @ y.mT).unflatten(2, (users, modes))
    )
    return gram.contiguous(), matched.contiguous()
