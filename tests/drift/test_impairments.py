"""Slots from imperfect radios, against the same slots from perfect ones."""

from dataclasses import replace
from functools import cache

import impairments
import numpy as np
import pytest
import torch
from faults import gauss, qam_symbols
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from slot_links import combs, dmrs, draw
from survey import least_squares, outcome, random_slot

from mimo_torch.detection.modulation import Modulation
from mimo_torch.drift.jumps import jump_readings
from mimo_torch.drift.model import GAIN, PHASE, SLOPE, Readings, smooth_drift
from mimo_torch.drift.readings import blind_readings, pilot_readings
from mimo_torch.drift.unwrapping import unwrap_phases
from mimo_torch.ofdm.report import SYMBOL_TIME


@cache
def clean(algo="beam_r", tracking=False):
    sent = dmrs(rng(0), 2, 96)
    sent = impairments.with_tracking_pilots(rng(0), sent) if tracking else sent
    slot = draw(rng(0), sent, (2, 4), 15, spread=3)
    return slot, slot.nmse_db(slot.run(algo)[0]).mean()


def assert_honest(slot, found, warning=""):
    assert not warning
    assert (abs(np.log10(slot.calibration(found))) < 0.5).all()


@pytest.mark.parametrize(
    ("name", "slack"),
    [
        ("carrier_offset", 2),
        ("phase_noise", 2.5),
        ("phase_step", 1),
        ("gain_step", 2),
        ("clock_offset", 1),
        ("uncalibrated", 3),
        ("precoded", 4),
        ("hopping", 7),
    ],
)
def test_the_radio_is_part_of_the_model(name, slack):
    (twin, best), errors = clean(), []
    for seed in range(3):  # one draw scatters by half a dB
        slot = getattr(impairments, name)(rng(seed), twin)
        if name == "hopping":  # the estimate counts where the users send
            sends = (slot.sent != 0)[:, None, None]
            slot.mean = lambda x, sends=sends: (x * sends).mean((1, 2, 3, 4))
        found, warning = slot.run("beam_r")
        errors.append(slot.nmse_db(found).mean())
        assert_honest(slot, found, warning)
    assert np.mean(errors) < best + slack < -25


@pytest.mark.parametrize("algo", ["beam_p", "joint_p"])
def test_tracking_pilots_follow_phase_noise(algo):
    slot = impairments.phase_noise(rng(2), clean(algo, True)[0], 0.15)
    without = impairments.phase_noise(rng(2), clean(algo)[0], 0.15)
    gain = without.nmse_db(without.run(algo)[0]) - slot.nmse_db(slot.run(algo)[0])
    assert gain.mean() > 4


def test_random_antenna_phases_leave_the_gain_of_directions():
    losses = []
    for seed in range(2):
        slot = draw(rng(seed), combs(rng(seed), 4, 192), (4, 4), 0)
        turned = impairments.uncalibrated(rng(seed), slot, 0, 0)
        losses.append([x.nmse_db(x.run(a)[0]) for x, a in ((slot, "beam_p"), (turned, "beam_p"))])
    calibrated, turned = np.mean(losses, (0, 2))
    assert turned < calibrated + 0.7 < -18


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
@pytest.mark.parametrize("name", ["clipped", "coarse", "iq_imbalance", "late_echo"])
def test_distortion_counts_in_the_predicted_error(name, algo):
    slot = getattr(impairments, name)(
        rng(3), draw(rng(3), dmrs(rng(3), 1, 96), (1, 4), 35, spread=3)
    )
    result = outcome(slot, algo)
    assert result.real < min(result.plain, -15)
    assert abs(result.real - result.predicted) < 6


