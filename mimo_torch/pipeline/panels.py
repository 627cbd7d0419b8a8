"""Separate panels hear a user with delays and powers of their own, so each is also fitted alone."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.panels import Panels, separate_panels
from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.window import window_taps
from mimo_torch.family import Fitter
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.judge import best_of

_SURE = 6.0  # the soft bit from which a decision may serve as a pilot


def by_panels(
    fit_on: Callable[[Topology], Fitter], topology: Topology, slot: Slot
) -> Estimate[Tensor]:
    """The whole array decides the data, since it hears them best."""
    whole, kinds = fit_on(topology)(slot), separate_panels(topology)
    if not kinds:
        return whole
    known = _with_sure_data(slot, whole)
    parts = [_of_panels(fit_on(panels.topology), known, panels) for panels in kinds]
    antennas = torch.cat([torch.as_tensor(panels.antennas).flatten() for panels in kinds])
    order = antennas.argsort().to(slot.y.device)

    def each(name: str) -> list[Tensor]:
        return [getattr(part, name) for part in parts]

    cfr, error_var = (torch.cat(each(name), 2)[:, :, order] for name in ("cfr", "error_var"))
    firsts, lengths = (torch.stack(each(name)) for name in ("first_tap", "num_taps"))
    first = firsts.amin(0)
    length = ((firsts + lengths).amax(0) - first).clamp_max(cfr.shape[-1])
    apart = replace(
        whole,
        cfr=cfr,
        cir=window_taps(cfr, first, length),
        error_var=error_var,
        noise_var=torch.cat(each("noise_var"), 1)[:, order],
        first_tap=first,
        num_taps=length,
        llr=None,
        antenna_gain=None,
    )
    return best_of(slot, whole, apart)


def _with_sure_data(slot: Slot, estimate: Estimate[Tensor]) -> Slot:
    if estimate.llr is None or estimate.symbols is None or estimate.qam is None:
        return slot
    bits = (estimate.llr.abs() > _SURE).sum(-1)
    is_sure = ((2**bits == estimate.qam[..., None, None]) | ~slot.is_data).all(1, keepdim=True)
    known = slot.is_data & is_sure
    return replace(
        slot, pilots=estimate.symbols.where(known, slot.pilots), is_data=slot.is_data & ~known
    )


def _of_panels(fit: Fitter, slot: Slot, panels: Panels) -> Estimate[Tensor]:
    """Equal panels go in one batch. The result has their antennas in turn, and one window."""
    antennas, count = torch.as_tensor(panels.antennas, device=slot.y.device), len(panels.antennas)
    told = None if slot.noise_var is None else slot.noise_var[:, antennas].flatten(0, 1)
    shared = map_tensors(lambda x: x.repeat_interleave(count, 0), replace(slot, y=slot.y[:, :0]))
    estimate = fit(replace(shared, y=slot.y[:, antennas].flatten(0, 1), noise_var=told))
    each = map_tensors(lambda values: values.unflatten(0, (-1, count)), estimate)
    cfr, error_var = (part.transpose(1, 2).flatten(2, 3) for part in (each.cfr, each.error_var))
    first, end = each.first_tap.amin(1), (each.first_tap + each.num_taps).amax(1)
    return Estimate(
        cfr,
        cfr[..., :1],
        error_var,
        each.noise_var.flatten(1),
        first_tap=first,
        num_taps=end - first,
    )
