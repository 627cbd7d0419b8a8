"""The linear model of a slot, with its adjoint.

``y[k, t, a] = sum over users u, modes j and delays d of
sent[u, t, k] drift[u, t, k] shape[u, t, j] exp(-2 pi j k d / carriers) gains[u, j, d, a] + noise``
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.model.motion import Modes
from mimo_torch.drift.model import Drift
from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.lags import quadratic_forms

FINE = 32  # steps a sample, on which the delays lie
_LEAST_BAND = 700  # carriers


class Delays(NamedTuple):
    """Each user's delays, ``[trials, users, delays]``: ``steps / FINE`` samples, where ``live``."""

    steps: Tensor
    live: Tensor

    def apart(self, size: int) -> Tensor:
        """``[..., delays, delays]``: the column's steps less the row's, on a circle of ``size``."""
        return (self.steps[..., None, :] - self.steps[..., None] + size // 2) % size - size // 2


class Known(NamedTuple):
    """What is known or decided, on the symbols ``times`` that hold any of it.

    Attributes:
        y: complex ``[trials, carriers, times, antennas]``.
        sent: complex ``[trials, carriers, times, users]``; 0 where nothing is known.
        symbol_covariance: complex ``[trials, carriers, times, users, users]`` or None, of the
            undecided symbols, entry (u, v) being ``E[conj(dx_u) dx_v]``.
    """

    y: Tensor
    sent: Tensor
    times: list[int]
    symbol_covariance: Tensor | None = None

    @property
    def rows(self) -> Tensor:
        """bool ``[trials, carriers, times]``: where anything is known."""
        return (self.sent != 0).any(-1)

    def through(self, drift: Drift, frequency: Tensor) -> "Known":
        """With each user's drift on it."""
        if not holds(drift.values != 0):
            return self
        factor = drift.factor(frequency, self.times).permute(0, 3, 2, 1)
        symbol_covariance = (
            None
            if self.symbol_covariance is None
            else self.symbol_covariance * factor.conj()[..., None] * factor[..., None, :]
        )
        return self._replace(sent=self.sent * factor, symbol_covariance=symbol_covariance)

    def by_symbol(self, values: Tensor, symbols: int) -> Tensor:
        """``values``, shaped like ``sent``, summed to ``[trials, users, symbols]``."""
        own = values.sum(1).mT
        every = own.new_zeros(*own.shape[:2], symbols)
        every[..., self.times] = own
        return every


class Equations:
    """Normal equations for responses ``[trials, carriers, users x modes, antennas]``."""

    def __init__(self, known: Known, modes: Modes) -> None:
        self.known, self.modes = known, modes
        self.shapes = modes.shapes[:, :, known.times].transpose(1, 2).to(known.y.dtype)
        self.sequences = (known.sent[..., None] * self.shapes[:, None]).flatten(-2)
        adjoint = self.sequences.mH.resolve_conj()
        self.matched, self.gram = adjoint @ known.y, adjoint @ self.sequences

    @cached_property
    def weights(self) -> Tensor:
        """``[trials, users, modes, carriers]``: the known energy."""
        return power(self.sequences).sum(2).mT.unflatten(1, self.shapes.shape[2:])

    def discounted(self, responses: Tensor) -> "Equations":
        """Soft symbols lean towards the noise. EM's covariance term takes that back out."""
        if self.known.symbol_covariance is None:
            return self
        pairs = self.shapes.conj()[:, :, :, :, None, None] * self.shapes[:, :, None, None]
        symbol_covariance = torch.einsum(
            "bktuv,btujvi->bkujvi", self.known.symbol_covariance, pairs
        )
        equations = copy.copy(self)
        equations.matched = _less(
            self.matched, symbol_covariance.reshape(self.gram.shape), responses
        )
        return equations

    def gradient(self, responses: Tensor) -> Tensor:
        return _less(self.matched, self.gram, responses)

    def residual(self, responses: Tensor) -> Tensor:
        """``[trials, carriers, times, antennas]``."""
        return _less(self.known.y, self.sequences, responses)


def _less(values: Tensor, matrix: Tensor, responses: Tensor) -> Tensor:
    """``values - matrix @ responses``, without a second tensor of that size."""
    return (-matrix @ responses).add_(values)


class Steering:
    """From ``gains [trials, users, modes, delays, antennas]`` to the modes' responses, and back."""

    def __init__(self, delays: Delays, carriers: int, dtype: torch.dtype) -> None:
        self.delays, self.carriers, self.size = delays, carriers, FINE * carriers
        # A delay's response is the product of a coarse and a fine part, which is quick to build.
        side = math.isqrt(carriers) + 1
        index = torch.arange(side, device=delays.steps.device)[:, None] * delays.steps[:, :, None]
        coarse, fine = (
            phasor((index * stride % self.size).double() * (-2 * math.pi / self.size)).to(dtype)
            for stride in (side, 1)
        )
        whole = coarse[:, :, :, None] * (fine * delays.live[:, :, None])[:, :, None]
        self.matrix = whole.flatten(2, 3)[:, :, :carriers]

    def responses(self, gains: Tensor, band: slice = slice(None)) -> Tensor:
        flat = gains.to(self.matrix.dtype).transpose(2, 3).flatten(3)
        return (
            (self.matrix[:, :, band] @ flat)
            .transpose(1, 2)
            .reshape(len(gains), -1, gains.shape[1] * gains.shape[2], gains.shape[-1])
        )

    def adjoint(self, responses: Tensor, band: slice = slice(None)) -> Tensor:
        trials, carriers, _, antennas = responses.shape
        flat = responses.reshape(trials, carriers, self.matrix.shape[1], -1).transpose(1, 2)
        gains = (
            (self._adjoint_matrix[..., band] @ flat).unflatten(-1, (-1, antennas)).transpose(2, 3)
        )
        return gains.to(torch.complex128)

    def round_trip(self, gains: Tensor, gram: Tensor) -> Tensor:
        """``adjoint(gram @ responses(gains))``; a wide band in parts, which stay in the cache."""
        rows = max(_LEAST_BAND, block_rows(gains[:, :, :, 0].numel(), gains.device))
        first, *others = (
            self.adjoint(gram[:, band] @ self.responses(gains, band), band)
            for band in even_slices(self.carriers, rows)
        )
        return sum(others, first)

    @cached_property
    def _adjoint_matrix(self) -> Tensor:
        return self.matrix.mH.resolve_conj()

    def gram(self, weights: Tensor) -> Tensor:
        """``[trials, users, modes, delays, delays]`` under ``weights [..., modes, carriers]``."""
        lags, apart = torch.fft.rfft(weights.double(), self.size), self.delays.apart(self.size)
        place = apart.abs().flatten(2)[:, :, None].expand(*lags.shape[:-1], -1)
        planes = torch.view_as_real(lags.gather(-1, place).unflatten(-1, apart.shape[2:]))
        live = self.delays.live[..., None] & self.delays.live[..., None, :]
        signs = torch.stack([live.char(), live * apart.sign().char()], -1)  # negative lags mirror
        return torch.view_as_complex(planes.mul_(signs[:, :, None]))

    def joint_gram(self, equations: Equations) -> Tensor:
        """``[trials, 1, 1, n, n]`` for all users, modes and delays together."""
        sequences, tones = equations.sequences.to(torch.complex128), self._exact_matrix()
        trials, users, carriers, _ = tones.shape
        per_carrier = (sequences.mH @ sequences).view(
            trials, carriers, users, -1, users, sequences.shape[-1] // users
        )
        columns = tones.transpose(1, 2)[:, :, None, :, None]
        rows = [
            (own.mH @ (per_carrier[:, :, user, ..., None] * columns).flatten(2))
            .unflatten(2, (per_carrier.shape[3], -1))
            .transpose(1, 2)
            for user, own in enumerate(tones.unbind(1))
        ]
        return torch.stack(rows, 1).flatten(1, 3)[:, None, None]

    def variance(self, covariance: Tensor, shapes: Tensor) -> Tensor:
        """``[trials, users, symbols, carriers]``; ``covariance`` is in blocks, or joint."""
        users, modes, delays = shapes.shape[1], shapes.shape[-1], self.delays.steps.shape[-1]
        if covariance.shape[1:4] == (users, modes, delays):
            forms = quadratic_forms(covariance.mT, self.delays.steps[:, :, None], self.size)
            return shapes**2 @ forms[..., : self.carriers].clamp_min(0)
        own = covariance.reshape(-1, *(users, modes, delays) * 2).diagonal(dim1=1, dim2=4)
        tones = self._exact_matrix()
        halves = torch.einsum("bukd,bidjeu->bukije", tones, own)
        forms = (halves * tones.conj()[:, :, :, None, None]).real.sum(-1).flatten(3)
        return ((shapes[..., None] * shapes[..., None, :]).flatten(3) @ forms.mT).clamp_min(0)

    def _exact_matrix(self) -> Tensor:
        """``matrix`` in double precision, which nearly dependent delays need."""
        carrier = torch.arange(self.carriers, device=self.delays.steps.device)[:, None]
        turns = (carrier * self.delays.steps[:, :, None] % self.size).double()
        return phasor(turns * (-2 * math.pi / self.size)) * self.delays.live[:, :, None]


def normal_equations(
    y: Tensor, responses: Tensor, shapes: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    """``H^H H`` and ``H^H y`` with the users first, then ``[trials, symbols, carriers]``.

    H is the ``responses`` in the modes' ``shapes``, times ``factor [trials, users, symbols,
    carriers]``.
    """
    blocks, shapes, responses = responses.shape[2:4], shapes.to(y.dtype), responses.flatten(2, 3)
    conjugate = responses.conj().resolve_conj()
    of_modes = (conjugate @ responses.mT).unflatten(2, blocks).unflatten(-1, blocks)
    pairs = shapes.conj()[:, :, None, :, :, None] * shapes[:, None, :, :, None]
    gram = torch.einsum("buvtji,bkujvi->uvbtk", pairs, of_modes)
    matched = torch.einsum(
        "butj,bkujt->ubtk", shapes.conj(), (conjugate @ y.mT).unflatten(2, blocks)
    )
    factor = factor.transpose(0, 1)
    return gram.contiguous() * (
        factor.conj()[:, None] * factor
    ), matched.contiguous() * factor.conj()