@pytest.mark.parametrize("seed", range(8))
def test_more_pilots_never_make_an_estimate_worse(seed):
    many = dmrs(rng(seed), 2, 48, 1 + seed % 2, (2, 7, 11))
    slot = draw(rng(seed), impairments.with_tracking_pilots(rng(seed), many), (1, 4), 20, spread=1)
    fewer = slot.sent.copy()
    fewer[:, [time for time in range(14) if time != 7]] = np.nan
    fewer = replace(slot, sent=np.where(slot.sent == 0, 0, fewer), cfr=slot.cfr)
    errors = [each.nmse_db(each.run("beam_p")[0]).mean() for each in (slot, fewer)]
    assert errors[0] < errors[1] < -15


@pytest.mark.parametrize("prbs", [1, 2, 4])
@pytest.mark.parametrize("kind", [1, 2])
def test_cover_codes_on_few_carriers(kind, prbs):
    slot = draw(rng(prbs), dmrs(rng(0), 2, 12 * prbs, kind), (2, 2), 25, spread=0.2 * prbs)
    result = outcome(slot, "beam_r")
    assert result.real < min(result.plain, result.predicted + 6, -25)


def test_all_pilot_symbols_share_one_alias():
    """The path lies where the comb's two aliases are equally likely."""
    for seed in range(4):
        slot = draw(rng(seed), combs(rng(seed), 1, 48, 2, (2, 5, 8, 11)), (1, 2), 10, spread=0.4)
        slot.cfr = slot.cfr * np.exp(-2j * np.pi * 11.7 * np.arange(48) / 48)
        cfr = slot.run("joint_r")[0].cfr
        assert np.mean(abs(cfr - cfr[..., 2:3, :]) ** 2) < 0.1 * np.mean(abs(cfr) ** 2)


def test_the_survey_measures_least_squares_exactly_on_a_flat_channel():
    slot = random_slot(rng(0))
    slot = draw(rng(0), slot.sent, (1, 4), 200, spread=1)
    slot.cfr = np.broadcast_to(slot.cfr[..., :1, :1], slot.cfr.shape)
    np.testing.assert_allclose(least_squares(slot), slot.cfr, atol=1e-5)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 7, 15, 18])
def test_a_step_is_placed_on_the_right_symbol_of_a_narrow_slot(seed):
    slot = draw(rng(seed), dmrs(rng(0), 2, 24, times=(2,)), (2, 4), 32, qam=256, spread=0.1)
    assert outcome(impairments.gain_step(rng(seed), slot), "beam_r").real < -42


@pytest.mark.parametrize(("users", "shape"), [(1, (1, 2)), (2, (2, 4))])
def test_each_antennas_own_oscillator_is_followed(users, shape):
    slot = draw(rng(0), dmrs(rng(0), users, 72), shape, 25, spread=2)
    slot = impairments.separate_oscillators(rng(1), slot)
    found, warning = slot.run("beam_r")
    # A phase from 72 carriers has a variance of the noise over 144, or -46.6 dB.
    assert slot.nmse_db(found).max() < -38
    assert_honest(slot, found, warning)


def test_one_users_tracking_pilots_settle_an_offset_that_all_share():
    """Pilots nine symbols apart take 0.5 radians a symbol for -0.2, and the data say nothing."""
    sent = dmrs(rng(0), 3, 24)
    sent[:, :, 0] = np.where(np.isnan(sent[:, :, 0]), [[1], [0], [0]], sent[:, :, 0])
    slot = draw(rng(0), sent, (2, 4), 12, qam=256, spread=0.5)
    slot = impairments.carrier_offset(rng(0), slot, exactly=0.075)
    assert slot.nmse_db(slot.run("beam_p")[0]).max() < -15


def test_a_rival_track_counts_as_error():
    """Half way between two rates that fit the pilots, either is wrong with a chance of a half."""
    values, precision = torch.zeros(2, 2, 1, 3, 14, dtype=torch.float64)
    precision[..., [2, 11]], values[1, :, PHASE, 11] = 1e4, np.pi
    silent = Readings(0 * values, 0 * precision)
    clear, torn = unwrap_phases(Readings(values, precision), silent).ambiguity[:, 0, PHASE]
    assert not clear.any()
    assert_allclose(torn, 1 - np.cos(2 * np.pi * (np.arange(14) - 2) / 9), atol=0.4)


