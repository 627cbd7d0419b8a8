"""What an estimate from the data is worth: its scale, its error, and whether it needs judging."""

from torch import Tensor

from mimo_torch.beams.data.detection import Detected
from mimo_torch.beams.state import Channel, Problem, State
from mimo_torch.detection.data_gain import data_helped, pilot_scale
from mimo_torch.numerics.complexmath import TINY, mean_power, power
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.error_terms import kept_error

# A symbol's variance, in decision MSEs:
_DECODED, _UNDECODED = 0.1, 0.3
_WORTHWHILE = 0.9  # of the pilots' error; a second fit of the same pilots can promise as much
_MOSTLY_ALONG, _EFFICIENT = 0.9, 0.6
_LEAST_SPARE = 0.25  # of the antennas; where the users leave fewer, a residual hardly shows noise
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


def with_data_errors(
    problem: Problem,
    state: State,
    aided: Channel,
    alone: Channel,
    detected: Detected,
    gain: Tensor,
) -> Channel:
    """``aided`` with the error that undecided symbols keep of the pilots' own estimate, ``alone``.

    Along the users' channels, data of efficiency e leave ``1 / ((1 - e) / before + e / after)``.
    ``gain [trials, users]`` is the factor by which directions have lowered the error.
    """
    louder = _noise_on_data(problem, state, detected)[:, None, None, None].to(aided.errors.noise)
    errors = aided.errors._replace(noise=aided.errors.noise * louder)
    before, after = alone.errors.total().clamp_min(TINY), errors.total().clamp_min(TINY)
    share = detected.efficiency(problem.slot.is_data)[..., None, None]
    vague = 1 / ((1 - share) / before + share / after)
    if alone.errors.motion is not None:  # a drift takes undecided symbols with it
        undecoded = ((_symbol_error(problem, detected) - _DECODED) / (1 - _DECODED)).clamp(0, 1)
        vague = vague.maximum(alone.errors.motion * undecoded[..., None, None])
    undecided = kept_error(vague, after, _share_along(problem, gain)[..., None, None])
    return aided._replace(errors=errors._replace(undecided=undecided))


def has_clearly_helped(
    problem: Problem,
    state: State,
    aided: Channel,
    alone: Channel,
    detected: Detected,
    shown: Tensor,
    gain: Tensor,
) -> Tensor:
    """bool ``[trials, users]``: the pipeline need not rank ``aided`` against ``alone``.

    ``shown [trials]`` is by how much less of the data ``aided`` leaves unexplained.
    """
    slot, pilots, noise = problem.slot, state.pilots, state.noise
    errors = alone.errors.total(), aided.errors._replace(undecided=None).total()
    before, after = (masked_mean(error.flatten(2), slot.is_sent.flatten(2)) for error in errors)
    weights, symbol_error = power(pilots.sent).flatten(1, 2).mT, _symbol_error(problem, detected)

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
    share = detected.modulation.gain**2 * slot.is_data.flatten(2).to(apart).mean(-1)
    helped = data_helped(
        apart, predicted, weights.sum(-1), rise, share, shown, symbol_error < _DECODED
    )
    # With little else to gain, vague decisions may only draw the estimate to a wrong lattice.
    is_vague = detected.efficiency(slot.is_data) <= _EFFICIENT
    is_vague &= _share_along(problem, gain) >= _MOSTLY_ALONG
    return (after < _WORTHWHILE * before) & helped & ~is_vague


def is_misled(problem: Problem, state: State, detected: Detected) -> Tensor:
    """bool ``[trials, users]``. A fit to undecided symbols would take up an interferer.

    No judge can see that error, since it lies where the interferer drowns everything.
    """
    return state.noise.is_interfered[:, None] & (_symbol_error(problem, detected) > _UNDECODED)


def _symbol_error(problem: Problem, detected: Detected) -> Tensor:
    """``[trials, users]``: a symbol's posterior variance, in decision MSEs."""
    variance = masked_mean(detected.reading.variance.flatten(2), problem.slot.is_data.flatten(2))
    return (variance + detected.modulation.blur) / detected.modulation.decision_mse


def share_along(users: int, antennas: int, gain: Tensor) -> Tensor:
    """Of the error, along the users' channels. Directions of that ``gain`` leave more there."""
    return (users * gain**_CONCENTRATION / antennas).clamp_max(1)


def _share_along(problem: Problem, gain: Tensor) -> Tensor:
    return share_along(gain.shape[1], problem.slot.y.shape[1], gain)


def _noise_on_data(problem: Problem, state: State, detected: Detected) -> Tensor:
    """``[trials]``, over that on the pilots: an image or an interferer may miss their carriers."""
    is_data = problem.slot.is_data
    fitted = (is_data / (1 + detected.variance)).sum(1) / len(problem.panel.order)
    spare = masked_mean((1 - fitted).flatten(1), is_data.any(1).flatten(1))
    excess = (detected.unexplained / state.noise.level - spare).clamp_min(0)
    return 1 + excess / spare.clamp_min(_LEAST_SPARE)
