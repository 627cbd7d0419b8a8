"""The prediction: its filter against dense NumPy, and its results against the channel."""

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.testing import assert_allclose
from sequences import Paths, slot_at

from mimo_torch import Topology, Tracker
from mimo_torch.beams.memory import spectrum
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import WIDTHS, FixedDopplerSharing, LearnedDopplerSharing

PANEL = Panel.of(Topology.grid(2, 2), 16, torch.device("cpu"))
SOUNDING, GAP = np.ones((1, 1, 24), complex), 70


def rng(seed=0):
    return np.random.default_rng(seed)


def small_past():
    gains, noise = gauss(rng(), 1, 2, 3, 4), rng().uniform(0.1, 1, (1, 3))
    return spectrum.Past(
        *map(torch.tensor, (gains, noise, np.array([-2.3, -1, 0]), np.ones((2, 1, 1))))
    )


def cell_covariances(first, second, width):
    """``[shifts, 6, 6, first x places, second x places]``, one cell at a time."""
    lag, step = np.subtract.outer(first, second), 2 * np.pi / spectrum.SHIFTS
    found = np.empty((spectrum.SHIFTS, 6, 6, 4 * len(first), 4 * len(second)), complex)
    for shift, down, across in np.ndindex(found.shape[:3]):
        beam = np.kron(*(np.exp(-2j * np.pi * b * np.arange(2) / 6) for b in (down, across)))
        in_time = np.exp(1j * (shift * step - np.pi) * lag - (width * step * lag) ** 2 / 2)
        found[shift, down, across] = np.kron(in_time, np.outer(beam, beam.conj()))
    return found


def test_the_prediction_is_the_wiener_filter_of_the_spectrum():
    past, ahead = small_past(), np.array([1.0, 3])
    cells, times = rng().random((1, 3, spectrum.SHIFTS, 6, 6)) ** 40 / 100, past.times.numpy()
    own, cross = (
        sum(
            np.tensordot(c, cell_covariances(t, times, w), 3)
            for c, w in zip(cells[0], WIDTHS, strict=True)
        )
        for t in (times, ahead)
    )
    wiener = cross @ np.linalg.inv(own + np.diag(past.noise[0].repeat_interleave(4)))
    mean, variance = spectrum.extrapolated(past, torch.tensor(cells), PANEL, torch.tensor(ahead))
    assert_allclose(mean[0].flatten(1), past.gains[0].flatten(1).numpy() @ wiener.T, atol=1e-3)
    known = np.diag(wiener @ cross.conj().T).real.reshape(2, 4).mean(1)
    assert_allclose(variance[0], 1 - known / cells.sum(), atol=1e-3)


def test_the_evidence_is_the_gradient_of_the_likelihood():
    past, seen = small_past(), []
    sharing = FixedDopplerSharing()
    sharing.register_forward_pre_hook(lambda _, given: seen.append(given[:2]))
    spectrum.learned_spectrum(past, PANEL, sharing, 2)
    cells, (found, expected) = seen[1][0][0].numpy(), seen[1][1][:, 0].numpy()
    each = cell_covariances(*[past.times.numpy()] * 2, WIDTHS[0]) * cells[..., None, None]
    inverse = np.linalg.inv(each.sum((0, 1, 2)) + np.diag(past.noise[0].repeat_interleave(4)))
    weighed = past.gains[0].flatten(1).numpy() @ inverse.T
    assert_allclose(expected, np.einsum("ij,...ji", inverse, each).real, rtol=1e-3, atol=1e-8)
    wanted = np.einsum("ci,...ij,cj", weighed.conj(), each, weighed).real / 2
    assert_allclose(found, wanted, rtol=2e-3, atol=1e-7)


def test_the_untrained_network_is_the_fixed_rule():
    rules = FixedDopplerSharing(), LearnedDopplerSharing()
    assert_allclose(
        *(spectrum.learned_spectrum(small_past(), PANEL, x).detach() for x in rules), rtol=1e-4
    )


def sounded(algo, paths, times, **options):
    tracker = Tracker(algo)
    for number, time in enumerate(times):
        slot = slot_at(rng(number), [paths], SOUNDING, time, 15, **options)
        tracker(slot.y, SOUNDING, time)
    return tracker, slot


@pytest.mark.parametrize(
    ("algo", "doppler", "jitter"),
    [("beam_p", 0.025, 0), ("learned_beam_p", 0.025, 20), ("beam_p", 1e-4, 0)],
)
def test_a_prediction_is_accurate_and_honest_and_fades(algo, doppler, jitter):
    paths = Paths.drawn(rng(), (2, 4), doppler, clusters=3, spread=2)
    tracker, _ = sounded(algo, paths, GAP * np.arange(12) + jitter * rng().uniform(-1, 1, 12))
    times = GAP * np.array([12, 12.5, 13, 500])
    ahead, truth = tracker.predict(times), paths.at(times, 24)
    error, predicted = (
        x[0].mean((0, 1, 3)) for x in (abs(ahead.cfr - truth) ** 2, ahead.error_var)
    )
    assert (error[:3] < 0.06).all() and (abs(np.log2(predicted / error)) < 2.5).all()
    assert abs(ahead.cfr[..., 3, :]).max() < 1e-3


def test_a_phase_that_jumps_is_left_out_and_counted_as_error():
    paths = Paths.drawn(rng(), (2, 4), 0.001, spread=2)
    tracker, last = sounded("beam_p", paths, GAP * np.arange(8), jumps=True)
    ahead, truth = tracker.predict([8 * GAP]), paths.at([8 * GAP], 24)
    truth = truth * (last.cfr[0] / paths.at([7 * GAP], 24))
    assert abs(np.vdot(ahead.cfr, truth)) > 0.99 * np.linalg.norm(ahead.cfr) * np.linalg.norm(truth)
    assert 0.7 < ahead.error_var.mean() / np.mean(abs(truth) ** 2) < 2.5


def test_a_replaced_channel_is_predicted_without_the_old_one():
    old, new = (Paths.drawn(rng(seed), (2, 4), 2e-4, spread=2) for seed in (0, 1))
    tracker, _ = sounded("beam_p", old, GAP * np.arange(4))
    for time in GAP * np.arange(4, 8):
        tracker(slot_at(rng(time), [new], SOUNDING, time, 15).y, SOUNDING, time)
    assert np.mean(abs(tracker.predict([8 * GAP]).cfr - new.at([8 * GAP], 24)) ** 2) < 0.05
