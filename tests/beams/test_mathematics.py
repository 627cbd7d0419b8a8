"""The parts of the beam estimators against dense NumPy versions."""

import numpy as np
import pytest
import torch
from faults import gauss
from numpy.testing import assert_allclose
from slot_links import combs, dmrs, draw

from mimo_torch import Topology
from mimo_torch.beams import directions
from mimo_torch.beams.directions import run_rounds
from mimo_torch.beams.model.motion import Modes, modes_of
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.physics import FINE, Delays, Equations, Known, Steering
from mimo_torch.beams.pilot_fit import fit_pilots
from mimo_torch.beams.prior import Detail, Prior, covariance, stokes_energy
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.sharing.learned import LearnedBeamSharing
from mimo_torch.beams.state import Problem
from mimo_torch.detection.equalise import equalise_users
from mimo_torch.ofdm.slot import observe_slot


class KeepThePrior(FixedSharing):
    def __init__(self, detail):
        super().__init__()
        self.detail = detail

    def forward(self, prior, *_):
        return prior, None, self.detail


def random_detail(rng, cells, parts):
    """For ``cells [..., *beams]``, with Stokes vectors of 3 ``parts`` or none."""
    leading, beams = cells.shape[:-2], cells.shape[-2:]
    shapes = (*leading, 2, *beams), (*leading, parts, *beams), (*leading, parts)
    return Detail(*(torch.tensor(rng.uniform(-0.55, 0.55, shape)) for shape in shapes))


def literal_covariance(shape, cells, white, detail=None):
    """Of one delay on a panel of ``shape (polarisations, rows, cols)``, cell by cell."""

    def between_polarisations(s):
        if not len(s):
            return np.eye(shape[0])
        return np.array([[1 + s[0], s[1] + 1j * s[2]], [s[1] - 1j * s[2], 1 - s[0]]])

    plain = np.zeros((2, *cells.shape)), np.zeros((0, *cells.shape)), []
    shifts, stokes, white_stokes = map(np.asarray, detail or plain)
    total = float(white) * np.kron(between_polarisations(white_stokes), np.eye(shape[1] * shape[2]))
    for row, col in np.ndindex(cells.shape):
        turns = (shifts[:, row, col] + (row, col)) / cells.shape
        wave = np.kron(*(np.exp(-2j * np.pi * turns[i] * np.arange(shape[i + 1])) for i in (0, 1)))
        both = between_polarisations(stokes[:, row, col])
        total = total + float(cells[row, col]) * np.kron(both, np.outer(wave, wave.conj()))
    return total


def opened(slot, shape):
    y = slot.y.astype(complex).reshape(-1, *slot.sent.shape[1:])
    topology = Topology.grid(*shape[-2:]).with_polarisations(len(shape) - 1)
    problem = Problem.of(observe_slot(y, slot.sent), topology)
    return directions.initial_map(fit_pilots(problem)[2], problem.panel, LearnedBeamSharing())


@pytest.mark.parametrize("shape", [(1, 3, 5), (2, 4, 2), (2, 1, 6), (1, 1, 5)])
def test_the_covariance_of_shifted_and_polarised_cells(shape):
    rng, topology = np.random.default_rng(0), Topology.grid(*shape[1:])
    panel = Panel.of(topology.with_polarisations(shape[0]), 64, torch.device("cpu"))
    prior = Prior(torch.tensor(rng.random((1, *panel.beams))), torch.tensor(rng.random(1)))
    detail = random_detail(rng, prior.bins, 3 * (shape[0] - 1))
    wanted = literal_covariance(shape, prior.bins[0], prior.white[0], [x[0] for x in detail])
    assert_allclose(covariance(prior, detail, panel)[0], wanted, atol=1e-10)


def test_the_stokes_energy_of_a_wave_describes_its_polarisation():
    gains = gauss(np.random.default_rng(0), 2)
    stokes = stokes_energy(torch.tensor(gains).view(1, 1, 2, 1, 1))[0] / np.mean(abs(gains) ** 2)
    detail = np.zeros((2, 1, 1)), stokes, np.zeros(3)
    found = literal_covariance((2, 1, 1), np.ones((1, 1)), 0, detail)
    assert_allclose(found * np.mean(abs(gains) ** 2), np.outer(gains, gains.conj()))


