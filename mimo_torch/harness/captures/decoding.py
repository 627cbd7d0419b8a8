"""Decode the transport blocks of a PUSCH recording."""

from typing import Any

import numpy as np
import torch

from mimo_torch.errors import InputError
from mimo_torch.harness.captures.contents import Capture
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.slot import observe_slot

BLOCK_SETTINGS = ("mcs", "mcs_table", "rnti", "layers", "scrambling_id")


def block_decoder(config: dict[str, Any]) -> Any:
    """None if the settings ask for no decoding."""
    if (settings := config["pusch"])["mcs"] is None:
        return None
    if config["pilots"] != "pusch":
        raise InputError("pusch.mcs decodes a recording, and needs pilots=pusch")
    from mimo_torch.sionna_adapter.decoder import BlockDecoder
    from mimo_torch.sionna_adapter.grids import pusch_transmitter

    own = {key: value for key, value in settings.items() if key not in ("first_prb", "slots")}
    return BlockDecoder(pusch_transmitter(**own), "single", "cpu")


@torch.no_grad()
def transport_blocks(
    capture: Capture, estimated: dict[str, np.ndarray], decoder: Any
) -> dict[str, np.ndarray]:
    """``bits [slots, users, size]``, and bool ``crc [slots, users]``."""
    from mimo_torch.sionna_adapter.turbo import decoded

    slot = observe_slot(capture.y, capture.pilots[0], antenna_axes=3, dtype=torch.complex64)
    shape = (*slot.pilots.shape[:2], *slot.y.shape[1:])
    cfr = torch.from_numpy(estimated["cfr"]).reshape(shape).to(slot.y)
    error_var, noise_var = (
        torch.from_numpy(estimated[name]).float().nan_to_num(0)  # your own may give no error
        for name in ("error_var", "noise_var")
    )
    covariance = (
        torch.from_numpy(estimated["noise_covariance"]) if "noise_covariance" in estimated else None
    )
    estimate = Estimate(
        cfr,
        cfr[..., :1],
        error_var.reshape(shape),
        noise_var.flatten(1),
        noise_covariance=covariance,
    )
    bits, passed = decoded(slot, estimate, decoder, None)
    return {"bits": bits.numpy().astype(np.uint8), "crc": passed.numpy()}


def crc_table(passed: np.ndarray) -> str:
    rows = (
        f"  slot {number}: " + ", ".join("passed" if own else "FAILED" for own in users)
        for number, users in enumerate(passed)
    )
    return "\n".join([f"CRC of each user's block: {passed.sum()} of {passed.size} passed", *rows])
