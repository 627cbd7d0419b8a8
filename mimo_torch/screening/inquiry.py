"""Find the likeliest cause of one doubtful estimate."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.complexmath import TINY, power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.observation import Observation
from mimo_torch.screening import verdict
from mimo_torch.screening.aliasing import STEPS, alias_period
from mimo_torch.screening.circle_model import CircleModel
from mimo_torch.screening.equalise import equalise, unexplained
from mimo_torch.screening.modulation import fit_modulation, read_symbols
from mimo_torch.screening.outliers import find_outliers, loud_carriers
from mimo_torch.screening.scan import FEW_PILOTS, Scan, delay_range, signed_delays
from mimo_torch.screening.self_check import WRONG_NOISE, Measured
from mimo_torch.screening.statistics import chance_level, masked_mean, masked_quantile
from mimo_torch.screening.verdict import Cause, Traits
from mimo_torch.screening.whole_taps import WholeTaps, common_taps
from mimo_torch.screening.window import FEWEST_PILOTS, extent, matched_filter, sampled, search

_BETTER_FIT = 0.25  # nats a pilot
_NOISIER = 8.0


class _Delays(NamedTuple):
    """A ``scan`` of one alias ``period`` from ``start``."""

    scan: Scan
    start: Tensor
    period: Tensor


class Inquiry:
    """Tries the causes, the most telling first. A scan of all delays is made only if needed."""

    def __init__(
        self, observation: Observation, estimate: Estimate[Tensor], found: Measured, traits: Traits
    ) -> None:
        assert estimate.first_tap is not None and estimate.num_taps is not None
        self.observation, self.estimate = observation, estimate
        self.found, self.traits = found, traits
        self.window = int(estimate.first_tap), int(estimate.num_taps)

    def cause(self) -> Cause:
        if self.taps is not None and self._search_failed(self.taps):
            cause = (
                self._worse_at_edges(self.taps.cfr)
                or self._noise(self.taps.noise_var)
                or self._data()
            )
            return cause or verdict.FEW_PILOTS
        tests = (
            *(self._loud_pilot, self._misread_pilots, self._outliers, self._too_much_noise),
            *(partial(self._window, 0.3), self._worse_at_edges, self._window, self._faint),
            *(self._plainly_fractional, self._data, self._noise, self._fractional, self._aliases),
        )
        return next(filter(None, (test() for test in tests)), verdict.FEW_PILOTS)

    @cached_property
    def delays(self) -> _Delays:
        matched, weights = matched_filter(self.observation.y, self.observation.pilot_grid)
        period = alias_period(weights)
        return _Delays(*search(matched, weights, period, None), period)

    @cached_property
    def total(self) -> float:
        return float(self.delays.scan.power.sum())

    @cached_property
    def noise_var(self) -> float:
        return min(float(self.delays.scan.noise_var), float(self.found.noise_var)) + TINY

    @cached_property
    def taps(self) -> WholeTaps | None:
        """The array's common whole-sample taps, if they leave of the pilots only the noise."""
        if not self.traits.whole_samples or self.observation.pilots < FEWEST_PILOTS:
            return None
        return common_taps(self.observation, self.estimate, float(self.found.noise_var))

    def _search_failed(self, taps: WholeTaps) -> bool:
        """The estimator's model fits the pilots, and its error is that it missed this fit."""
        apart = power(taps.cfr - sampled(self.estimate.cfr)).mean(1)
        if not self.traits.trusts_data:  # a few antennas hold most of it, and may not be sampled
            return bool(masked_mean(apart, self.observation.used) > self.found.error / 10)
        apart = apart - taps.error_var
        return bool(masked_mean(apart, self.observation.used) > self.found.error / 2)

    def _loud_pilot(self) -> Cause | None:
        """It spoils every fit, so it has to show without one."""
        seen = self.observation
        if seen.pilots < FEWEST_PILOTS:
            return None
        level = power(sampled(seen.y_pilots)).median(1).values / power(seen.pilot_symbols)
        loudest, usual = level.max(), level.topk(seen.pilots // 5 + 1).values[0, -1]
        return verdict.JAMMED if loudest > _NOISIER * usual else None

    def _misread_pilots(self) -> Cause | None:
        """Whether another reading of the pilots' positions or values fits them much better."""
        seen, carriers = self.observation, self.observation.window.carriers
        index, symbols = seen.pilot_index[:, :FEW_PILOTS], seen.pilot_symbols[:, :FEW_PILOTS]
        readings = {
            None: (index, symbols),
            verdict.index_base(-1): (index - 1, symbols),
            verdict.index_base(1): (index + 1, symbols),
            verdict.CARRIER_ORDER: (index + carriers // 2, symbols),
            verdict.CARRIER_ORDER._replace(kind="order"): (index - carriers // 2, symbols),
            verdict.CONJUGATED: (index, symbols.conj()),
        }
        places, values = (torch.cat(part) for part in zip(*readings.values(), strict=True))
        grid = values.new_zeros(len(values), carriers).scatter_(-1, places % carriers, values)
        matched, weights = matched_filter(seen.y.expand(len(grid), -1, -1), grid)
        length = self.delays.period.expand(len(grid))
        if seen.pilots < 2 * FEWEST_PILOTS:  # so few fit anything on the whole circle
            length = length.clamp_max(self.window[1] + 4)
        allowed = delay_range(self.window[0] + (self.window[1] - length) / 2, length, carriers)
        model = CircleModel(matched, weights, allowed)
        # Against white noise of the same power, so that an empty carrier is no good fit.
        level = (power(model.z).mean((1, 2)) + TINY).log().to(weights)
        gain = level - model.misfit()
        best = int(gain.argmax())
        return list(readings)[best] if gain[best] > gain[0] + _BETTER_FIT else None

    def _outliers(self) -> Cause | None:
        seen, found = self.observation, find_outliers(self.observation, self.estimate)
        # A path that was missed leaves a residual on all pilots alike.
        fitted = seen.at_pilots(self.estimate.cfr) * seen.pilot_symbols[:, None]
        left, count = power(seen.y_pilots - fitted).mean(1)[0], int(found.jammed_pilots.sum())
        if self._is_loud(found.noise_ratio):
            return verdict.NOISY_ANTENNA
        if (seen.y_pilots - fitted).abs().median() > 0.3 * seen.y_pilots.abs().median():
            return None  # nothing fits, so nothing stands out
        alone = count and left.max() > 3 * left.topk(count + 1).values[-1]
        if alone and self._inside()[0, seen.pilot_index[0, left.argmax()]]:
            return verdict.JAMMED
        if self._is_noisy(found.noise_ratio[0]):
            return verdict.NOISY_ANTENNA
        quiet = count and self.found.noise_var * 10 < self.delays.scan.noise_var
        return verdict.JAMMED if quiet else None

    def _worse_at_edges(self, cfr: Tensor | None = None) -> Cause | None:
        """Whole-sample taps join the band's two ends, where a fractional delay makes a jump."""
        if not self.traits.whole_samples:
            return None
        seen, cfr = self.observation, sampled(self.estimate.cfr) if cfr is None else cfr
        y, carriers = sampled(seen.y), seen.window.carriers
        left = unexplained(y, cfr)
        ends = (torch.arange(carriers, device=y.device) + 4) % carriers < 8
        outer, inner = (masked_quantile(left, seen.is_data & part, 0.5) for part in (ends, ~ends))
        limit = 1.3 * chance_level(4.0 * y.shape[1], 3)
        return verdict.FRACTIONAL if outer > limit * inner else None

    def _is_loud(self, noise_ratio: Tensor) -> bool:
        level = power(self.observation.y_pilots).mean(-1)
        return bool(((noise_ratio > 30) & (level > 4 * level.median())).any())

    def _inside(self) -> Tensor:
        """bool ``[1, carriers]``: away from the band's edges, where whole taps miss a fraction."""
        rank = self.observation.used.cumsum(-1)
        return (rank / rank[:, -1:] - 0.5).abs() < 0.4

    def _is_noisy(self, noise_ratio: Tensor) -> bool:
        """Where a search has merely failed, the data's residual keeps to a few delays."""
        if noise_ratio.max() <= 1:
            return False
        places = noise_ratio.argsort(stable=True)
        places = torch.cat([places[:-1][:16], places[-1:]])
        y, cfr = self.observation.y[0, places], self.estimate.cfr[0, places]
        symbols = equalise(y[:-1], cfr[:-1], y.real[0])[0]
        spectrum = power(torch.fft.ifft((y - cfr * symbols) * symbols.conj()))
        floor = spectrum.median(-1).values
        return bool(floor[-1] > _NOISIER * floor[:-1].median())

    def _window(self, least: float = 1e-4) -> Cause | None:
        """At ``least`` that share of the power has to lie outside."""
        (first, length), (scan, start, period) = self.window, self.delays
        delays = signed_delays(start, self.observation.window.carriers)
        lost = float((scan.power * ((delays - first + 0.75) % period > length + 0.5)).sum())
        enough = self.observation.pilots >= 2 * FEWEST_PILOTS or lost > 0.9 * self.total
        share = 0.02 if self.observation.pilots <= FEW_PILOTS else 0.2  # a periodogram leaks
        if not enough or lost < max(share * float(self.found.error), least * self.total, TINY):
            return None
        if (
            self.taps is not None and lost > 2 * self.found.noise_var
        ):  # the window's taps would not fit
            return None
        low, high = (float(end) for end in extent(scan.power, start))
        return verdict.outside_window(math.floor(low) - 1, math.ceil(high) + 1, self.window)

    def _too_much_noise(self) -> Cause | None:
        """No other fault lowers the residual."""
        told, seen = self.observation.noise_var, float(self.found.noise_var)
        return None if told is None or told.mean() < WRONG_NOISE * seen else self._noise()

    def _faint(self) -> Cause | None:
        if self.total >= (1 if self.traits.trusts_data else 0.3) * self.noise_var:
            return None
        return self._noise() or verdict.LOW_SNR

    def _noise(self, noise_var: float | None = None) -> Cause | None:
        if self.observation.noise_var is None:
            return None
        told, noise_var = (
            float(self.observation.noise_var.mean()) + TINY,
            noise_var or self.noise_var,
        )
        resolved = noise_var > 1e-4 * self.found.signal
        if told > WRONG_NOISE * noise_var or (3 * told < noise_var and resolved):
            return verdict.wrong_noise(told, noise_var)
        return None

    def _from_pilots(self) -> tuple[Tensor, Tensor] | None:
        """A response that the data have had no part in, and its error plus the noise."""
        seen = self.observation
        if self.taps is not None:
            return self.taps.cfr, self.taps.error_var + self.taps.noise_var
        if not FEWEST_PILOTS <= seen.pilots <= FEW_PILOTS:
            return None
        allowed = delay_range(self.delays.start, self.delays.period, seen.window.carriers)
        matched = sampled(seen.y) * seen.pilot_grid.conj()[:, None]
        model = CircleModel(matched, power(seen.pilot_grid), allowed)
        cfr, variance = model.predict(torch.arange(seen.window.carriers, device=matched.device))
        return cfr, variance + model.noise_var.to(variance)[:, None]

    def _data(self) -> Cause | None:
        seen = self.observation
        if not self.traits.trusts_data or (reference := self._from_pilots()) is None:
            return None
        y, (cfr, distortion) = sampled(seen.y), reference
        symbols, variance = equalise(y, cfr, distortion)
        left = power(y - cfr * symbols[:, None]).mean(1) / distortion
        usual = masked_quantile(left, seen.is_data, 0.5) * chance_level(max(1, y.shape[1] - 1), 5)
        if (
            (left > 3 * usual) & seen.is_data & self._inside()
            | loud_carriers(power(y).mean(1), seen)
        ).any():
            return verdict.JAMMED_DATA
        if masked_mean(variance, seen.is_data) > 0.1:
            return None
        found = fit_modulation(symbols, variance, seen.is_data, self.estimate.qam)
        order, gain = int(found.order), float(found.gain)
        is_qam = read_symbols(symbols, variance, seen.is_data, found).is_qam
        if masked_mean(is_qam, seen.is_data) < 0.9 or gain < 0.1 or found.blur > 0.3 * found.cell:
            return verdict.NO_QAM
        if found.order != self.estimate.qam or abs(gain - 1) > 0.05:
            return verdict.other_modulation(order, gain)
        return None

    def _plainly_fractional(self) -> Cause | None:
        return self._fractional(0.3 * self.total) if self.taps is None else None

    def _fractional(self, least: float | None = None) -> Cause | None:
        """The scan finds the ``least`` power between samples; by default, half of the error."""
        if not self.traits.whole_samples or self.observation.pilots < 2 * FEWEST_PILOTS:
            return None
        least = least or min(0.25 * self.total, float(self.found.error) / 2)
        between = self.delays.scan.power.view(-1, STEPS)[:, 1:].sum()
        return verdict.FRACTIONAL if between > least else None

    def _aliases(self) -> Cause | None:
        if self.delays.period < self.observation.window.carriers and self.total > self.noise_var:
            return verdict.beyond_period(float(self.delays.period))
        return None
