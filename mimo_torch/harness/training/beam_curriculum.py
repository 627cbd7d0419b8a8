"""The slots that the sharing between beams is trained and validated on.

They come from UMi and from clusters of plane waves, so that UMa and CDL stay unseen.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.clusters import Clusters
from mimo_torch.channels.link import SPLITS, Link, generator_of
from mimo_torch.channels.radios import Radios
from mimo_torch.channels.recorded import Recorded
from mimo_torch.channels.tr38901 import Drop, responses, seeded
from mimo_torch.numerics.complexmath import phasor, power
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.slot import Slot
from mimo_torch.ofdm.window import DelayWindow

# Polarisations, rows and columns. Small panels are quick, and the model does not see their size.
_PANELS = [
    *[(1, 4, 4), (2, 4, 4)] * 5,
    (2, 2, 4),
    (1, 1, 16),
    (1, 4, 8),
    (1, 8, 8),
    (2, 1, 8),
]
_CARRIERS = (96, 192, 192, 192, 384, 624)
_BANDWIDTHS = (3e6, 6e6, 9e6, 9e6, 15e6, 20e6)
_UMI_SHARE = 0.5
_IMPAIRED = 0.12  # the chance of each impairment
_USERS_A_DROP = 16


class Lesson(NamedTuple):
    """Slots of one user and one symbol, and their true ``cfr [slots, antennas, carriers]``."""

    slot: Slot
    topology: Topology
    cfr: Tensor

    def select(self, slots: slice) -> "Lesson":
        return Lesson(self.slot.select(slots), self.topology, self.cfr[slots])


@dataclass(frozen=True, eq=False)
class BeamCurriculum:
    """Lesson ``number`` of a split is always the same, which makes a resumed run exact.

    Attributes:
        recording: a link over a user's own channels.
    """

    seed: int
    size: int
    recording: Link | None = None

    def lesson(self, split: str, number: int) -> Lesson:
        rng = np.random.default_rng([self.seed, SPLITS.index(split), number])
        generator = generator_of(self.seed, split, number, "noise")
        cfr, topology = self._channels(split, rng, generator)
        radios = _radios(rng)
        if self.recording is None:
            cfr = torch.stack(
                [x * radios.antenna_gains(len(x), x.shape[1], generator) for x in cfr]
            )
        cfr = (cfr / power(cfr).mean((1, 2), keepdim=True).sqrt()).to(torch.complex64)
        known = _pilots((cfr != 0).any(1), rng, generator)
        # Scarce pilots need many delays, and large panels many beams, so fewer slots make a step.
        scarce = int(known[0].sum()) <= 48 < known.shape[-1] // 2
        dear = scarce + (topology.antennas >= 32 * topology.polarisations)
        cfr, known = (part[: max(1, self.size >> dear)] for part in (cfr, known))
        pilots = Qam(4).symbols(torch.randint(4, known.shape, generator=generator)) * known
        # The SNR of all pilots together is what counts; data as pilots reach the highest.
        total_db = torch.from_numpy(rng.triangular(11, 24, 46, len(cfr))).float()
        noise_var = known.sum(-1) * 10 ** (-total_db / 10)
        noise = torch.randn(cfr.shape, dtype=cfr.dtype, generator=generator)
        on_air, factor = radios.transmitted(pilots[:, None], generator)
        y, cfr = cfr * on_air + noise * noise_var.sqrt()[:, None, None], cfr * factor
        pilots = pilots[:, None, None]
        return Lesson(
            Slot(y[:, :, None], pilots, torch.zeros_like(pilots, dtype=torch.bool)), topology, cfr
        )

    def _channels(
        self, split: str, rng: np.random.Generator, generator: torch.Generator
    ) -> tuple[Tensor, Topology]:
        if self.recording is not None:
            source = self.recording.source
            assert isinstance(source, Recorded)
            records = source.records.part(split)
            chosen = records.select(torch.from_numpy(rng.integers(len(records), size=self.size)))
            cfr = chosen.responses(self.recording.window.carriers, source.spacing, range(1))
            return cfr[:, :, 0], self.recording.topology
        panel, carriers = _PANELS[rng.integers(len(_PANELS))], int(rng.choice(_CARRIERS))
        topology = Topology.grid(*panel[1:]).with_polarisations(panel[0])
        if rng.random() < _UMI_SHARE:
            gains, delays = _umi(
                panel, self.seed, split, int(rng.integers(32 if split == "train" else 2))
            )
            users = rng.integers(_USERS_A_DROP, size=self.size)
            spacing = rng.choice(_BANDWIDTHS) * carriers**0.5 / 25 / carriers
            cfr = responses(gains[users], delays[users], carriers, spacing)[:, :, 0]
            return _tilted(cfr, topology, rng), topology
        window = DelayWindow(carriers, int(rng.integers(4, max(8, min(40, carriers // 8)))), -1)
        draws = [_plane_waves(topology, window, rng, generator) for _ in range(self.size)]
        return torch.stack(draws), topology


@lru_cache(maxsize=256)
def _umi(panel: tuple[int, int, int], seed: int, split: str, number: int) -> tuple[Tensor, Tensor]:
    with seeded(generator_of(seed, split, 1000 * number + _PANELS.index(panel), "channel")):
        return Drop("umi", panel, 3.5e9).paths(_USERS_A_DROP, 1, 30e3)


def _tilted(cfr: Tensor, topology: Topology, rng: np.random.Generator) -> Tensor:
    """``[slots, antennas, carriers]`` on panels turned at random, so that no beam is special."""
    assert topology.positions is not None
    steps = rng.uniform(-np.pi, np.pi, (len(cfr), 3))
    return cfr * phasor(torch.from_numpy(steps @ topology.positions.T))[..., None]


def _plane_waves(
    topology: Topology, window: DelayWindow, rng: np.random.Generator, generator: torch.Generator
) -> Tensor:
    """``[antennas, carriers]``: clusters, at times a line of sight, and a favoured polarisation."""
    sets = topology.polarisations

    def draw(clusters: Clusters, taps: int, low_db: float, high_db: float) -> Tensor:
        within = DelayWindow(window.carriers, taps, window.first_tap)
        cfr = clusters.draw(topology, within, 0, generator).cfr.view(
            sets, topology.antennas // sets, -1
        )
        return cfr * 10 ** (rng.uniform(low_db, high_db) / 20)

    cfr = draw(_clusters(rng), window.num_taps, 0, 0)
    if rng.random() < 0.6:
        cfr += draw(_clusters(rng), int(rng.integers(2, window.num_taps + 1)), -10, 15)
    cfr[1:] *= min(1, 10 ** -rng.uniform(-0.2, 0.8)) * (rng.random() > 0.03)
    if rng.random() < 0.25:
        cfr[0] += draw(Clusters(1, 1), 2, 0, 15)[0]
    rotation = torch.linalg.qr(torch.randn(sets, sets, dtype=cfr.dtype, generator=generator)).Q
    return (rotation @ cfr.flatten(1)).view(topology.antennas, -1)


def _radios(rng: np.random.Generator) -> Radios:
    """A lesson has one symbol, so only what acts within a symbol is drawn."""
    largest = {"carrier_offset": 0.1, "phase_noise": 0.1, "antenna_phase": 4.0}
    largest |= {"antenna_gain_db": 3.0, "antenna_delay": 0.3}
    return Radios(**{k: x * rng.random() * (rng.random() < _IMPAIRED) for k, x in largest.items()})


def _clusters(rng: np.random.Generator) -> Clusters:
    kinds: list[dict[str, Any]] = [
        {"clusters": rng.integers(1, 7), "rays": rng.integers(1, 5)},
        {"clusters": rng.integers(4, 24), "rays": 12, "spread": 10 ** rng.uniform(-1.7, -0.3)},
    ]
    return Clusters(
        **kinds[int(rng.random() < 0.65)],
        elevation=min(1, 10 ** rng.uniform(-1.5, 0.5)),
        decay=rng.uniform(0, 30),
    )


def _pilots(used: Tensor, rng: np.random.Generator, generator: torch.Generator) -> Tensor:
    """bool ``[slots, carriers]``: a comb, the pairs of DM-RS type 2, or random pilots."""
    if (kind := rng.random()) < 0.1:
        return used & (torch.arange(used.shape[-1]) % 6 < 2)
    if kind < 0.75:
        return used & (torch.arange(used.shape[-1]) % int(rng.choice([1, 2, 2])) == 0)
    order = (torch.rand(used.shape, generator=generator) + ~used).argsort(-1).argsort(-1)
    return used & (order < int(rng.choice([24, 32, 48])))
