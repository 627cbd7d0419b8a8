"""``beam_p`` and ``beam_r``: a prior over delay, direction and time, learned from the slot.

``docs/beams.md`` describes the method.
"""

import copy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.arrays.traffic import FLOAT_BITS
from mimo_torch.beams.by_symbols import by_symbols
from mimo_torch.beams.cancellation import without_interferer
from mimo_torch.beams.consensus import Decide, in_agreeing_groups
from mimo_torch.beams.data_fit import DataFit
from mimo_torch.beams.detection import Detector
from mimo_torch.beams.fit import Fit
from mimo_torch.beams.output import as_estimate, noise_covariance
from mimo_torch.beams.panel import Panel
from mimo_torch.beams.pilot_fit import Pilots
from mimo_torch.beams.sharing import FixedSharing
from mimo_torch.blocks import even_slices
from mimo_torch.checks import whole, within_limit
from mimo_torch.joint.joint_data import JointData
from mimo_torch.joint.joint_pilot import JointPilot
from mimo_torch.ofdm.estimate import Estimate, side_by_side
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.slot import Slot
from mimo_torch.screening.drift import measured_drift, with_drift
from mimo_torch.screening.screened import Screened
from mimo_torch.screening.slot_sample import with_symbols
from mimo_torch.screening.verdict import Traits
from mimo_torch.screening.window import FEWEST_PILOTS, window_taps

ROUNDS = 7
DETECTIONS = 2
_LEAST_GAIN = 1.2  # directions that promise less do not make up for a finer model of the delays
_CLEAR_GAIN = 1.7  # from a network; the fixed rule would not then fall back
_LITTLE_GAIN = 0.25  # of the pilots' error; decoded data leave less
_SMALL_SLOT = 1024  # users x symbols x carriers, up to which larger tiles are affordable


