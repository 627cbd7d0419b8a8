"""``as_printed=True``: SABMP and RS1 by the paper's equations, with every improvement off."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from mimo_torch.errors import InputError
from mimo_torch.ofdm.observation import Observation
from mimo_torch.paper.posterior import CERTAIN, Search
from mimo_torch.paper.pursuit import Pursuit


@dataclass(frozen=True)
class PrintedPursuit(Pursuit):
    """One variance, the noise's, in every equation; no cap on T_max; no clamp on the beliefs.

    The paper gives no value for ``support_margin``, ``belief_floor`` (lambda_small) or
    ``search_scale`` (the start of an unknown noise variance), so those remain options.
    """

    as_printed: ClassVar[bool] = True
    reweigh: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        printed = {"reweigh": 1, "likelihood_factor": 0.5, "max_support": Pursuit.max_support}
        for name, value in printed.items():
            if getattr(self, name) != value:
                raise InputError(f"{name} departs from the paper; leave it out, or as_printed")

    def log_odds(self, beliefs: Tensor) -> Tensor:
        """A belief of 0 rules a tap out, and one of 1 puts it in every support."""
        return beliefs.clamp(0, 1).logit().clamp(-CERTAIN, CERTAIN)

    def depth(self, observation: Observation, rows: int) -> int:
        """T_max, rounded up. Least squares has no solution for more taps than ``rows``."""
        num_taps, mean = observation.window.num_taps, observation.sparsity
        if mean is None:
            return min(observation.pilots, num_taps)
        size = mean + self.support_margin * math.sqrt(mean * (1 - mean / num_taps))
        return min(math.ceil(size), rows, num_taps)

    def _search_var(self, search: Search) -> Tensor:
        """The noise variance: as told, or as a first search from the paper's start finds it."""
        if search.told_noise is not None:
            return search.told_noise
        search.run(super()._search_var(search), self.likelihood_factor)
        search.told_noise = search.noise_var
        return search.noise_var
