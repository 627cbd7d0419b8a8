"""Let the pilots judge an estimate from the data, user by user."""

import torch
from torch import Tensor

from mimo_torch.beams.data.detection import Detected
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.detection.data_gain import data_helped, pilot_scale
from mimo_torch.detection.sample import carrier_stride
from mimo_torch.numerics.batches import map_tensors, padded
from mimo_torch.numerics.complexmath import TINY, mean_power, power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.error_terms import kept_error

# A symbol's variance, in decision MSEs:
_DECODED, _UNDECODED = 0.1, 0.3
_WORTHWHILE = 0.9  # of the pilots' error; a second fit of the same pilots can promise as much
_MOSTLY_ALONG, _EFFICIENT = 0.9, 0.6
_DISSENT = 0.3  # the chance that an estimate which is given up was the right one
_LEAST_SPARE = 0.25  # of the antennas; where the users leave fewer, a residual hardly shows noise
_COMPARED = 12  # carriers on which two estimates are compared
_CONCENTRATION = 0.5  # the error along the channels grows with this power of the directions' gain


def on_pilot_scale(problem: Problem, state: State, channel: Channel, detected: Detected) -> Channel:
    pilots, noise = state.pilots, state.noise
    each = noise.whitened(pilots.sent[..., None] * channel.at(problem.frequency, pilots.times))
    residual = noise.whitened(pilots.y) - each.sum(3)
    products, total = (
        (each.conj() * residual[:, :, :, None]).real.sum(4),
        power(each).sum((1, 2, 4)),
    )
    along, is_open = products.sum((1, 2)), detected.modulation.gain != 1
    # A transmitter's own distortion lies along its channel, where all antennas hear the same.
    scatter = 2 * products.square().sum((1, 2)) / total.clamp_min(TINY)
    factor, variance = pilot_scale(along, total, scatter.maximum(noise.level[:, None]), is_open)
    error = (channel.power(noise, problem.slot.is_sent) * variance).to(along)[..., None, None]
    errors = channel.errors._replace(calibration=error)
    return channel._replace(shapes=channel.shapes * factor[..., None, None], errors=errors)


