"""Decide which estimates are doubtful, and name the cause for the first of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.check import causes
from mimo_torch.check.bursts import interference
from mimo_torch.check.by_pilots import alone
from mimo_torch.check.measure import Measured, measure
from mimo_torch.check.suspects import WRONG_NOISE, Case, Finding, findings
from mimo_torch.check.verdict import Verdict
from mimo_torch.delays.aliasing import exact_period, separation
from mimo_torch.delays.presence import EMPTY_GAIN, presence, with_data_of
from mimo_torch.family import Traits
from mimo_torch.numerics.batches import map_tensors, of_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.slot import Slot

_FEW_ANTENNAS = 4
# The channel's power over the predicted error that a fit reaches in noise alone: a greedy
# search, and any search on few antennas.
_GREEDY_GAIN, _CHANCE_GAIN = 4.0, 8.0
_RESOLVED = 1e-4  # of the channel's power: less noise than this is not measured reliably
_SWAMPING = 0.03  # of the channel's power
_EXPLAINS = 0.1  # the least share of the error that a named cause accounts for


class FellBack(NamedTuple):
    """bool ``[trials]``: the plain estimate is returned, since the fit failed or fell behind it."""

    failed: Tensor
    behind: Tensor


def self_check(
    slot: Slot,
    estimate: Estimate[Tensor],
    traits: Traits,
    algo: str,
    explain: bool,
    sparsity: float | None,
    fell_back: FellBack | None = None,
) -> Verdict:
    """For slots of about unit size. A single symbol is a slot too."""
    if slot.pilots.shape[1] > 1:
        slot = with_data_of(slot, presence(slot, estimate)[0])
    _ = slot.clear_pilots, slot.dense_pilots, slot.is_sent  # cached outside the inference mode
    with torch.inference_mode():  # its hundreds of small steps are a seventh faster
        measured = measure(slot, estimate, traits)
        flaws = _flaws(slot, estimate, measured, traits, sparsity)
        failing = torch.stack([measured.overconfident, *flaws.values()]).any(0)
        if fell_back is not None:  # the user with the largest error stands for the slot
            worst = measured.error >= measured.error.amax(1, keepdim=True)
            failing |= (fell_back.failed | fell_back.behind)[:, None] & (
                worst | measured.error.isnan()
            )
        named = []
        if explain and holds(failing):
            trial, user = failing.nonzero()[0].tolist()
            flawed = [name for name, marked in flaws.items() if marked[trial, user]]
            one, cause = slice(trial, trial + 1), None
            own = slot.select(one), of_trials(estimate, one)
            if slot.y.shape[2] > 1 and {*flawed} <= {"empty", "swamped"}:
                cause = interference(*own)
            if cause is None:
                case = _case(*own, of_trials(measured, one), user, traits)
                cause = _cause(case, flawed, sparsity)
            cause = cause.told_to(algo, None if slot.pilots.shape[1:3] == (1, 1) else user)
            if fell_back is not None and fell_back.behind[trial]:
                cause = causes.behind_plain(cause)
            named = [causes.FAILED if fell_back is not None and fell_back.failed[trial] else cause]
    return Verdict(failing.any(1), named)


def _flaws(
    slot: Slot,
    estimate: Estimate[Tensor],
    measured: Measured,
    traits: Traits,
    sparsity: float | None,
) -> dict[str, Tensor]:
    """bool ``[trials, users]``: what makes an estimate doubtful, whatever error was measured."""
    faint = measured.signal < estimate.noise_var.mean(1, keepdim=True)
    empty = (
        measured.signal
        <= (_GREEDY_GAIN if traits.whole_samples else EMPTY_GAIN) * measured.predicted
    )
    if slot.y.shape[1] <= _FEW_ANTENNAS:
        empty |= faint & (measured.signal < _CHANCE_GAIN * measured.predicted)
    # A user is absent, not misread, if its pilots hold no more than those of the others leave.
    quiet = measured.misfit < 2 * measured.misfit.where(~empty, torch.inf).amin(1, keepdim=True)
    empty &= ~(
        quiet
        & (measured.signal.amax(1, keepdim=True) > _CHANCE_GAIN * measured.misfit)
        & ~empty.all(1, keepdim=True)
    )
    # Below 0 dB, one antenna's decisions only confirm its estimate.
    flaws = {"empty": empty | faint if traits.trusts_data else empty}
    if slot.num_taps is not None and not traits.resolves_aliases:
        flaws["aliased"] = exact_period(slot.dense_pilots) < slot.num_taps
    if slot.noise_var is not None:
        told = slot.noise_var.amin(1, keepdim=True)
        flaws["noise"] = (told > WRONG_NOISE * measured.noise_var) & (
            told > _RESOLVED * measured.signal
        )
        flaws["noise"] &= measured.noise_var > 0
    if traits.fits_told_sparsity and sparsity is not None:
        flaws["sparsity"] = (slot.dense_pilots != 0).sum(-1).amax(-1) < sparsity
    covariance = estimate.noise_covariance
    if covariance is not None and covariance.shape[-1] <= _FEW_ANTENNAS:
        # An interferer leaves so few antennas no direction to measure in.
        shared = covariance.triu(1).abs().amax((1, 2))[:, None]
        least = torch.linalg.eigvalsh(covariance)[:, :1]
        flaws["swamped"] = (shared > least) & (shared > _SWAMPING * measured.signal)
    return flaws


def _case(
    slot: Slot, estimate: Estimate[Tensor], measured: Measured, user: int, traits: Traits
) -> Case:
    """Of one ``user`` in one slot."""
    (own, cfr), mine = alone(slot, estimate), slice(user, user + 1)
    settings = {name: getattr(estimate, name)[:, user] for name in ("first_tap", "num_taps", "qam")}
    cir, error_var = (part[:, user, :, 0] for part in (estimate.cir, estimate.error_var))
    one = Estimate(cfr[mine, 0, :, 0], cir, error_var, estimate.noise_var, **settings)
    periods = (
        separation(slot.dense_pilots).period[:, user],
        exact_period(slot.dense_pilots)[:, user],
    )
    return Case(
        own.select(mine).as_symbol(),
        one,
        map_tensors(lambda values: values[:, user], measured),
        traits,
        *periods,
        slot.num_taps is not None,
        slot.y.shape[2] > 1,
    )


def _cause(case: Case, flaws: list[str], sparsity: float | None) -> causes.Cause:
    """The cause that explains most of the error."""
    error, signal = float(case.measured.error), float(case.measured.signal)
    if "sparsity" in flaws:
        return causes.too_many_taps(case.observation.pilots, sparsity or 0)
    if "aliased" in flaws:  # no fit can be trusted to tell more
        return causes.aliased(float(case.exact_period), case.window[1])
    if "empty" in flaws:
        error = max(error, float(case.measured.predicted))
    candidates = findings(case, error, "empty" in flaws)
    if "swamped" in flaws:
        candidates.append(Finding(causes.SWAMPED, max(error, _SWAMPING * signal)))

    best = max(candidates, key=lambda finding: finding.explained)
    return best.cause if best.explained > _EXPLAINS * error else causes.UNEXPLAINED
