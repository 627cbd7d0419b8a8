"""``estimate_slot`` on the pilots, arrays and impairments of real slots."""

import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from numpy.testing import assert_allclose
from slot_links import channel, combs, dmrs, draw

import mimo_torch
from mimo_torch import InputError, Topology

CARRIERS = 120


def rng(seed=0):
    return np.random.default_rng(seed)


def check(slot, pilots_db, data_db, **options):
    """Both estimators are accurate, calibrated and silent, and the data do not hurt."""
    errors = []
    for algo, limit in (("beam_p", pilots_db), ("beam_r", data_db)):
        found, warning = slot.run(algo, **options)
        errors.append(slot.nmse_db(found))
        assert not warning and (errors[-1] < limit).all(), (algo, errors[-1], warning)
        assert 0.5 < np.median(slot.calibration(found)) < 2, (algo, slot.calibration(found))
    assert (errors[1] < errors[0] + 0.2).all()
    return found


@pytest.mark.parametrize(
    ("users", "options", "shape"),
    [
        (4, {}, (4, 4)),
        (8, {"double": True, "times": (2, 10)}, (2, 2, 4)),
        (6, {"kind": 2, "times": (2, 5, 8, 11)}, (1, 16)),
        (12, {"kind": 2, "double": True, "times": (2, 10)}, (2, 4, 4)),
        (2, {"times": (2,)}, (2, 2, 2)),
    ],
)
def test_dmrs_with_cover_codes(users, options, shape):
    slot = draw(rng(), dmrs(rng(), users, CARRIERS, **options), shape, 20, qam=4)
    found = check(slot, -29, -33)
    assert found.cfr.shape == found.error_var.shape == slot.cfr.shape
    assert found.noise_var.shape == shape and found.doubtful.shape == ()
    assert np.mean(abs(found.symbols - slot.symbols) > 1e-3) < 1e-3


def test_partial_bands_guards_and_each_users_modulation():
    sent = dmrs(rng(), 3, 200)
    sent[..., [*range(6), 100, *range(194, 200)]] = 0
    sent[0, :, 104:], sent[2, :, :60] = 0, 0
    slot = draw(rng(), sent, snr_db=22, qam=[64, 4, 16])
    assert check(slot, -30, -35).qam.tolist() == [64, 4, 16]


@pytest.mark.parametrize(
    ("times", "weak"), [((2, 11), -10), ((2, 7, 11), -30), ((2, 5, 8, 11), -30)]
)
def test_motion_offsets_and_unequal_power(times, weak):
    slot = draw(rng(1), dmrs(rng(), 4, 192, times=times), snr_db=35, doppler=0.079)  # 30 m/s
    time, carrier = np.arange(14)[:, None], np.arange(192) / 192
    for user, (offset, timing, level) in enumerate(
        [(0.134, -3, 0), (-0.134, 4, weak), (0, 2, 0), (0.05, 0, -10)]
    ):
        slot.cfr[user] *= 10 ** (level / 20) * np.exp(
            1j * offset * time - 2j * np.pi * timing * carrier
        )
    if len(times) > 2:
        check(slot, np.array([-30, -14, -30, -24]), np.array([-40, -20, -40, -33]))
    else:  # where the first user fades, its channel is far worse than predicted
        check(slot, -27, -44)


@pytest.mark.parametrize(("doppler", "offset"), [(0.079, 0), (0, 0.134), (0.05, -0.1)])
def test_one_pilot_symbol_in_motion(doppler, offset):
    slot = draw(rng(2), dmrs(rng(), 2, 192, times=(2,)), snr_db=15, doppler=doppler)
    slot.cfr[0] *= np.exp(1j * offset * np.arange(14))[:, None]
    found = slot.run("beam_r")[0]
    assert (slot.nmse_db(found) < -27).all()
    for algo in ("beam_p", "joint_p"):  # they cannot follow, and say so
        found = slot.run(algo)[0]
        assert found.doubtful or (slot.calibration(found) > 0.25).all()


