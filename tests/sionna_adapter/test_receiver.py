"""``SionnaReceiver`` beside ``PUSCHReceiver``, and soft bits beside Sionna's own."""

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.testing import assert_allclose
from slot_links import channel, dmrs, draw

from mimo_torch import InputError
from mimo_torch.ofdm.bits import soft_bits, soft_symbols, symbols_of_bits
from mimo_torch.ofdm.qam import Qam
from mimo_torch.pipeline.module import Pipeline

phy = pytest.importorskip("sionna.phy")
from mimo_torch.sionna_adapter import SionnaEstimator, SionnaReceiver, turbo  # noqa: E402


def rng(seed=0):
    return np.random.default_rng(seed)


def transmitter(users=1, layers=1, prbs=4, mcs=14, pilots=1, output_domain="freq", **settings):
    configs = []
    for user in range(users):
        config = phy.nr.PUSCHConfig(
            n_rnti=user + 1, num_layers=layers, **{"num_antenna_ports": layers} | settings
        )
        config.carrier.n_size_grid, config.tb.mcs_index = prbs, mcs
        config.dmrs.dmrs_port_set = list(range(user * layers, (user + 1) * layers))
        config.dmrs.additional_position = pilots - 1
        configs.append(config)
    phy.config.seed = 0
    return phy.nr.PUSCHTransmitter(configs, output_domain=output_domain)


def through_channels(x, noise_var, antennas=4, receivers=1):
    """``y`` and ``h`` in Sionna's layout."""
    batch, *streams, symbols, carriers = x.shape
    count = batch * receivers * np.prod(streams)
    h = np.stack(
        [channel(rng(n), (1, antennas), carriers, 1.5)[0, :, :symbols] for n in range(count)]
    )
    h = torch.tensor(h, dtype=x.dtype).unflatten(0, (batch, receivers, *streams)).movedim(4, 2)
    y = (h * x[:, None, None]).sum((3, 4))
    return y + noise_var**0.5 * torch.tensor(gauss(rng(), *y.shape), dtype=y.dtype), h


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_soft_bits_and_symbols_are_sionnas(bits):
    seen, prior = torch.tensor(gauss(rng(), 30)), torch.tensor(rng().normal(0, 2, (30, bits)))
    variance, double = torch.full((30,), 0.3).double(), {"precision": "double"}
    wanted = phy.mapping.Demapper("app", "qam", bits, **double)(seen, variance, prior).view(
        30, bits
    )
    assert_allclose(soft_bits(seen, variance, Qam(2**bits), prior) + prior, wanted, atol=1e-8)
    logits = phy.mapping.LLRs2SymbolLogits(bits, **double)(prior)
    mean, spread = phy.mapping.SymbolLogits2Moments("qam", bits, **double)(logits)
    for found in (symbols_of_bits(prior), soft_symbols(seen, 1e12 * variance, Qam(2**bits), prior)):
        assert_allclose(found[0], mean, atol=1e-8)
        assert_allclose(found[1], spread, atol=1e-8)


@pytest.mark.parametrize("algo", ["beam_r", "learned_beam_r"])
def test_the_soft_bits_of_an_estimate_are_calibrated(algo):
    slot = draw(rng(), dmrs(rng(), 3, 96), (2, 4), 3, qam=[16, 4, 16])
    llr, is_data = slot.run(algo)[0].llr, np.isnan(slot.sent)
    assert llr.shape == (3, 14, 96, 4) and not llr[~is_data].any() and not llr[1, ..., 2:].any()
    sent = torch.tensor(slot.symbols[::2][is_data[::2]], dtype=torch.complex64)
    truth = phy.mapping.Demapper("maxlog", "qam", 4, hard_out=True)(
        sent, torch.tensor(0.01)
    ).numpy()
    llr = llr[::2][is_data[::2]].ravel()
    wrong, expected = (llr > 0) != truth, 1 / (1 + np.exp(abs(llr)))
    for low, high in ((0, 1), (1, 2.5), (2.5, 50)):
        band = (abs(llr) >= low) & (abs(llr) < high)
        assert 0.7 < wrong[band].sum() / expected[band].sum() < 1.5


def test_it_saves_blocks_that_puschreceiver_loses():
    tx = transmitter(users=4)
    x, bits = tx(3)
    y = through_channels(x, 0.1)[0]
    theirs = phy.nr.PUSCHReceiver(tx, SionnaEstimator(tx.resource_grid, "beam_r"))(y, 0.1)
    ours, passed = SionnaReceiver(tx, return_tb_crc_status=True)(y, 0.1)
    right, right_before = ((found == bits).all(-1) for found in (ours, theirs))
    assert (passed == right).all() and (right >= right_before).all()
    assert right.sum() >= right_before.sum() + 3


