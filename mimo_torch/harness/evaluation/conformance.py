"""``scenario=conformance``: the throughput with HARQ, and the SNR at which it reaches 70%."""

from functools import cached_property
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.coded_links import sent_on
from mimo_torch.channels.conformance import ROWS, VERSIONS, Block, ConformanceLink
from mimo_torch.channels.tr38901 import ON_CPU, require_sionna
from mimo_torch.errors import InputError, number, one_of, whole
from mimo_torch.harness.algorithms import algorithm_options
from mimo_torch.harness.evaluation.experiment import clock
from mimo_torch.harness.evaluation.metrics import SHARE
from mimo_torch.harness.scenario import complex_dtype
from mimo_torch.numerics.batches import map_tensors, of_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot, observe_slot
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.registry import build_estimator

_BASELINES = ("known_channel", "sionna_ls")
_REFUSED = ("oracle_ls", "genie_ls", "sionna_lmmse")
_SEARCH = (8.0, 8.0, 6.0, 5.0, 4.0)  # each step's dB for a whole throughput's miss
_USUAL_MARGIN_DB, _BRACKET_DB = 3.0, 1.0


class ConformanceExperiment:
    """A trial is one block, which is sent until it passes. Its NMSE is of its first slot.

    With ``snr_db=auto`` each block is sent at two SNRs, around where a short search on other
    blocks has ended.
    """

    batch_size, data_set = 8, None

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, scenario = config, config["scenario"]
        one_of("scenario.row", scenario["row"], tuple(ROWS))
        one_of("tell_noise", config["tell_noise"], (True, False))
        self.row, self.searches = ROWS[scenario["row"]], config["snr_db"] == "auto"
        self.snr_db = self.row.snr_db
        if not self.searches and config["snr_db"] is not None:
            self.snr_db = number("snr_db", config["snr_db"], -100, 100)
        self.algo, options = algorithm_options(config["algo"])
        if self.algo in _REFUSED:
            raise InputError(
                f"scenario=conformance has no {self.algo}; use known_channel or sionna_ls"
            )
        options.pop("doppler_checkpoint", None)
        self.estimator = (
            None
            if self.algo in _BASELINES
            else build_estimator(self.algo, config["rounds"], **options)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: x for k, x in vars(self).items() if k not in ("link", "decoder", "least_squares")
        }

    @cached_property
    def link(self) -> ConformanceLink:
        require_sionna()
        slots = whole("scenario.round_trip", self.config["scenario"]["round_trip"], 1, 100)
        return ConformanceLink(self.row, slots, whole("seed", self.config["seed"], 0))

    @cached_property
    def decoder(self) -> Any:
        from mimo_torch.sionna_adapter.decoder import BlockDecoder

        return BlockDecoder(self.link.pusch.users, sent_on(self.link.pusch.grid).isnan(), **ON_CPU)

    @cached_property
    def least_squares(self) -> Any:
        return self.link.pusch.least_squares()

    @cached_property
    def centre_db(self) -> float:
        """By Robbins and Monro's steps."""
        snr_db = self.row.snr_db - _USUAL_MARGIN_DB
        for step, gain in enumerate(_SEARCH):
            blocks = self._drawn(
                [self.batch_size * step + n for n in range(self.batch_size)], "train"
            )
            scores = self._sent(blocks, snr_db, torch.device("cpu"))
            snr_db += gain * (SHARE - float(scores["delivered"].sum() / scores["slots"].sum()))
        return round(2 * snr_db) / 2

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        blocks = self._drawn(trials, "test")
        required = {
            "required_snr_db": torch.full((len(trials),), self.row.snr_db, dtype=torch.float64)
        }
        if not self.searches:
            return self._sent(blocks, self.snr_db, device) | required
        below, above = (
            self._sent(blocks, self.centre_db + x * _BRACKET_DB, device) for x in (-1, 1)
        )
        return (
            above
            | required
            | {f"{key}_below": below[key] for key in ("snr_db", "delivered", "slots")}
        )

    def pictures(self) -> dict[str, Figure]:
        return {}

    def _drawn(self, trials: list[int], split: str) -> Block:
        return map_tensors(lambda *x: torch.stack(x), *(self.link.draw(n, split) for n in trials))

    @torch.no_grad()
    def _sent(self, blocks: Block, snr_db: float, device: torch.device) -> dict[str, Tensor]:
        count, decoder, noise_var = (
            len(blocks.bits),
            self.decoder.to(device),
            self.link.noise_var(snr_db),
        )
        blocks, waiting = map_tensors(lambda x: x.to(device), blocks), torch.arange(count)
        delivered, slots = torch.zeros(count), torch.zeros(count)
        progress, start = None, clock(device)
        for turn, version in enumerate(VERSIONS):
            y, cfr = (
                blocks.signal[:, turn] + noise_var**0.5 * blocks.noise[:, turn],
                blocks.cfr[:, turn],
            )
            progress, estimate = self._received(
                y, cfr, noise_var, progress and decoder.retransmitted(progress, version)
            )
            if not turn:
                parts = power(cfr), power(estimate.cfr - cfr), estimate.error_var
                energy, error, predicted = (x.flatten(1).sum(1) for x in parts)
            bits, passed = decoder.transport_blocks(progress)
            slots[waiting] += 1
            delivered[waiting] = (passed & (bits == blocks.bits).all(-1))[:, 0].cpu().float()
            if not (again := ~passed[:, 0]).any():
                break
            blocks, progress = of_trials(blocks, again), of_trials(progress, again)
            waiting = waiting[again.cpu()]
        return {
            "nmse": error / energy,
            "predicted_nmse": predicted / energy,
            "energy": energy,
            "seconds": torch.full((count,), (clock(device) - start) / float(slots.sum())),
            "snr_db": torch.full((count,), snr_db, dtype=torch.float64),
            "delivered": delivered,
            "slots": slots,
        }

    def _received(
        self, y: Tensor, cfr: Tensor, noise_var: float, start: Any
    ) -> tuple[Any, Estimate[Tensor]]:
        from mimo_torch.sionna_adapter.turbo import decoded, received, with_known_channel

        is_told = self.config["tell_noise"] or self.estimator is None
        slot: Slot = observe_slot(
            y,
            sent_on(self.link.pusch.grid),
            noise_var=noise_var if is_told else None,
            qam=self.decoder.qam[0],
            dtype=complex_dtype(self.config["dtype"]),
        )
        if self.estimator is not None:
            topology, estimator = Topology.grid(self.row.antennas), self.estimator.to(y.device)
            return received(slot, topology, self.decoder, estimator, SymbolOptions(), start)[:2]
        estimate = with_known_channel(slot, cfr.to(slot.y))
        if self.algo == "sionna_ls":
            theirs = torch.broadcast_tensors(
                *self.least_squares(y[:, None].cpu(), torch.tensor(noise_var))
            )
            mean, variance = (x[:, 0, :, :, 0].transpose(1, 2) for x in theirs)
            estimate = Estimate(
                mean.to(slot.y), estimate.cir, variance.to(slot.y.real), estimate.noise_var
            )
        return decoded(slot, estimate, self.decoder, None, start), estimate