@pytest.mark.parametrize("kind", ["independent", "uncalibrated", "no geometry"])
@pytest.mark.parametrize("one_symbol", [False, True])
def test_without_directions_nothing_is_lost(kind, one_symbol):
    slot, options = draw(rng(3), combs(rng(), 1, 192, 6), kind=kind, qam=4), {}
    if kind == "uncalibrated":
        slot.cfr *= np.exp(2j * np.pi * rng().random((4, 4, 1, 1)))
    if kind == "no geometry":
        options["topology"] = Topology.from_edges(16, [(n, n + 1) for n in range(15)])
    slot.sent[:, (2, 11)] = np.where(slot.sent[:, (2, 11)] == 0, np.nan, slot.sent[:, (2, 11)])
    slot.symbols = np.where(np.isnan(slot.sent), qam_symbols(rng(), 4, 14, 192), slot.sent)
    if one_symbol:
        slot = type(slot)(*(part[..., 2:3, :] for part in vars(slot).values()))
    for ours, theirs in (("beam_p", "joint_p"), ("beam_r", "joint_r")):
        beams, joint = (slot.nmse_db(slot.run(algo, **options)[0]) for algo in (ours, theirs))
        assert beams < min(joint + 0.3, -20)


def test_directions_pay():
    slot = draw(rng(), combs(rng(), 2, CARRIERS), (8, 8), 0)
    beams, joint = (slot.nmse_db(slot.run(algo)[0]) for algo in ("beam_p", "joint_p"))
    assert (beams < joint - 5).all()


def test_scarce_pilots_at_high_snr_keep_the_weak_paths():
    """A scan of 32 pilots cannot see paths 25 dB down, which set the error at 35 dB SNR."""
    errors = np.zeros(2)
    for generator in map(rng, range(3)):
        delays, sines = generator.uniform(0, 45, 20), generator.uniform(-1, 1, (2, 20, 1))
        gains = gauss(generator, 20) * np.where(np.arange(20) < 6, 0.4, 0.02)
        steering = np.exp(1j * np.pi * sines * np.arange(4))
        delayed = np.exp(-2j * np.pi * np.outer(delays, np.arange(512)) / 512)
        cfr = np.einsum("p,pr,pc,pk->rck", gains, *steering, delayed)
        y, index = cfr + 0.018 * gauss(generator, *cfr.shape), generator.choice(512, 32, False)
        for column, algo in enumerate(("joint_p", "beam_p")):
            found = mimo_torch.estimate(y, index, np.ones(32), algo, num_taps=64)
            errors[column] += np.sum(abs(found.cfr - cfr) ** 2) / np.sum(abs(cfr) ** 2)
    assert errors[1] < min(errors[0], 3e-3)


def test_a_large_array_is_cut_into_overlapping_tiles():
    check(draw(rng(), combs(rng(), 1, 84, 2), (9, 11), 0, qam=4), -17, -24)


def test_eight_users_on_four_combs():
    four, eight = (draw(rng(), combs(rng(), users, 384, 4), snr_db=0) for users in (4, 8))
    alone, paired = (s.nmse_db(s.run("beam_p")[0]).mean() for s in (four, eight))
    assert paired < min(alone + 3, -15)


@pytest.mark.parametrize("fault", ["jammer", "noisy antenna", "dead antenna"])
def test_outliers_cost_the_rest_little(fault):
    slot = draw(rng(), dmrs(rng(), 2, CARRIERS), snr_db=15)
    for algo in ("beam_p", "beam_r"):
        y = slot.y
        if fault == "jammer":
            y[..., [7, 60]] += 10 * gauss(rng(), 4, 4, 14, 2)
        else:
            y[0, 0] = y[0, 0] + 31 * slot.noise[0, 0] if fault == "noisy antenna" else 0
        clean, found = (
            np.mean(abs(slot.run(algo, each)[0].cfr - slot.cfr)[:, 1:] ** 2) for each in (None, y)
        )
        assert found < min(clean * 10**0.15, 0.01)


