"""Sionna's coded transmitters and receivers, for the slot scenarios."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from mimo_torch.channels.tr38901 import ON_CPU, seeded
from mimo_torch.channels.transport import Format, User, data_symbols, users_of
from mimo_torch.errors import InputError

_ALWAYS_SENT = 14  # an MCS that Sionna takes on any width


class CodedLink(Protocol):
    """Tensors are in Sionna's layout, for one slot."""

    grid: Any

    def transmit(self) -> tuple[Tensor, Tensor]:
        """The resource grids, and the bits that they carry."""

    def decode(self, y: Tensor, noise_var: Tensor, cfr: Tensor, error_var: Tensor) -> Tensor:
        """The bits."""

    def least_squares(self) -> Any:
        """Sionna's LS estimator with linear interpolation."""

    def lmmse(self, time: Tensor, frequency: Tensor, space: Tensor, order: str) -> Any:
        """Sionna's LMMSE estimator with these covariances."""


class Pusch:
    """5G NR PUSCH at 30 kHz, with a user on each run of ``layers`` DM-RS ports.

    A block that Sionna's transmitter can send is sent by it, so that ``PUSCHReceiver`` decodes it.
    Any other, and any with ``by_standard``, follows TS 38.212.
    """

    def __init__(
        self,
        ports: Sequence[int],
        prbs: int,
        mcs: int,
        additional_positions: int,
        dmrs_type: int,
        layers: int = 1,
        by_standard: bool = False,
    ) -> None:
        from sionna.phy import nr

        configs = []
        try:
            for user, port in enumerate(ports):
                config = nr.PUSCHConfig(n_rnti=user + 1)
                config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, prbs
                config.dmrs.config_type, config.dmrs.length = (
                    dmrs_type,
                    1 + (max(ports) >= 2 + 2 * dmrs_type),
                )
                config.dmrs.num_cdm_groups_without_data = 1 + dmrs_type
                config.dmrs.additional_position = additional_positions
                config.dmrs.dmrs_port_set, config.tb.mcs_index = [port], mcs
                config.check_config()
                configs.append(config)
        except (ValueError, AssertionError) as error:
            raise InputError(f"this is no valid PUSCH: {error}") from error
        self.block, self.dmrs, self._receiver = config.tb.clone(), config.dmrs, None
        try:
            self.transmitter = None if by_standard else nr.PUSCHTransmitter(configs, **ON_CPU)
        except ValueError:  # a rate that needs repetition, or is above 0.95
            self.transmitter = None
        if self.transmitter is not None:
            self.grid, self.users = self.transmitter.resource_grid, users_of(self.transmitter)
            self._receiver = nr.PUSCHReceiver(self.transmitter, lambda *_: self._estimate, **ON_CPU)
            return
        for config in configs:
            config.tb.mcs_index = _ALWAYS_SENT
        self.grid = nr.PUSCHTransmitter(configs, **ON_CPU).resource_grid
        own = Format.standard(int(self.grid.num_data_symbols), prbs, mcs, 1, layers)
        self.users = [User.of(own, 1 + user, 1) for user in range(len(ports) // layers)]

    def transmit(self) -> tuple[Tensor, Tensor]:
        if self.transmitter is not None:
            return self.transmitter(1)
        from sionna.phy.mapping import BinarySource

        bits = BinarySource(**ON_CPU)([1, len(self.users), self.users[0].format.size])
        return self.grids(bits[0], 0)[None, :, None], bits

    def grids(self, payloads: Tensor, version: int) -> Tensor:
        """``[streams, symbols, carriers]`` for ``[users, size]`` and a redundancy version."""
        sent = sent_on(self.grid)
        return sent.masked_scatter(sent.isnan(), data_symbols(self.users, payloads, version))

    def decode(self, y: Tensor, noise_var: Tensor, cfr: Tensor, error_var: Tensor) -> Tensor:
        if self._receiver is None:
            raise InputError(
                "Sionna's receiver cannot decode this MCS on this width; set "
                "scenario.receiver=iterative"
            )
        self._estimate = cfr, error_var
        return self._receiver(y, noise_var)

    def least_squares(self) -> Any:
        from sionna.phy.nr import PUSCHLSChannelEstimator

        return PUSCHLSChannelEstimator(self.grid, *self._dmrs, interpolation_type="lin", **ON_CPU)

    def lmmse(self, time: Tensor, frequency: Tensor, space: Tensor, order: str) -> Any:
        estimator = _newer("nr", "PUSCHLMMSEChannelEstimator")
        return estimator(self.grid, *self._dmrs, time, frequency, space, order, **ON_CPU)

    @property
    def _dmrs(self) -> tuple[int, int, int]:
        dmrs = self.dmrs
        return dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data

    def noise_var(self, ebno_db: float) -> float:
        from sionna.phy.utils import ebnodb2no

        rate = int(self.block.num_bits_per_symbol), float(self.block.target_coderate)
        return float(ebnodb2no(ebno_db, *rate, self.grid, **ON_CPU))


class KroneckerLink:
    """Sionna Bench's grid: 15 kHz, pilot combs on symbols 2 and 11, 16-QAM, LDPC at rate 0.6."""

    BITS, RATE = 4, 0.6

    def __init__(self, users: int, prbs: int) -> None:
        from sionna.phy import mapping, ofdm
        from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        from sionna.phy.mimo import StreamManagement

        if 12 * prbs % users:
            raise InputError(f"{12 * prbs} carriers cannot be split into {users} equal combs")
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        with seeded(torch.Generator().manual_seed(0)):  # the pilots are random
            self.grid = ofdm.ResourceGrid(14, 12 * prbs, 15e3, users, 1, 44, **pilots, **ON_CPU)
        # One codeword for each data symbol and 52 PRBs, to stay within the code's limits.
        self._words = 12 * -(-prbs // 52)
        length = int(self.grid.num_data_symbols) * self.BITS // self._words
        self._encoder = LDPC5GEncoder(int(length * self.RATE), length, **ON_CPU)
        self._decoder = LDPC5GDecoder(self._encoder, **ON_CPU)
        self._source, self._mapper = (
            mapping.BinarySource(**ON_CPU),
            mapping.Mapper("qam", self.BITS, **ON_CPU),
        )
        self._to_grid = ofdm.ResourceGridMapper(self.grid, **ON_CPU)
        streams = StreamManagement(np.ones((1, users), bool), 1)
        self._detector = ofdm.LinearDetector(
            "lmmse", "bit", "app", self.grid, streams, "qam", self.BITS, **ON_CPU
        )

    def transmit(self) -> tuple[Tensor, Tensor]:
        bits = self._source([1, self.grid.num_tx, self._words, self._encoder.k])
        return self._to_grid(self._mapper(self._encoder(bits).flatten(2)[:, :, None])), bits

    def decode(self, y: Tensor, noise_var: Tensor, cfr: Tensor, error_var: Tensor) -> Tensor:
        llr = self._detector(y, cfr, error_var, noise_var)
        return self._decoder(llr.reshape(1, self.grid.num_tx, self._words, -1))

    def least_squares(self) -> Any:
        from sionna.phy.ofdm import LSChannelEstimator

        return LSChannelEstimator(self.grid, "lin", **ON_CPU)

    def lmmse(self, time: Tensor, frequency: Tensor, space: Tensor, order: str) -> Any:
        estimator = _newer("ofdm", "LMMSEChannelEstimator")
        return estimator(self.grid, time, frequency, space, order, **ON_CPU)

    def noise_var(self, ebno_db: float) -> float:
        from sionna.phy.utils import ebnodb2no

        return float(ebnodb2no(ebno_db, self.BITS, self.RATE, self.grid, **ON_CPU))


def _newer(module: str, name: str) -> Any:
    if (kind := getattr(import_module(f"sionna.phy.{module}"), name, None)) is None:
        raise InputError(f"sionna_lmmse needs a Sionna that has {name}, such as 2.2; upgrade it")
    return kind


def sent_on(grid: Any) -> Tensor:
    """A Sionna ``ResourceGrid`` as ``sent``, complex ``[streams, symbols, fft_size]``."""
    effective = torch.as_tensor(np.array(grid.effective_subcarrier_ind))
    return sent_with(grid.pilot_pattern, effective, grid.fft_size)


def sent_with(pattern: Any, effective: Tensor, fft_size: int) -> Tensor:
    """The same from a ``PilotPattern`` on the ``effective`` carriers."""
    reserved, values = pattern.mask.cpu().bool().flatten(0, 1), pattern.pilots.detach().cpu()
    sent = values.new_zeros(*reserved.shape[:2], fft_size)
    sent[..., effective.cpu()] = values.new_full(reserved.shape, torch.nan).masked_scatter(
        reserved, values
    )
    return sent
