"""The Gaussian model of the pilots on a grid of delays: learn its profile, predict all carriers."""

from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.arrays.neighbourhood import Neighbourhood
from mimo_torch.delays.outliers import jammed_pilots, muted
from mimo_torch.errors import within_limit
from mimo_torch.joint.profile import (
    Dictionary,
    Evidence,
    LagDictionary,
    Profile,
    flat_profile,
    grid_lags,
    learn_profile,
    refinement,
)
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import TINY, energy, power, scaled
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import has_values, holds
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.window import DelayWindow

# Noise is taken to be at least this share of the received power, which bounds condition numbers.
NOISE_FLOOR = 1e-10
_DEVIATIONS = 2.0
MANY_PILOTS = 128  # from here on, matrices of pilots by pilots are the cost
_MUTINGS = 3
# Enough to start a detection, or to tell a spike.
ROUGH_OVERSAMPLING = 2
ROUGH_ITERATIONS = 12
_LEAST_ENERGY_RATIO = 0.7  # of the usual pilot, where 1 is as predicted


def delay_grid(window: DelayWindow, oversampling: int) -> tuple[float, ...]:
    """Delays in samples, ``oversampling`` a tap, up to half a tap beyond each end."""
    margin = oversampling // 2
    steps = range(-margin, (window.num_taps - 1) * oversampling + margin + 1)
    return tuple(window.first_tap + step / oversampling for step in steps)


def sparsity_penalty(delays: Tensor, members: Tensor | int, deviations: float) -> Tensor:
    """How many times its expected energy a delay must explain to stay in the profile.

    Energy averaged over ``members`` antennas scatters by ``1 / sqrt(members)``; chance alone rarely
    gives ``deviations`` times that. A fractional delay needs one deviation more, so that the fine
    grid costs nothing when the taps are whole samples.
    """
    return 1 + (deviations + (delays % 1 != 0)) / members**0.5 + 1 / members


def pooled_covariance(y: Tensor) -> Tensor:
    """The mean of ``y y^H`` over ``y [trials, antennas, rows]``, ``[trials, 1, rows, rows]``."""
    return (y.mT @ y.conj())[:, None] / y.shape[1]


