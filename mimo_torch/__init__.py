"""Sparse channel estimation for massive MIMO-OFDM.

The names exported here, and ``mimo_torch.sionna_adapter``, are the public interface. They load at
first use, so that a command can handle Ctrl-C while torch is still being imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mimo_torch.api import estimate, estimate_slot
    from mimo_torch.arrays.rules import auto_rounds, is_space_invariant
    from mimo_torch.arrays.topology import Topology
    from mimo_torch.check.constellation import ModulationWarning
    from mimo_torch.check.verdict import PoorFitWarning
    from mimo_torch.errors import InputError
    from mimo_torch.ofdm.estimate import Estimate
    from mimo_torch.ofdm.inputs import observe
    from mimo_torch.ofdm.paths import SoundingEstimate
    from mimo_torch.ofdm.pilots import design_pilots
    from mimo_torch.pipeline.module import Estimator
    from mimo_torch.registry import ALGORITHMS, build_estimator
    from mimo_torch.sounding import estimate_sounding
    from mimo_torch.tracker import Tracker
    from mimo_torch.waveform.demodulation import demodulate

_HOMES = {
    "ALGORITHMS": "registry",
    "Estimate": "ofdm.estimate",
    "Estimator": "pipeline.module",
    "InputError": "errors",
    "ModulationWarning": "check.constellation",
    "PoorFitWarning": "check.verdict",
    "SoundingEstimate": "ofdm.paths",
    "Topology": "arrays.topology",
    "Tracker": "tracker",
    "auto_rounds": "arrays.rules",
    "build_estimator": "registry",
    "demodulate": "waveform.demodulation",
    "design_pilots": "ofdm.pilots",
    "estimate": "api",
    "estimate_slot": "api",
    "estimate_sounding": "sounding",
    "is_space_invariant": "arrays.rules",
    "observe": "ofdm.inputs",
}

__all__ = [
    "ALGORITHMS",
    "Estimate",
    "Estimator",
    "InputError",
    "ModulationWarning",
    "PoorFitWarning",
    "SoundingEstimate",
    "Topology",
    "Tracker",
    "auto_rounds",
    "build_estimator",
    "demodulate",
    "design_pilots",
    "estimate",
    "estimate_slot",
    "estimate_sounding",
    "is_space_invariant",
    "observe",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mimo_torch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"mimo_torch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
