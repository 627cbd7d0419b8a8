"""``beam_p`` and ``beam_r``: a prior over delay, direction and time, learned from the slot.

``docs/beams.md`` describes the method, in the order of ``Beams._fit``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS
from mimo_torch.beams.data.cancellation import without_interferer
from mimo_torch.beams.data.detection import decisions, soft_bits
from mimo_torch.beams.data.refit import fit_data
from mimo_torch.beams.delay_search import with_fit
from mimo_torch.beams.directions import BeamMap, initial_map, run_rounds
from mimo_torch.beams.output import antenna_gains, as_estimate, noise_covariance
from mimo_torch.beams.pilot_fit import fit_pilots
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.state import Problem, State
from mimo_torch.delays.presence import with_data_of
from mimo_torch.delays.window import FEWEST_PILOTS
from mimo_torch.drift.motion import with_unfollowed_error
from mimo_torch.errors import whole
from mimo_torch.family import SlotFamily, Traits
from mimo_torch.joint.joint_data import JointData
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.numerics.batches import of_trials, update_trials, with_trials
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot

ROUNDS = 7
DETECTIONS = 2
_LEAST_GAIN = 1.2  # directions that promise less do not make up for a finer model of the delays
_CLEAR_GAIN = 1.7  # from a network; the fixed rule would not then decline
_LITTLE_GAIN = 0.25  # of the pilots' error; decoded data leave less


class _Result(NamedTuple):
    """``pilots_error [trials]`` is the mean error before the data, if there is an interferer."""

    estimate: Estimate[Tensor]
    declined: Tensor
    pilots_error: Tensor


class Beams(SlotFamily):
    """It declines one user on one symbol whose channel shows no directions.

    Args:
        sharing: the rule that updates the prior, fixed or learned.
        rounds: of that sharing.
        detections: of the data during the rounds; 0 uses the pilots alone.
    """

    def __init__(self, sharing: FixedSharing, rounds: int = ROUNDS, detections: int = 0) -> None:
        super().__init__()
        self.sharing = sharing
        self.rounds = whole("rounds", rounds, 0)
        self.detections = whole("detections", detections, 0, 100)
        self.is_quick = False
        self.fallback = JointData() if self.detections else JointPilot()
        self.traits: Traits = self.fallback.traits._replace(scans_delays=True)

    def without_directions(self) -> "Beams":
        """A quick form, for a tracker whose memory has the directions, delays and calibration."""
        quick = Beams(self.sharing, 0, self.detections)
        quick.is_quick = True
        return quick

    def bits_sent(self, observation: Observation) -> int:
        """Each antenna sends its pilots, or all its carriers, to the centre."""
        samples = int(observation.used[0].sum()) if self.detections else observation.pilots
        return 2 * FLOAT_BITS * samples

    def estimate(self, slot: Slot, topology: Topology) -> tuple[Estimate[Tensor], Tensor]:
        estimate, declined, pilots_error = self._cleared(slot, topology, self.detections)
        if not self.detections:
            return estimate, declined

        def better_of_both(aided: Estimate[Tensor], slot: Slot) -> Estimate[Tensor]:
            alone = self._cleared(slot, topology, 0).estimate
            alone = with_unfollowed_error(
                slot, replace(alone, symbols=aided.symbols, qam=aided.qam, llr=aided.llr)
            )
            wins = _mean_error(alone) < _mean_error(aided)
            return with_trials(aided, wins, of_trials(alone, wins))

        # Data that an interferer drowns cannot show it, where the pilots still may.
        drowned = (_mean_error(estimate) > _LITTLE_GAIN * pilots_error) & (pilots_error > 0)
        return update_trials(drowned & ~declined, better_of_both, estimate, slot), declined

    def _cleared(self, slot: Slot, topology: Topology, detections: int) -> _Result:
        """Fit, and again without an interferer that can be decoded."""

        def again(slot: Slot) -> Estimate[Tensor]:
            return self._fit(Problem.of(slot, topology), detections, may_decline=False).estimate

        first = self._fit(Problem.of(slot, topology), detections, slot.pilots.shape[1:3] == (1, 1))
        return first._replace(
            estimate=without_interferer(again, slot, first.estimate, ~first.declined)
        )

    def _fit(self, problem: Problem, detections: int, may_decline: bool) -> _Result:
        # Every sharing has to decline the same problems, and so start from the same delays.
        faded = 0.0 if may_decline else self.sharing.faded
        problem, state, fit = fit_pilots(problem, not self.is_quick, faded)
        start = initial_map(fit, problem.panel, self.sharing if self.rounds else None)
        covariance = noise_covariance(problem, state, start.fit)
        beams, declined = self._with_directions(start, state, may_decline)
        state = with_fit(
            state, beams.fit, beams.channel(problem, state).with_pilots_errors(problem, state)
        )
        assert state.channel is not None
        pilots_error = state.channel.errors.total().mean((2, 3)) * beams.antenna_errors.mean(-1)
        pilots_error = pilots_error.mean(1) * state.noise.is_interfered

        data: dict[str, Any] = {}
        present = state.present(problem)
        absent = ~present & present.any(1, keepdim=True)
        if detections and holds(~declined):
            problem = replace(problem, slot=with_data_of(problem.slot, present))
            state, beams, detected = fit_data(
                problem, state, beams, self.sharing, self.rounds, detections, self.is_quick
            )
            data = {"symbols": decisions(problem, detected), "llr": soft_bits(problem, detected)}
            data["qam"] = detected.modulation.order
        estimate = as_estimate(problem, state.without(absent), beams.antenna_errors)
        estimate = replace(estimate, antenna_gain=antenna_gains(problem, beams.directed.any(1)))
        return _Result(
            replace(estimate, noise_covariance=covariance, **data),
            declined,
            pilots_error,
        )

    def _with_directions(
        self, start: BeamMap, state: State, may_decline: bool
    ) -> tuple[BeamMap, Tensor]:
        """The map after its rounds, and bool ``[trials]`` where it is of too little use."""
        few = state.pilots.rows.sum((1, 2)) < FEWEST_PILOTS
        declined = (~start.directed[:, 0] | few) & may_decline
        beams = run_rounds(start, self.sharing, self.rounds if holds(~declined) else 0)
        if not may_decline or not self.rounds:
            return beams, declined
        gain = beams.gain[:, 0]
        # A network's promise is on another scale, so the fixed rule settles the close cases.
        if type(self.sharing) is not FixedSharing and holds(
            close := (gain < _CLEAR_GAIN) & ~declined
        ):
            gain = run_rounds(start, FixedSharing(), self.rounds).gain[:, 0].where(close, gain)
        return beams, declined | (gain < _LEAST_GAIN)


def _mean_error(estimate: Estimate[Tensor]) -> Tensor:
    return estimate.error_var.flatten(1).mean(1)
