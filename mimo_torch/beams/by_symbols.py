"""A one-symbol estimator on a slot: each user on each pilot symbol, then across time."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.panel import Panel
from mimo_torch.beams.pilot_fit import Pilots
from mimo_torch.checks import InputError
from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate, merged
from mimo_torch.ofdm.inputs import AUTO, holds, observe
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.drift import change_of
from mimo_torch.screening.screened import Screened
from mimo_torch.screening.statistics import masked_mean
from mimo_torch.screening.window import window_taps

_MUCH_WORSE = 8.0  # a pilot symbol with this many times another's error on a carrier is left out


def check_streams(estimator: Screened, slot: Slot) -> None:
    if estimator.decodes_data and holds(slot.is_data.sum(1) > 1):
        raise InputError(
            "this estimator decodes the data, which works for one stream only; with several, "
            "choose beam_r, or a pilot-only estimator such as joint_p"
        )


def by_symbols(
    estimator: Screened,
    slot: Slot,
    topology: Topology,
    static: bool = False,
    sparsity: float | None = None,
) -> Estimate[Tensor]:
    """``static`` averages the pilot symbols instead of drawing straight lines between them."""
    users = slot.pilots.shape[1]
    check_streams(estimator, slot)
    counts, parts = (slot.clear_pilots != 0).sum(-1), []
    for pattern in counts.cpu().unique(dim=0):
        rows = (counts == pattern.to(counts.device)).flatten(1).all(-1)
        own = slot if rows.all() else slot.select(rows)
        times = [row.nonzero()[:, 0].tolist() for row in pattern]
        received = _separated(own, topology)
        found = [
            _across_time(
                [
                    _of_symbol(estimator, own, received[u], topology, u, t, sparsity)
                    for t in times[u]
                ],
                times[u],
                own.is_sent[:, u],
                static,
            )
            for u in range(users)
        ]
        parts.append((rows, _stacked(found)))
    return parts[0][1] if len(parts) == 1 else merged(len(slot.y), parts)


def _separated(slot: Slot, topology: Topology) -> list[Tensor]:
    """``y`` for each user, less what a joint fit finds of the others on the pilots that they share.

    A cover code is a shift in delay, so this leaves no floor where averaging pairs would.
    """
    users = slot.pilots.shape[1]
    if not holds((slot.clear_pilots != 0).sum(1) > 1):
        return [slot.y] * users
    pilots = Pilots(slot, Panel.of(topology, 64, slot.y.device))
    fit = pilots.start()
    sequences = fit.equations.sequences.unflatten(-1, (users, -1))
    responses = pilots.panel.restore(fit.responses, slot.y.shape[1]).unflatten(2, (users, -1))
    each = torch.einsum("bktuj,bkuja->ubatk", sequences, responses)
    others = each.sum(0) - each
    return [slot.y.index_add(2, pilots.known.times, part, alpha=-1) for part in others]


def _of_symbol(
    estimator: Screened,
    slot: Slot,
    y: Tensor,
    topology: Topology,
    user: int,
    time: int,
    sparsity: float | None,
) -> Estimate[Tensor]:
    pilots = slot.clear_pilots[:, user, time]
    alone = slot.is_data[:, user, time] & (slot.is_sent[:, :, time].sum(1) == 1)
    observation = observe(
        y[:, :, time] * ((pilots != 0) | alone)[:, None],
        pilots != 0,
        pilots[pilots != 0].view(len(pilots), -1),
        num_taps=AUTO if slot.num_taps is None else slot.num_taps,
        first_tap=slot.first_tap,
        qam=AUTO if slot.qam is None and holds(alone) else (slot.qam or (4,) * (user + 1))[user],
        noise_var=slot.noise_var,
        sparsity=sparsity,
    )
    return estimator(observation, topology)


def _across_time(
    estimates: list[Estimate[Tensor]], times: list[int], is_sent: Tensor, static: bool
) -> Estimate[Tensor]:
    """One user's estimate on every symbol; ``is_sent`` is ``[trials, symbols, carriers]``."""
    cfr, error_var = (
        torch.stack([getattr(e, n) for e in estimates], 2) for n in ("cfr", "error_var")
    )
    every, typical = np.arange(is_sent.shape[1]), error_var.mean(1)
    straight = np.stack([np.interp(every, times, one) for one in np.eye(len(times))], -1)
    lines = torch.as_tensor(np.full_like(straight, 1) if static else straight + 1e-9).to(typical)
    usable = typical <= _MUCH_WORSE * typical.amin(1, keepdim=True)
    weights = lines[None, :, :, None] * usable[:, None]
    weights = weights / weights.sum(2, keepdim=True)  # [trials, symbols, pilot symbols, carriers]

    strength, spread, rate = _motion(cfr, typical, usable & is_sent[:, times], times)
    at, now = (torch.tensor(np.array(t)).to(typical) for t in (times, every))
    to_pilots, between = (change_of(spread, rate, t[:, None] - at) for t in (now, at))
    change = (weights * (to_pilots[..., None] - between[:, None] @ weights / 2)).sum(2)
    error_var = _mixed(weights**2, error_var) + (strength * change.clamp_min(0))[:, None]

    firsts, lengths = (
        torch.stack([getattr(e, n) for e in estimates]) for n in ("first_tap", "num_taps")
    )
    first, cfr = firsts.amin(0), _mixed(weights, cfr)
    length = ((firsts + lengths).amax(0) - first).clamp_max(cfr.shape[-1])
    noise_var = torch.stack([e.noise_var for e in estimates]).mean(0)
    return Estimate(
        cfr, window_taps(cfr, first, length), error_var, noise_var, first_tap=first, num_taps=length
    )


def _mixed(weights: Tensor, values: Tensor) -> Tensor:
    """``values [trials, antennas, pilot symbols, carriers]`` on every symbol."""
    total = weights[:, None, :, 0] * values[:, :, :1]
    for time in range(1, values.shape[2]):
        total += weights[:, None, :, time] * values[:, :, time, None]
    return total


def _motion(cfr: Tensor, error_var: Tensor, usable: Tensor, times: list[int]) -> list[Tensor]:
    """The channel's power, Doppler spread and turning rate, each ``[trials, 1, 1]``.

    They come from how the estimates of consecutive pilot symbols differ beyond their errors.
    """
    strength = masked_mean(power(cfr).mean(1).flatten(1), usable.flatten(1)).clamp_min(TINY)
    gaps = torch.tensor(np.diff(times)).to(strength)
    both, (early, late) = usable[:, 1:] & usable[:, :-1], (cfr[:, :, :-1], cfr[:, :, 1:])
    product = ((late * early.conj()).mean(1) * both).sum(-1) / both.sum(-1).clamp_min(1)
    level = (power(early) + power(late)).mean(1) - error_var[:, 1:] - error_var[:, :-1]
    apart = (masked_mean(level, both) - 2 * product.abs()) / strength[:, None]
    weight = both.any(-1) * gaps**2 * (gaps > 1)
    spread = masked_mean(apart / gaps**2, weight).clamp_min(0).sqrt()
    return [
        x[:, None, None] for x in (strength, spread, masked_mean(product.angle() / gaps, weight))
    ]


def _stacked(users: list[Estimate[Tensor]]) -> Estimate[Tensor]:
    """The users' estimates as that of a slot."""
    trials = len(users[0].cfr)
    flat = merged(
        trials * len(users), [(slice(u, None, len(users)), e) for u, e in enumerate(users)]
    )
    estimate = Estimate(**{k: x.unflatten(0, (trials, -1)) for k, x in flat.arrays().items()})
    return replace(estimate, noise_var=estimate.noise_var.mean(1))
