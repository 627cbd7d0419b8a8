"""The step across antennas, for all delays of a fit."""

import torch
from torch import Tensor

from mimo_torch.beams.messages import (
    Belief,
    Evidence,
    Posterior,
    across_antennas,
    applied,
    filtered,
)
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.prior import Detail, Prior
from mimo_torch.beams.solvers import least_residual
from mimo_torch.numerics.blocks import block_rows, even_slices
from mimo_torch.numerics.complexmath import TINY

_EXCHANGES = 3


class AntennaStep:
    """Filters the ``live [trials, users, modes, delays]`` entries of ``extrinsic``, block by block.

    Attributes:
        belief: what it tells the step across delays.
        evidence: what it tells the sharing.
    """

    def __init__(
        self,
        extrinsic: Belief,
        prior: Prior,
        detail: Detail | None,
        shares: Tensor,
        live: Tensor,
        panel: Panel,
        noise_shape: Tensor | None,
        with_stokes: bool,
    ) -> None:
        entries, size = live.nonzero(as_tuple=True), panel.places**2
        if not len(entries[0]):
            raise torch.linalg.LinAlgError("the fit has run away, and left no delay")
        width = size if noise_shape is None else size * panel.tiles * panel.polarisations**2
        if detail is not None:
            width = max(width, 8 * sum(panel.shape) * panel.beams[0] * panel.beams[1])
        self._noise, self._filters, parts = extrinsic.variance, [], []
        for block in even_slices(len(entries[0]), block_rows(width // 4 + 1, live.device)):
            trial, user, mode, delay = entry = tuple(index[block] for index in entries)
            place = trial, user, delay
            belief, (measured, expected, stokes), removal = across_antennas(
                Belief(extrinsic.mean[entry], extrinsic.variance[entry]),
                Prior(prior.bins[place], prior.white[place]),
                None if detail is None else Detail(*(part[place] for part in detail)),
                shares[trial, user, mode],
                panel,
                None if noise_shape is None else noise_shape[trial],
                with_stokes,
            )
            self._filters.append((entry, removal))
            parts.append((*belief, *measured, *expected, stokes))
        whole = [
            column[0]
            .new_zeros(*live.shape, *column[0].shape[1:])
            .index_put(entries, torch.cat(column))
            for column in zip(*parts, strict=True)
        ]
        self.belief, self.evidence = (
            Belief(*whole[:2]),
            Evidence(Prior(*whole[2:4]), Prior(*whole[4:6]), whole[6]),
        )

    def settled(self, posterior: Posterior, belief: Belief) -> tuple[Posterior, Belief]:
        """Bring the two steps' means to agree, through the matrices at hand."""
        noise, variance = self._noise[..., None], belief.variance.clamp_min(TINY)[..., None]

        def reply(mean: Tensor, gains: Tensor) -> Tensor:
            """What this step would answer, less the ``mean`` that led to the ``gains``."""
            extrinsic, fresh = gains + (gains - mean) * (noise / variance), torch.zeros_like(mean)
            for entry, removal in self._filters:
                fresh.index_put_(entry, filtered(extrinsic[entry], removal))
            return fresh - mean

        def moved(change: Tensor) -> Tensor:
            return applied(posterior.covariance, change / variance)

        determined, disagreement = (
            posterior.determined[..., None],
            reply(belief.mean, posterior.gains),
        )
        weights = determined / (variance + noise)
        is_joint = posterior.covariance.shape[1:3] == (1, 1)
        change = least_residual(
            lambda x: -reply(x, moved(x)), disagreement, weights, _EXCHANGES, is_joint
        )
        gains, mean = posterior.gains + moved(change), belief.mean + change
        extrinsic = posterior.extrinsic._replace(mean=mean + (gains - mean) / determined)
        return posterior._replace(gains=gains, extrinsic=extrinsic), belief._replace(mean=mean)

    def relative_errors(self, noise_shape: Tensor, determined: Tensor) -> Tensor:
        """``[trials, users, antennas]``: ``diag(Q - noise Q C^-1 Q)`` over its whitened mean."""
        total = torch.full_like(self.belief.mean.real[:, :, 0, 0], TINY)
        weight = total[..., :1].clone()
        for entry, removal in self._filters:
            shape, variance = noise_shape[entry[0]], self.belief.variance[entry][:, None]
            kept = variance / (variance + self._noise[entry][:, None])
            removed = (removal * shape.conj()).real.sum(-1).flatten(1) * (1 - kept)
            own = (shape.diagonal(dim1=-2, dim2=-1).real.flatten(1) - removed) / kept.clamp_min(
                1e-6
            )
            total.index_put_(
                entry[:2], own.clamp_min(0) * determined[entry][:, None], accumulate=True
            )
            weight.index_put_(entry[:2], determined[entry][:, None], accumulate=True)
        return total / weight
