"""``joint_r``: detect the data with many antennas at once, then estimate from all carriers."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS, covariance_bits
from mimo_torch.checks import whole, within_limit
from mimo_torch.estimator import Estimator
from mimo_torch.joint.dense_fit import dense_fit
from mimo_torch.joint.detection import detect
from mimo_torch.joint.local_detection import detect_and_fit
from mimo_torch.joint.pilot_model import PilotModel
from mimo_torch.joint.subspace import subspace_size
from mimo_torch.ofdm.observation import Estimate, Observation

# The pilots only have to start the detection, so their profile may be rough.
_START_OVERSAMPLING = 2
_START_ITERATIONS = 12


class JointData(Estimator):
    """Joint detection and estimation, for one user per carrier and uncoded square QAM.

    Args:
        rounds: None pools the whole array; a number pools by that many neighbour exchanges.
        oversampling: delays per tap in the whole array's profile.
        detections: how often the data are detected anew from the latest channel estimate.
    """

    def __init__(
        self, rounds: int | None = None, oversampling: int = 3, detections: int = 2
    ) -> None:
        super().__init__()
        self.rounds = None if rounds is None else whole("rounds", rounds, 0)
        self.oversampling = whole("oversampling", oversampling, 1, 16)
        self.detections = whole("detections", detections, 1, 100)

    def bits_sent(self, observation: Observation) -> int:
        """The used carriers, to the centre; or everything that the neighbours pool."""
        used = int(observation.used[0].sum())
        if self.rounds is None:
            return 2 * used * FLOAT_BITS
        per_pass = 3 * used + 1 + subspace_size(observation.window)
        start = covariance_bits(_with_few_pilots(observation).pilots, self.rounds)
        return start + self.rounds * (2 + self.detections) * per_pass * FLOAT_BITS

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        within_limit("taps of a learned profile", observation.window.num_taps)
        if topology.streams > 1:
            return self._stream_by_stream(observation, topology)
        model = PilotModel(_with_few_pilots(observation), _START_OVERSAMPLING)
        if self.rounds is not None:
            pool = Neighbourhood(topology, self.rounds)
            start = model.estimate(model.local_profiles(pool, _START_ITERATIONS))
            return detect_and_fit(observation, start, pool, self.detections)
        profile = model.pooled_profile(_START_ITERATIONS)
        symbols, snr = detect(observation, model, profile, self.detections)
        return dense_fit(observation, symbols, snr, self.oversampling)

    def _stream_by_stream(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        """Each terminal antenna sends data of its own, so its links are a problem of their own."""
        array, told, parts = topology.one_stream(), observation.noise_var, []
        for start in range(0, topology.antennas, array.antennas):
            links = slice(start, start + array.antennas)
            noise_var = None if told is None else told[:, links]
            stream = replace(observation, y=observation.y[:, links], noise_var=noise_var)
            parts.append(self._estimate(stream, array).arrays())
        return Estimate(**{name: torch.cat([part[name] for part in parts], 1) for name in parts[0]})


def _with_few_pilots(observation: Observation) -> Observation:
    """At most two pilots a tap, evenly thinned: the start's cost is cubic in their number."""
    most = 2 * observation.window.num_taps
    if observation.pilots <= most:
        return observation
    ranks = torch.arange(most, device=observation.y.device) * observation.pilots // most
    kept = observation.pilot_index.argsort()[:, ranks]
    return replace(
        observation,
        pilot_index=observation.pilot_index.gather(-1, kept),
        pilot_symbols=observation.pilot_symbols.gather(-1, kept),
    )
