"""Sionna's 3GPP TR 38.901 models, in the uplink. They need the ``sionna`` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import torch

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.checks import InputError, one_of, positive
from mimo_torch.ofdm.window import DelayWindow

_FREQUENCY = 3.5e9
_SUBCARRIER_SPACING = 30e3
_OPTIONS = {"precision": "single", "device": "cpu"}


def require_sionna() -> None:
    """Import Sionna without letting it reseed torch's global generator."""
    if find_spec("sionna") is None:
        raise InputError("this needs Sionna: pip install '.[sionna]' in the mimo-torch checkout")
    with torch.random.fork_rng(devices=[]):
        import sionna.phy  # noqa: F401


@dataclass(frozen=True)
class Cdl:
    """Clustered delay line ``model`` A to E. ``delay_spread`` is in seconds, the rest in Hz."""

    model: str = "C"
    delay_spread: float = 300e-9
    frequency: float = _FREQUENCY
    subcarrier_spacing: float = _SUBCARRIER_SPACING
    sparsity: int | None = None

    def __post_init__(self) -> None:
        one_of("CDL model", self.model, tuple("ABCDE"))
        for name in ("delay_spread", "frequency", "subcarrier_spacing"):
            positive(name, getattr(self, name))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        with _seeded(generator):
            paths = _cdl(self, _panel_shape(topology))(1, 1, self.subcarrier_spacing)
        return _as_channel(paths, topology, window, self.subcarrier_spacing)


@dataclass(frozen=True)
class Umi:
    """Urban microcell, with one terminal dropped anew in every trial and no path loss."""

    frequency: float = _FREQUENCY
    subcarrier_spacing: float = _SUBCARRIER_SPACING
    sparsity: int | None = None

    def __post_init__(self) -> None:
        for name in ("frequency", "subcarrier_spacing"):
            positive(name, getattr(self, name))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        with _seeded(generator):
            from sionna.phy.channel import gen_single_sector_topology
            from sionna.phy.channel.tr38901 import UMi

            model = UMi(
                carrier_frequency=self.frequency,
                o2i_model="low",
                enable_pathloss=False,
                enable_shadow_fading=False,
                **_link(_panel_shape(topology), self.frequency),
            )
            model.set_topology(*gen_single_sector_topology(1, 1, "umi", **_OPTIONS))
            paths = model(1, self.subcarrier_spacing)
        return _as_channel(paths, topology, window, self.subcarrier_spacing)


@contextmanager
def _seeded(generator: torch.Generator) -> Iterator[None]:
    """Drive Sionna's generator from ours, and hand it back as it was."""
    require_sionna()
    from sionna.phy import config

    theirs = config.torch_rng("cpu")
    state = theirs.get_state()
    theirs.set_state(generator.get_state())
    try:
        yield
    finally:
        theirs.set_state(state)


def _panel_shape(topology: Topology) -> tuple[int, ...]:
    flat = topology.positions is not None and not topology.positions[:, 2].any()
    if not flat or len(topology.shape) > 2 or topology.streams > 1:
        raise InputError("the 3GPP channels need a line or a rectangle, and one terminal antenna")
    return (1, *topology.shape)[-2:]


def _link(shape: tuple[int, ...], frequency: float) -> dict[str, Any]:
    from sionna.phy.channel.tr38901 import PanelArray

    def panel(rows: int, cols: int, pattern: str) -> Any:
        return PanelArray(rows, cols, "single", "V", pattern, frequency, **_OPTIONS)

    arrays = {"ut_array": panel(1, 1, "omni"), "bs_array": panel(shape[0], shape[1], "38.901")}
    return {**arrays, "direction": "uplink", **_OPTIONS}


@lru_cache(maxsize=1)
def _cdl(source: Cdl, shape: tuple[int, ...]) -> Any:
    from sionna.phy.channel.tr38901 import CDL

    with torch.random.fork_rng(devices=[]):
        link = _link(shape, source.frequency)
        return CDL(source.model, source.delay_spread, source.frequency, **link)


def _as_channel(paths: Any, topology: Topology, window: DelayWindow, spacing: float) -> Channel:
    rows, cols = _panel_shape(topology)
    gains, delays = paths
    # Sionna numbers a panel's antennas column by column, and centres its carriers.
    gains = gains.reshape(cols, rows, -1).transpose(0, 1).flatten(0, 1).to(torch.complex128)
    index = torch.arange(window.carriers) - window.carriers // 2
    samples = delays.flatten().double() * spacing * window.carriers
    cfr = gains @ window.steering(index, samples, torch.complex128).T
    return Channel(cfr, torch.ones(window.carriers, dtype=torch.bool))
