"""``path_p`` and ``path_r``: paths as one more candidate, on top of a beam fit.

Each user's snapshot, the least-squares channel that the fit leaves in the slot, is a sounding. Its
paths replace the fit's mean over the slot, as far as Stein's estimate of the risk says. The fit
keeps the drift, and the motion along the paths. The judge has the last word.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.memory.snapshots import Snapshot, snapshot_of
from mimo_torch.delays.window import window_taps
from mimo_torch.errors import LIMITS
from mimo_torch.numerics.batches import map_tensors, of_trials, update_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.precision import cast_like
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.paths import Paths, stacked_paths
from mimo_torch.ofdm.slot import Slot
from mimo_torch.paths.aperture import Aperture
from mimo_torch.paths.snapshot import MOST_REPORTED, Improved, delays_alone, improved
from mimo_torch.pipeline.judge import mixture, rival_chance
from mimo_torch.pipeline.report import is_calibrated

_LEAST_WEIGHT = 0.05  # of the best carrier's


class WithPaths(NamedTuple):
    """``paths`` is ``[trials, users, MOST_REPORTED]``."""

    estimate: Estimate[Tensor]
    paths: Paths[Tensor]


def with_paths(slot: Slot, estimate: Estimate[Tensor], topology: Topology) -> WithPaths:
    trials, users, antennas = estimate.cfr.shape[:3]
    snapshots = snapshot_of(slot, estimate)
    gains = (
        torch.ones_like(slot.y[:, :, 0, 0])
        if estimate.antenna_gain is None
        else estimate.antenna_gain
    )
    gains = gains.where(gains != 0, 1)
    has_places = (
        topology.positions is not None
        and 1 < antennas <= LIMITS["antennas at one end of a sounding"]
    )
    aperture = Aperture.of(topology, slot.y.device) if has_places else None
    each = [
        _of_user(of_trials(snapshots, n), gains[n // users], aperture)  # type: ignore[arg-type]
        for n in range(trials * users)
    ]
    paths = stacked_paths([own.paths for own in each], MOST_REPORTED)
    paths = cast_like(slot.y, map_tensors(lambda x: x.unflatten(0, (trials, users)), paths))
    is_offered = slot.is_data.new_tensor([own.change is not None for own in each]).view(
        trials, users
    )
    if not is_offered.any():
        return WithPaths(estimate, paths)

    cfr, error_var = estimate.cfr.clone(), estimate.error_var.clone()
    for number, (_, change) in enumerate(each):
        if change is not None:
            place, snapshot = divmod(number, users), of_trials(snapshots, number)  # type: ignore[arg-type]
            factor = snapshot.trajectory
            motion = (cfr[place] - snapshot.estimate.T[:, None] * factor) / factor
            stray = change.off_the_paths(motion, snapshot.band) * (cfr[place] != 0)
            cfr[place] += (change.mean[:, None] - change.weight * stray) * factor
            error_var[place] -= error_var[place].amin(1, keepdim=True) * (1 - change.kept_error)
    assert estimate.first_tap is not None and estimate.num_taps is not None
    cir = window_taps(cfr, estimate.first_tap, estimate.num_taps)

    def judged(
        first: Estimate[Tensor], rival: Estimate[Tensor], slot: Slot, some: Tensor
    ) -> Estimate[Tensor]:
        # Without data, the judge would see only a part of the pilots that have already decided.
        chance = rival_chance(slot, first, rival).where(slot.is_data.any((2, 3)), 1)
        return mixture(slot, first, rival, chance * some)

    rival = replace(estimate, cfr=cfr, error_var=error_var, cir=cir)
    return WithPaths(
        update_trials(is_offered.any(1), judged, estimate, rival, slot, is_offered), paths
    )


def _of_user(snapshot: Snapshot, gains: Tensor, aperture: Aperture | None) -> Improved:
    """The antennas are first taken as they are: a curved wave can pass for ``gains`` of theirs."""
    weights, fitted = snapshot.weights, snapshot.estimate.T
    is_heard = (weights > _LEAST_WEIGHT * weights.max()) & snapshot.ls.isfinite().all(-1)
    ls = snapshot.ls.T.where(is_heard & (power(fitted).sum(1, keepdim=True) > 0), math.nan)
    levels = float(weights[is_heard].reciprocal().mean()), float(snapshot.error[is_heard].mean())
    if aperture is not None:
        own = improved(ls, fitted, *levels, aperture)
        if own.change is not None or is_calibrated(gains[None]):
            return own
    return delays_alone(ls, fitted, *levels)