@pytest.mark.parametrize(
    ("settings", "algo"),
    [
        ({"users": 2, "layers": 2, "mcs": 3, "prbs": 2}, "beam_p"),
        ({"layers": 2, "num_antenna_ports": 4, "precoding": "codebook", "tpmi": 7}, "perfect"),
        ({"prbs": 17, "mcs": 27}, "ls"),  # several code blocks
        ({"mapping_type": "B", "symbol_allocation": [3, 6], "prbs": 1}, "beam_r"),
    ],
)
def test_configurations(settings, algo):
    tx = transmitter(**settings)
    x, bits = tx(2)
    y, h = through_channels(x, 1e-3, 8)
    found = SionnaReceiver(tx, algo)(y, 1e-3, *[h] * (algo == "perfect"))
    assert found.dtype == bits.dtype and (found == bits).all()


@pytest.mark.parametrize(("algo", "told"), [("beam_r", 0.01), ("beam_p", 0), ("perfect", 0)])
def test_a_link_without_noise(algo, told):
    tx = transmitter(users=2, prbs=2)
    x, bits = tx(1)
    y, h = through_channels(x, 0)
    assert (SionnaReceiver(tx, algo)(y, told, *[h] * (algo == "perfect")) == bits).all()


def test_samples_in_time():
    tx = transmitter(output_domain="time")
    x, bits = tx(2)
    y = x[:, :, 0][:, None] * torch.tensor([1, 0.5j])[:, None]
    assert (SionnaReceiver(tx, "beam_p", input_domain="time", l_min=0)(y, 1e-3) == bits).all()


def test_each_user_comes_from_its_own_receiver():
    tx, served = transmitter(users=2, mcs=5), np.array([[0, 1], [1, 0]])
    x, bits = tx(1)
    h = through_channels(x, 0, receivers=2)[1] * torch.tensor(served)[:, None, :, None, None, None]
    receiver = SionnaReceiver(tx, "perfect", stream_management=phy.mimo.StreamManagement(served, 1))
    assert (receiver((h * x[:, None, None]).sum((3, 4)), 1e-3, h) == bits).all()


def test_an_interferer_is_rejected_and_silence_fails_its_crc():
    tx = transmitter(users=2, prbs=6, pilots=3)
    x, bits = tx(1)
    y = through_channels(x * torch.tensor([1, 0])[:, None, None, None], 0.01, 8)[0]
    y += 3 * torch.tensor(gauss(rng(1), 8, 1, 1) * gauss(rng(2), 14, 72), dtype=y.dtype)
    found, passed = SionnaReceiver(tx, "beam_p", return_tb_crc_status=True)(y, 0.01)
    assert passed.tolist() == [[True, False]] and (found[0, 0] == bits[0, 0]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mimo_detector": print}, "mimo_detector"),
        ({"tb_decoder": print}, "tb_decoder"),
        ({"channel_estimator": print}, "channel_estimator"),
        ({"input_domain": "time"}, "l_min"),
        ({"algo": "oracle_ls"}, "oracle_ls"),
        ({"colour": 1}, "colour"),
        ({"algo": "perfect"}, "needs the channel"),
    ],
)
def test_what_it_cannot_take_is_named(options, cause):
    tx = transmitter(prbs=1)
    with pytest.raises(InputError, match=cause):
        SionnaReceiver(tx, **options)(tx(1)[0], 0.1)


def test_the_refit_gets_the_decoders_belief_in_the_bits_that_were_sent(monkeypatch):
    sender, real, agreement = transmitter(), turbo.fit_slot, []

    def refit(family, slot, *others):
        soft = symbols_of_bits(slot.prior_bits)[0]
        agreement.append((soft * x[:, :, 0].conj()).real.sum() / soft.abs().square().sum())
        return real(family, slot, *others)

    monkeypatch.setattr(turbo, "fit_slot", refit)
    for noise_var in (0.7, 0.8, 0.9, 1.0):  # around where a block just fails
        x = sender(1)[0]
        SionnaReceiver(sender)(through_channels(x, noise_var)[0], noise_var)
    assert agreement and 0.5 < np.mean(agreement) < 2


def test_only_slots_that_fail_with_the_pilots_estimate_get_the_full_one(monkeypatch):
    sender, real, counts = transmitter(), Pipeline.on_slots, []
    x, bits = sender(3)
    noise_var = torch.tensor([0.01, 5.0, 0.01])
    y = torch.stack([through_channels(x, float(own))[0][n] for n, own in enumerate(noise_var)])
    monkeypatch.setattr(Pipeline, "on_slots", lambda *x: counts.append(len(x[1].y)) or real(*x))
    receiver = SionnaReceiver(sender)
    assert (receiver(y, noise_var) == bits).all(-1).flatten().tolist() == [True, False, True]
    assert counts == [1] and receiver.doubtful.shape == (3, 1) and not receiver.doubtful[::2].any()
