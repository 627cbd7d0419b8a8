"""The squared error of a channel made of fitted paths."""

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.band import Band
from mimo_torch.paths.fit import Fit, chance_level, region_cost
from mimo_torch.paths.measurement import End
from mimo_torch.paths.model import spatial_columns, spectral_columns
from mimo_torch.paths.normal import real_columns
from mimo_torch.paths.scan import scanned

_QUANTILES = 64
_ERROR_A_NAT = 1 / 3  # measured on lines of which half sees each path
_MOST_UNSEEN = 0.9


def fit_variance(fit: Fit, band: Band) -> Tensor:
    """``diag(J covariance J^H)`` on the whole ``band``, shaped like the channel.

    Its means over the antennas and over the carriers are exact without squint, and it is taken as
    their product.
    """
    own, paths = fit.measurement, fit.paths
    shape = (*(aperture.antennas for aperture in own.apertures), band.size)
    if not paths.size:
        return band.offsets.new_zeros(shape)
    ends, dtype = [End(aperture) for aperture in own.apertures], torch.complex128
    spatial = spatial_columns(ends, False, own.band, paths, band.offsets.new_ones(1), dtype)[0]
    index, factor = real_columns(paths, spatial.shape[1])
    spectral = spectral_columns(band, paths, spatial.shape[1], own.band.has_delays).flatten(0, 1)
    spatial = spatial.flatten(0, 1)
    to_complex = spatial.new_zeros(len(spatial), len(index))
    to_complex[index, torch.arange(len(index), device=index.device)] = factor
    covariance = to_complex @ fit.covariance.to(dtype) @ to_complex.mH
    by_link, by_carrier = (
        (kept * ((covariance * (other @ other.mH)) @ kept.conj())).real.sum(0).clamp_min(0)
        for kept, other in ((spatial, spectral), (spectral, spatial))
    )
    return (by_link[:, None] * by_carrier / by_link.sum().clamp_min(1e-300)).view(shape)


def border_power(fit: Fit) -> float:
    """The error of the regions of visibility. An edge is misplaced by about the noise's energy."""
    own = fit.measurement
    pairs = zip(own.apertures, fit.paths.sides, strict=True)
    nats = sum(float(region_cost(x.graph.neighbours, side.visible).sum()) for x, side in pairs)
    return nats * _ERROR_A_NAT * fit.noise_var / own.heard_count


def unseen_power(fit: Fit) -> float:
    """The power of the paths that the weights hide, if all directions are alike.

    A path that would be missed from the share f of all directions stands for ``f / (1 - f)`` more.
    One that is just above the noise stands for another just below.
    """
    own, levels = fit.measurement, []
    for end in own.ends:
        grid, energies, _ = scanned(end, own.band.squint, own.y.dtype)
        share = torch.linspace(0, 1, _QUANTILES, device=energies.device, dtype=energies.dtype)
        levels.append(energies.sum((0, 1))[grid.log_prior == 0].quantile(share))
    reach = (levels[0][:, None] * levels[1]).flatten() * (own.heard_count / own.receiver.rows)
    powers = power(fit.paths.gains).mean((1, 2))
    nats = powers[:, None] * reach / (own.transmitter.rows * fit.noise_var)
    missed = (nats < chance_level(own)).double().mean(1).clamp_max(_MOST_UNSEEN)
    margin = fit.strength / fit.costs - 1
    faint = (-margin).exp() * fit.strength * fit.noise_var / own.heard_count
    return float((powers * missed / (1 - missed)).maximum(faint)[margin > 0].sum())
