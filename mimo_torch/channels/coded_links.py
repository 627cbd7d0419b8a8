"""Sionna's coded transmitters and receivers, for the slot scenarios."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from mimo_torch.channels.tr38901 import ON_CPU, seeded
from mimo_torch.errors import InputError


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
    """5G NR PUSCH at 30 kHz with a user on each DMRS port, through Sionna's ``PUSCHReceiver``."""

    def __init__(
        self, ports: Sequence[int], prbs: int, mcs: int, additional_positions: int, dmrs_type: int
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
                configs.append(config)
            self.transmitter = nr.PUSCHTransmitter(configs, **ON_CPU)
        except (ValueError, AssertionError) as error:
            raise InputError(f"this is no valid PUSCH: {error}") from error
        self.block = config.tb
        self.dmrs, self.grid = config.dmrs, self.transmitter.resource_grid
        self._receiver = nr.PUSCHReceiver(self.transmitter, lambda *_: self._estimate, **ON_CPU)

    def transmit(self) -> tuple[Tensor, Tensor]:
        return self.transmitter(1)

    def decode(self, y: Tensor, noise_var: Tensor, cfr: Tensor, error_var: Tensor) -> Tensor:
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
