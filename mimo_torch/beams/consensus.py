"""Keep the slots of a batch independent, although the number of passes depends on the data."""

from collections.abc import Callable

from torch import Tensor

from mimo_torch.ofdm.estimate import Estimate, merged
from mimo_torch.ofdm.slot import Slot

Decide = Callable[[Tensor], bool]  # from bool [trials] to one answer for the batch


class _Disagreement(Exception):
    def __init__(self, votes: Tensor) -> None:
        self.votes = votes


def in_agreeing_groups(
    run: Callable[[Slot, Decide], Estimate[Tensor]], slot: Slot
) -> Estimate[Tensor]:
    """``run`` all slots together. Where they would decide differently, each side starts again."""
    try:
        return run(slot, _unanimous)
    except _Disagreement as split:
        sides = split.votes, ~split.votes
    return merged(
        len(slot.y), [(side, in_agreeing_groups(run, slot.select(side))) for side in sides]
    )


def _unanimous(votes: Tensor) -> bool:
    count = int(votes.sum())
    if 0 < count < len(votes):
        raise _Disagreement(votes)
    return count > 0
