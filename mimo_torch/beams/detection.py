"""Detect all users' data softly, by expectation propagation, so that it can serve as pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.noise import Noise
from mimo_torch.beams.physics import Known
from mimo_torch.complexmath import TINY, power
from mimo_torch.screening.equalise import equalise_users
from mimo_torch.screening.modulation import (
    Modulation,
    Reading,
    fit_modulation,
    nearest_points,
    read_symbols,
)
from mimo_torch.screening.statistics import chance_level, masked_mean

_ALONG = 0.2  # the share of a channel's error that lies along it, and does not average out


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
    """

    reading: Reading
    seen: Tensor
    modulation: Modulation
    regression: Tensor
    undisturbed: Tensor
    unexplained: Tensor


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
        strength = torch.stack([gram[user, user].real for user in range(users)], 1).clamp_min(TINY)
        size = (
            torch.ones_like(y.real[:, :1, :1, :1])
            if modulation is None
            else modulation.gain.view(trials, users, 1, 1) ** 2
        )
        sent_power = self.is_data * size + power(self.pilots)
        distortion = noise.level.to(strength)[:, None, None] + (channel.error * sent_power).sum(1)
        gram, matched = gram / distortion, matched / distortion
        wobble = _ALONG * antennas * channel.error / strength * size

        mean, variance = self.pilots, self.is_data * size
        for step in range(1 + (users > 1)):
            found = equalise_users(gram, matched, mean.transpose(0, 1), variance.transpose(0, 1))
            seen, doubt = found.seen.transpose(0, 1), found.variance.transpose(0, 1) + wobble
            doubt = doubt.clamp(1e-7, 1e6)
            if modulation is None:
                rows = (part.reshape(trials * users, -1) for part in (seen, doubt, self.is_data))
                modulation = fit_modulation(*rows, self.told)
            orders = modulation.order.unique().tolist()
            flat = read_symbols(
                *(part.flatten(0, 1) for part in (seen, doubt, self.is_data)), modulation, orders
            )
            reading = Reading(*(part.view_as(self.pilots) for part in flat))
            if step == 0 and users > 1:
                mean, variance = self._without_own_evidence(reading, seen, doubt)

        # What no user's channel explains: a jammer.
        best = found.mean
        left = power(y).sum(-1).mT / distortion - (
            best.conj() * (2 * matched - (gram * best).sum(1))
        ).real.sum(0)
        limit = 2 * antennas * chance_level(antennas, 4) + 1e-5 * power(y).sum(-1).mT / distortion
        return Detected(
            reading,
            seen,
            modulation,
            found.regression,
            left < limit,
            masked_mean(
                (left * distortion).flatten(1), (self.is_data.any(1) & (left < limit)).flatten(1)
            )
            / antennas,
        )

    def as_pilots(self, detected: Detected) -> Known:
        """The soft symbols among the pilots, without the elements that are jammed."""
        reading, kept = detected.reading, detected.undisturbed[:, None]
        sent = reading.mean.where(self.is_data, self.pilots) * kept
        variance = reading.variance * (self.is_data & kept)
        pull = (detected.regression * variance.transpose(0, 1)).permute(2, 4, 3, 1, 0)
        times = torch.arange(sent.shape[2], device=sent.device)
        return Known(self.y, sent.permute(0, 3, 2, 1), times, pull)

    def decisions(self, detected: Detected) -> Tensor:
        """``[trials, users, symbols, carriers]``: the nearest points among the pilots."""
        points = nearest_points(detected.seen.flatten(0, 1), detected.modulation)
        return points.view_as(self.pilots).where(self.is_data, self.pilots)

    def _without_own_evidence(
        self, reading: Reading, seen: Tensor, doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The posterior over the likelihood: what the constellation adds, for the others' sake."""
        share = (reading.variance / doubt).clamp(1e-6, 0.7)
        mean = (reading.mean - share * seen) / (1 - share)
        variance = (reading.variance / (1 - share)).clamp_min(1e-6 * doubt)
        return mean.where(self.is_data, self.pilots), variance * self.is_data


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
