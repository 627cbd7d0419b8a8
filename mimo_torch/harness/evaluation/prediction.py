"""``scenario=prediction``: soundings go in, and the next ones are predicted."""

import math
import warnings
from itertools import product
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.arrays.rules import SPEED_OF_LIGHT
from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.own import evaluating
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.recorded import RecordedUsers, on_grid
from mimo_torch.channels.tr38901 import Drop, require_sionna, responses, seeded
from mimo_torch.check.verdict import PoorFitWarning
from mimo_torch.errors import InputError, number, one_of, positive, whole, within_limit
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.evaluation.experiment import as_columns, clock
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.harness.slot_scenario import (
    decibels,
    is_recorded,
    model_of,
    panel_of,
    recorded_users,
)
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.own import OwnPipeline
from mimo_torch.registry import SLOT_ALGORITHMS
from mimo_torch.tracker import Tracker

REPEATING = "last_sounding"
_LINKS = 9  # that are tracked at once
_SPACING, _PREFIX = 30e3, 6  # Hz; samples


class PredictionExperiment:
    """The trials go through every combination of the listed speeds, delay spreads and SNRs."""

    def __init__(self, config: dict[str, Any]) -> None:
        require_sionna()
        self.config, scenario = config, config["scenario"]
        self.algo, self.options = algorithm_options(config["algo"])
        if isinstance(self.algo, str):
            one_of(
                "algo for a prediction", self.algo, (*SLOT_ALGORITHMS, REPEATING, "known_channel")
            )
        self.recorded = recorded_users(config, 1.0, (0, 0)) if is_recorded(config) else None
        self.model, self.panel = model_of(scenario), panel_of(scenario)
        self.panel = self.panel if self.recorded is None else self.recorded.panel
        self.frequency = positive("scenario.frequency", scenario["frequency"])
        self.users, self.grid, self.period, self.past, self.ahead = (
            whole(f"scenario.{key}", scenario[key], 1, 65_536)
            for key in ("users", "fft_size", "period", "soundings", "ahead")
        )
        self.carriers = whole("scenario.carriers", scenario["carriers"], 1, self.grid)
        one_of("scenario.duplex", scenario.get("duplex"), (None, "tdd", "fdd"))
        self.width = self.grid if scenario.get("duplex") == "fdd" else self.carriers
        antennas = self.panel[0] * self.panel[1] * self.panel[2]
        whole("scenario.users", self.users, 1, antennas)
        within_limit(
            "channel values of one slot",
            self.users * antennas * self.grid * (self.past + self.ahead),
        )
        self.batch_size = max(1, _LINKS // self.users)
        self.downlink_snr = 10 ** (
            number("scenario.downlink_snr_db", scenario["downlink_snr_db"], -100, 100) / 10
        )
        self.cases = list(
            product(
                [decibels("snr_db", x) for x in _listed(config["snr_db"])],
                [positive("scenario.delay_spread", x) for x in _listed(scenario["delay_spread"])],
                [number("scenario.speed", x, 0) / 3.6 for x in _listed(scenario["speed"])],
            )
        )
        if not self.cases:
            raise InputError("snr_db, scenario.delay_spread and scenario.speed need a value each")

    @property
    def data_set(self) -> DataSet | None:
        return None if self.recorded is None else self.recorded.records

    @property
    def topology(self) -> Topology:
        return Topology.grid(*self.panel[1:]).with_polarisations(self.panel[0])

    def as_slot(self, y: Tensor) -> Slot:
        """For a user's own estimator: a symbol for each sounding, then silent ones to predict."""
        gaps = 0, self.width - self.carriers, 0, self.ahead
        y, pilots = pad(y, gaps), pad(torch.ones_like(y[:, :1]), gaps)
        return Slot(y, pilots, torch.zeros_like(pilots, dtype=torch.bool))

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        y, truth = (torch.cat(part) for part in zip(*map(self.simulate, trials), strict=True))
        start = clock(device)
        if self.algo in SLOT_ALGORITHMS:
            cfr, error_var = (x.reshape(truth.shape).cpu() for x in self._predicted(y.to(device)))
        elif isinstance(self.algo, OwnPipeline):
            own = self.algo.to(device).family
            with evaluating(own):
                whole_cfr, variance = own(self.as_slot(y.to(device)), self.topology)
            variance = whole_cfr.real * math.nan if variance is None else variance
            cfr, error_var = (
                x[:, 0, :, self.past :, -self.carriers :].cpu() for x in (whole_cfr, variance)
            )
        else:
            cfr = y[:, :, -1:].expand_as(truth) if self.algo == REPEATING else truth
            error_var = torch.zeros_like(truth.real)
        shared = {"seconds": (clock(device) - start) / len(trials)}
        each = zip(*(x.split(self.users) for x in (truth, cfr, error_var)), strict=True)
        return as_columns([self._score(*parts) | shared for parts in each])

    def pictures(self) -> dict[str, Figure]:
        return {}

    def simulate(self, trial: int, split: str = "test") -> tuple[Tensor, Tensor]:
        """Noisy soundings and the channel ahead, each ``[users, antennas, times, carriers]``."""
        snr_db, spread, speed = self.cases[trial % len(self.cases)]
        channel, noise = (
            generator_of(self.config["seed"], split, trial, x) for x in ("channel", "noise")
        )
        drop = Drop(self.model, self.panel, self.frequency, spread, (speed, speed))
        rate = _SPACING * self.grid / (self.grid + _PREFIX) / self.period
        times = self.past + self.ahead
        if self.recorded is None:
            with seeded(channel):
                cfr = responses(*drop.paths(self.users, times, rate), self.grid, _SPACING)
            cfr = cfr / power(cfr).mean((1, 2, 3), keepdim=True).sqrt()
        else:
            records = self.recorded.records.part("all" if split == "test" else split)
            doppler = speed * self.frequency / SPEED_OF_LIGHT
            users = RecordedUsers(records, (doppler, doppler)).drawn(self.users, channel)
            cfr = on_grid(users, self.grid, _SPACING, times, 1 / rate)
        past, ahead = cfr[..., : self.width].split([self.past, self.ahead], 2)
        past, ahead = past[..., : self.carriers], ahead[..., -self.carriers :]
        return past + torch.randn(past.shape, dtype=past.dtype, generator=noise) * 10 ** (
            -snr_db / 20
        ), ahead

    def _score(self, truth: Tensor, cfr: Tensor, error_var: Tensor) -> dict[str, float]:
        error, level = power(cfr - truth).sum(-1), power(truth).sum(-1)
        nmse = float((error / level).mean())
        return {
            "nmse": nmse,
            "predicted_nmse": nmse * float(error_var.sum() / error.sum().clamp_min(1e-30)),
            "sum_rate": sum_rate(truth, cfr.to(truth), self.downlink_snr),
        }

    def _predicted(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each user sounds on resources of its own, and so is a link of its own."""
        dual = self.panel[0] == 2
        options = {"rounds": self.config["rounds"], "dtype": complex_dtype(self.config["dtype"])}
        tracker = Tracker(self.algo, polarisations=self.panel[0], **options, **self.options)
        y, sent = y.unflatten(1, self.panel[not dual :]), torch.ones_like(y[:1, 0, :1])
        y, sent = (pad(part, (0, self.width - self.carriers)) for part in (y, sent))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PoorFitWarning)
            for count, sounding in enumerate(y.split(1, -2)):
                tracker(sounding, sent, time=count * self.period)
        ahead = tracker.predict(self.period * (self.past + torch.arange(self.ahead)))
        return ahead.cfr[..., -self.carriers :], ahead.error_var[..., -self.carriers :]


def sum_rate(truth: Tensor, cfr: Tensor, snr: float) -> float:
    """In bit/s/Hz, of zero-forcing from ``cfr [users, antennas, ...]`` with equal powers.

    ``snr`` is the total power over the noise at a user, for channels of unit power.
    """
    truth, cfr = (part.flatten(2).permute(2, 0, 1).to(torch.complex128) for part in (truth, cfr))
    beams = torch.linalg.pinv(cfr)
    beams = beams / power(beams).sum(1, keepdim=True).sqrt().clamp_min(1e-30)
    received = power(truth @ beams) * (snr / truth.shape[1])
    own = received.diagonal(dim1=1, dim2=2)
    return float((1 + own / (1 + received.sum(-1) - own)).log2().sum(-1).mean())


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
