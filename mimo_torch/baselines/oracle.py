"""The two baselines that are told part of the truth."""

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.least_squares import least_squares
from mimo_torch.errors import InputError
from mimo_torch.family import SymbolFamily, Traits
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import has_values
from mimo_torch.ofdm.observation import Observation, OracleObservation
from mimo_torch.paper.equations import Equations, carrier_equations, pilot_equations


class OracleLs(SymbolFamily):
    """Least squares on the pilots, told the support. Taps that the pilots cannot resolve stay 0."""

    traits = Traits(whole_samples=True, resolves_aliases=True)

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if not isinstance(observation, OracleObservation):
            raise InputError("oracle_ls and genie_ls need the true support of a sparse channel")
        size = observation.support.sum(-1)
        depth = max(1, int(size.max())) if has_values(size) else observation.window.num_taps
        return least_squares(observation, self._equations(observation), observation.support, depth)

    def _equations(self, observation: OracleObservation) -> Equations:
        return pilot_equations(observation)


class GenieLs(OracleLs):
    """Least squares on every used carrier, told the support and every symbol."""

    def _equations(self, observation: OracleObservation) -> Equations:
        if observation.symbols is None:
            raise InputError("genie_ls needs the symbols sent on every carrier")
        symbols = observation.symbols.where(observation.used[:, None], 0)
        return carrier_equations(observation.y, symbols, observation.window)
