"""Simulate the uplink: draw a channel, send pilots and data over it, add noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.base import Channel, ChannelSource
from mimo_torch.errors import InputError, number, one_of, whole, within_limit
from mimo_torch.numerics.complexmath import energy
from mimo_torch.ofdm.observation import Observation, OracleObservation
from mimo_torch.ofdm.pilots import PATTERNS, place_pilots
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow

SPLITS = ("test", "train", "validation")
_STREAMS = ("channel", "pilots", "data", "noise", "radios")


@dataclass(frozen=True)
class Trials:
    """An observation and the truth behind it.

    Attributes:
        cfr: complex ``[trials, antennas, carriers]``.
        symbols: complex ``[trials, streams, carriers]``, pilots included.
        cir: complex ``[trials, antennas, num_taps]`` if the channel is exactly sparse, else None.
    """

    observation: Observation
    cfr: Tensor
    symbols: Tensor
    cir: Tensor | None

    def for_oracle(self) -> OracleObservation:
        if self.cir is None:
            raise InputError("oracle_ls and genie_ls need a sparse channel: rayleigh or scatterers")
        if self.observation.find_window:
            raise InputError("oracle_ls and genie_ls must be told the window")
        known = {field.name: getattr(self.observation, field.name) for field in fields(Observation)}
        symbols = per_antenna(self.symbols, self.cfr.shape[1])
        return OracleObservation(**known, support=self.cir != 0, symbols=symbols)

    def to(self, device: torch.device | str) -> "Trials":
        cir = None if self.cir is None else self.cir.to(device)
        return Trials(
            self.observation.to(device), self.cfr.to(device), self.symbols.to(device), cir
        )


def per_antenna(values: Tensor, antennas: int) -> Tensor:
    """``[trials, streams, ...]`` in a form that broadcasts to ``[trials, antennas, ...]``."""
    streams = values.shape[1]
    return values if streams == 1 else values.repeat_interleave(antennas // streams, 1)


@dataclass(frozen=True)
class Link:
    """A scenario. A trial depends only on the seed, the split and its own number.

    Channel, pilots, data and noise have separate random streams, so runs that differ in SNR,
    pilot count or QAM order still see the same channels.
    """

    source: ChannelSource
    topology: Topology
    window: DelayWindow
    qam: Qam
    pilots: int
    snr_db: float
    pilot_pattern: str = "random"
    tell_noise: bool = True
    tell_sparsity: bool = True
    seed: int = 0
    split: str = "test"
    dtype: torch.dtype = torch.complex64
    tell_window: bool = True
    tell_qam: bool = True

    def __post_init__(self) -> None:
        whole("pilots", self.pilots, 1, self.window.carriers)
        whole("seed", self.seed, 0)
        if self.snr_db != math.inf:
            number("snr_db", self.snr_db, -100, 300)
        one_of("pilot_pattern", self.pilot_pattern, PATTERNS)
        one_of("tell_noise", self.tell_noise, (True, False))
        one_of("tell_sparsity", self.tell_sparsity, (True, False))
        within_limit("samples", self.topology.antennas * self.window.carriers)

    def channel(self, trial: int) -> Channel:
        generator = self._generator(trial, "channel")
        return self.source.draw(self.topology, self.window, trial, generator)

    def simulate(self, trials: Sequence[int]) -> Trials:
        within_limit("samples", len(trials) * self.topology.antennas * self.window.carriers)
        columns = zip(*map(self._trial, trials), strict=True)
        y, index, pilots, used, noise_var, cfr, symbols, *cir = map(torch.stack, columns)
        observation = Observation(y, index, pilots, used, self.window, self.qam)
        observation = replace(
            observation, find_window=not self.tell_window, find_qam=not self.tell_qam
        )
        if self.tell_noise:
            observation = replace(observation, noise_var=noise_var[:, None].expand(y.shape[:2]))
        if self.tell_sparsity:
            observation = replace(observation, sparsity=self.source.sparsity)
        return Trials(observation, cfr, symbols, cir[0] if cir else None)

    def _trial(self, trial: int) -> tuple[Tensor, ...]:
        channel, generator = self.channel(trial), self._generator(trial, "pilots")
        cfr, used, streams = channel.cfr.to(self.dtype), channel.used, self.topology.streams
        index = place_pilots(used, self.pilots, self.pilot_pattern, generator, self.window.num_taps)
        pilots = Qam(4).symbols(torch.randint(4, index.shape, generator=generator), self.dtype)
        shape = (streams, self.window.carriers)
        labels = torch.randint(self.qam.order, shape, generator=self._generator(trial, "data"))
        symbols = self.qam.symbols(labels, self.dtype) * used
        symbols[:, index] = pilots

        noise_var = energy(cfr).mean() / used.sum() * 10 ** (-self.snr_db / 10) / channel.snr_offset
        # Always drawn in single precision, so that both precisions see the same noise.
        noise = torch.randn(*cfr.shape, 2, generator=self._generator(trial, "noise"))
        noise = noise.to(noise_var.dtype).mul_(
            ((noise_var / 2).sqrt() * used)[:, None].repeat(1, 2)
        )
        y = torch.view_as_complex(noise).addcmul_(cfr, per_antenna(symbols[None], len(cfr))[0])
        cir = () if channel.cir is None else (channel.cir.to(self.dtype),)
        return y, index, pilots, used, noise_var, cfr, symbols, *cir

    def _generator(self, trial: int, stream: str) -> torch.Generator:
        return generator_of(self.seed, self.split, trial, stream)


def generator_of(seed: int, split: str, trial: int, stream: str) -> torch.Generator:
    key = [int(seed), SPLITS.index(split), trial, _STREAMS.index(stream)]
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
