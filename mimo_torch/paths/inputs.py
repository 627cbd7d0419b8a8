"""Turn the arguments of ``estimate_sounding`` into checked problems."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.errors import InputError, one_of, within_limit
from mimo_torch.numerics.precision import has_double
from mimo_torch.ofdm.inputs import as_tensor, complex_tensor, shape_of
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.whitening import Sounding

_WIDEST_BAND = 4.0  # the highest frequency over the lowest; ultra-wideband radios have 3.4


@dataclass(frozen=True)
class Soundings:
    """The arguments as tensors, with the ``leading`` axes of ``y`` as one of trials.

    A combiner or precoder that all trials share has size 1 there.
    """

    leading: tuple[int, ...]
    y: Tensor
    receiver: Topology
    transmitter: Topology | None
    combiner: Tensor | None
    precoder: Tensor
    frequencies: Tensor | None
    noise_at: str
    noise_var: Tensor | None

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        return self.receiver.antennas, self.precoder.shape[-1], self.y.shape[-1]

    def part(self, trials: slice) -> "Soundings":
        combiner, precoder, noise_var = (
            x if x is None or len(x) == 1 else x[trials]
            for x in (self.combiner, self.precoder, self.noise_var)
        )
        y = self.y[trials]
        assert precoder is not None
        return replace(
            self, leading=(len(y),), y=y, combiner=combiner, precoder=precoder, noise_var=noise_var
        )

    def __iter__(self) -> Iterator[Sounding]:
        ends = [Aperture.of(own, self.y.device) for own in (self.receiver, self.transmitter)]
        frequencies = ends[0].places.new_ones(1) if self.frequencies is None else self.frequencies
        for trial, y in enumerate(self.y):
            yield Sounding(
                y,
                ends[0],
                ends[1],
                None if self.combiner is None else self.combiner[trial % len(self.combiner)],
                self.precoder[trial % len(self.precoder)],
                frequencies,
                self.noise_at == "antennas",
                None if self.noise_var is None else float(self.noise_var[trial]),
            )


def checked_soundings(
    y: Any,
    receiver: Any,
    transmitter: Any,
    combiner: Any,
    precoder: Any,
    frequencies: Any,
    noise_at: str,
    noise_var: Any,
) -> Soundings:
    one_of("noise_at", noise_at, ("chains", "antennas"))
    shape = shape_of(y)
    if len(shape) < 3 or 0 in shape:
        raise InputError(
            f"y must have shape [..., chains, symbols, carriers], none 0, not {list(shape)}"
        )
    leading, (chains, symbols, carriers) = shape[:-3], shape[-3:]
    receiving = _antennas("receiver", receiver)
    sending = 1 if transmitter is None else _antennas("transmitter", transmitter)
    within_limit("carriers", carriers)
    within_limit("samples", math.prod(shape))
    within_limit("links or measurements on one carrier", max(receiving * sending, chains * symbols))
    within_limit("channel values of one sounding", receiving * sending * carriers)
    within_limit("channel values", math.prod(leading) * receiving * sending * carriers)
    y = complex_tensor(y, None).reshape(-1, *shape[-3:])
    if not has_double(y.device):
        raise InputError(f"soundings need complex128, which {y.device.type} does not have")
    if y.isinf().any():
        raise InputError("y holds infinity; mark what was not measured with NaN")
    if combiner is None and chains != receiving:
        raise InputError(
            f"y has {chains} chains, but the receiver has {receiving} antennas; give the combiner"
        )
    if combiner is not None:
        axes = {"symbols": symbols, "chains": chains, "receive antennas": receiving}
        combiner = _weights("combiner", combiner, leading, axes, y)
    precoder = y.new_ones(symbols, sending) if precoder is None else precoder
    precoder = _weights(
        "precoder", precoder, leading, {"symbols": symbols, "transmit antennas": sending}, y
    )
    return Soundings(
        leading,
        y,
        receiver,
        transmitter,
        combiner,
        precoder.expand(-1, symbols, -1),
        _frequencies(frequencies, carriers, y.device),
        noise_at,
        None if noise_var is None else _noise_var(noise_var, leading),
    )


def _antennas(name: str, topology: Any) -> int:
    if not isinstance(topology, Topology):
        raise InputError(
            f"{name} must be a mimo_torch.Topology, not {type(topology).__name__}; see "
            "Topology.from_positions"
        )
    if topology.positions is None or topology.streams > 1:
        raise InputError(
            f"the {name} has no positions of one array; use Topology.from_positions or grid"
        )
    within_limit("antennas at one end of a sounding", topology.antennas)
    return topology.antennas


def _weights(
    name: str, given: Any, leading: tuple[int, ...], axes: dict[str, int], y: Tensor
) -> Tensor:
    """``[trials or 1, *axes]``. One symbol's weights hold for all."""
    values, (symbols, *rest) = as_tensor(name, given), axes.values()
    shape = list(values.shape)
    values = values[None] if values.ndim == len(rest) else values
    own, inner = values.shape[: -len(axes)], list(values.shape[-len(axes) :])
    fits = len(own) <= len(leading) and all(
        a in (1, b) for a, b in zip(own[::-1], leading[::-1], strict=False)
    )
    if not fits or inner not in ([symbols, *rest], [1, *rest]):
        raise InputError(
            f"{name} has shape {shape}, but y and the arrays need [..., {', '.join(axes)}] = "
            f"{[*leading, *axes.values()]}"
        )
    if not values.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity")
    values = values.to(y)
    values = (values.expand(*leading, *inner) if math.prod(own) > 1 else values).reshape(-1, *inner)
    if not values.flatten(1).any(1).all():
        raise InputError(f"{name} is all zeros, so nothing of the channel is measured")
    return values


def _frequencies(given: Any, carriers: int, device: torch.device) -> Tensor | None:
    if given is None:
        if carriers > 1:
            raise InputError(f"y has {carriers} carriers; give their frequencies in Hz")
        return None
    values = as_tensor("frequencies", given).squeeze()
    if values.is_complex() or values.ndim > 1 or values.numel() != carriers:
        raise InputError(f"frequencies must be {carriers} real numbers, one for each carrier of y")
    is_single, values = values.dtype == torch.float32, values.to(device, torch.float64).reshape(-1)
    if not (values.isfinite() & (values > 0)).all():
        raise InputError(
            "frequencies must be those on the air, in Hz and above 0; add the carrier frequency"
        )
    gaps = values.sort().values.diff()
    if is_single and carriers > 1 and gaps.min() < 1e-4 * values.max():
        raise InputError("frequencies in float32 are too coarse for these carriers; give float64")
    if (gaps == 0).any():
        raise InputError(
            "two frequencies coincide; a carrier that is measured again is another symbol"
        )
    if values.max() > _WIDEST_BAND * values.min():
        warnings.warn(
            f"frequencies run from {values.min():g} to {values.max():g} Hz; if these are offsets, "
            "add the carrier frequency",
            stacklevel=6,
        )
    return values


def _noise_var(given: Any, leading: tuple[int, ...]) -> Tensor:
    values = as_tensor("noise_var", given).cpu()
    if values.is_complex() or not (values.isfinite() & (values >= 0)).all():
        raise InputError("noise_var must be real, finite and not negative")
    if values.numel() > 1 and values.shape != leading:
        raise InputError(
            f"noise_var has shape {list(values.shape)}; give one number, or {list(leading)}"
        )
    return values.double().flatten().expand(math.prod(leading))