class Beams(Screened):
    """One user on one symbol, whose channel shows no directions, goes to the joint estimators.

    Args:
        sharing: the rule that updates the prior, fixed or learned.
        rounds: of that sharing.
        detections: of the data during the rounds; 0 uses the pilots alone.
    """

    needs_double = True
    repairs_outliers = True

    def __init__(self, sharing: FixedSharing, rounds: int = ROUNDS, detections: int = 0) -> None:
        super().__init__()
        self.sharing = sharing
        self.rounds = whole("rounds", rounds, 0)
        self.detections = whole("detections", detections, 0, 100)
        self.traits = Traits(resolves_aliases=self.detections > 0)
        self.undirected = JointData() if self.detections else JointPilot()

    def bits_sent(self, observation: Observation) -> int:
        """Each antenna sends its pilots, or all its carriers, to the centre."""
        samples = int(observation.used[0].sum()) if self.detections else observation.pilots
        return 2 * FLOAT_BITS * samples

    def of_slots(self, slot: Slot, topology: Topology) -> Estimate[Tensor]:
        """For a block of slots of about unit size."""
        return in_agreeing_groups(partial(self._of_group, topology), slot)

    def _of_group(self, topology: Topology, slot: Slot, decide: Decide) -> Estimate[Tensor]:
        pilots, fit = opened_fit(slot, topology, decide)
        covariance, is_symbol = noise_covariance(pilots, fit), slot.pilots.shape[1:3] == (1, 1)
        few = pilots.rows.sum((1, 2)) < FEWEST_PILOTS
        if not (is_symbol and decide(~fit.directed[:, 0] | few)):
            opened = copy.copy(fit)
            run_rounds(fit, self.sharing, self.rounds)
            if not (is_symbol and self.rounds and self._promises_little(opened, fit, decide)):
                return self._with_directions(pilots, fit, covariance, topology)
        estimate = replace(by_symbols(self.undirected, slot, topology), noise_covariance=covariance)
        return with_symbols(slot, estimate, detect=self.detections > 0)

    def _promises_little(self, opened: Fit, fit: Fit, decide: Decide) -> bool:
        """A network's promise is on another scale, so the fixed rule settles the close cases."""
        if type(self.sharing) is not FixedSharing and decide(fit.gain()[:, 0] < _CLEAR_GAIN):
            run_rounds(fit := opened, FixedSharing(), self.rounds)
        return decide(fit.gain()[:, 0] < _LEAST_GAIN)

    def _with_directions(
        self, pilots: Pilots, fit: Fit, covariance: Tensor | None, topology: Topology
    ) -> Estimate[Tensor]:
        slot, decide = pilots.slot, pilots.decide

        def cleared(detect: bool) -> Estimate[Tensor]:
            def again(slot: Slot) -> Estimate[Tensor]:
                pilots, fit = opened_fit(slot, topology, decide)
                run_rounds(fit, self.sharing, self.rounds)
                return self._finished(pilots, fit, detect)

            first = replace(self._finished(pilots, fit, detect), noise_covariance=covariance)
            return without_interferer(again, slot, first, decide)

        if not self.detections:
            return with_symbols(slot, with_drift(slot, cleared(False)), detect=False)
        aided = cleared(True)
        if fit.noise.shape is None:
            return aided
        # Data that an interferer drowns cannot show it, where the pilots still may.
        before = (fit.estimate().error.mean((2, 3)) * fit.antenna_errors().mean(-1)).mean(1)
        if not decide(fit.noise.is_interfered & (_error(aided) > _LITTLE_GAIN * before)):
            return aided
        alone = replace(with_drift(slot, cleared(False)), symbols=aided.symbols, qam=aided.qam)
        return alone if decide(_error(alone) < _error(aided)) else aided

    def _finished(self, pilots: Pilots, fit: Fit, detect: bool) -> Estimate[Tensor]:
        slot, estimate = pilots.slot, as_estimate(pilots, fit, fit.estimate())
        if not detect:
            return estimate
        y = slot.y[:, pilots.panel.order].permute(0, 3, 2, 1).contiguous()
        detector = Detector(y, slot.pilots, slot.is_data, slot.qam)
        data = DataFit(pilots, fit, detector, measured_drift(slot, estimate.cfr))
        del estimate
        channel = data.run(self.sharing, self.rounds, self.detections)
        detected = detector.detect(channel, fit.noise, data.detected.modulation)
        return replace(
            as_estimate(pilots, data.fit, channel),
            qam=detected.modulation.order.view(len(y), -1),
            symbols=detector.decisions(detected),
        )

    def _estimate_block(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        if not has_values(observation.y):  # every step here depends on the values
            return self.undirected._estimate_block(observation, topology)
        array = topology.one_stream()
        streams = even_slices(topology.antennas, array.antennas)
        parts = [self._estimate(observation.of_antennas(links), array) for links in streams]
        first, length = parts[0].first_tap, parts[0].num_taps
        assert first is not None and length is not None
        parts[1:] = [replace(part, cir=window_taps(part.cfr, first, length)) for part in parts[1:]]
        return side_by_side(parts)

    def _estimate(self, observation: Observation, topology: Topology) -> Estimate[Tensor]:
        found = self.of_slots(Slot.of_symbol(observation), topology).arrays()
        for name in found.keys() - {"noise_var", "noise_covariance"}:
            found[name] = (
                found[name][:, 0] if found[name].ndim == 2 else found[name][:, 0, ..., 0, :]
            )
        return Estimate(**found)


def _error(estimate: Estimate[Tensor]) -> Tensor:
    return estimate.error_var.flatten(1).mean(1)


@torch.no_grad()
def opened_fit(slot: Slot, topology: Topology, decide: Decide = holds) -> tuple[Pilots, Fit]:
    """The fit to the pilots, ready for its rounds."""
    within_limit("antennas of a beam estimator", topology.antennas)
    most = 200 if slot.pilots[0].numel() <= _SMALL_SLOT else 64
    pilots = Pilots(slot, Panel.of(topology, most, slot.y.device), decide)
    fit = pilots.start()
    fit.open_directions()
    return pilots, fit


def run_rounds(fit: Fit, sharing: FixedSharing, rounds: int) -> None:
    """Training unrolls these."""
    for number in range(rounds if fit.needs_rounds else 0):
        fit.beam_round(sharing, number, rounds)
