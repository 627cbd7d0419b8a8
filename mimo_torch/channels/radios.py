"""What real transmitters and receivers do to a slot."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mimo_torch.numerics.complexmath import phasor
from mimo_torch.ofdm.report import SYMBOL_TIME

_BLOCK = 12  # carriers


@dataclass(frozen=True)
class Radios:
    """Each user or antenna draws its own value, uniform within plus or minus the one given.

    Attributes:
        carrier_offset: in carrier spacings.
        clock_ppm: the error of the sampling clock.
        phase_noise: a random walk, in radians rms over a symbol; the same strength for all users.
        phase_step: radians from each symbol to the next, which spill nothing between carriers.
        gain_step_db: of a user, on a random symbol.
        precoding_prbs: the width of the groups that each get a random phase; 0 for none.
        antenna_phase, antenna_gain_db, antenna_delay: in radians, dB and samples.
        phase_jump, timing_jump: of a user, anew in each slot; in radians and samples.
    """

    carrier_offset: float = 0.0
    clock_ppm: float = 0.0
    phase_noise: float = 0.0
    phase_step: float = 0.0
    gain_step_db: float = 0.0
    precoding_prbs: float = 0.0
    antenna_phase: float = 0.0
    antenna_gain_db: float = 0.0
    antenna_delay: float = 0.0
    phase_jump: float = 0.0
    timing_jump: float = 0.0

    def transmitted(self, symbols: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """What leaves the radios for ``symbols [users, symbols, carriers]``, and its factor.

        Both have that shape. The factor is the part that belongs to the channel, and the rest has
        spilt between carriers.
        """
        users, count, carriers = symbols.shape
        offset, clock, step, gain = _uniform((4, users, 1, 1), generator)
        time, carrier = torch.arange(count)[:, None], torch.arange(carriers)
        is_after = time > torch.randint(count, (users, 1, 1), generator=generator)
        late = 1e-6 * self.clock_ppm * clock * SYMBOL_TIME * time * (carrier - carriers // 2)
        factor = phasor(self.phase_step * step * time - 2 * math.pi * late)
        factor = factor * 10 ** (self.gain_step_db * gain * is_after / 20)
        if width := round(self.precoding_prbs * _BLOCK):
            turns = _uniform((users, 1, carriers), generator)[..., carrier // width]
            factor = factor * phasor(math.pi * turns)
        if self.phase_jump or self.timing_jump:
            phase, delay = _uniform((2, users, 1, 1), generator)
            turns = self.timing_jump * delay * (carrier / carriers - 0.5)
            factor = factor * phasor(self.phase_jump * phase - 2 * math.pi * turns)

        walk = torch.randn(users, count * carriers, generator=generator).cumsum(-1).view_as(symbols)
        turns = self.carrier_offset * offset * (SYMBOL_TIME * time + carrier / carriers)
        oscillator = phasor(2 * math.pi * turns + self.phase_noise * walk / carriers**0.5)
        on_air = torch.fft.fft(torch.fft.ifft(symbols * factor) * oscillator)
        return on_air.to(symbols), (factor * oscillator.mean(-1, keepdim=True)).to(symbols)

    def antenna_gains(self, antennas: int, carriers: int, generator: torch.Generator) -> Tensor:
        """complex ``[antennas, carriers]``."""
        phase, gain, delay = _uniform((3, antennas, 1), generator)
        turns = self.antenna_delay * delay * (torch.arange(carriers) / carriers - 0.5)
        size = 10 ** (self.antenna_gain_db * gain / 20)
        return size * phasor(self.antenna_phase * phase - 2 * math.pi * turns)


def _uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return 2 * torch.rand(shape, generator=generator) - 1
