"""The carriers, at any spacing, and the delays that they tell apart."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mimo_torch.paths.aperture import lengths, wave

EARLY = 0.25  # the share of the searched delays that lies before zero
_MOST_PERIODS = 4  # of the usual spacing; scattered carriers tell apart more delays than that does
_MOST_CELLS = 2**17
_OFF_LATTICE = 1 / 32  # turns of phase that rounding a carrier may cost the scan


@dataclass(frozen=True, eq=False)
class Band:
    """A delay is counted in cells, of ``1 / width`` seconds each.

    Attributes:
        offsets: float64 ``[carriers]``, from the middle of the measured carriers, over ``width``.
        ratios: ``[carriers]``, each frequency over the mean one; ``[1]`` if beams do not squint.
        width: in Hz.
        most_cells: bounds the span of delays that is searched.
    """

    offsets: Tensor
    ratios: Tensor
    width: float
    most_cells: float = _MOST_CELLS

    @staticmethod
    def of(frequencies: Tensor, is_measured: Tensor, squints: bool = True) -> "Band":
        measured = frequencies[is_measured]
        width = float(lengths(measured[:, None])) or 1.0
        ratios = frequencies / frequencies.mean() if squints else frequencies.new_ones(1)
        return Band((frequencies - measured.mean()) / width, ratios, width)

    def part(self, carriers: Tensor | slice) -> "Band":
        ratios = self.ratios if len(self.ratios) == 1 else self.ratios[carriers]
        return replace(self, offsets=self.offsets[carriers], ratios=ratios)

    @property
    def size(self) -> int:
        return len(self.offsets)

    @property
    def has_delays(self) -> bool:
        return self.size > 1

    @cached_property
    def squint(self) -> float:
        """The band's width over its frequency."""
        return float(self.ratios.max() - self.ratios.min())

    @property
    def cells(self) -> float:
        """The length of the span of delays that is searched."""
        return self._lattice[0]

    def delays(self, oversampling: int) -> Tensor:
        """``[count]``, evenly over that span."""
        return self.evenly(math.ceil(oversampling * self.cells) if self.has_delays else 1)

    def evenly(self, count: int) -> Tensor:
        steps = torch.arange(count, device=self.offsets.device) - int(EARLY * count)
        return steps.double() * (self.cells / count)

    def responses(self, delays: Tensor, dtype: torch.dtype) -> Tensor:
        """``[..., carriers]``."""
        return wave(delays[..., None] * self.offsets, dtype)

    def profile(self, values: Tensor, oversampling: int) -> Tensor:
        """The power of ``values [rows, carriers]`` at the ``delays``, by an FFT on a lattice."""
        count, periods = len(self.delays(oversampling)), self._lattice[1]
        size = count * periods
        index = ((self.offsets - self.offsets.min()) * (self.cells * periods)).round().long() % size
        total = values.real.new_zeros(size)
        for rows in values.split(max(1, 2**21 // size)):
            spectrum = rows.new_zeros(len(rows), size).index_add_(1, index, rows)
            total += (
                torch.view_as_real(torch.fft.ifft(spectrum, norm="forward")).square().sum((0, 2))
            )
        return total.roll(int(EARLY * count))[:count]

    @cached_property
    def _lattice(self) -> tuple[float, int]:
        """The span, and how many spans make one period of a lattice that holds the carriers."""
        if not self.has_delays:
            return 1.0, 1
        offsets = self.offsets.sort().values - self.offsets.min()
        gaps = offsets.diff()
        longest = min(_MOST_PERIODS / float(gaps.median()), self.most_cells)
        whole = float(offsets[-1])
        for parts in range(1, _MOST_PERIODS + 1):
            period = float((gaps * parts / gaps.min()).round().sum()) / whole
            turns = offsets * period
            if float((turns - turns.round()).abs().max()) < _OFF_LATTICE and period <= 16 * longest:
                periods = math.ceil(period / longest - 1e-6)
                return period / periods, periods
        return longest, round(1 / (2 * _OFF_LATTICE))