@pytest.mark.parametrize("detailed", [False, True])
@pytest.mark.parametrize("interference", [0, 1])
def test_the_rounds_converge_to_the_gaussian_posterior(interference, detailed):
    rng, shape = np.random.default_rng(3), (2, 2, 4)
    slot = draw(rng, dmrs(rng, 2, 48), shape, 15, spread=4, doppler=0.08)
    slot.noise += interference * gauss(rng, *shape, 1, 1) * gauss(rng, 14, 48)
    beams = run_rounds(opened(slot, shape), FixedSharing(), 3)
    detail = random_detail(rng, beams.prior.bins, 3) if detailed else None
    beams = run_rounds(beams, KeepThePrior(detail), 40)
    fit, known = beams.fit, beams.fit.operator.equations.known
    assert (fit.noise.shape is not None) == (interference > 0)
    assert beams.directed.all()

    times, prior, crosses = known.times, 0, []
    for user in range(2):
        shapes, shares = (
            fit.operator.modes.shapes[0, user, times].numpy(),
            fit.operator.modes.shares[0, user].numpy(),
        )
        in_time, grids, spaces = (shapes * shares) @ shapes.conj().T, [], []
        for number in fit.operator.steering.delays.live[0, user].nonzero()[:, 0].tolist():
            cell = 0, user, number
            delay = fit.operator.steering.delays.steps[cell].item() / FINE
            tone = np.exp(-2j * np.pi * delay * np.arange(48) / 48)
            space = literal_covariance(
                shape,
                beams.prior.bins[cell],
                beams.prior.white[cell],
                detail and [part[cell] for part in detail],
            )
            grids.append(np.kron(np.outer(tone, tone.conj()), in_time))
            spaces.append(space)
        own = np.tensordot(grids, spaces, (0, 0)).transpose(0, 2, 1, 3).reshape(96 * 16, -1)
        sent = np.repeat(known.sent[0, :, :, user].numpy().ravel(), 16)
        crosses.append(own * sent.conj())
        prior = prior + sent[:, None] * crosses[-1]
    noise = np.eye(16) if fit.noise.shape is None else fit.noise.shape[0, 0].numpy()
    total = prior + fit.noise.level.item() * np.kron(np.eye(96), noise)
    weighed = np.linalg.solve(total, known.y.numpy().ravel())
    responses = fit.responses[0].unflatten(1, (2, -1))
    for user, cross in enumerate(crosses):
        found = torch.einsum(
            "tj,kja->kta", fit.operator.modes.shapes[0, user, times] + 0j, responses[:, user]
        )
        assert_allclose(found.ravel(), cross @ weighed, atol=5e-3)


def test_the_operator_its_adjoint_its_gram_matrix_and_its_variance():
    rng, steps = np.random.default_rng(0), torch.tensor([[[3, 70, 40 * FINE - 9]]])
    steering = Steering(Delays(steps, steps > 0), 40, torch.complex128)
    matrix = np.exp(-2j * np.pi * np.outer(range(40), steps.ravel()) / (40 * FINE))
    gains, values, weights = gauss(rng, 3, 5), gauss(rng, 40, 5), rng.random(40)
    assert_allclose(
        steering.responses(torch.tensor(gains)[None, None, None])[0, :, 0], matrix @ gains
    )
    assert_allclose(
        steering.adjoint(torch.tensor(values)[None, :, None])[0, 0, 0], matrix.conj().T @ values
    )
    assert_allclose(
        steering.gram(torch.tensor(weights)[None, None, None])[0, 0, 0],
        matrix.conj().T * weights @ matrix,
    )
    moments = torch.tensor(gains @ gains.conj().T)[None, None, None]
    assert_allclose(
        steering.variance(moments, torch.ones(1, 1, 1, 1).double())[0, 0, 0],
        (abs(matrix @ gains) ** 2).sum(1),
    )


