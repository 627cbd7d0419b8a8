"""``estimate_sounding``: any arrays, behind any combiner and precoder."""

from pathlib import Path
from typing import Any

from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.own_sounding import own_result
from mimo_torch.calls import CALLER
from mimo_torch.errors import InputError, one_of
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.paths import SoundingEstimate
from mimo_torch.paths.inputs import checked_soundings
from mimo_torch.paths.site import load_site
from mimo_torch.pipeline.soundings import BASELINES, SOUNDING_ALGORITHMS, estimate_soundings
from mimo_torch.registry import Algo


@isolated
def estimate_sounding(
    y: Any,
    receiver: Topology,
    transmitter: Topology | None = None,
    combiner: Any = None,
    precoder: Any = None,
    frequencies: Any = None,
    noise_at: str = "chains",
    algo: Algo = "path_p",
    noise_var: Any = None,
    site: str | Path | None = None,
) -> SoundingEstimate[Any]:
    """Estimate the channel between two arrays, and its paths.

    The model is ``y[c, t, k] = combiner[t, c] @ cfr[:, :, k] @ precoder[t] + noise``, without a
    conjugate.

    Args:
        y: complex ``[..., chains, symbols, carriers]``, NumPy or torch; NaN where nothing was
            measured. Leading axes are independent problems.
        receiver, transmitter: topologies with positions. None is one antenna.
        combiner: ``[..., symbols, chains, receive antennas]``. None is a chain for each antenna.
        precoder: ``[..., symbols, transmit antennas]``, with the pilots in it. None is ones.
        frequencies: ``[carriers]`` in Hz, on the air and at any spacing. One carrier needs none.
        noise_at: ``"chains"``, or ``"antennas"`` for noise that passes through the combiner.
        algo: ``"path_p"``; the baselines ``"ls"``, ``"lmmse"``, ``"omp"`` and ``"polar_omp"``; or
            your own function or module. That gets ``y`` with one axis of trials, and those other
            arguments that it names. It returns ``cfr`` or ``(cfr, error_var)``.
        noise_var: one number, or ``[...]``. None estimates it.
        site: a ``site.pt`` of ``train.py model=site``, a prior for ``path_p``.

    Returns:
        A ``SoundingEstimate`` of NumPy arrays if ``y`` is one, else of tensors on its device.

    Raises:
        InputError: a ``ValueError`` that names the cause.

    Warns:
        PoorFitWarning: some estimates may be far worse than predicted; ``doubtful`` marks them.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> rng = np.random.default_rng(0)
        >>> cfr = np.exp(1j * np.pi * 0.3 * np.arange(32))  # a plane wave on a line
        >>> combiner = np.exp(2j * np.pi * rng.random((6, 2, 32)))  # 6 symbols of 2 chains
        >>> y = (combiner @ cfr).T[..., None] + rng.normal(0, 0.1, (2, 6, 1))
        >>> est = mimo_torch.estimate_sounding(y, mimo_torch.Topology.grid(32), combiner=combiner)
        >>> est.cfr.shape, round(float(est.paths.arrival[0, 1]), 2)
        ((32, 1, 1), 0.3)
    """
    if not callable(algo):
        one_of("algo for a sounding", algo, SOUNDING_ALGORITHMS)
    if site is not None and algo != "path_p":
        raise InputError("only path_p takes a site")
    prior = None if site is None else load_site(site)
    soundings = checked_soundings(
        y, receiver, transmitter, combiner, precoder, frequencies, noise_at, noise_var
    )
    if callable(algo):
        result = own_result(algo, soundings)
    else:
        result, verdict = estimate_soundings(soundings, BASELINES.get(algo), prior)
        verdict.warn(stacklevel=CALLER)
    result = map_tensors(lambda x: x.reshape((*soundings.leading, *x.shape[1:])), result)
    return result if isinstance(y, Tensor) else map_tensors(Tensor.numpy, result)
