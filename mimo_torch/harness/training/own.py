"""Train a user's own torch module on the link, or on any scenario."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.link import generator_of
from mimo_torch.channels.recorded import Recorded
from mimo_torch.checkpoint import as_record
from mimo_torch.errors import InputError
from mimo_torch.harness.algorithms import CHECKPOINTS, own_algorithm
from mimo_torch.harness.evaluation.prediction import PredictionExperiment
from mimo_torch.harness.scenario import build_link, complex_dtype
from mimo_torch.harness.slot_scenario import build_slot_link
from mimo_torch.harness.training.base import Training
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.slot import Slot, observe_slot

_LEAST_ERROR = 1e-12  # of the channel's power
_VARIANCE_WEIGHT = 0.1  # dB of the loss for each nat that error_var is off


class _Lesson(NamedTuple):
    """``cfr [trials, users, antennas, symbols, carriers]``; bool ``scored`` broadcasts to it."""

    slot: Slot
    cfr: Tensor
    scored: Tensor


class OwnTraining(Training):
    """The loss is the mean of the users' NMSE in dB; any ``error_var`` learns its likelihood."""

    file_name, has_fixed_rule = "weights.pt", False

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        self.own = own_algorithm(config["algo"]).family
        self.algo = config.get("algo_choice") or self.own.name
        if not any(weight.requires_grad for weight in self.own.parameters()):
            raise InputError(f"{self.own.name} is no torch module with parameters to train")
        self.lessons = _Lessons(config)

    @property
    def model(self) -> nn.Module:
        assert isinstance(self.own.function, nn.Module)
        return self.own.function

    def record(self, training: dict[str, Any]) -> dict[str, Any]:
        settings = {k: x for k, x in self.config["algo"].items() if k not in CHECKPOINTS}
        return as_record(self.model, training, settings)

    def loss(self) -> Tensor:
        count = self.config["scenarios_per_step"]
        numbers = range(self.global_step * count, (self.global_step + 1) * count)
        lessons = (self.lessons.draw("train", number) for number in numbers)
        nmse_db, surprise = self._losses(map_tensors(lambda *x: torch.cat(x), *lessons))
        if not nmse_db.requires_grad:
            raise InputError(
                f"the cfr that {self.own.name} returns has no gradient; keep it in torch"
            )
        loss = nmse_db + _VARIANCE_WEIGHT * surprise
        self.log_dict({"train/loss": loss, "train/nmse_db": nmse_db})
        return loss

    def nmse_db(self, number: int, learned: bool) -> float:
        return float(self._losses(self.lessons.for_validation(number))[0])

    def _losses(self, lesson: _Lesson) -> tuple[Tensor, Tensor]:
        slot, truth, scored = map_tensors(lambda values: values.to(self.device), lesson)
        cfr, error_var = self.own(slot, self.lessons.topology)
        error, level = power(cfr - truth) * scored, (power(truth) * scored).mean((2, 3, 4), True)
        nmse_db = 10 * ((error / level).mean((2, 3, 4)) + _LEAST_ERROR).log10().mean()
        if error_var is None:
            return nmse_db, torch.zeros_like(nmse_db)
        variance = error_var + _LEAST_ERROR * level
        return nmse_db, ((error.detach() / variance + (variance / level).log()) * scored).mean()


class _Lessons:
    """Lesson ``number`` of a split is always the same. A list in ``snr_db`` is gone through."""

    topology: Topology

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, self.kind = config, (config.get("scenario") or {}).get("kind")
        snrs = config["snr_db"] if isinstance(config["snr_db"], list) else [config["snr_db"]]
        self.links: list[Any]
        if self.kind == "prediction":
            self.links = [PredictionExperiment(config)]
        elif not snrs:
            raise InputError("snr_db needs a value")
        elif self.kind:
            self.links = [build_slot_link(config | {"snr_db": snr}) for snr in snrs]
        else:
            link = {**config, "channel": config.get("channel") or {"kind": "rayleigh"}}
            first = build_link(link | {"snr_db": snrs[0]})
            self.links = [replace(first, snr_db=snr) for snr in snrs]
        self.topology = self.links[0].topology.one_stream()
        self.for_validation = lru_cache(maxsize=64)(lambda n: self.draw("validation", n))
        self._for_split = lru_cache(maxsize=None)(lambda link, split: link.for_split(split))

    def draw(self, split: str, number: int) -> _Lesson:
        link = self.links[number % len(self.links)]
        if self.kind == "prediction":
            y, ahead = link.simulate(number, split)
            slot = link.as_slot(y)
            cfr = torch.cat([0 * y, ahead], 2)[:, None]
            return _Lesson(slot, cfr, (slot.pilots == 0)[:, :, None])
        if self.kind:
            trial = self._for_split(link, split).simulate(number)
            noise_var = link.noise_var if self.config["tell_noise"] else None
            dtype = complex_dtype(self.config["dtype"])
            slot = observe_slot(trial.y, link.sent, noise_var=noise_var, dtype=dtype)
            return _Lesson(slot, trial.cfr[None], torch.ones(1, 1, 1, 1, 1, dtype=torch.bool))
        if isinstance(source := link.source, Recorded):
            records = source.records.part(split)
            order = generator_of(link.seed, split, number, "channel")
            chosen = torch.randint(len(records), (1,), generator=order)
            link = replace(link, source=replace(source, records=records.select(chosen)))
        trials = replace(link, split=split).simulate([number])
        # Each of a terminal's antennas is a problem of its own.
        slot, streams = Slot.of_symbol(trials.observation), link.topology.streams
        y, cfr = (x.view(streams, -1, 1, x.shape[-1]) for x in (slot.y, trials.cfr))
        pilots, is_data = (x.expand(streams, -1, -1, -1) for x in (slot.pilots, slot.is_data))
        told = None if slot.noise_var is None else slot.noise_var.reshape(streams, -1)
        slot = Slot(y, pilots, is_data, told)
        return _Lesson(slot, cfr[:, None], slot.is_sent[:, :, None])
