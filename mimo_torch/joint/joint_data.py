"""``joint_r``: detect the data with many antennas at once, then estimate from all carriers."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS, covariance_bits
from mimo_torch.delays.outliers import loud_carriers
from mimo_torch.delays.window import antenna_sample
from mimo_torch.detection.modulation import Attempt, lowest_plain_order
from mimo_torch.errors import whole, within_limit
from mimo_torch.family import SymbolFamily
from mimo_torch.joint.dense_fit import dense_fit, has_many_pilots
from mimo_torch.joint.detection import Detection, Start, dense_start, detect, sparse_start
from mimo_torch.joint.doubtful_data import blurredness, careful_fit, is_plain, misses_pilots
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.joint.local_detection import detect_and_fit
from mimo_torch.joint.pilot_model import (
    MANY_PILOTS,
    ROUGH_ITERATIONS,
    ROUGH_OVERSAMPLING,
    PilotModel,
    pooled_model,
    unjammed,
)
from mimo_torch.joint.subspace import subspace_size
from mimo_torch.numerics.batches import of_trials, with_trials
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import power
from mimo_torch.ofdm.estimate import (
    Estimate,
    either,
    side_by_side,
)
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import Qam


class JointData(SymbolFamily):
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
        self.traits = JointPilot(rounds).traits._replace(decodes_data=True, resolves_aliases=True)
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

    def estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        within_limit("taps of a learned profile", observation.window.num_taps)
        if topology.streams > 1:
            return self._stream_by_stream(observation, topology)
        observation = _without_loud_carriers(observation)
        if self.rounds is not None:
            return self._by_neighbours(unjammed(observation), topology, self.rounds)
        if observation.pilots > min(
            2 * observation.window.num_taps, MANY_PILOTS
        ) and has_many_pilots(observation):
            start = dense_start(observation, ROUGH_OVERSAMPLING)
        else:
            model, profile = pooled_model(observation, ROUGH_OVERSAMPLING, ROUGH_ITERATIONS)
            observation, start = model.observation, sparse_start(model, profile)
        detection, order, plain = self._detected(observation, start)
        estimate = dense_fit(observation, detection.symbols, detection.snr, self.oversampling)
        estimate = replace(estimate, qam=order)
        if holds(~plain):
            doubtful = observation.select(~plain)
            fits = of_trials(estimate, ~plain), JointPilot().estimate(doubtful, topology)
            estimate = with_trials(
                estimate, ~plain, careful_fit(doubtful, *fits, self.oversampling)
            )
        return estimate

    def rough(self, observation: Observation, topology: Topology) -> Estimate[Tensor] | None:
        return (
            None if self.rounds is None else JointPilot(self.rounds).estimate(observation, topology)
        )

    def _detected(self, observation: Observation, start: Start) -> tuple[Detection, Tensor, Tensor]:
        """The detection, its QAM order and whether it ``is_plain``."""

        def attempt(order: int) -> Attempt[Detection]:
            trying = replace(observation, qam=Qam(order))
            detection = detect(trying, start, self.detections)
            orders = torch.full_like(observation.pilot_index[:, 0], order)
            return Attempt(
                detection, orders, is_plain(detection, trying), blurredness(detection, trying)
            )

        best = (
            lowest_plain_order(attempt) if observation.find_qam else attempt(observation.qam.order)
        )
        return best.result, best.order, best.is_plain

    def _by_neighbours(
        self, observation: Observation, topology: Topology, rounds: int
    ) -> Estimate[Tensor]:
        model = PilotModel(_with_few_pilots(observation), ROUGH_OVERSAMPLING)
        pool = Neighbourhood(topology, rounds)
        start = model.estimate(model.local_profiles(pool, ROUGH_ITERATIONS))
        estimate = detect_and_fit(observation, start, pool, self.detections)
        if holds(misled := misses_pilots(observation, estimate, start)):
            return either(misled, JointPilot(rounds).estimate(observation, topology), estimate)
        return estimate

    def _stream_by_stream(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        """Each terminal antenna sends data of its own, so its links are a problem of their own."""
        array = topology.one_stream()
        streams = even_slices(topology.antennas, array.antennas)
        return side_by_side([self.estimate(observation.of_antennas(s), array) for s in streams])


def _without_loud_carriers(observation: Observation) -> Observation:
    """A jammer would take over the beams that the detection works with."""
    loud = loud_carriers(power(antenna_sample(observation.y)).mean(1), observation)
    if not holds(loud):
        return observation
    return replace(observation, y=observation.y * ~loud[:, None], used=observation.used & ~loud)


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
