"""The causes that a warning can name, each with its cure."""

from typing import NamedTuple

# Each of these copes with all that those before it cope with.
_EVER_ROBUSTER = ("joint_p", "beam_p", "joint_r", "beam_r")


class Cause(NamedTuple):
    """``kind`` groups problems, and ``text`` has the figures and the cure for one of them.

    ``instead`` is an estimator that does not have the trouble.
    """

    kind: str
    text: str
    instead: str | None = None

    def told_to(self, algo: str, user: int | None) -> "Cause":
        """As the user of ``algo`` should read it. ``user`` is the one affected, in a slot."""
        text, own = self.text, algo.removeprefix("learned_").replace("path_", "beam_")
        better = "beam_r" if self.instead and user is not None else self.instead
        if better and own not in _EVER_ROBUSTER[_EVER_ROBUSTER.index(better) :]:
            text += f"{', or' if ';' in text else ';'} use algo='{better}'"
        return Cause(self.kind, text if user is None else f"for user {user}, {text}")


def outside_window(first: int, last: int, window: tuple[int, int], is_told: bool) -> Cause:
    return Cause(
        "window",
        f"there are paths outside the delay window {window[0]} ... {sum(window) - 1}; use "
        f"first_tap={first}, num_taps={last - first + 1}" + ", or num_taps='auto'" * is_told,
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
        "irregular pilots",
        "beam_r",
    )


def wrong_noise(told: float, measured: float) -> Cause:
    return Cause(
        "noise",
        f"noise_var is {told / measured:.3g} times the noise that was received; correct it, or "
        "leave it out to have it estimated",
    )


def other_power(order: int, gain: float) -> Cause:
    return Cause(
        "data",
        f"the data have {gain**2:.2g} times the power of unit QAM on the pilots' scale; divide "
        f"pilot_symbols by {gain:.3g} and use qam={order}",
        "joint_r",
    )


def other_order(order: int) -> Cause:
    return Cause("data", f"the data are {order}-QAM; use qam={order} or qam='auto'")


def index_base(shift: int) -> Cause:
    return Cause(
        "index base",
        f"the wrong index base: the pilots fit at pilot_index {shift:+d}. It counts from 0; in a "
        "file, set index_base",
    )


def too_many_taps(pilots: int, sparsity: float) -> Cause:
    return Cause(
        "sparsity",
        f"{pilots} pilots cannot determine {sparsity:g} taps, so fewer were fitted; lower "
        "sparsity, or use more pilots",
    )


def burst(symbols: list[int]) -> Cause:
    return Cause(
        "burst",
        f"a burst of interference, or a step of the gain, has hit {_some('symbol', symbols)}; "
        "mark a burst as NaN in y",
    )


def jammer(carriers: list[int]) -> Cause:
    return Cause(
        "jammed",
        f"a spur or a jammer has hit {_some('carrier', carriers)}, counted from the lowest "
        "frequency; mark it as NaN in y",
    )


def _some(noun: str, numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    return f"{len(numbers)} {noun}s from {numbers[0]} to {numbers[-1]}"


def behind_plain(cause: Cause) -> Cause:
    said = "The plain least-squares estimate explains the data better, and was returned instead"
    return cause._replace(text=f"{cause.text}. {said}")


FAILED = Cause(
    "failed", "the fit failed numerically, so the plain least-squares estimate was returned instead"
)
CARRIER_ORDER = Cause(
    "carrier order",
    "the wrong carrier order: the pilots fit half a band away; pilot_index must refer to the axis "
    "of y as given, and carrier_order ('increasing' or 'fft') must name that order",
)
CONJUGATED = Cause("conjugate", "the pilots fit when conjugated; conjugate pilot_symbols, or y")
JAMMED = Cause("jammed", "a pilot is jammed; leave it out of pilot_index", "joint_r")
JAMMED_DATA = Cause(
    "jammed data",
    "some data carriers are jammed; mark them as unused (NaN, or the setting unused)",
    "joint_r",
)
NOISY_ANTENNA = Cause(
    "antenna", "some antennas are far noisier; give noise_var for each", "joint_r"
)
NO_QAM = Cause(
    "data",
    "many carriers hold no QAM data of this user; mark them as unused (NaN, or the setting "
    "unused), use a pilot-only estimator",
    "joint_r",
)
FRACTIONAL = Cause(
    "fractional",
    "the delays fall between samples, and this estimator has whole-sample taps",
    "joint_r",
)
MOTION = Cause(
    "motion",
    "the channel changes faster than the pilot symbols can follow; add pilot symbols",
    "beam_r",
)
COMMON_PHASE = Cause(
    "drift",
    "the phase or gain of whole symbols strays, as by phase noise, a frequency offset or a gain "
    "step; add tracking pilots",
    "beam_r",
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
    "design_pilots, a shorter window (num_taps='auto')",
    "joint_r",
)
UNEXPLAINED = Cause(
    "unexplained",
    "none of the known causes explains the error that the received signal shows; take error_var "
    "as too low",
)
