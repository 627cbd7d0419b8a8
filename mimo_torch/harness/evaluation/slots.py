"""The slot scenarios: channel errors, and block errors through Sionna's coded receiver."""

import time
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.channels.coded_links import Pusch, sent_on
from mimo_torch.channels.data_set import DataSet
from mimo_torch.channels.recorded import RecordedUsers
from mimo_torch.channels.slot_link import SlotLink, SlotTrial
from mimo_torch.channels.tr38901 import ON_CPU
from mimo_torch.check.constellation import ModulationWarning
from mimo_torch.check.verdict import PoorFitWarning
from mimo_torch.errors import InputError, one_of
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.evaluation.experiment import as_columns, clock
from mimo_torch.harness.evaluation.metrics import OF_SLOT, OF_USER
from mimo_torch.harness.evaluation.sionna_lmmse import SionnaLmmse
from mimo_torch.harness.reports import pictures
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.harness.slot_scenario import build_slot_link
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import Estimate, with_finite_error
from mimo_torch.ofdm.slot import Slot, observe_slot
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.pipeline.own import OwnPipeline
from mimo_torch.registry import SLOT_ALGORITHMS, build_estimator
from mimo_torch.tracker import Tracker

BASELINES = ("sionna_ls", "sionna_lmmse", "known_channel")


