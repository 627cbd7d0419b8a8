"""What ``error_var`` is made of. Each step that knows of an error names its term here."""

from typing import NamedTuple

from torch import Tensor


class ErrorTerms(NamedTuple):
    """Squared errors that broadcast against each other. None is a term that does not arise.

    Attributes:
        noise: what the noise leaves in the fit: its posterior variance.
        motion: the channel's change over the slot that the fit does not follow.
        drift: the error of each symbol's common gain and phase.
        undecided: what undecided symbols, the users' or an interferer's, keep of an earlier error.
        unseen: paths too weak to be told from noise, or too rough for the model.
        calibration: what the noise leaves in the antennas' own gains, or in the data's.
    """

    noise: Tensor
    motion: Tensor | None = None
    drift: Tensor | None = None
    undecided: Tensor | None = None
    unseen: Tensor | None = None
    calibration: Tensor | None = None

    def total(self) -> Tensor:
        return sum((term for term in self[1:] if term is not None), self.noise)


def kept_error(before: Tensor, after: Tensor, share: Tensor) -> Tensor:
    """The ``undecided`` term, if a ``share`` of the gain from ``before`` to ``after`` is false."""
    return ((before - after).clamp_min(0) * share).to(after.dtype)
