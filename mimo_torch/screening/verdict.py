"""The warning, and the causes that it names. ``docs/warnings.md`` goes through them."""

import warnings
from collections import Counter
from typing import NamedTuple

from torch import Tensor


class PoorFitWarning(UserWarning):
    """An estimate may be much worse than it predicts. The message names a cause and its cure."""


class Traits(NamedTuple):
    """What an estimator assumes, and so what can go wrong with it."""

    whole_samples: bool = False  # its taps are whole samples
    trusts_data: bool = False  # it takes every other carrier for QAM of the told order
    resolves_aliases: bool = False  # it does not choose its delays by the pilots alone


class Cause(NamedTuple):
    """``kind`` groups problems; ``text`` has the figures and the cure for one of them."""

    kind: str
    text: str


class Verdict(NamedTuple):
    """bool ``doubtful [problems]``, and the causes found for some of those."""

    doubtful: Tensor
    causes: list[Cause]

    def warn(self, stacklevel: int) -> None:
        if self.causes:
            message = describe(int(self.doubtful.sum()), self.doubtful.numel(), self.causes)
            warnings.warn(message, PoorFitWarning, stacklevel=stacklevel + 1)


def describe(doubtful: int, problems: int, causes: list[Cause]) -> str:
    kind = Counter(cause.kind for cause in causes).most_common(1)[0][0]
    text = next(cause.text for cause in causes if cause.kind == kind)
    return f"{doubtful} of {problems} estimates are doubtful. Likeliest cause: {text}"


def recounted(message: str, doubtful: int, problems: int) -> str:
    """The ``message`` of one batch, with the counts of all batches."""
    return f"{doubtful} of {problems} estimates {message.partition(' estimates ')[2]}"


def outside_window(first: int, last: int, window: tuple[int, int]) -> Cause:
    return Cause(
        "window",
        f"there are paths outside the delay window {window[0]} ... {sum(window) - 1}; use "
        f"first_tap={first}, num_taps={last - first + 1}, or num_taps='auto'",
    )


def told_window(window: tuple[int, int]) -> Cause:
    return Cause(
        "window",
        f"there may be paths outside the delay window {window[0]} ... {sum(window) - 1}; widen it, "
        "or use num_taps='auto'",
    )


def aliased(period: float, num_taps: int) -> Cause:
    return Cause(
        "aliasing",
        f"the pilots cannot tell apart delays that differ by {period:.4g} samples, and the delay "
        f"window has {num_taps}; use num_taps={int(period)}, num_taps='auto' or irregular pilots",
    )


def beyond_period(period: float) -> Cause:
    return Cause(
        "aliasing",
        f"the pilots cannot tell apart delays that differ by {period:.4g} samples, and the data "
        "show that a path was misplaced; give its window (first_tap, num_taps), use denser or "
        "irregular pilots, or algo='beam_r'",
    )


def wrong_noise(told: float, measured: float) -> Cause:
    return Cause(
        "noise",
        f"noise_var is {told / measured:.3g} times the noise that was received; correct it, or "
        "leave it out to have it estimated",
    )


def other_modulation(order: int, gain: float) -> Cause:
    if abs(gain - 1) > 0.05:
        return Cause(
            "data",
            f"the data have {gain**2:.2g} times the power of unit QAM on the pilots' scale; divide "
            f"pilot_symbols by {gain:.3g} and use qam={order}, or use algo='joint_r'",
        )
    return Cause("data", f"the data are {order}-QAM; use qam={order} or qam='auto'")


def index_base(shift: int) -> Cause:
    return Cause(
        "index base",
        f"the wrong index base: the pilots fit at pilot_index {shift:+d}. It counts from 0; in a "
        "file, set index_base",
    )


CARRIER_ORDER = Cause(
    "carrier order",
    "the wrong carrier order: the pilots fit half a band away; pilot_index must refer to the axis "
    "of y as given, and carrier_order ('increasing' or 'fft') must name that order",
)
CONJUGATED = Cause("conjugate", "the pilots fit when conjugated; conjugate pilot_symbols, or y")
JAMMED = Cause("jammed", "a pilot is jammed; leave it out of pilot_index, or use algo='joint_r'")
JAMMED_DATA = Cause(
    "jammed data",
    "some data carriers are jammed; mark them as unused (NaN, or the setting unused), or use "
    "algo='joint_r'",
)
NOISY_ANTENNA = Cause(
    "antenna", "some antennas are far noisier; give noise_var for each, or use algo='joint_r'"
)
NO_QAM = Cause(
    "data",
    "many carriers hold no QAM data of this user; mark them as unused (NaN, or the setting "
    "unused), or use algo='joint_r' or a pilot-only estimator",
)
FRACTIONAL = Cause(
    "fractional",
    "the delays fall between samples, and this estimator has whole-sample taps; use "
    "algo='joint_r' or algo='joint_p'",
)
MOTION = Cause(
    "motion",
    "the channel changes faster than the pilot symbols can follow; correct the frequency offset, "
    "add pilot symbols, or use algo='beam_r'",
)
SWAMPED = Cause(
    "interferer",
    "an interferer fills the directions of so few antennas, and error_var may be far too low; use "
    "more antennas",
)
LOW_SNR = Cause(
    "signal",
    "the pilots show hardly any channel: the SNR is too low for so few, or pilot_symbols are not "
    "what was sent; check them, or use more pilots",
)
FEW_PILOTS = Cause(
    "pilots",
    "too few pilots for this estimator to find the channel's delays; use more pilots, "
    "design_pilots, a shorter window (num_taps='auto'), or algo='joint_r'",
)
