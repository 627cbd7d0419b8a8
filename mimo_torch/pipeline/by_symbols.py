"""A one-symbol family on a slot: each user on each pilot symbol, then across time."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.delays.window import find_windows, matched_filter, window_taps, windows_around
from mimo_torch.drift.interpolation import across_time
from mimo_torch.drift.readings import pilot_drift
from mimo_torch.errors import InputError
from mimo_torch.family import Family, SymbolFamily
from mimo_torch.numerics.batches import map_tensors, merge_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.error_terms import ErrorTerms
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import AUTO, QAM, holds, observe
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot
from mimo_torch.ofdm.window import DelayWindow
from mimo_torch.pipeline.misfit import expected_misfit
from mimo_torch.pipeline.repair import repaired_estimate
from mimo_torch.pipeline.separation import separated


class SymbolOptions(NamedTuple):
    """``static`` averages the pilot symbols instead of drawing straight lines between them."""

    static: bool = False
    sparsity: float | None = None


def check_streams(family: Family, slot: Slot) -> None:
    one_stream = isinstance(family, SymbolFamily) and family.traits.decodes_data
    if one_stream and holds(slot.is_data.sum(1) > 1):
        raise InputError(
            "this estimator decodes the data, which works for one stream only; with several, "
            "choose beam_r, or a pilot-only estimator such as joint_p"
        )


def by_symbols(
    family: SymbolFamily, slot: Slot, topology: Topology, options: SymbolOptions
) -> Estimate[Tensor]:
    """For slots with one layout."""
    users = enumerate(separated(slot))
    estimate = _stacked(
        [
            _of_user(family, replace(slot, y=y), topology, user, options, delays)
            for user, (y, delays) in users
        ]
    )
    first, length = estimate.first_tap, estimate.num_taps
    assert first is not None and length is not None
    if _has_tracking_pilots(slot) and not options.static:
        factor, drift_var = pilot_drift(slot, estimate.cfr, expected_misfit(slot, estimate))
        cfr, gain = estimate.cfr * factor[:, :, None], power(factor)[:, :, None]
        error_var = ErrorTerms(
            estimate.error_var * gain, drift=power(cfr) * drift_var[:, :, None]
        ).total()
        estimate = replace(estimate, cfr=cfr, error_var=error_var)
    return replace(estimate, cir=window_taps(estimate.cfr, first, length))


def _has_tracking_pilots(slot: Slot) -> bool:
    return holds(slot.clear_pilots != slot.dense_pilots)


def _of_user(
    family: SymbolFamily,
    slot: Slot,
    topology: Topology,
    user: int,
    options: SymbolOptions,
    delays: tuple[Tensor, ...] | None,
) -> Estimate[Tensor]:
    times = slot.dense_pilots[0, user].any(-1).nonzero()[:, 0].tolist()
    observations = [_observation(slot, user, time, options.sparsity) for time in times]
    windows = _common_windows(family, observations, delays)
    estimates = [repaired_estimate(family, each, topology, windows) for each in observations]
    cfr, error_var, firsts, lengths, noise_var = (
        torch.stack([getattr(each, name) for each in estimates], axis)
        for name, axis in {
            "cfr": 2, "error_var": 2, "first_tap": 0, "num_taps": 0, "noise_var": 0
        }.items()
    )  # fmt: skip
    if (
        _has_tracking_pilots(slot) and not options.static
    ):  # tracking pilots give each symbol's phase, so the lines are drawn without it
        cfr = cfr * (cfr * cfr[:, :, :1].conj()).sum((1, 3), keepdim=True).sgn().conj()
    cfr, error_var = across_time(cfr, error_var, times, slot.is_sent[:, user], options.static)
    first = firsts.amin(0)
    length = ((firsts + lengths).amax(0) - first).clamp_max(cfr.shape[-1])
    return Estimate(
        cfr, cfr[..., :1], error_var, noise_var.mean(0), first_tap=first, num_taps=length
    )


def _observation(slot: Slot, user: int, time: int, sparsity: float | None) -> Observation:
    pilots = slot.dense_pilots[:, user, time]
    alone = slot.is_data[:, user, time] & (slot.is_sent[:, :, time].sum(1) == 1)
    told = QAM if slot.qam is None else slot.qam[user]
    return observe(
        slot.y[:, :, time] * ((pilots != 0) | alone)[:, None],
        pilots != 0,
        pilots[pilots != 0].view(len(pilots), -1),
        num_taps=AUTO if slot.num_taps is None else slot.num_taps,
        first_tap=slot.first_tap,
        qam=AUTO if slot.qam is None and holds(alone) else told,
        noise_var=slot.noise_var,
        sparsity=sparsity,
    )


def _common_windows(
    family: SymbolFamily, observations: list[Observation], delays: tuple[Tensor, ...] | None
) -> list[DelayWindow] | None:
    """One search for all pilot symbols, so that they share one choice of alias.

    The symbols on the first one's carriers serve as further antennas.
    """
    first, margin = observations[0], family.traits.window_margin
    if margin is None or not first.find_window:
        return None
    if delays is not None:
        return windows_around(delays[0], delays[1], delays[2], first.earliest_tap, margin)
    matched, weights = zip(*(matched_filter(x.y, x.pilot_grid) for x in observations), strict=True)
    pairs = zip(matched, weights, strict=True)
    alike = [values for values, own in pairs if torch.equal(own > 0, weights[0] > 0)]
    return find_windows(torch.cat(alike, 1), weights[0], first.earliest_tap, margin)


def _stacked(users: list[Estimate[Tensor]]) -> Estimate[Tensor]:
    """The users' estimates as that of a slot."""
    trials, count = len(users[0].cfr), len(users)
    flat = merge_trials(trials * count, [(slice(u, None, count), e) for u, e in enumerate(users)])
    estimate = map_tensors(lambda values: values.unflatten(0, (trials, count)), flat)
    return replace(estimate, noise_var=estimate.noise_var.mean(1))
