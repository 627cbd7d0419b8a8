"""Sparse channel estimation for massive MIMO-OFDM.

The names exported here, and ``mimo_torch.sionna_adapter``, are the public interface.
"""

from mimo_torch.api import estimate
from mimo_torch.arrays.rules import auto_rounds, is_space_invariant
from mimo_torch.arrays.topology import Topology
from mimo_torch.checks import InputError
from mimo_torch.estimator import Estimator
from mimo_torch.ofdm.inputs import observe
from mimo_torch.ofdm.observation import Estimate
from mimo_torch.registry import ALGORITHMS, build_estimator
from mimo_torch.screening.diagnostics import PoorFitWarning

__all__ = [
    "ALGORITHMS",
    "Estimate",
    "Estimator",
    "InputError",
    "PoorFitWarning",
    "Topology",
    "auto_rounds",
    "build_estimator",
    "estimate",
    "is_space_invariant",
    "observe",
]