@pytest.mark.parametrize("data", ["none", "boosted", "gaussian", "half", "low SNR", "wrong order"])
def test_data_never_hurt(data):
    slot = draw(rng(4), dmrs(rng(), 3, CARRIERS), snr_db=-12 if data == "low SNR" else 12)
    factor = {"none": 0, "boosted": 1.5, "half": np.arange(CARRIERS) < 50}.get(data, 1)
    other = gauss(rng(), *slot.sent.shape) if data == "gaussian" else slot.symbols * factor
    slot.symbols = np.where(np.isnan(slot.sent), other, slot.sent)
    told = {"qam": 4} if data == "wrong order" else {}
    alone, aided = (slot.run(algo, **told)[0] for algo in ("beam_p", "beam_r"))
    assert (slot.nmse_db(aided) < np.minimum(slot.nmse_db(alone) + 0.2, -3)).all()
    assert aided.doubtful or (slot.calibration(aided) > 0.25).all()


def test_beam_p_uses_the_pilots_alone():
    slot = draw(rng(), dmrs(rng(), 2, CARRIERS))
    y = np.where(np.isin(range(14), (2, 11))[:, None], slot.y, np.roll(slot.y, 5, -1))
    assert_allclose(slot.run("beam_p", y)[0].cfr, slot.run("beam_p")[0].cfr, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"num_taps": 4}, "window"),
        ({"noise_var": 30}, "noise_var"),
        ({"num_taps": 50}, "tell apart"),
    ],
)
def test_a_wrong_setting_is_warned_of(options, cure):
    found, warning = draw(rng(), dmrs(rng(), 2, CARRIERS), snr_db=25).run("beam_p", **options)
    assert found.doubtful and cure in warning


def test_a_path_on_the_partners_cover_code_is_counted_or_resolved():
    slot = draw(rng(), dmrs(rng(), 2, CARRIERS), snr_db=25)
    slot.cfr[0] += (
        0.3 * gauss(rng(), 4, 4, 1, 1) * np.exp(-2j * np.pi * 42 * np.arange(CARRIERS) / CARRIERS)
    )
    assert (abs(np.log2(slot.calibration(slot.run("beam_p")[0]))) < 2).all()
    assert (slot.nmse_db(slot.run("beam_r")[0]) < -35).all()


@pytest.mark.parametrize("algo", ["joint_p", "ls"])
def test_one_symbol_estimators_take_cover_codes(algo):
    slot = draw(rng(), dmrs(rng(), 8, CARRIERS, double=True, times=(2, 10)), snr_db=25)
    assert (slot.nmse_db(slot.run(algo)[0]) < (-30 if algo == "joint_p" else -24)).all()


@pytest.mark.parametrize(("users", "carriers"), [(2, 48), (4, 96)])
@pytest.mark.parametrize("snr_db", [40, 70])
def test_cover_codes_on_a_narrow_band_hold_at_very_high_snr(users, carriers, snr_db):
    generator = rng(200 + snr_db)
    slot = draw(generator, dmrs(generator, users, carriers), snr_db=snr_db, spread=carriers / 19.2)
    found, warning = slot.run("beam_p")
    assert not warning and slot.nmse_db(found).mean() < max(-snr_db - 10, -60)


@pytest.mark.parametrize("algo", ["beam_r", "learned_beam_p"])
def test_slots_are_independent_at_any_scale(algo):
    slots = [
        draw(rng(seed), dmrs(rng(seed), 2, 48, times=(2, 9 + seed)), (2, 4), spread=3)
        for seed in range(2)
    ]
    y, sent = (
        np.stack([slots[0].y, 1e-8 * slots[1].y, 0 * slots[0].y]),
        [s.sent for s in (*slots, slots[0])],
    )
    found = mimo_torch.estimate_slot(torch.tensor(y), np.stack(sent), algo)
    assert found.doubtful.tolist() == [False, False, True] and not found.cfr[2].any()
    for slot, cfr, scale in zip(slots, found.cfr.numpy(), (1, 1e-8), strict=False):
        alone = slot.run(algo)[0].cfr
        assert np.mean(abs(cfr / scale - alone) ** 2) < 0.02 * np.mean(abs(alone - slot.cfr) ** 2)