def safer_of(
    problem: Problem,
    state: State,
    alone: Channel,
    aided: Channel,
    detected: Detected,
    shown: Tensor,
    unwhitened: Tensor,
    gain: Tensor,
) -> Channel:
    """For each user the pilots' own estimate, ``alone``, unless the data have helped.

    Args:
        shown: ``[trials]``, by how much less of the data the ``aided`` one leaves unexplained.
        unwhitened: ``[trials, users]``, the real error of ``alone`` over its whitened one.
        gain: ``[trials, users]``, the factor by which directions have lowered the error.
    """
    slot, pilots, noise, modulation = problem.slot, state.pilots, state.noise, detected.modulation
    louder = _noise_on_data(problem, state, detected)[:, None, None, None].to(aided.errors.noise)
    aided = aided._replace(errors=aided.errors._replace(noise=aided.errors.noise * louder))
    errors = [channel.errors.total() for channel in (alone, aided)]
    before, after = (masked_mean(error.flatten(2), slot.is_sent.flatten(2)) for error in errors)
    variance = masked_mean(detected.reading.variance.flatten(2), slot.is_data.flatten(2))
    symbol_error = (variance + modulation.blur) / modulation.decision_mse

    weights = power(pilots.sent).flatten(1, 2).mT

    def on_pilots(values: Tensor) -> Tensor:
        """The mean of ``[trials, carriers, times, users]``."""
        return masked_mean(values.flatten(1, 2).mT, weights)

    old, new = alone.at(problem.frequency, pilots.times), aided.at(problem.frequency, pilots.times)
    apart = on_pilots(mean_power(noise.whitened(new - old)))
    predicted = on_pilots(errors[0][:, :, pilots.times].permute(0, 3, 2, 1))
    misfit = [
        power(noise.whitened(pilots.y - (pilots.sent[..., None] * h).sum(3))) for h in (old, new)
    ]
    rise = ((misfit[1] - misfit[0]).mean(-1) * pilots.rows).sum((1, 2))
    share = modulation.gain**2 * slot.is_data.flatten(2).to(apart).mean(-1)
    helped = data_helped(
        apart, predicted, weights.sum(-1), rise, share, shown, symbol_error < _DECODED
    )
    wins = (after < _WORTHWHILE * before) & helped & problem.has_data[:, None]

    # On one carrier an interferer is a single user, which undecided symbols take up.
    misled = noise.is_interfered[:, None] & (symbol_error > _UNDECODED)
    distance = on_pilots(mean_power(new - old)) / (2 * predicted * unwhitened).clamp_min(TINY)
    excess = ((distance - 1).clamp_min(0) * misled)[..., None, None] * errors[0]
    # Where the data lead elsewhere and prove nothing, either estimate may be the wrong one.
    dissent = (_apart(problem, state, alone, aided) - errors[0] - errors[1]).clamp_min(0)
    # One that has run off further than an unrelated channel would is not the right one.
    unrelated = 2 * alone.power(noise, slot.is_sent)[..., None, None]
    excess = excess + _DISSENT * dissent.minimum(unrelated)
    alone = alone._replace(errors=alone.errors._replace(undecided=excess.to(errors[0])))
    # Along the users' channels the data count by their efficiency only. Directions leave an error
    # in the users' own beams, and so more of it along them.
    along = (len(symbol_error[0]) * gain**_CONCENTRATION / slot.y.shape[1]).clamp_max(1)[
        ..., None, None
    ]
    share = detected.efficiency(slot.is_data)[..., None, None]
    vague = 1 / ((1 - share) / errors[0].clamp_min(TINY) + share / errors[1].clamp_min(TINY))
    if alone.errors.motion is not None:  # a drift takes undecided symbols with it
        undecoded = ((symbol_error - _DECODED) / (1 - _DECODED)).clamp(0, 1)[..., None, None]
        vague = vague.maximum(alone.errors.motion * undecoded)
    aided = aided._replace(
        errors=aided.errors._replace(undecided=kept_error(vague, errors[1], along))
    )
    # With little else to gain, vague decisions only draw the estimate to a wrong lattice.
    wins &= ((along < _MOSTLY_ALONG) | (share > _EFFICIENT))[..., 0, 0]
    return _either(wins & ~misled, aided, alone)


def _apart(problem: Problem, state: State, first: Channel, second: Channel) -> Tensor:
    """``[trials, users, symbols, 1]``: their squared distance, on some of the carriers."""
    sends = problem.slot.is_sent.any(2)
    some = slice(None, None, carrier_stride(problem.slot, _COMPARED))
    old, new = (
        channel._replace(responses=state.noise.whitened(channel.responses[:, some])).at(
            problem.frequency[..., some], slice(None)
        )
        for channel in (first, second)
    )
    distance = mean_power(new - old).permute(0, 3, 2, 1)
    return masked_mean(distance, sends[:, :, None, some])[..., None]


def _noise_on_data(problem: Problem, state: State, detected: Detected) -> Tensor:
    """``[trials]``, over that on the pilots: an image or an interferer may miss their carriers."""
    is_data = problem.slot.is_data
    fitted = (is_data / (1 + detected.variance)).sum(1) / len(problem.panel.order)
    spare = masked_mean((1 - fitted).flatten(1), is_data.any(1).flatten(1))
    excess = (detected.unexplained / state.noise.level - spare).clamp_min(0)
    return 1 + excess / spare.clamp_min(_LEAST_SPARE)


def _either(first_wins: Tensor, first: Channel, second: Channel) -> Channel:
    """Choose by bool ``[trials, users]``. The two may have different numbers of modes."""

    def chosen(ours: Tensor | None, theirs: Tensor) -> Tensor:
        ours = torch.zeros_like(theirs) if ours is None else ours
        shape = list(map(max, ours.shape[1:], theirs.shape[1:]))
        wins = first_wins[..., None, None]
        wins = wins[:, None] if ours.ndim > wins.ndim else wins  # responses have carriers first
        return torch.where(wins, padded(ours, shape), padded(theirs, shape))

    return map_tensors(chosen, first, second)