def jumps_of(symbols, order, gain=1.0):
    seen = torch.tensor(symbols + 0.01 * gain * gauss(rng(3), *symbols.shape))[None, None]
    noise, one = torch.full(seen.shape, 1e-4).double(), torch.ones(1, 1).double()
    modulation = Modulation(order * one.long(), gain * one, 0 * one)
    return (x[0, 0] for x in jump_readings(seen, noise, 0 * noise, noise > 0, modulation))


@pytest.mark.parametrize("order", [16, 64, 256])
def test_jumps_are_read_when_no_symbol_is_on_its_points_and_the_order_was_mistaken(order):
    factors = rng(1).uniform(-0.7, 0.7, (2, 6))
    symbols = qam_symbols(rng(0), order, 6, 24) * np.exp(factors[0] + 1j * factors[1])[:, None]
    assert_allclose(next(jumps_of(symbols, 1024))[[GAIN, PHASE]], factors, atol=0.01)


@pytest.mark.parametrize("data_gain", [1, 0.7])
def test_a_stray_symbol_is_read_only_if_a_factor_puts_it_on_its_points(data_gain):
    """The last three symbols have jumped, are noise, and are QPSK."""
    jump, seen = 0.3 - 0.4j, qam_symbols(rng(0), 256, 5, 24)
    seen[2:] = seen[2] * np.exp(jump), gauss(rng(1), 24), qam_symbols(rng(2), 4, 24) * 1.1
    values, precision = jumps_of(data_gain * seen, 256, data_gain)
    assert (precision[PHASE] > 0).tolist() == [False, False, True, False, False]
    assert_allclose(values[[GAIN, PHASE], 2], [jump.real + np.log(data_gain), jump.imag], atol=0.01)


def test_pilot_readings_are_each_users_own_factor_and_slope():
    fitted = gauss(rng(0), 2, 3, 48)  # users, antennas, carriers
    place = (np.arange(48) - 23.5) / 48
    wanted = np.array([[0.1, 0.3, 0.02], [-0.2, -0.4, -0.03]])
    factor = np.exp(wanted[:, :1] + 1j * (wanted[:, 1:2] + wanted[:, 2:] * place))
    y = np.einsum("uak,uk->ak", fitted, factor)
    gram, matched = (
        torch.tensor(1e6 * x[..., None, None, :])
        for x in (
            np.einsum("uak,vak->uvk", fitted.conj(), fitted),
            np.einsum("uak,ak->uk", fitted.conj(), y),
        )
    )
    found = pilot_readings(gram, matched, torch.tensor(place).expand(1, 2, -1))
    assert_allclose(found.values[0, :, :, 0], wanted, atol=0.005)


def test_one_antenna_predicts_its_error_as_well_as_many():
    slots = [draw(rng(seed), dmrs(rng(0), 1, 48), (1, 1), 10, spread=1) for seed in range(64)]
    found = slots[0].run("beam_p", np.stack([slot.y for slot in slots]))[0]
    real = abs(found.cfr - np.stack([slot.cfr for slot in slots])) ** 2
    assert 2 / 3 < found.error_var.mean() / real.mean() < 3 / 2


@pytest.mark.parametrize("clock_ppm", [0, 20])
def test_a_clock_costs_noise_only_where_it_is_off(clock_ppm):
    """A free rate would take up one reading's worth of the noise in each of the 200 slots."""
    rate = 2 * np.pi * SYMBOL_TIME * 600 * clock_ppm * 1e-6
    course, deviation = rate * (np.arange(14) - 6.5), 0.03
    values, precision = torch.zeros(2, 200, 1, 3, 14, dtype=torch.float64)
    values[:, :, SLOPE] = torch.tensor(course + rng(0).normal(0, deviation, (200, 1, 14)))
    precision[:, :, SLOPE], still = deviation**-2, torch.zeros_like(values[:, :, 0, 0])
    found = smooth_drift(Readings(values, precision), None, still, still + 0.29, 600)[0].values
    taken_up = ((found[:, 0, SLOPE].numpy() - course) ** 2).sum(-1).mean() / deviation**2
    assert 0.7 < taken_up < 1.4 if clock_ppm else taken_up < 0.1


