"""``beam_p`` and ``beam_r``: a prior over delay, direction and time, learned from the slot.

``docs/beams.md`` describes the method, in the order of ``Beams.estimate``.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS
from mimo_torch.beams.data.refit import fit_data
from mimo_torch.beams.delay_search import with_fit
from mimo_torch.beams.directions import BeamMap, initial_map, run_rounds
from mimo_torch.beams.model.drift import fades_fast
from mimo_torch.beams.output import antenna_gains, as_estimate, noise_covariance
from mimo_torch.beams.pilot_fit import fit_pilots
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.state import Problem, State
from mimo_torch.delays.presence import with_data_of
from mimo_torch.delays.window import FEWEST_PILOTS
from mimo_torch.errors import whole
from mimo_torch.family import SlotFamily, SlotFit, Traits, Variant
from mimo_torch.numerics.precision import as_double, cast_like
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot

ROUNDS = 7
DETECTIONS = 2
_LEAST_GAIN = 1.2  # directions that promise less do not make up for a finer model of the delays
_CLEAR_GAIN = 1.7  # from a network; the fixed rule would not then decline
# Beyond this SNR, or this SNR times the elements that are fitted, single precision's rounding of
# the matched filter outweighs the noise along nearly dependent delays, and their gains run away.
_SINGLE_SNR, _SINGLE_ENERGY = 1e4, 5e7


class Beams(SlotFamily):
    """It declines one user on one symbol whose channel shows no directions.

    Args:
        sharing: the rule that updates the prior, fixed or learned.
        rounds: of that sharing.
        detections: of the data during the rounds; 0 uses the pilots alone.
        finds_paths: makes it ``path_p`` or ``path_r``.
    """

    def __init__(
        self,
        sharing: FixedSharing,
        rounds: int = ROUNDS,
        detections: int = 0,
        finds_paths: bool = False,
    ) -> None:
        super().__init__()
        self.sharing = sharing
        self.rounds = whole("rounds", rounds, 0)
        self.detections = whole("detections", detections, 0, 100)
        reads_data = self.detections > 0
        self.traits = Traits(
            needs_double=True,
            adapts=True,
            scans_delays=True,
            decodes_data=reads_data,
            resolves_aliases=reads_data,
            finds_paths=finds_paths,
        )

    def bits_sent(self, observation: Observation) -> int:
        """Each antenna sends its pilots, or all its carriers, to the centre."""
        samples = int(observation.used[0].sum()) if self.detections else observation.pilots
        return 2 * FLOAT_BITS * samples

    def estimate(self, slot: Slot, topology: Topology, variant: Variant) -> SlotFit:
        may_decline = variant.may_decline and slot.pilots.shape[1:3] == (1, 1)
        rounds, problem = self.rounds * (not variant.is_quick), Problem.of(slot, topology)
        problem = replace(problem, fast_fading=variant.fast_fading)
        # Every sharing has to decline the same problems, and so start from the same delays.
        faded = 0.0 if may_decline else self.sharing.faded
        on_pilots = partial(fit_pilots, calibrates=not variant.is_quick, faded=faded)
        calibrated, state, fit = on_pilots(problem)
        if _outgrows_single(problem, state, _SINGLE_SNR):
            calibrated, state, fit = on_pilots(as_double(problem))
        problem = calibrated
        start = initial_map(fit, problem.panel, self.sharing if rounds else None)
        covariance = noise_covariance(problem, state, start.fit)
        beams, declined = self._with_directions(start, state, rounds, may_decline)
        channel = beams.channel(problem, state).with_pilots_errors(problem, state)
        state = with_fit(state, beams.fit, channel)
        present = state.present(problem)
        absent = ~present & present.any(1, keepdim=True)
        is_fast = (fades_fast(problem, state.spread) & present).any(1)

        def on_grid(state: State, beams: BeamMap) -> Estimate[Tensor]:
            estimate = as_estimate(problem, state.without(absent), beams.antenna_errors)
            gains = antenna_gains(problem, beams.directed.any(1))
            return replace(estimate, antenna_gain=gains, noise_covariance=covariance)

        if not (self.detections and variant.reads_data and holds(~declined)):
            nobody = torch.zeros_like(present)
            return cast_like(slot.y, SlotFit(on_grid(state, beams), declined, is_fast, nobody))
        problem = replace(problem, slot=with_data_of(problem.slot, present))
        if _outgrows_single(problem, state, _SINGLE_ENERGY / slot.is_sent.any(1).sum((1, 2))):
            problem, state = as_double(problem), as_double(state)
        data = fit_data(
            problem, state, beams, self.sharing, rounds, self.detections, variant.is_quick
        )
        problem = data.problem  # with a finer calibration
        detected, unproven = data.detected, data.unproven & ~absent & ~declined[:, None]
        estimate = replace(
            on_grid(data.state, data.beams),
            qam=detected.modulation.order,
            symbols=detected.decisions(problem.slot),
            llr=detected.soft_bits(problem.slot.is_data & detected.undisturbed[:, None]),
        )
        pilots_only = None
        if holds(unproven):
            pilots_only = on_grid(replace(state, channel=data.pilots_only), beams)
        rivals = unproven, pilots_only, data.is_misled & unproven
        return cast_like(slot.y, SlotFit(estimate, declined, is_fast, *rivals))

    def _with_directions(
        self, start: BeamMap, state: State, rounds: int, may_decline: bool
    ) -> tuple[BeamMap, Tensor]:
        """The map after its rounds, and bool ``[trials]`` where it is of too little use."""
        few = state.pilots.rows.sum((1, 2)) < FEWEST_PILOTS
        declined = (~start.directed[:, 0] | few) & may_decline
        beams = run_rounds(start, self.sharing, rounds if holds(~declined) else 0)
        if not may_decline or not rounds:
            return beams, declined
        gain = beams.gain[:, 0]
        # A network's promise is on another scale, so the fixed rule settles the close cases.
        if type(self.sharing) is not FixedSharing and holds(
            close := (gain < _CLEAR_GAIN) & ~declined
        ):
            gain = run_rounds(start, FixedSharing(), rounds).gain[:, 0].where(close, gain)
        return beams, declined | (gain < _LEAST_GAIN)


def _outgrows_single(problem: Problem, state: State, most_snr: Tensor | float) -> bool:
    is_resolved = problem.received[:, 0] <= most_snr * state.noise.level
    return problem.y.dtype == torch.complex64 and holds(~is_resolved)
