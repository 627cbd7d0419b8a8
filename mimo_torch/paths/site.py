"""A site's prior: a mixture of maps of powers, one for each kind of place."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mimo_torch.checkpoint import load
from mimo_torch.errors import InputError, whole
from mimo_torch.paths.bins import Bins, Spectrum, bins_of
from mimo_torch.paths.power_map import Learned, PowerMap, at_best_level, improved
from mimo_torch.paths.whitening import Sounding, Whitened
from mimo_torch.paths.wiener import diagonal

_ADAPTING_ROUNDS = 5
_SAME_PLACE = 0.02  # wavelengths
_ENDS = ("receiver", "transmitter")


class Site(nn.Module):
    """``logits`` has for each axis ``[places, bins + 1]``: log powers, the last in no bin.

    ``antennas``, ``polarisations`` and ``carriers`` are the sizes of what it was learned on.
    """

    family = "site"

    def __init__(
        self,
        places: int,
        bins: list[int],
        antennas: list[int],
        polarisations: list[int],
        carriers: int,
    ) -> None:
        super().__init__()
        places = whole("places", places, 1, 64)
        self.config: dict[str, Any] = {
            "places": places,
            "bins": bins,
            "antennas": antennas,
            "polarisations": polarisations,
            "carriers": carriers,
        }
        self.logits = nn.ParameterList(torch.zeros(places, size + 1) for size in bins)
        self.log_shares = nn.Parameter(torch.zeros(places))
        for name, count, copies in zip(_ENDS, antennas, polarisations, strict=True):
            self.register_buffer(name, torch.zeros(count // copies, 3))
        self.register_buffer("offsets", torch.zeros(carriers))

    @staticmethod
    def for_problems_like(sounding: Sounding, bins: list[Bins], places: int) -> "Site":
        ends = sounding.receiver, sounding.transmitter
        sizes = (
            [x.antennas for x in ends],
            [x.polarisations for x in ends],
            len(sounding.frequencies),
        )
        site = Site(places, [own.size for own in bins], *sizes)
        for name, values in _geometry(sounding).items():
            site.get_buffer(name).copy_(values)
        return site

    def check(self, sounding: Sounding) -> None:
        """Refuse soundings of other arrays or carriers."""
        given, own = _geometry(sounding), dict(self.named_buffers())
        for end, name in enumerate(_ENDS):
            aperture, count = (
                (sounding.receiver, sounding.transmitter)[end],
                self.config["antennas"][end],
            )
            if aperture.antennas != count or given[name].shape != own[name].shape:
                raise InputError(
                    f"the site was learned for another {name}, of {count} antennas in "
                    f"{len(own[name])} places; this one has {aperture.antennas} in {aperture.size}"
                )
            if (given[name] - own[name].cpu()).abs().max() > _SAME_PLACE:
                raise InputError(f"the site was learned for a {name} with other positions")
        offsets = own["offsets"].cpu()
        if offsets.shape != given["offsets"].shape or not torch.allclose(
            given["offsets"], offsets, atol=1e-4 * float(offsets.abs().max())
        ):
            raise InputError(
                f"the site was learned for other frequencies: {len(offsets)} carriers over "
                f"{float(offsets.max() - offsets.min()):g} Hz"
            )

    def spectra(self, place: int, like: Tensor) -> list[Spectrum]:
        shares = (
            logits[place].detach().to(like.device).double().softmax(0) for logits in self.logits
        )
        return [Spectrum(own[:-1].clamp_min(1e-20), own[-1]) for own in shares]

    def fitted(self, problem: Whitened, y: Tensor, bins: list[Bins]) -> list[Learned]:
        """Each place's map at its likeliest level. Its cost counts how seldom the place is."""
        if [own.size for own in bins] != self.config["bins"]:
            raise InputError("the site's maps do not fit this array; learn it from these positions")
        result = []
        for place, log_share in enumerate(self.log_shares.detach().log_softmax(0).tolist()):
            pairs = zip(bins, self.spectra(place, y), strict=True)
            best = at_best_level(problem, y, [own.covariance(each) for own, each in pairs])
            result.append(Learned(best.wiener, best.cost - log_share))
        return result

    def maps(self, problem: Whitened, y: Tensor) -> list[Learned]:
        """Those of the places, and the likeliest of them adapted to this sounding."""
        bins = bins_of(problem, for_any_gaps=True)
        fitted = self.fitted(problem, y, bins)
        place = max(range(len(fitted)), key=lambda number: fitted[number].evidence)
        anchors, wiener, cost = self.spectra(place, y), fitted[place].wiener, 0.0
        state = PowerMap(anchors, float(diagonal(wiener.covariances[0]).mean()), wiener.noise_var)
        for _ in range(_ADAPTING_ROUNDS):
            state, cost = improved(state, wiener, bins, anchors)
            wiener = state.filter(problem, bins, y)
        return [*fitted, Learned(wiener, cost + fitted[place].cost)]


def load_site(path: str | Path) -> Site:
    if not isinstance(path, str | Path):
        raise InputError(f"site must be the path of a site.pt, not {type(path).__name__}")
    return load(Site, Path(path).expanduser())


def _geometry(sounding: Sounding) -> dict[str, Tensor]:
    ends = zip(_ENDS, (sounding.receiver, sounding.transmitter), strict=True)
    geometry = {name: end.places @ end.axes for name, end in ends}
    geometry["offsets"] = sounding.frequencies - sounding.frequencies.mean()
    return {name: values.float().cpu() for name, values in geometry.items()}
