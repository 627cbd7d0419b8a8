"""Sionna's 3GPP TR 38.901 models, in the uplink. They need the ``sionna`` extra."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mimo_torch.arrays.rules import SPEED_OF_LIGHT
from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel
from mimo_torch.errors import InputError, one_of, positive
from mimo_torch.ofdm.window import DelayWindow

_FREQUENCY = 3.5e9
_SUBCARRIER_SPACING = 30e3
URBAN = ("umi", "uma")
ON_CPU = {"precision": "single", "device": "cpu"}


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
        drop = Drop(self.model, panel_shape(topology), self.frequency, self.delay_spread)
        return _one_symbol(drop, window, self.subcarrier_spacing, generator)


@dataclass(frozen=True)
class Urban:
    """UMi or UMa, with one terminal dropped anew in every trial and no path loss."""

    model: str = "umi"
    frequency: float = _FREQUENCY
    subcarrier_spacing: float = _SUBCARRIER_SPACING
    sparsity: int | None = None

    def __post_init__(self) -> None:
        for name in ("frequency", "subcarrier_spacing"):
            positive(name, getattr(self, name))

    def draw(
        self, topology: Topology, window: DelayWindow, trial: int, generator: torch.Generator
    ) -> Channel:
        drop = Drop(self.model, panel_shape(topology), self.frequency)
        return _one_symbol(drop, window, self.subcarrier_spacing, generator)


class Drop(NamedTuple):
    """Terminals with one omnidirectional antenna, before a panel of 38.901 elements.

    Attributes:
        model: ``umi``, ``uma``, or a CDL model ``A`` to ``E``.
        panel: polarisations, rows and columns.
        speeds: the least and the greatest, in m/s; None leaves the terminals at rest.
    """

    model: str
    panel: tuple[int, int, int]
    frequency: float
    delay_spread: float = 300e-9
    speeds: tuple[float, float] | None = None

    def paths(self, users: int, symbols: int, rate: float) -> tuple[Tensor, Tensor]:
        """Gains ``[users, antennas, symbols, paths]`` and delays ``[users, paths]`` in seconds.

        ``rate`` is in symbols a second. Call it inside ``seeded``.
        """
        if self.model in URBAN:
            gains, delays = _urban(self, users)(symbols, rate)
            gains = gains[0, 0].transpose(0, 1)
        else:
            gains, delays = _cdl(self)(users, symbols, rate)
        polarisations, rows, cols = self.panel
        # Sionna numbers a panel by polarisation, then column, then row.
        gains = gains.reshape(users, polarisations, cols, rows, -1, symbols).transpose(2, 3)
        return gains.flatten(1, 3).mT, delays.reshape(users, -1)


class DelayLines(NamedTuple):
    """A tapped delay line for each user, before uncorrelated antennas. It stands in for a ``Drop``.

    Attributes:
        models: each user's TDL model, delay spread in seconds, and largest Doppler shift in Hz.
        is_fastest: each draw has that shift, not one up to it.
    """

    models: tuple[tuple[str, float, float], ...]
    panel: tuple[int, int, int]
    frequency: float
    is_fastest: bool = False

    def paths(self, users: int, symbols: int, rate: float) -> tuple[Tensor, Tensor]:
        draws = [_tdl(self, user % len(self.models))(1, symbols, rate) for user in range(users)]
        gains = pad_sequence([a[0, 0, :, 0, 0].transpose(0, 1) for a, _ in draws], True)
        return gains.permute(0, 2, 3, 1), pad_sequence([tau.flatten() for _, tau in draws], True)


def responses(gains: Tensor, delays: Tensor, carriers: int, spacing: float) -> Tensor:
    """``[users, antennas, symbols, carriers]`` of ``Drop.paths``. Sionna centres its carriers."""
    index = torch.arange(carriers) - carriers // 2
    samples = delays.double()[:, None] * spacing * carriers
    steering = DelayWindow(carriers, 1).steering(index, samples, torch.complex128)
    return gains @ steering.mT[:, None].to(gains.dtype)


def sionna_panel(
    polarisations: int, rows: int, cols: int, frequency: float, pattern: str = "38.901"
) -> Any:
    from sionna.phy.channel.tr38901 import PanelArray

    kind = ("single", "V") if polarisations == 1 else ("dual", "cross")
    return PanelArray(rows, cols, *kind, pattern, frequency, **ON_CPU)


@contextmanager
def seeded(generator: torch.Generator) -> Iterator[None]:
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


def panel_shape(topology: Topology) -> tuple[int, int, int]:
    shape = topology.shape[topology.polarisations > 1 :]
    if topology.streams > 1 or len(shape) > 2 or topology.panel() is None:
        raise InputError("the 3GPP channels need a line or a rectangle, and one terminal antenna")
    rows, cols = (1, *shape)[-2:]
    return topology.polarisations, rows, cols


def _link(drop: Drop) -> dict[str, Any]:
    return {
        "ut_array": sionna_panel(1, 1, 1, drop.frequency, "omni"),
        "bs_array": sionna_panel(*drop.panel, drop.frequency),
        "direction": "uplink",
        **ON_CPU,
    }


def _urban(drop: Drop, users: int) -> Any:
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import UMa, UMi

    model = (UMi if drop.model == "umi" else UMa)(
        carrier_frequency=drop.frequency,
        o2i_model="low",
        enable_pathloss=False,
        enable_shadow_fading=False,
        **_link(drop),
    )
    speeds = dict(zip(("min_ut_velocity", "max_ut_velocity"), drop.speeds or (), strict=False))
    model.set_topology(*gen_single_sector_topology(1, users, drop.model, **speeds, **ON_CPU))
    return model


@lru_cache(maxsize=2)
def _cdl(drop: Drop) -> Any:
    from sionna.phy.channel.tr38901 import CDL

    speeds = dict(zip(("min_speed", "max_speed"), drop.speeds or (), strict=False))
    with torch.random.fork_rng(devices=[]):
        return CDL(drop.model, drop.delay_spread, drop.frequency, **speeds, **_link(drop))


@lru_cache(maxsize=2)
def _tdl(lines: DelayLines, user: int) -> Any:
    from sionna.phy.channel.tr38901 import TDL

    model, spread, doppler = lines.models[user]
    fastest, antennas = doppler * SPEED_OF_LIGHT / lines.frequency, math.prod(lines.panel)
    speeds = {"min_speed": fastest * lines.is_fastest, "max_speed": fastest}
    return TDL(model, spread, lines.frequency, **speeds, num_rx_ant=antennas, **ON_CPU)


def _one_symbol(
    drop: Drop, window: DelayWindow, spacing: float, generator: torch.Generator
) -> Channel:
    with seeded(generator):
        gains, delays = drop.paths(1, 1, spacing)
    cfr = responses(gains.to(torch.complex128), delays, window.carriers, spacing)[0, :, 0]
    return Channel(cfr, torch.ones(window.carriers, dtype=torch.bool))
