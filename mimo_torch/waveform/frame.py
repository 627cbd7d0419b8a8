"""Where a slot's symbols lie among the samples, and which pilots it is found by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft

from mimo_torch.errors import InputError, whole

WIDEST = 192  # carriers by which a slot is found; more cost time, and are rarely needed
_LARGEST_FFT = 2**16
_MOST_SYMBOLS = 4  # of one user's pilots


class Pilots(NamedTuple):
    """One user's dense pilots in the middle of its band.

    Attributes:
        symbols: ``[times]``.
        bins, values: ``[times, pilots]``. A bin counts from the centre of the FFT.
    """

    user: int
    symbols: np.ndarray
    bins: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Frame:
    """``sent [turns, users, symbols, carriers]`` has the slots that take turns.

    Its middle carrier lies on the bin ``centre``.
    """

    sent: np.ndarray
    fft_size: int
    prefix: np.ndarray
    centre: int = 0

    @classmethod
    def of(cls, sent: np.ndarray, fft_size: Any, prefix: Any, centre: int = 0) -> Self:
        if sent.ndim not in (3, 4) or not sent.size or sent.dtype.kind not in "fciu":
            raise InputError(
                "sent must be numbers of shape [users, symbols, carriers], or that after an axis "
                f"of slots, not {list(sent.shape)}"
            )
        sent, size = (
            sent.reshape(-1, *sent.shape[-3:]),
            whole("fft_size", fft_size, 2, _LARGEST_FFT),
        )
        if sent.shape[-1] > size:
            raise InputError(f"sent has {sent.shape[-1]} carriers, more than fft_size={size}")
        if centre and 2 * abs(centre) + sent.shape[-1] > size:
            raise InputError(f"the allocation lies outside the {size} carriers that were recorded")
        if np.isinf(sent).any() or not (np.nan_to_num(sent) != 0).any((1, 2, 3)).all():
            raise InputError("every slot of sent needs pilots to be found by, all of them finite")
        lengths = [whole("prefix", each, 0, size) for each in np.ravel(prefix).tolist()]
        if len(lengths) not in (1, sent.shape[2]):
            raise InputError(
                f"prefix must be one number, or one for each of the {sent.shape[2]} symbols, not "
                f"{len(lengths)}"
            )
        return cls(sent.astype(np.complex64), size, np.broadcast_to(lengths, sent.shape[2]), centre)

    @cached_property
    def bodies(self) -> np.ndarray:
        """``[symbols]``: the first sample after each prefix, from the start of the slot."""
        return np.cumsum(self.prefix + self.fft_size) - self.fft_size

    @cached_property
    def length(self) -> int:
        return int(self.bodies[-1]) + self.fft_size

    @cached_property
    def guard(self) -> int:
        """The room for echoes. A symbol without a prefix repeats the one before, and shares its."""
        return int(min(self.prefix[self.prefix > 0], default=0))

    @cached_property
    def symbol_time(self) -> float:
        """With the mean prefix, in FFT sizes."""
        return 1 + float(self.prefix.mean()) / self.fft_size

    @cached_property
    def is_like_5g(self) -> bool:
        """By its prefix."""
        return len(self.prefix) > 1 and abs(self.guard - 9 * self.fft_size / 128) < 1

    @cached_property
    def bins(self) -> np.ndarray:
        """``[carriers]``, from the centre of the FFT."""
        return np.arange(self.sent.shape[-1]) - self.sent.shape[-1] // 2 + self.centre

    @cached_property
    def is_used(self) -> np.ndarray:
        """bool ``[carriers]``."""
        return (self.sent != 0).any((0, 1, 2))

    @cached_property
    def pilots(self) -> list[list[Pilots]]:
        """For each turn, those of the users who have any."""
        known = np.nan_to_num(self.sent)
        return [[self._dense(u, x) for u, x in enumerate(pattern) if x.any()] for pattern in known]

    def body(self, bins: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``[fft_size]``: the samples of a symbol with these carriers."""
        spectrum = np.zeros(self.fft_size, np.complex64)
        spectrum[bins] = values
        return scipy.fft.ifft(spectrum, norm="ortho")

    def _dense(self, user: int, known: np.ndarray) -> Pilots:
        counts = (known != 0).sum(-1)
        symbols = np.flatnonzero(2 * counts > counts.max())[:_MOST_SYMBOLS]
        every = [np.flatnonzero(known[symbol]) for symbol in symbols]
        near = [own[abs(own - own[len(own) // 2]) <= WIDEST // 2] for own in every]
        carriers = np.stack([own[: min(map(len, near))] for own in near])
        return Pilots(user, symbols, self.bins[carriers], known[symbols[:, None], carriers])


def nr_prefix(fft_size: int, spacing: int) -> list[int]:
    """The normal prefix of TS 38.211, 5.3.1, which is longer twice in a millisecond.

    From 60 kHz on, few slots have the long one, and the search finds those a little later.
    """
    longer = {15: (0, 7), 30: (0,)}.get(spacing, ())
    return [round((144 + 16 * spacing / 15 * (n in longer)) * fft_size / 2048) for n in range(14)]
