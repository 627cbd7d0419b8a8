"""``Tracker`` against each slot alone, on a NumPy simulator."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from faults import gauss
from impairments import separate_oscillators
from numpy.testing import assert_allclose, assert_array_equal
from sequences import Paths, slot_at
from slot_links import combs, dmrs

from mimo_torch import InputError, Tracker
from mimo_torch.pipeline import tracking

CARRIERS = 48


def rng(seed=0):
    return np.random.default_rng(seed)


def users_of(count, seed=0, **options):
    return [Paths.drawn(rng([seed, user]), **{"shape": (2, 4)} | options) for user in range(count)]


def run(tracker, users, sent, numbers, **options):
    """The last slot and its estimate."""
    for number in numbers:
        slot = slot_at(rng([7, number]), users, sent, 14 * number, **options)
        found = tracker(slot.y, sent, time=14 * number)
    return slot, found


def gain_db(slot, found, algo="beam_p"):
    return slot.nmse_db(slot.run(algo)[0]) - slot.nmse_db(found)


def sounding(band=slice(None), carriers=CARRIERS):
    sent = np.zeros((1, 1, carriers), complex)
    sent[..., band] = 1
    return sent


@pytest.mark.parametrize("algo", ["beam_p", "beam_r", "learned_beam_p"])
def test_the_past_helps_across_jumps_of_phase_and_timing(algo):
    slot, found = run(
        Tracker(algo), users_of(2), dmrs(rng(), 2, 72), range(8), snr_db=5, jumps=True
    )
    assert (gain_db(slot, found, algo) > 3.5).all() and not found.doubtful
    assert (abs(np.log2(slot.calibration(found))) < 1.3).all()
    assert found.report.present.all() and found.cir.shape[:-1] == found.cfr.shape[:-1]
    if algo == "beam_r":
        assert np.mean(abs(found.symbols - slot.symbols) > 1e-3) < 0.01 and found.llr.any()


def test_oscillators_that_start_to_wander_are_followed_as_in_a_slot_alone():
    tracker, users, sent = Tracker("beam_r"), users_of(2), dmrs(rng(), 2, 72)
    run(tracker, users, sent, range(3), snr_db=20)
    slot = separate_oscillators(rng(), slot_at(rng(), users, sent, 42, snr_db=20))
    assert slot.nmse_db(tracker(slot.y, sent, time=42)).max() < -32  # the phases alone are -22 dB


def test_the_first_slot_is_the_slot_alone():
    slot, found = run(Tracker("beam_r"), users_of(2), dmrs(rng(), 2, CARRIERS), [0])
    alone = slot.run("beam_r")[0]
    assert_allclose(found.cfr, alone.cfr, atol=1e-6)
    assert_allclose(found.error_var, alone.error_var, rtol=1e-5)


def with_path_of(other, old, size):
    return Paths(
        np.append(old.gains, size * other.gains[..., :3], -1),
        np.append(old.delays, other.delays[:3]),
        np.append(old.shifts, other.shifts[:3]),
    )


def test_a_new_path_that_one_slot_hardly_shows_costs_little():
    gains = []
    for seed in range(4):
        tracker, users, sent = Tracker("beam_p"), users_of(2, seed), combs(rng(), 2, CARRIERS)
        run(tracker, users, sent, range(5), snr_db=10)
        users[0] = with_path_of(users_of(1, 5 + seed)[0], users[0], 0.15)
        gains.append(gain_db(*run(tracker, users, sent, [5], snr_db=10))[0])
    assert np.mean(gains) > 0 and min(gains) > -3


@pytest.mark.parametrize("change", ["replaced", "blocked", "a new path", "faster", "weaker"])
def test_a_changed_channel_is_no_worse_than_without_memory(change):
    tracker, users, sent = Tracker("beam_p"), users_of(2), combs(rng(), 2, CARRIERS)
    run(tracker, users, sent, range(5), snr_db=10)
    old, other = users[0], users_of(1, 5)[0]
    strongest = old.delays == old.delays[np.argmax(abs(old.gains[0, 0]))]
    users[0] = {
        "replaced": other,
        "blocked": old.times(~strongest),
        "a new path": with_path_of(other, old, 0.6),
        "faster": Paths(old.gains * np.exp(-70 * 39j * old.shifts), old.delays, 40 * old.shifts),
        "weaker": old.times(0.1),
    }[change]
    slot, found = run(tracker, users, sent, [5], snr_db=10)
    changed, kept = gain_db(slot, found)
    assert changed > -0.5 and kept > 2 and (slot.calibration(found) > 0.3).all()


def test_a_doubtful_slot_does_not_spoil_later_ones():
    tracker, users, sent = Tracker("beam_p"), users_of(1), combs(rng(), 1, CARRIERS, 2)
    run(tracker, users, sent, range(4))
    assert tracker(3 * gauss(rng(), 2, 4, 14, CARRIERS), sent).doubtful
    assert gain_db(*run(tracker, users, sent, [5])) > 3


def test_a_numerical_failure_of_the_memory_leaves_the_slot_alone(monkeypatch):
    def failing(*_):
        raise torch.linalg.LinAlgError

    tracker, users, sent = Tracker("beam_p"), users_of(1), combs(rng(), 1, CARRIERS, 2)
    run(tracker, users, sent, range(2))
    monkeypatch.setattr(tracking, "recall_slot", failing)
    assert abs(gain_db(*run(tracker, users, sent, [2]))) < 1e-3


def test_other_times_allocations_and_users():
    tracker, users, every = Tracker("beam_p"), users_of(3, doppler=3e-4), combs(rng(), 3, 72)
    narrow = every * (np.arange(72) >= 24)
    only = [np.where(np.isin(range(3), own)[:, None, None], every, 0) for own in ([0], [1, 2], [])]
    run(tracker, users[:2], every[:2], [0])
    for number, sent in zip((1, 4, 5, 6, 11), (*only, narrow, every), strict=True):
        slot, found = run(tracker, users, sent, [number])
        idle = ~(sent != 0).any((1, 2))
        assert not found.cfr[idle].any() and not found.report.present[idle].any()
        assert (found.error_var[idle] > 0.2).all() and found.report.present[~idle].all()
    assert (gain_db(slot, found) > 1.5).all()


@pytest.mark.parametrize("comb", [1, 2])
def test_a_hopping_sounding_gives_the_whole_band(comb):
    tracker, users = Tracker("beam_p"), users_of(1, doppler=1e-4, spread=8)
    for number, part in enumerate((0, 2, 1, 3)):
        sent = sounding(slice(48 * part, 48 * part + 48, comb), 192)
        slot, found = run(tracker, users, sent, [number], snr_db=10)
    for estimate in (found, tracker.predict([43])):
        error = np.mean(abs(estimate.cfr - slot.cfr) ** 2)
        assert error < 0.03 and 0.3 < estimate.error_var.mean() / error < 8


def test_the_calibration_is_kept_and_refined():
    gains = np.exp(2j * np.pi * rng(1).random((4, 4, 1)))
    errors, sent = [], combs(rng(), 2, CARRIERS)
    for factor in (1, gains):
        users = [paths.times(factor) for paths in users_of(2, shape=(4, 4))]
        slot, found = run(Tracker("beam_p"), users, sent, range(5))
        errors.append(slot.nmse_db(found).mean())
    assert errors[1] < errors[0] + 1.5 and (gain_db(slot, found) > 4).all()
    # A phase that rises evenly across the panel only moves the beams.
    left = found.report.antenna_gain.reshape(4, 4) / gains[..., 0]
    assert abs(np.fft.fft2(left, (64, 64))).max() > 0.98 * abs(left).sum()


def test_leading_axes_are_independent_links():
    sent = np.stack([combs(rng(), 2, CARRIERS)] * 2)
    sent[1, 0], links = 0, [users_of(2, seed) for seed in (1, 2)]
    both, each = Tracker("beam_p"), [Tracker("beam_p"), Tracker("beam_p")]
    for number in range(3):
        y = np.stack(
            [
                slot_at(rng(number), x, own, 14 * number).y
                for x, own in zip(links, sent, strict=True)
            ]
        )
        y[1] *= 1e-6
        together, apart = both(y, sent), [each[n](y[n], sent[n]) for n in (0, 1)]
    for link, size in enumerate((1, 1e-6)):
        assert (
            np.mean(abs(together.cfr[link] - apart[link].cfr) ** 2)
            < 1e-4 * size**2
            < np.mean(abs(apart[link].cfr) ** 2)
        )


def test_fft_order_tensors_and_two_polarisations():
    users, sent = users_of(1, shape=(2, 2, 2)), combs(rng(), 1, CARRIERS, 2)
    usual, shifted = (
        Tracker("beam_p", polarisations=2, carrier_order=x) for x in ("increasing", "fft")
    )
    for number in range(3):
        slot, wanted = run(usual, users, sent, [number])
        found = shifted(*(torch.tensor(np.fft.ifftshift(x, -1)) for x in (slot.y, sent)))
    for ours, theirs in ((found, wanted), (shifted.predict(50), usual.predict(50))):
        assert_allclose(torch.fft.fftshift(ours.cfr, -1), theirs.cfr, atol=1e-4)


def test_the_state_survives_a_file_and_does_not_grow():
    tracker, users, sent = Tracker("beam_p"), users_of(1, shape=(1, 4)), sounding()
    sizes = []
    for numbers in (range(3), range(3, 20)):
        run(tracker, users, sent, numbers)
        file = io.BytesIO()
        torch.save(tracker.state_dict(), file)
        sizes.append(file.tell())
    assert sizes[1] < 1.2 * sizes[0]
    other = Tracker("beam_p")
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_array_equal(other.predict([300]).cfr, tracker.predict([300]).cfr)
    assert_array_equal(*(run(x, users, sent, [20])[1].cfr for x in (other, tracker)))


def test_reset():
    tracker, users, sent = Tracker("beam_p"), users_of(2), combs(rng(), 2, CARRIERS)
    run(tracker, users, sent, range(4))
    tracker.reset(user=1)
    assert not tracker.predict([60]).cfr[1].any()
    kept, forgotten = gain_db(*run(tracker, users, sent, [4]))
    assert kept > 2 and abs(forgotten) < 1e-3
    tracker.reset()
    assert_allclose(gain_db(*run(tracker, users, sent, [0])), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda t, y, sent: t(y, sent, time=0), "backwards"),
        (lambda t, y, sent: t(y, sent, time=15), "symbols, not slots"),
        (lambda t, y, sent: t(y, sent, time=np.nan), "finite"),
        (lambda t, y, sent: t(y[:1], sent), "shape"),
        (lambda t, y, sent: t(y.reshape(4, 2, 14, -1), sent), "shape"),
        (lambda t, y, sent: t(y[..., :24], sent[..., :24]), "shape"),
        (lambda t, y, sent: t(y, sent[:1]), "row of zeros"),
        (lambda t, y, sent: t(y, sent * [[[np.nan]], [[1]]]), "without pilots"),
        (lambda t, y, sent: t.predict([3]), "backwards"),
        (lambda t, y, sent: t.predict([]), "one or more"),
        (lambda t, y, sent: t.reset(2), "at most 1"),
        (lambda t, y, sent: t.load_state_dict({}), "not the state_dict"),
        (lambda t, y, sent: t.load_state_dict(t.state_dict() | {"format_version": 2}), "version"),
        (
            lambda t, y, sent: t.load_state_dict(t.state_dict() | {"memory.users.doubt": 0}),
            "damaged",
        ),
        (
            lambda t, y, sent: Tracker(polarisations=2).load_state_dict(t.state_dict()),
            "polarisations",
        ),
        (lambda t, y, sent: Tracker("ib_r"), "algo of a tracker"),
        (lambda t, y, sent: Tracker().predict([0]), "nothing to predict"),
    ],
)
def test_a_mistake_is_named_and_loses_nothing(mistake, cause, started):
    slot, state = started
    tracker = Tracker("beam_p")
    tracker.load_state_dict(state)
    with pytest.raises(InputError, match=cause):
        mistake(tracker, slot.y, slot.sent)
    for name, value in tracker.state_dict().items():
        assert_array_equal(value, state[name])


@pytest.fixture(scope="module")
def started():
    tracker = Tracker("beam_p")
    return run(tracker, users_of(2), combs(rng(), 2, CARRIERS), [1])[0], tracker.state_dict()


def test_a_stored_state_of_version_1_goes_on():
    """It has seen a flat channel that turns by 0.1 from slot to slot."""
    tracker = Tracker("beam_p")
    tracker.load_state_dict(
        torch.load(Path(__file__).parent / "data/v1/tracker.pt", weights_only=True)
    )
    assert_allclose(tracker.predict([56]).cfr, np.exp(0.4j), atol=0.03)
    y = np.full((1, 2, 1, 12), np.exp(0.4j)) + 0.01 * gauss(rng(), 1, 2, 1, 12)
    assert_allclose(tracker(y, sounding(carriers=12), 56).cfr, np.exp(0.4j), atol=0.02)


def test_a_fast_user_keeps_its_gain_once_the_window_is_full():
    """Sixteen slots span more Doppler than the modes of time can follow."""
    sent, gains = dmrs(rng(), 1, CARRIERS), []
    for seed in range(2):
        users, tracker, spreads = users_of(1, seed, doppler=0.02), Tracker("beam_p"), []
        run(tracker, users, sent, range(16), snr_db=10)
        for number in range(16, 22):
            gains.append(gain_db(*run(tracker, users, sent, [number], snr_db=10)))
            spreads.append(float(tracker._stored.memory.users.spread))
        assert max(spreads) < 1.5 * min(spreads)
    assert np.mean(gains) > 1.5


def test_users_on_a_cover_code_with_undecided_data_are_tracked_honestly():
    tracker, users, sent = Tracker("beam_r"), users_of(3, spread=1.0), dmrs(rng(), 3, CARRIERS)
    slots = [run(tracker, users, sent, [n], snr_db=5, qam=16) for n in range(8)][3:]
    assert np.mean([np.log2(slot.calibration(estimate)) for slot, estimate in slots]) > -0.6


def test_a_quick_fit_that_ends_in_doubt_is_done_again_whole(monkeypatch):
    tracker, users, sent = Tracker("beam_p"), users_of(1), combs(rng(), 1, CARRIERS, 2)
    run(tracker, users, sent, range(4))
    real, verdicts = tracking.self_check, []

    def doubting_the_first(*arguments):
        verdicts.append(real(*arguments))
        return verdicts[-1]._replace(doubtful=verdicts[-1].doubtful | (len(verdicts) == 1))

    monkeypatch.setattr(tracking, "self_check", doubting_the_first)
    slot, estimate = run(tracker, users, sent, [4])
    assert len(verdicts) == 2 and not estimate.doubtful and gain_db(slot, estimate) > 3


def test_the_same_slot_again_and_again_leaves_a_state_that_loads():
    sent = dmrs(rng(), 2, CARRIERS)
    for seed in range(3):
        slot, tracker = slot_at(rng(seed), users_of(2, seed), sent, 0, snr_db=20), Tracker()
        for number in range(3):
            tracker(slot.y, sent, 20 * number)
            state = tracker.state_dict()
            assert (state["memory.users.spread"] > 0).all() and state["memory.slots"] == number + 1
    state["memory.users.spread"][0, 0] = np.nan  # as version 1 could hold it
    tracker.load_state_dict(state)
    assert slot.nmse_db(tracker(slot.y, sent, 60)).max() < -30


def test_a_memory_with_nan_is_never_kept(monkeypatch):
    tracker, users, sent = Tracker("beam_p"), users_of(1), combs(rng(), 1, CARRIERS, 2)
    run(tracker, users, sent, range(2))
    real = tracking.recall_slot

    def spoilt(*arguments):
        recall = real(*arguments)
        users = recall.memory.users._replace(latest=recall.memory.users.latest * np.nan)
        return recall._replace(memory=recall.memory._replace(users=users))

    monkeypatch.setattr(tracking, "recall_slot", spoilt)
    run(tracker, users, sent, [2])
    assert not tracker.state_dict()["memory.users.latest"].isnan().any()
