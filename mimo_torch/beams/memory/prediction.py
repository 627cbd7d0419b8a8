"""From a user's past snapshots to its channel at later times."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.beams.memory.other_band import carried, unheard_runs
from mimo_torch.beams.memory.spectrum import Past, extrapolated, learned_spectrum
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import FixedDopplerSharing
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.inverses import hermitian_inverse, inverted
from mimo_torch.numerics.statistics import in_span

TILE = 16  # places; the cost of a delay is cubic in places times snapshots
_EDGE_MARGIN = 1.1  # over the largest eigenvalue that noise gives
_DYNAMIC_RANGE = 1e-4
_MOST_SAMPLES = 1024  # of snapshots x antennas, from which the delays are found
_MOST_PARTS, _NARROWEST = 8, 12  # of the band; carriers
# The spectrum is a guess too, so what it leaves uncertain is shrunk by this share. On the training
# channels that costs 1% of the squared error, and saves 7% of the error relative to a fading truth.
_CAUTION = 0.3
_MOST_ERROR = 1.2  # of the channel's power, on carriers that were never heard
_BALANCING = 10.0  # times the noise: a weaker polarisation is not raised to the other's power


class Compressed(NamedTuple):
    """A ``past``, and the way back from its gains to carriers and antennas.

    Attributes:
        basis: complex ``[carriers, delays]``, with each delay's size.
        mixing: complex ``[polarisations, polarisations]``.
        rest: the power at one antenna that no delay holds.
    """

    past: Past
    basis: Tensor
    mixing: Tensor
    rest: Tensor

    def restored(self, gains: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """``[times, carriers, antennas]`` and its error ``[times, carriers]``."""
        gains = gains.to(self.basis.dtype).unflatten(1, (-1, len(self.mixing)))
        mixed = torch.einsum("pq,dcqta->tdcpa", self.mixing, gains).flatten(2)
        return self.basis @ mixed, (power(self.basis) @ variance.to(self.rest)).T + self.rest


def predicted(
    ls: Tensor,
    weights: Tensor,
    past: Tensor,
    times: Tensor,
    panel: Panel,
    sharing: FixedDopplerSharing,
) -> tuple[Tensor, Tensor]:
    """The channel ``[times, carriers, antennas]``, and its error ``[times, carriers]``.

    Args:
        ls: complex ``[snapshots, carriers, antennas]``, of about unit power.
        weights: ``[snapshots, carriers]``, their precision.
        past, times: those of the snapshots and those wanted, in usual gaps between snapshots.
    """
    covered = in_span(weights > 0)
    level = (power(ls).mean(-1) * covered).sum() / covered.sum()
    cfr, error = (
        ls.new_zeros(len(times), *ls.shape[1:]),
        level.repeat(len(times), ls.shape[1]),
    )

    def ahead(ls: Tensor, weights: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        reduced = compressed(ls, weights, past, panel)
        spectrum = learned_spectrum(reduced.past, panel, sharing)
        gains, variance = extrapolated(reduced.past, spectrum, panel, times)
        gains = gains * (1 - _CAUTION * variance)[:, None, :, None]
        return reduced.restored(gains, variance**sharing.error_exponent)

    for band in _parts(covered):
        some = (weights[:, band] > 0).any(-1)
        if some.any():
            cfr[:, band], error[:, band] = ahead(ls[some, band], weights[some, band], past[some])
    for some, heard, wanted in unheard_runs(covered):
        precision = weights[some][:, heard]
        noise_var = float(((precision > 0) / precision.clamp_min(TINY)).mean())
        there = carried(ls[some][:, heard], noise_var, heard, wanted)
        # White noise that is as strong in each dimension of the delays as the filter's own.
        white = (there.noise.sum() / min(there.dimensions, len(wanted))).clamp_min(1e-9)
        even = white.reciprocal().to(weights).expand(len(there.cfr), len(wanted))
        cfr[:, wanted], in_time = ahead(there.cfr, even, past[some])
        error[:, wanted] = (in_time + there.error.to(error)).clamp_max(_MOST_ERROR * level)
    return cfr, error


def compressed(ls: Tensor, weights: Tensor, times: Tensor, panel: Panel) -> Compressed:
    """Onto orthogonal responses that hold the channel, each as narrow in delay as they allow."""
    covered = in_span(weights > 0)
    noise = ((weights > 0) / weights.clamp_min(TINY)).sum() / covered.sum()
    columns = (ls * covered[..., None]).transpose(0, 1).flatten(1)
    columns = columns[:, :: -(-columns.shape[1] // _MOST_SAMPLES) | 1].to(torch.complex128)
    basis, levels = _principal(columns, noise / covered.to(noise).mean())
    rest = (power(columns).mean() / covered.to(noise).mean() - levels.sum() / len(basis)).to(noise)
    rest = (rest - noise * (1 - len(levels) / len(basis))).clamp_min(0)
    # The basis is itself fitted to the noise.
    rest = rest + noise * (len(levels) / columns.shape[1])
    step = basis[:-1].mH @ basis[1:]
    mean_phase = (step.diagonal() * levels).sum().sgn().conj()
    rotation = torch.linalg.eigh(((step * mean_phase) - (step * mean_phase).mH) / 2j).eigenvectors
    basis, levels = basis @ rotation, levels @ power(rotation)

    # Each gain as one snapshot shows it, with the others' errors as noise.
    root = levels.sqrt()
    scaled = basis * root
    weighted = scaled.mH * weights[:, None]
    inverse = hermitian_inverse(weighted @ scaled + torch.ones_like(root).diag())
    undetermined = inverse.diagonal(dim1=-2, dim2=-1).real
    determined = (1 - undetermined).clamp_min(1e-9)
    gains = inverse @ (weighted @ ls.to(basis.dtype)) / determined[..., None]
    gains = gains.unflatten(-1, (panel.tiles, panel.polarisations, -1))
    variance = (undetermined / determined).T

    # Correlated polarisations are two samples of a bin only once they are balanced.
    rows = (gains * determined[..., None, None, None]).movedim(3, 0).flatten(1)
    shares, directions = torch.linalg.eigh(rows @ rows.mH / rows.shape[1])
    shares = shares.clamp_min(0) + _BALANCING * variance.amin(1).clamp_max(1).mean() + 1e-3
    mixing = directions * (shares / shares.mean()).sqrt()
    gains = torch.einsum("pq,tdcqa->dcpta", inverted(mixing), gains).flatten(1, 2)
    variance = variance * (shares.mean() / shares).mean()
    place = torch.arange(len(root), device=root.device, dtype=torch.float32)
    near = (-0.5 * (place[:, None] - place) ** 2).exp()
    past = Past(gains, variance, times, torch.stack([near, torch.ones_like(near)]))
    return Compressed(past, scaled.to(ls.dtype), mixing.to(ls.dtype), rest)


def _principal(columns: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The responses ``[carriers, n]`` that stand out from the noise, and the energy along each."""
    carriers, samples = columns.shape
    is_wide = samples >= carriers
    values, vectors = torch.linalg.eigh(columns @ columns.mH if is_wide else columns.mH @ columns)
    edge = _EDGE_MARGIN * noise * (carriers**0.5 + samples**0.5) ** 2
    kept = values >= edge.maximum(_DYNAMIC_RANGE * values[-1]).minimum(values[-1])
    values, vectors = values[kept].clamp_min(TINY), vectors[:, kept]
    basis = vectors if is_wide else columns @ vectors * values.rsqrt()
    return basis, (values / samples - noise).maximum(values / samples / 10)


def _parts(covered: Tensor) -> list[slice]:
    """The band, cut where most snapshots begin or end, as those of a hopping sounding do."""
    changes = (covered[:, 1:] != covered[:, :-1]).sum(0)
    first, last = covered.any(0).nonzero()[[0, -1], 0].tolist()
    cuts = [first, last + 1]
    for place in changes.argsort(descending=True, stable=True)[: int((changes > 0).sum())].tolist():
        if len(cuts) <= _MOST_PARTS and all(abs(place + 1 - cut) >= _NARROWEST for cut in cuts):
            cuts.append(place + 1)
    return [slice(*ends) for ends in pairwise(sorted(cuts))]