def test_fft_order_and_the_taps():
    slot = draw(rng(), combs(rng(), 2, 75, 3), (2, 2))
    wanted = slot.run("beam_r")[0]
    y, sent = (np.fft.ifftshift(part, -1) for part in (slot.y, slot.sent))
    found = mimo_torch.estimate_slot(y, sent, carrier_order="fft")
    assert_allclose(found.cfr, np.fft.ifftshift(wanted.cfr, -1), atol=1e-6)
    assert_allclose(found.symbols, np.fft.ifftshift(wanted.symbols, -1))
    for user, (first, length) in enumerate(zip(found.first_tap, found.num_taps, strict=True)):
        taps = np.fft.ifft(found.cfr[user])[..., (first + np.arange(length)) % 75]
        assert_allclose(found.cir[user, ..., :length], taps, atol=1e-5)


SLOT = draw(rng(), dmrs(rng(), 3, 24), (2, 2))


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sent": SLOT.sent[:, :13]}, "sent has shape"),
        ({"sent": np.stack([SLOT.sent] * 2)}, "sent has shape"),
        ({"y": SLOT.y[0]}, "rows, cols, symbols"),
        ({"y": SLOT.y.real}, "must be complex"),
        ({"y": changed(SLOT.y, (0, 1, 4, 5), np.inf)}, "symbol 4, carrier 5"),
        ({"y": changed(SLOT.y, np.s_[..., [2, 11], :], np.nan)}, "pilot"),
        ({"sent": changed(SLOT.sent, (1, [2, 11]), 0)}, "user 1 is without pilots"),
        ({"sent": changed(SLOT.sent, 1, 1j * SLOT.sent[0])}, "users 0 and 1.*ambiguous"),
        ({"sent": changed(SLOT.sent, 2, SLOT.sent[0] + SLOT.sent[1])}, "users 0, 1 and 2"),
        ({"sent": changed(SLOT.sent, (0, 0, 0), np.inf)}, "infinity"),
        ({"qam": [4, 16]}, "2 orders for 3 users"),
        ({"qam": 8}, "QAM order"),
        ({"num_taps": "all"}, "'auto'"),
        ({"polarisations": 2}, "polarisations=2"),
        ({"algo": "joint_r"}, "one stream only"),
        ({"algo": "oracle_ls"}, "true support"),
        ({"sent": np.ones((30, 14, 24))}, "users exceed"),
        ({"y": np.broadcast_to(np.complex64(1), (600, 600, 14, 24))}, "of one slot exceed"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        mimo_torch.estimate_slot(**{"y": SLOT.y, "sent": SLOT.sent} | arguments)


@pytest.mark.parametrize("late", [False, True])
def test_just_before_zero_is_the_partners_echo_only_if_its_echoes_are_long(late):
    slot = draw(rng(), dmrs(rng(), 2, 192), snr_db=20, spread=3)  # the cover code's period is 48
    for user, delay in ((0, 33), (0, 44)) if late else ((1, -4),):
        ramp = np.exp(-2j * np.pi * delay * np.arange(192) / 192)
        slot.cfr[user] += 0.2 * channel(rng(delay + 9), (4, 4), 192, spread=0.1) * ramp
    found, warning = slot.run("beam_p")
    assert not warning and (slot.nmse_db(found) < -28).all()


def test_delays_that_pass_a_scan_by_chance_do_not_stretch_the_window():
    rng = np.random.default_rng(0)
    slots = [draw(rng, dmrs(rng, 2, 1200), (2, 4), 10, spread=2) for _ in range(2)]
    assert max(slot.run("beam_r")[0].num_taps.max() for slot in slots) < 40
