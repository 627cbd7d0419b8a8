"""The scenarios that the sharing step is trained and validated on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mimo_torch.arrays.rules import resolvable_distance
from mimo_torch.channels.base import ChannelSource
from mimo_torch.channels.link import SPLITS, Link, Trials
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.channels.recorded import Recorded
from mimo_torch.channels.scatterers import PointScatterers
from mimo_torch.errors import InputError, positive, whole
from mimo_torch.harness.scenario import build_link


@dataclass(frozen=True)
class Curriculum:
    """Scenario ``number`` of a split is always the same, which makes a resumed run exact."""

    base: Link
    config: dict[str, Any]

    @staticmethod
    def from_config(config: dict[str, Any]) -> "Curriculum":
        base = build_link(config | {"channel": config.get("channel") or {"kind": "rayleigh"}})
        for name, values in config["mix"].items():
            if not isinstance(values, list) or not values:
                raise InputError(f"mix.{name} must be a list of values, such as [{values or 1}]")
        for pilots in config["mix"]["pilots"]:
            whole("mix.pilots", pilots, 1, base.window.carriers)
        return Curriculum(base, config)

    def scenario(self, split: str, number: int) -> Trials:
        generator = np.random.default_rng([self.base.seed, SPLITS.index(split), number])
        drawn = {k: v[generator.integers(len(v))] for k, v in self.config["mix"].items()}
        window = self.base.window
        if not self.config.get("channel"):
            num_taps = round(
                positive("mix.window_share", drawn["window_share"], 1) * window.num_taps
            )
            window = replace(
                window, num_taps=min(window.num_taps, max(num_taps, drawn["sparsity"]))
            )
        link = replace(
            self.base,
            window=window,
            source=self._source(split, drawn["sparsity"], generator),
            pilots=drawn["pilots"],
            snr_db=drawn["snr_db"],
            tell_noise=drawn["told"],
            tell_sparsity=drawn["told"],
            split=split,
        )
        return link.simulate([number])

    def _source(self, split: str, sparsity: int, generator: np.random.Generator) -> ChannelSource:
        source = self.base.source
        if isinstance(source, Recorded):
            records = source.records.part(split)
            chosen = int(generator.integers(len(records)))
            return replace(source, records=records.select(slice(chosen, chosen + 1)))
        if self.config.get("channel"):
            sparse = isinstance(source, SparseRayleigh | PointScatterers)
            return replace(source, sparsity=sparsity) if sparse else source  # type: ignore[type-var]
        bandwidth = self.config["bandwidth"]
        sources: list[ChannelSource] = [
            *[SparseRayleigh(sparsity)] * 3,
            SparseRayleigh(sparsity, drift=2),
            PointScatterers(sparsity, bandwidth, self.config["spacing"]),
            PointScatterers(sparsity, bandwidth, resolvable_distance(bandwidth) / 2),
        ]
        return sources[generator.integers(len(sources))]
