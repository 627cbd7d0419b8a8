"""Did the data help? Detected data confirm the estimate that detected them, so the pilots judge."""

from torch import Tensor

from mimo_torch.numerics.complexmath import TINY
from mimo_torch.numerics.statistics import UNLIKELY

_NEAR = 1.5  # times the pilots' predicted error: how far the data may move an estimate unproven
# The pilots' own fit holds some of their noise, so even the truth fits them a little worse.
_WORSE_PER_ERROR, _WORSE_PER_MOVE = 3.0, 0.05
_SHOWN = 0.3  # the least share of a move that the data's residual has to bear out


def data_helped(
    apart: Tensor,
    predicted: Tensor,
    energy: Tensor,
    rise: Tensor,
    share: Tensor,
    shown: Tensor,
    decoded: Tensor,
) -> Tensor:
    """bool ``[trials, users]``: the estimate stayed near the pilots' one, or proves to be better.

    The proof is to fit the pilots as well, and to decode the data or leave less of them over.

    Args:
        apart, predicted: the two estimates' squared distance, and the error of the pilots' one.
        energy: of each user's pilots.
        rise: ``[trials]``, by how much more energy it leaves of the pilots, at one antenna.
        share: each user's mean data power on an element.
        shown: ``[trials]``, by how much less power it leaves of the data, whatever the symbols.
        decoded: bool, whether the data fall on their constellation.
    """
    fits = rise < (energy * (_WORSE_PER_ERROR * predicted + _WORSE_PER_MOVE * apart)).sum(1)
    explains = shown > _SHOWN * (apart * share).sum(1)
    return (apart < _NEAR * predicted) | (fits[:, None] & (decoded | explains[:, None]))


def pilot_scale(
    along: Tensor, total: Tensor, noise_var: Tensor, is_open: Tensor | bool
) -> tuple[Tensor, Tensor]:
    """The real factor that fits an estimate to the pilots, and that factor's variance.

    ``along`` is the residual's product with the fitted pilots, and ``total`` their energy. Data of
    unknown power leave the factor open; else it has to stand out from the noise.
    """
    total = total.clamp_min(TINY)
    change, variance = along / total, noise_var / (2 * total)
    plain = is_open | (change**2 > UNLIKELY**2 * variance)
    return 1 + plain * change, plain * variance
