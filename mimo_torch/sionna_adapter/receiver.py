"""A ``PUSCHReceiver`` with the decoder in the loop."""

from typing import Any

import numpy as np
import torch
from sionna.phy import Block
from sionna.phy.channel import time_to_ofdm_channel
from sionna.phy.nr import PUSCHReceiver, PUSCHTransmitter
from torch import Tensor

from mimo_torch.errors import InputError, one_of
from mimo_torch.numerics.precision import isolated
from mimo_torch.registry import ALGORITHMS, Algo
from mimo_torch.sionna_adapter.decoder import BlockDecoder
from mimo_torch.sionna_adapter.estimator import SionnaEstimator
from mimo_torch.sionna_adapter.turbo import decoded, received, with_known_channel

_PERFECT = "perfect"


class SionnaReceiver(PUSCHReceiver):
    """Alternates estimation, detection and decoding. It is built and called as ``PUSCHReceiver``.

    Args:
        pusch_transmitter: a ``PUSCHTransmitter``.
        algo: one of ``mimo_torch.ALGORITHMS``, or your own, as in ``SionnaEstimator``; or
            ``"perfect"``, and each call then takes ``h``.
            ``beam_r`` and its kin run only on slots that fail with the pilots' estimate, and
            estimate again with what was decoded.
        array: as in ``SionnaEstimator``.
        return_tb_crc_status, stream_management, input_domain, l_min, precision, device: as in
            ``PUSCHReceiver``. Its ``mimo_detector`` and ``tb_decoder`` cannot be replaced.
        **options: of ``SionnaEstimator``.

    Attributes:
        doubtful: after a call, bool ``[batch, rx]``: the slots that a ``PoorFitWarning`` is about.

    Example:
        >>> from sionna.phy import nr
        >>> from mimo_torch.sionna_adapter import SionnaReceiver
        >>> transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
        >>> y, bits = transmitter(1)  # one antenna, and no channel
        >>> bool((SionnaReceiver(transmitter)(y, 0.01) == bits).all())
        True
    """

    def __init__(
        self,
        pusch_transmitter: Any,
        algo: Algo = "beam_r",
        *,
        array: Any = None,
        return_tb_crc_status: bool = False,
        stream_management: Any = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(pusch_transmitter, PUSCHTransmitter):
            raise InputError(
                f"SionnaReceiver takes a PUSCHTransmitter, not a {type(pusch_transmitter).__name__}"
            )
        algo = algo if (other := options.pop("channel_estimator", None)) is None else other
        for name in ("mimo_detector", "tb_decoder"):
            if options.pop(name, None) is not None:
                raise InputError(f"SionnaReceiver takes no {name}: its own exchanges soft bits")
        # What Sionna takes as an estimator is callable too, but with other arguments.
        if other is not None or not callable(algo) or isinstance(algo, Block):
            one_of("algo (channel_estimator)", algo, (*ALGORITHMS, _PERFECT))
        one_of("input_domain", input_domain, ("freq", "time"))
        if input_domain == "time" and l_min is None:
            raise InputError("input_domain='time' needs l_min")
        placed: dict[str, Any] = {"precision": precision, "device": device}
        super().__init__(
            pusch_transmitter,
            _PERFECT,
            return_tb_crc_status=return_tb_crc_status,
            stream_management=stream_management,
            input_domain=input_domain,
            l_min=l_min,
            **placed,
        )
        self.decoder = BlockDecoder.of_sionna(pusch_transmitter, **placed)
        self._streams = self.resource_grid.num_tx, self.resource_grid.num_streams_per_tx
        self.is_told = algo == _PERFECT
        options = {"qam": self.decoder.qam[0]} | options
        self.estimator = SionnaEstimator(
            self.resource_grid, "ls" if self.is_told else algo, array=array, **options, **placed
        )
        served = np.array(self._stream_management.rx_tx_association)
        if served.shape[1] != self._streams[0] or (served.sum(0) != 1).any():
            raise InputError("stream_management must give each transmitter to exactly one receiver")
        self._served_by, self._receivers = served.argmax(0).tolist(), len(served)
        self.doubtful: Tensor | None = None

    @isolated
    def call(self, y: Tensor, no: Tensor | float, h: Tensor | None = None) -> Any:
        """The bits ``[batch, tx, size]``; if asked for, also their CRCs ``[batch, tx]``."""
        if self._ofdm_demodulator is not None:
            y = self._ofdm_demodulator(y)
        slot, topology = self.estimator.observed(y, no)
        if y.shape[1] != self._receivers:
            raise InputError(
                f"y has {y.shape[1]} receivers, and stream_management {self._receivers}"
            )
        if self.is_told:
            known = with_known_channel(slot, self._effective(h, y))
            progress = decoded(slot, known, self.decoder, None)
        else:
            own = self.estimator
            result = received(slot, topology, self.decoder, own.estimator, own.by_symbols)
            own.take_note(result.estimate, result.verdict, y.shape[:2])
            progress, self.doubtful = result.progress, own.doubtful
        # Each receiver decodes the others' users too, in order to cancel them.
        bits, passed = (
            part.unflatten(0, y.shape[:2])[:, self._served_by, range(len(self._served_by))]
            for part in self.decoder.transport_blocks(progress)
        )
        return (bits, passed) if self._return_tb_crc_status else bits

    def _effective(self, h: Tensor | None, y: Tensor) -> Tensor:
        """Each stream's channel, ``[batch x rx, streams, antennas, symbols, carriers]``."""
        if h is None:
            raise InputError("with 'perfect', each call needs the channel h")
        if self._ofdm_demodulator is not None:
            h = time_to_ofdm_channel(h, self.resource_grid, self._l_min)
        if self._w is not None:
            h = torch.einsum("bratpsk,tpl->bratlsk", h, self._w[:, 0, 0].to(h))
        if h.ndim != 7 or h.shape[3:5] != self._streams:
            raise InputError(f"h of shape {list(h.shape)} does not have the transmitter's streams")
        h = h.expand(*y.shape[:3], *h.shape[3:5], *y.shape[3:])
        return h.flatten(3, 4).flatten(0, 1)[:, self.estimator.antenna_order(y)].transpose(1, 2)