class SlotExperiment:
    """With several slots in a trial, the figures are those of the last."""

    batch_size = 1

    def __init__(self, config: dict[str, Any]) -> None:
        scenario = config["scenario"]
        for key, values in (("checks", config), ("tell_noise", config), ("decode", scenario)):
            one_of(key, values[key], (True, False))
        one_of(
            "scenario.receiver", scenario.get("receiver"), (None, "sionna", "iterative", "quick")
        )
        self.config, self.iterates = config, scenario.get("receiver") in ("iterative", "quick")
        if self.iterates and scenario["kind"] == "sionna_bench":
            raise InputError("our receiver needs a PUSCH: scenario=pusch or two_users")
        self.algo, self.options = algorithm_options(config["algo"])
        if self.algo in ("oracle_ls", "genie_ls"):
            raise InputError(f"{self.algo} needs a sparse channel; a slot has algo=known_channel")
        own = {key: value for key, value in self.options.items() if key != "doppler_checkpoint"}
        self.estimator = (
            None if self.algo in BASELINES else build_estimator(self.algo, config["rounds"], **own)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("link", "sionnas", "decoder")}

    @cached_property
    def link(self) -> SlotLink:
        return build_slot_link(self.config)

    @property
    def data_set(self) -> DataSet | None:
        return self.link.drop.records if isinstance(self.link.drop, RecordedUsers) else None

    @cached_property
    def sionnas(self) -> Any:
        """The estimator of that library which ``algo`` names."""
        if self.algo == "sionna_ls":
            return self.link.coded.least_squares()
        link, channel = self.link, self.config["channel"]
        if channel.get("records") == "validation":  # it learns from the records that a network does
            link = build_slot_link(self.config | {"channel": channel | {"records": "train"}})
        return SionnaLmmse(link, **self.options)

    @cached_property
    def decoder(self) -> Any:
        from mimo_torch.sionna_adapter.decoder import BlockDecoder

        assert isinstance(self.link.coded, Pusch)
        return BlockDecoder(self.link.coded.users, sent_on(self.link.coded.grid).isnan(), **ON_CPU)

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        return as_columns([self._score(trial, device) for trial in trials])

    def pictures(self) -> dict[str, Figure]:
        trial = self.link.simulate(0)
        cfr = self._alone(trial, torch.device("cpu")).cfr[0].to(trial.cfr)
        maps = (
            pictures.beam_delay_map(*pair, self.link.drop.panel)
            for pair in zip(trial.cfr, cfr, strict=True)
        )
        return {f"beam_delay_map/user_{user}": figure for user, figure in enumerate(maps)}

    def _score(self, number: int, device: torch.device) -> dict[str, float]:
        link, row = self.link, {}
        tracker = self._tracker() if link.slots > 1 and self.algo in SLOT_ALGORITHMS else None
        for count, trial in enumerate(link.sequence(number), 1):
            start = clock(device)
            bits = None
            if tracker is not None:
                estimate = self._tracked(tracker, trial, device)
            elif self._is_quick:
                estimate, bits = self._received(trial, device)
            else:
                estimate = self._alone(trial, device)
            seconds, energy = clock(device) - start, float(power(trial.cfr).sum())
            estimate = map_tensors(Tensor.cpu, estimate)
            nmse = float(power(estimate.cfr[0].to(trial.cfr) - trial.cfr).sum()) / energy
            if link.slots > 1:
                row[f"{OF_SLOT}{count}"] = nmse
        predicted = float(estimate.error_var.sum()) / energy
        row = {
            "nmse": nmse,
            "predicted_nmse": predicted,
            "energy": energy,
            "seconds": seconds,
        } | row
        row |= _of_users(trial, estimate.cfr[0])
        if tracker is not None:
            start, alone = clock(device), self._alone(trial, device).cfr[0].to(trial.cfr)
            row["seconds_alone"] = clock(device) - start
            row["nmse_alone"] = float(power(alone - trial.cfr).sum()) / energy
        if self.config["checks"] and estimate.doubtful is not None:
            row["doubtful"] = bool(estimate.doubtful)
        if self.config["scenario"]["decode"]:
            start = time.perf_counter()
            bits = self._decoded(trial, with_finite_error(estimate)) if bits is None else bits
            failed = (bits != trial.bits).flatten(2).any(-1)
            row |= {"bler": float(failed.double().mean()), "blocks": failed.numel()}
            row["seconds_decoding"] = time.perf_counter() - start
        return row

    @property
    def _is_quick(self) -> bool:
        scenario = self.config["scenario"]
        is_asked = scenario["decode"] and scenario.get("receiver") == "quick"
        return is_asked and self.estimator is not None and self.algo in SLOT_ALGORITHMS

    @torch.no_grad()
    def _received(self, trial: SlotTrial, device: torch.device) -> tuple[Estimate[Tensor], Tensor]:
        """The last estimate that the receiver has needed, and its bits."""
        from mimo_torch.sionna_adapter.turbo import received

        assert self.estimator is not None
        slot = replace(self._slot(trial, device), qam=self.decoder.qam)
        result = received(
            slot, self.link.topology, self.decoder.to(device), self.estimator, SymbolOptions()
        )
        bits = self.decoder.transport_blocks(result.progress)[0].cpu()
        return replace(result.estimate, doubtful=result.verdict.doubtful), bits

    def _decoded(self, trial: SlotTrial, estimate: Estimate[Tensor]) -> Tensor:
        link = self.link
        if self.iterates:
            from mimo_torch.sionna_adapter.turbo import decoded, refit_of

            slot = self._slot(trial, torch.device("cpu"))
            refit = self.estimator and refit_of(self.estimator, link.topology)
            with torch.no_grad():
                return self.decoder.transport_blocks(decoded(slot, estimate, self.decoder, refit))[
                    0
                ]
        # Sionna's detectors take white noise, so an interferer counts with its mean power.
        y, cfr = link.without_tracking(trial.y, estimate.cfr[0].to(trial.cfr))
        parts = (
            x.transpose(0, 1)[None, None, :, :, None] for x in (cfr, estimate.error_var[0].float())
        )
        return link.coded.decode(
            y[None, None], torch.tensor(link.noise_var + link.interference), *parts
        )

    def _alone(self, trial: SlotTrial, device: torch.device) -> Estimate[Tensor]:
        """Of one trial, with its antennas on one axis."""
        if self.estimator is not None:
            slot, checks = self._slot(trial, device), self.config["checks"]
            if isinstance(self.estimator, OwnPipeline):
                self.estimator.to(device)
            return self.estimator.on_slots(slot, self.link.topology, SymbolOptions(), checks)[0]
        level = torch.tensor(self.link.noise_var + self.link.interference)
        cfr, error_var = trial.cfr[None], torch.zeros(()).expand(1, *trial.cfr.shape)
        if self.algo != "known_channel":
            theirs = torch.broadcast_tensors(*self.sionnas(trial.y[None, None], level))
            cfr, error_var = (x[:, 0, :, :, 0].transpose(1, 2) for x in theirs)
        return Estimate(cfr, cfr[..., :1], error_var, level.expand(1, len(trial.y)))

    def _slot(self, trial: SlotTrial, device: torch.device) -> Slot:
        return observe_slot(trial.y.to(device), self.link.sent, **self._told)

    def _tracker(self) -> Tracker:
        topology, rounds = self.link.topology, self.config["rounds"]
        return Tracker(self.algo, topology=topology, rounds=rounds, **self._told, **self.options)

    def _tracked(
        self, tracker: Tracker, trial: SlotTrial, device: torch.device
    ) -> Estimate[Tensor]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PoorFitWarning)  # they are counted
            warnings.simplefilter("ignore", ModulationWarning)  # only the channel is scored
            return tracker(trial.y[None].to(device), self.link.sent)

    @property
    def _told(self) -> dict[str, Any]:
        noise_var = self.link.noise_var if self.config["tell_noise"] else None
        return {"noise_var": noise_var, "dtype": complex_dtype(self.config["dtype"])}


def _of_users(trial: SlotTrial, cfr: Tensor) -> dict[str, float]:
    error, level = (
        power(x).double().sum((1, 2, 3)) for x in (cfr.to(trial.cfr) - trial.cfr, trial.cfr)
    )
    columns = {OF_USER: error / level}
    if trial.records is not None:
        columns["record_of_user_"] = trial.records.numbers
        columns["snr_offset_db_of_user_"] = 10 * trial.records.snr_offset.log10()
    return {
        f"{name}{user}": value
        for name, values in columns.items()
        for user, value in enumerate(values.tolist())
    }
