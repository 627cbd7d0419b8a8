"""Decode the transport blocks of a PUSCH recording."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.detection.detector import Detector
from mimo_torch.errors import InputError
from mimo_torch.harness.captures.contents import Capture
from mimo_torch.numerics.batches import merge_trials, of_trials
from mimo_torch.numerics.statistics import masked_mean
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import Slot, observe_slot
from mimo_torch.pipeline.blocks import normalised, rescaled

_CLEAN = 1.5, 0.5  # a capacity of so many times a block's bits, and so many more, decodes anything


class Decoder:
    """With a list of redundancy versions, each run of so many slots carries one block."""

    def __init__(self, config: dict[str, Any]) -> None:
        if config["pilots"] != "pusch":
            raise InputError("pusch.mcs decodes a recording, and needs pilots=pusch")
        from mimo_torch.sionna_adapter.decoder import BlockDecoder
        from mimo_torch.sionna_adapter.pusch import pusch_slots, pusch_users, versions_of

        settings = config["pusch"]
        is_data = torch.from_numpy(np.isnan(pusch_slots(settings | {"slots": [0]})[0]))
        self.versions = versions_of(settings)
        users = pusch_users(settings, int(is_data[0].sum()))
        self.blocks = BlockDecoder(users, is_data, "single", "cpu")

    @torch.no_grad()
    def __call__(self, capture: Capture, estimated: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """``bits [slots, users, size]``; bool ``crc`` and ``block_size`` are ``[slots, users]``."""
        from mimo_torch.sionna_adapter.turbo import decoded

        slot, estimate = _problem(capture, estimated)
        period, parts, progress = len(self.versions), [], None
        for turn, version in enumerate(self.versions[: len(slot.y)]):
            own, count = slice(turn, None, period), len(slot.y[turn::period])
            if progress is None:
                start = self.blocks.blank(count, slot.y.real, version)
            else:
                start = self.blocks.retransmitted(of_trials(progress, slice(count)), version)
            progress = decoded(
                of_trials(slot, own), of_trials(estimate, own), self.blocks, None, start
            )
            parts.append((own, self.blocks.transport_blocks(progress)))
        bits, passed = (
            merge_trials(len(slot.y), [(own, x[n]) for own, x in parts]) for n in (0, 1)
        )
        sizes = np.broadcast_to([own.size for own in self.blocks.formats], passed.shape)
        return {
            "bits": bits.numpy().astype(np.uint8),
            "crc": passed.numpy(),
            "block_size": sizes.copy(),
        }

    def warn_if_clean(self, capture: Capture, estimated: dict[str, np.ndarray]) -> None:
        """Of users whose every block fails, though their data are clear."""
        if not len(failed := np.flatnonzero(~estimated["crc"].any(0))):
            return
        slot, estimate = _problem(capture.first(8), {k: x[:8] for k, x in estimated.items()})
        slot, scale = normalised(slot)
        variance = Detector.of(slot, rescaled(estimate, 1 / scale)).without_prior().variance
        capacity = masked_mean((1 + 1 / variance).log2().flatten(2), slot.is_data.flatten(2))
        for user in failed:
            own, stream = self.blocks.formats[user], user * self.blocks.formats[user].layers
            needed = own.rate * own.bits_a_symbol
            if capacity[:, stream].max() < min(_CLEAN[0] * needed, needed + 1) + _CLEAN[1]:
                continue
            order = int(np.median(estimated["qam"][:, stream]))
            likely = (
                f"they are {order}-QAM; check pusch.mcs and pusch.mcs_table"
                if order != 2**own.bits_a_symbol
                else "check pusch.rnti, scrambling_id, mcs, rv, prbs and symbols, the DM-RS "
                "positions and groups, and centre_frequency"
            )
            warnings.warn(
                f"user {user} fails every CRC, though its data are clean: {likely}", stacklevel=1
            )


def _problem(capture: Capture, estimated: dict[str, np.ndarray]) -> tuple[Slot, Estimate[Tensor]]:
    y = capture.heard(slice(None))
    slot = observe_slot(y, capture.pilots[0], antenna_axes=3, dtype=torch.complex64)
    shape = (*slot.pilots.shape[:2], *slot.y.shape[1:])
    cfr = torch.from_numpy(estimated["cfr"]).reshape(shape).to(slot.y)
    error_var, noise_var = (
        torch.from_numpy(estimated[name]).float().nan_to_num(0)  # your own may give no error
        for name in ("error_var", "noise_var")
    )
    covariance = (
        torch.from_numpy(estimated["noise_covariance"]) if "noise_covariance" in estimated else None
    )
    parts = cfr, cfr[..., :1], error_var.reshape(shape), noise_var.flatten(1)
    return slot, Estimate(*parts, noise_covariance=covariance)


def crc_table(passed: np.ndarray) -> str:
    rows = (
        f"  slot {number}: " + ", ".join("passed" if own else "FAILED" for own in users)
        for number, users in enumerate(passed)
    )
    return "\n".join([f"CRC of each user's block: {passed.sum()} of {passed.size} passed", *rows])