def test_the_modes_are_the_wiener_interpolator_in_time():
    known, lag = torch.zeros(1, 1, 14), np.subtract.outer(range(14), range(14))
    known[..., [2, 7, 11]] = torch.tensor([1.0, 2, 1])
    ones = torch.ones(1, 1).double()
    modes = modes_of(0.08 * ones, known, known.sign(), 3 * ones, 1e9 * ones)
    correlation = np.exp(-((0.08 * lag) ** 2) / 2)
    cross = correlation[:, [2, 7, 11]]
    explained = cross @ np.linalg.solve(cross[[2, 7, 11]], cross.conj().T)
    shapes = modes.shapes[0, 0].numpy()
    assert_allclose(shapes * modes.shares[0, 0].numpy() @ shapes.conj().T, explained, atol=1e-9)
    assert_allclose(modes.unmodelled[0, 0], 1 - np.diag(explained).real, atol=1e-9)


def test_the_detector_is_linear_mmse():
    rng = np.random.default_rng(0)
    h, y, mean, variance = gauss(rng, 6, 3), gauss(rng, 6), gauss(rng, 3), np.array([0.7, 0, 2])
    found = equalise_users(*map(torch.tensor, (h.conj().T @ h, h.conj().T @ y, mean, variance)))
    for user in (0, 2):
        others = np.arange(3) != user
        filter_ = np.linalg.solve(
            (h * variance * others) @ h.conj().T + np.eye(6), h[:, user]
        ).conj()
        gain = (filter_ @ h[:, user]).real
        assert_allclose(found.equalised[user], filter_ @ (y - h @ (mean * others)) / gain)
        assert_allclose(found.variance[user], 1 / gain)
    assert found.mean[1] == mean[1]


@pytest.mark.parametrize("shape", [(2, 4), (2, 2, 4)])
def test_the_untrained_network_is_the_fixed_rule(shape):
    rng = np.random.default_rng(0)
    slot, fits = draw(rng, combs(rng, 2, 48), shape), []
    for sharing in (FixedSharing(), LearnedBeamSharing()):
        sharing.rounds_a_solve, sharing.negligible = 1, 0
        fits.append(run_rounds(opened(slot, shape), sharing, 4))
    assert fits[0].directed.all()
    assert_allclose(fits[1].fit.responses.detach(), fits[0].fit.responses, atol=1e-10)


def test_soft_symbols_give_the_gradient_of_em():
    rng = np.random.default_rng(0)
    y, mean, h = gauss(rng, 4), gauss(rng, 2), gauss(rng, 2, 4)
    doubts = gauss(rng, 2, 2)
    draws = [mean + sign * 2**0.5 * doubt for doubt in doubts for sign in (1, -1)]
    parts = (torch.tensor(x)[None, None, None] for x in (y, mean, doubts.conj().T @ doubts))
    ones = torch.ones(1, 2, 1).double()
    known = Known(next(parts), next(parts), [0], next(parts))
    equations, responses = (
        Equations(known, Modes(ones[..., None], ones, ones)),
        torch.tensor(h)[None, None],
    )
    equations = equations.discounted(responses)
    wanted = np.mean([np.outer(x.conj(), y - x @ h) for x in draws], 0)
    assert_allclose(equations.gradient(responses)[0, 0], wanted)


def test_a_wide_band_in_parts_is_the_dense_product():
    rng, carriers = np.random.default_rng(0), 1501
    steps = rng.integers(FINE * carriers, size=(1, 2, 3))
    gains, gram = gauss(rng, 1, 2, 1, 3, 256), gauss(rng, 1, carriers, 2, 2)
    delays = Delays(torch.tensor(steps), torch.ones(steps.shape, dtype=torch.bool))
    steering = Steering(delays, carriers, torch.complex128)
    tones = np.exp(-2j * np.pi * steps[0, :, :, None] / FINE * np.arange(carriers) / carriers)
    dense = np.einsum("udk,kuv,vek->udve", tones.conj(), gram[0], tones)
    found = steering.round_trip(torch.tensor(gains), torch.tensor(gram))
    assert_allclose(found[0, :, 0], np.tensordot(dense, gains[0, :, 0]), atol=1e-7)


def test_a_carried_gradient_is_that_of_the_carriers():
    rng, shape = np.random.default_rng(0), (2, 4)
    slot = draw(rng, combs(rng, 2, 96), shape, 15)
    fit = run_rounds(opened(slot, shape), FixedSharing(), 4).fit
    wanted = fit.operator.steering.adjoint(fit.operator.equations.gradient(fit.responses))
    assert_allclose(fit.gradient, wanted, atol=1e-4 * wanted.abs().max())