def test_noise_that_lines_up_by_chance_is_no_reading_of_the_phase():
    """At -6 dB, QPSK's fourth power on 624 carriers has an SNR of 0.046, whatever it seems."""
    seen = 5**0.5 * gauss(rng(0), 200, 1, 14, 624)
    variance, is_data = torch.full(seen.shape, 4.0).double(), torch.ones(seen.shape, dtype=bool)
    found = blind_readings(torch.tensor(seen), variance, is_data, torch.zeros(200, 1, 624))
    assert 0 < found.precision[:, 0, PHASE].mean(-1).max() < 3


def test_a_rate_that_motion_could_also_explain_goes_mostly_to_the_radio():
    """The clock's prior has 0.081 radians a symbol, and this Doppler spread gives 0.052."""
    values, precision = torch.zeros(2, 1, 1, 3, 14, dtype=torch.float64)
    values[:, :, SLOPE], precision[:, :, SLOPE] = 0.08 * (torch.arange(14) - 6.5), 1e3
    ones = torch.ones_like(values[:, :, 0, 0])
    found = smooth_drift(Readings(values, precision), None, 0.03 * ones, 0.29 * ones, 600)[0].values
    assert found[0, 0, SLOPE].diff().mean() / 0.08 == pytest.approx(0.7, abs=0.1)


def unwrapped_after_a_jump(radians, pilot_times):
    truth = radians * (torch.arange(14).double() >= 5)
    values, precision = torch.zeros(2, 2, 1, 1, 3, 14, dtype=torch.float64)
    values[0, ..., PHASE, :] = truth
    values[1, ..., PHASE, :] = (truth + np.pi / 4) % (np.pi / 2) - np.pi / 4
    is_pilot = torch.isin(torch.arange(14), torch.tensor(pilot_times))
    precision[0, ..., is_pilot], precision[1, ..., ~is_pilot] = 1e4, 1e4
    result = unwrap_phases(*map(Readings, values, precision))
    return (result.data.values[0, 0, PHASE] - truth)[~is_pilot], result.ambiguity[0, 0, PHASE]


@pytest.mark.parametrize("radians", [0.3, 0.95, -1.1])
@pytest.mark.parametrize("times", [(2, 11), (2, 7, 11)])
def test_the_next_pilots_settle_which_way_a_jump_went(radians, times):
    miss, ambiguity = unwrapped_after_a_jump(radians, times)
    assert miss.abs().max() < 1e-6 and not ambiguity.any()


def test_without_later_pilots_a_jump_near_an_eighth_of_a_turn_counts_as_error():
    assert not unwrapped_after_a_jump(0.3, (2,))[1].any()
    ambiguity = unwrapped_after_a_jump(0.8, (2,))[1]
    assert not ambiguity[:5].any() and (ambiguity[5:] > 0.8).all()


@pytest.mark.parametrize("algo", ["beam_p", "beam_r"])
def test_random_phases_and_gains_of_the_antennas_cost_little(algo):
    slots = [draw(rng(seed), dmrs(rng(0), 4, 96), (4, 4), 10, qam=4) for seed in range(2)]
    rough = [impairments.uncalibrated(rng(1), slot, 1.5, 0) for slot in slots]
    ideal, real = ([one.nmse_db(one.run(algo)[0]) for one in each] for each in (slots, rough))
    assert np.mean(real) < min(np.mean(ideal) + 0.7, -24)
