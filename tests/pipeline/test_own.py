"""A user's own function or module, through the Python interface."""

import numpy as np
import pytest
import torch
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose
from simulate import simulate
from slot_links import combs, draw

import mimo_torch
from mimo_torch import InputError


def flat(y, sent):
    """Least squares for a channel that is the same on all elements."""
    pilots = sent.nan_to_num(0).view(*sent.shape[:2], *[1] * (y.ndim - 3), *sent.shape[2:])
    energy = pilots.abs().square().sum((-2, -1), keepdim=True)
    gain = (y[:, None] * pilots.conj()).sum((-2, -1), keepdim=True) / energy
    return gain.expand(*gain.shape[:-2], *y.shape[-2:])


def flat_slot(shape=(2, 4)):
    return draw(rng(0), combs(rng(0), 2, 48), shape, 10, spread=1e-6, kind="independent")


@pytest.fixture
def slot():
    slot = flat_slot()
    slot.cfr[:] = slot.cfr[..., :1]
    return slot


@pytest.mark.parametrize("shape", [(2, 4), (2, 2, 3)])
@pytest.mark.parametrize("as_numpy", [False, True])
def test_a_function_gets_the_slot_as_it_is_and_need_not_know_its_error(shape, as_numpy):
    slot, given = flat_slot(shape), []
    slot.cfr[:] = slot.cfr[..., :1]

    def mine(y, sent):
        given.extend([y.clone(), sent.clone()])
        cfr = flat(y, sent)
        y.zero_()  # its own copy
        return cfr.numpy() if as_numpy else cfr

    estimate, warning = slot.run(mine, 1e-5 * slot.y)
    assert_allclose(given[0], 1e-5 * slot.y[None], rtol=1e-6)
    assert_allclose(given[1], slot.sent[None], rtol=1e-6)
    assert np.mean(abs(1e5 * estimate.cfr - slot.cfr) ** 2) < 2e-3
    assert np.isnan(estimate.error_var).all() and not estimate.doubtful and not warning
    assert (estimate.qam == 16).all() and estimate.report.present.all()
    assert_allclose(estimate.noise_var, 1e-11, rtol=0.4)


@pytest.mark.parametrize(("claim", "is_doubtful"), [(2e-3, False), (1e-7, True)])
def test_an_error_var_is_checked(slot, claim, is_doubtful):
    slot.cfr[..., 24:] *= 1 + 0.2 * is_doubtful
    estimate, warning = slot.run(lambda y, sent: (flat(y, sent), claim))
    assert_allclose(estimate.error_var, claim, rtol=1e-6)
    assert estimate.doubtful == bool(warning) == is_doubtful


def test_one_symbol_is_a_slot_of_one_user_and_one_symbol():
    case, shapes = simulate(shape=(3, 2, 4), delays=(0,), unused=(0, 1)), []

    def mine(y, sent, noise_var=None, shrink=1.0):
        shapes.append((y.shape, sent.shape, noise_var.shape))
        assert not sent[..., :2].any() and sent.isnan().sum() == 3 * (126 - 12)
        return shrink * flat(y, sent), noise_var[:, None] / 12

    estimate = case.estimate(mine, noise_var=0.01, shrink=0.999)
    assert shapes == [((3, 2, 4, 1, 128), (3, 1, 1, 128), (3, 2, 4, 1, 1))]
    assert case.nmse_db(estimate.cfr) < -25 and not estimate.doubtful.any()
    assert_allclose(estimate.cir[..., 0], estimate.cfr[..., 0], atol=1e-5)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.dropout = torch.nn.Linear(1, 1, bias=False), torch.nn.Dropout()
        torch.nn.init.ones_(self.gain.weight)

    def forward(self, y, sent):
        parts = self.dropout(self.gain(torch.view_as_real(flat(y, sent))[..., None]))
        return torch.view_as_complex(parts[..., 0])


def test_a_module_runs_in_evaluation_mode_in_its_own_precision_with_any_checkpoint(slot, tmp_path):
    module = Scaled()
    estimate = slot.run(module, slot.y.astype(complex))[0]
    assert slot.nmse_db(estimate).max() < -25 and estimate.cfr.dtype == complex
    assert module.training and module.dropout.training
    torch.save({"gain.weight": 2 * torch.ones(1, 1)}, tmp_path / "own.pt")
    assert_allclose(slot.run(module, checkpoint=tmp_path / "own.pt")[0].cfr, 2 * estimate.cfr, 1e-4)
    assert module.gain.weight == 1
    torch.save({"other": torch.ones(1)}, tmp_path / "own.pt")
    with pytest.raises(InputError, match="does not fit Scaled"):
        slot.run(module, checkpoint=tmp_path / "own.pt")


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda y, sent: y, r"shape \[1, 2, 4, 14, 48\], not \[1, 2, 2, 4, 14, 48\]"),
        (lambda y, sent: y[:, None] / sent[:, :, None, None], "NaN or infinity in cfr"),
        (lambda y, sent: flat(y, sent).real, "must be complex"),
        (lambda y, sent: None, "a NoneType as cfr"),
        (lambda y, sent: (flat(y, sent), -1.0), "negative error_var"),
        (lambda y, sent: (flat(y, sent), torch.ones(48)), r"error_var of shape \[48\]"),
        (lambda y, sent: (y, y, y), "3 values"),
        (lambda y, sent: 1 / 0, r"raised ZeroDivisionError.*test_own.py.*y \[1, 2, 4, 14, 48\]"),
        (lambda y: y, r"cannot be called with \(y, sent\)"),
        (lambda y, sent, noise_var: y, "noise_var"),
    ],
)
def test_a_mistake_names_the_estimator_and_what_was_expected(slot, mistake, said):
    mistake.__name__ = "mine"
    with pytest.raises(InputError, match=f"mine .*{said}"):
        slot.run(mistake)


def test_what_cannot_take_one_says_so(slot):
    with pytest.raises(InputError, match=r"as in Scaled\(\)"):
        slot.run(Scaled)
    with pytest.raises(InputError, match="a tracker takes only"):
        mimo_torch.Tracker(flat)


def test_the_sionna_blocks_take_one():
    nr = pytest.importorskip("sionna.phy").nr
    from mimo_torch.sionna_adapter import SionnaEstimator, SionnaReceiver

    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    x, bits = transmitter(2)
    cfr, error_var = SionnaEstimator(transmitter.resource_grid, Scaled())(0.5j * x, 0.01)
    assert_allclose(cfr, 0.5j, atol=1e-5)
    assert not error_var.any()
    assert (SionnaReceiver(transmitter, flat)(0.5j * x, 0.01) == bits).all()