class PilotModel:
    """``y`` arguments are complex128 ``[trials, antennas, pilots]``."""

    def __init__(self, observation: Observation, oversampling: int) -> None:
        within_limit("pilots in one dense system", observation.pilots)
        within_limit(
            "pilots x carriers in one filter", observation.pilots * observation.window.carriers
        )
        self.observation, self.size = observation, oversampling * observation.window.carriers
        grid = delay_grid(observation.window, oversampling)
        self.delays = torch.tensor(grid, dtype=torch.float64, device=observation.y.device)
        self.steps = (self.delays * oversampling).round().long()
        self.atoms = observation.pilot_matrix(self.delays, torch.complex128)
        self.y = observation.y_pilots.to(torch.complex128)

    def pooled_profile(self, iterations: int) -> Profile:
        """One profile for the whole array."""
        told = self.observation.noise_var
        told = None if told is None else told.mean(1, keepdim=True)
        penalty = sparsity_penalty(self.delays, self.y.shape[1], _DEVIATIONS)
        if self.observation.pilots > max(MANY_PILOTS, self.y.shape[1]):
            factor = self.y.mT[:, None] / self.y.shape[1] ** 0.5
            return self._learn(factor, told, iterations, penalty[None, None], is_factor=True)
        return self._learn(pooled_covariance(self.y), told, iterations, penalty[None, None])

    def energy_ratio(self, pooled: Profile) -> Tensor:
        """Each pilot's squared error when left out, over what the model expects; shaped like y."""
        inverse = Dictionary(self.atoms).inverse(pooled)[:, 0]
        return power(self.y @ inverse.mT) / inverse.diagonal(dim1=-2, dim2=-1).real[:, None]

    def local_profiles(self, pool: Neighbourhood, iterations: int) -> Profile:
        """A profile for each antenna, from one pooling of the pilots' covariance."""
        is_factor = self.observation.pilots > max(MANY_PILOTS, self.y.shape[1])
        covariance = self._local_factors(pool) if is_factor else self.local_covariance(pool)
        penalty = sparsity_penalty(self.delays, pool.members(self.y.real), _DEVIATIONS)
        return self._learn(
            covariance, self.observation.noise_var, iterations, penalty[None], is_factor
        )

    def local_covariance(self, pool: Neighbourhood) -> Tensor:
        """``[trials, antennas, pilots, pilots]``."""
        within_limit("local covariance entries", self.y[0].numel() * self.y.shape[-1])
        return pool(self.y[..., None] * self.y[..., None, :].conj())

    def _local_factors(self, pool: Neighbourhood) -> Tensor:
        """``[trials, antennas, pilots, members]``: each neighbourhood's weighted samples."""
        antennas, pilots = self.y.shape[1:]
        shares = pool(torch.eye(antennas, dtype=torch.float64, device=self.y.device)[None])[0]
        shares, members = shares.topk(
            int((shares > 0).sum(-1).max()) if has_values(shares) else antennas
        )
        within_limit("local covariance entries", members.numel() * pilots)
        return (self.y[:, members] * shares.sqrt()[..., None]).mT

    def _dictionary(self, atoms: Tensor, index: Tensor, symbols: Tensor) -> Dictionary:
        """From a block of ``_pilots``."""
        if index.shape[-1] <= MANY_PILOTS:
            return Dictionary(atoms[:, 0])
        return LagDictionary(atoms[:, 0], index[:, 0], symbols[:, 0], self.steps, self.size)

    @property
    def _pilots(self) -> list[Tensor]:
        """The atoms, positions and symbols, each with an axis for the groups."""
        observation = self.observation
        return [
            part[:, None]
            for part in (
                self.atoms,
                observation.pilot_index,
                observation.pilot_symbols.to(self.y.dtype),
            )
        ]

    def refined(self, pooled: Profile) -> Tensor:
        """The pilots after ``refinement``."""
        inverse = Dictionary(self.atoms).inverse(pooled)
        identity = torch.eye(inverse.shape[-1], dtype=inverse.dtype, device=inverse.device)
        noise = identity * pooled.noise_var[..., None, None]
        before = refinement(pooled_covariance(self.y), identity - noise @ inverse, noise)
        return self.y @ before[:, 0].mT

    def estimate(self, profile: Profile, y: Tensor | None = None) -> Estimate[Tensor]:
        cfr, error_var = self.predict(profile, self.y if y is None else y)
        noise_var = profile.noise_var.to(error_var.dtype).expand(cfr.shape[:2])
        return Estimate(
            cfr, self.observation.window.to_cir(cfr), error_var.expand_as(cfr), noise_var
        )

    def posterior_moments(self, profile: Profile) -> tuple[Tensor, Tensor]:
        """Per antenna and atom: the squared posterior mean, and the share that data determine."""

        def block(y: Tensor, level: Tensor, noise_var: Tensor, atoms: Tensor) -> list[Tensor]:
            dictionary = Dictionary(atoms[:, 0])
            inverse = dictionary.inverse(Profile(level, noise_var))
            matched = (inverse @ y[..., None])[..., 0] @ atoms[:, 0].conj()
            determined = level * dictionary.quadratic(inverse)
            return [power(matched) * level**2, determined.expand_as(matched)]

        moments = map_blocks(block, (self.y, *profile, self.atoms[:, None]), self._width)
        return moments[0], moments[1]

    def predict(self, profile: Profile, y: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean ``[trials, antennas, carriers]`` of the response, and its variance.

        The variance has the profile's group axis.
        """
        observation, dtype = self.observation, self.observation.y.dtype
        carriers = torch.arange(observation.window.carriers, device=y.device)

        def block(
            level: Tensor, noise: Tensor, y: Tensor, atoms: Tensor, index: Tensor, symbols: Tensor
        ) -> tuple[Tensor, Tensor]:
            """``y`` is ``[trials, groups, members, pilots]``."""
            lags = grid_lags(level, self.steps, self.size)[..., : len(carriers)]
            both_ways = torch.cat([lags.flip(-1), lags[..., 1:].conj()], -1)
            place = (len(carriers) - 1 - index[..., None] + carriers).flatten(2)
            cross = both_ways.gather(-1, place.expand(-1, level.shape[1], -1))
            factor = self._dictionary(atoms, index, symbols).factor(Profile(level, noise))
            half = torch.linalg.solve_triangular(factor, symbols.diag_embed(), upper=False)
            gain = half @ cross.unflatten(-1, (-1, len(carriers)))
            white = torch.linalg.solve_triangular(factor, y.mT, upper=False)
            explained = torch.view_as_real(gain).square().sum(-3).sum(-1)
            variance = (lags[..., :1].real - explained).clamp_min(0)
            return (white.mT @ gain.conj()).to(dtype), variance.to(dtype.to_real())

        grouped = y.unflatten(1, (profile.power.shape[1], -1))
        tensors = (*profile, grouped, *self._pilots)
        cfr, variance = map_blocks(block, tensors, observation.pilots * len(carriers) // 2)
        return cfr.flatten(1, 2), variance

    def _learn(
        self,
        covariance: Tensor,
        noise_var: Tensor | None,
        iterations: int,
        penalty: Tensor,
        is_factor: bool = False,
    ) -> Profile:
        """A told ``noise_var`` is a lower bound: what the grid cannot fit counts as noise too."""
        received = (
            Evidence(covariance, covariance, is_factor=is_factor).received()
            / self.observation.pilots
        )
        floor = (NOISE_FLOOR * received).clamp_min(TINY)
        if noise_var is not None:
            floor = floor.maximum(noise_var)

        def block(covariance: Tensor, floor: Tensor, penalty: Tensor, *pilots: Tensor) -> Profile:
            dictionary, evidence = (
                self._dictionary(*pilots),
                Evidence(covariance, floor, is_factor=is_factor),
            )
            start = flat_profile(dictionary, evidence)
            return learn_profile(dictionary, evidence, start, iterations, penalty)

        tensors = (covariance, floor, penalty, *self._pilots)
        return Profile(*map_blocks(block, tensors, self._width))

    @property
    def _width(self) -> int:
        pilots, atoms = self.atoms.shape[1:]
        return max(pilots**2, atoms, pilots**2 * atoms // 2**11)


def pooled_model(
    observation: Observation, oversampling: int, iterations: int, by_majority: bool = False
) -> tuple[PilotModel, Profile]:
    """The model and the whole array's profile, with jammed pilots muted in its observation.

    A flexible profile can pass through a spike, so only leaving each pilot out shows one.
    """
    for attempt in range(_MUTINGS + 1):
        model = PilotModel(observation, oversampling)
        profile = model.pooled_profile(iterations)
        jammed = jammed_pilots(model.energy_ratio(profile), by_majority, _LEAST_ENERGY_RATIO)
        if attempt == _MUTINGS or not holds(jammed):
            break
        observation = muted(observation, jammed)
    return model, profile


def unjammed(observation: Observation) -> Observation:
    """With the pilots muted that most antennas find jammed; each antenna has an equal say.

    Among very many pilots, the residual shows a jammed one anyway.
    """
    if observation.pilots > 2 * observation.window.num_taps:
        return observation
    level = energy(observation.y_pilots).clamp_min(TINY)
    equal = replace(observation, y=scaled(observation.y, level.rsqrt()[..., None]), noise_var=None)
    kept = pooled_model(equal, ROUGH_OVERSAMPLING, ROUGH_ITERATIONS, True)[0].observation
    return (
        observation
        if kept is equal
        else muted(observation, kept.pilot_symbols != equal.pilot_symbols)
    )
