"""``estimate``: arrays in, arrays out."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mimo_torch.arrays.rules import auto_rounds
from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.checks import InputError, one_of
from mimo_torch.ofdm.carrier_order import ORDERS, to_fft_order, to_increasing_order
from mimo_torch.ofdm.inputs import NUM_TAPS, QAM, as_tensor, holds, observe, shape_of, spread
from mimo_torch.ofdm.observation import Estimate, Observation, OracleObservation
from mimo_torch.registry import build_estimator
from mimo_torch.screening.diagnostics import warn_of_aliasing, warn_of_poor_fit

_INTERPOLATORS = ("ls", "lmmse")  # they pass through any pilots, so their fit says nothing


def estimate(
    y: Any,
    pilot_index: Any,
    pilot_symbols: Any,
    algo: str = "ib_r",
    num_taps: int = NUM_TAPS,
    first_tap: int = 0,
    qam: int = QAM,
    noise_var: Any = None,
    sparsity: float | None = None,
    *,
    rounds: int | str | None = None,
    topology: Topology | None = None,
    carrier_order: str = "increasing",
    dtype: torch.dtype | None = None,
    tap_prior: Any = None,
    **options: Any,
) -> Estimate[Any]:
    """Estimate the channel from one received OFDM symbol at every antenna.

    Args:
        y: complex ``[..., rows, cols, carriers]``, NumPy or torch. Leading axes are independent
            problems. A carrier that is NaN (or zero) at every antenna is unused.
        pilot_index: int ``[pilots]`` or ``[..., pilots]``, counted from 0, or a boolean mask.
        pilot_symbols: complex ``[pilots]`` or ``[..., pilots]``, on the scale of the data.
        algo: one of ``ALGORITHMS``.
        num_taps, first_tap: the delay window, ``first_tap ... first_tap + num_taps - 1`` samples.
        qam: the order of the square QAM, of unit mean power, on the data carriers.
        noise_var: per carrier: one number, ``[...]`` or ``[..., rows, cols]``. None estimates it.
        sparsity: the expected number of active taps. None estimates it.
        rounds: of neighbour exchanges. None takes the algorithm's default. ``"auto"`` applies the
            paper's rule and needs the options ``bandwidth`` (Hz) and ``spacing`` (metres).
        topology: replaces the rectangle. The antenna axes of ``y`` are then ``topology.shape``,
            or one axis of all its antennas.
        carrier_order: ``"increasing"`` frequency, or unshifted ``"fft"`` order, in and out.
        dtype: ``torch.complex64`` or ``torch.complex128``. None follows ``y``.
        tap_prior: ``[..., num_taps]``, the chance of each tap being active in SABMP's first search.
        **options: of the algorithm. ``oracle_ls`` needs bool ``support [..., num_taps]``, and
            ``genie_ls`` also ``symbols [..., carriers]``; both broadcast against ``y``.

    Returns:
        An ``Estimate`` of NumPy arrays if ``y`` is one, else of tensors on the device of ``y``.

    Raises:
        InputError: a ``ValueError`` that names the cause.
    """
    one_of("carrier_order", carrier_order, ORDERS)
    shape = shape_of(y)
    observation = observe(
        y,
        pilot_index,
        pilot_symbols,
        num_taps=num_taps,
        first_tap=first_tap,
        qam=qam,
        noise_var=noise_var,
        sparsity=sparsity,
        tap_prior=tap_prior,
        dtype=dtype,
        antenna_axes=_antenna_axes(shape, topology),
    )
    topology = topology or Topology.grid(*shape[-3:-1])
    if isinstance(rounds, str):
        one_of("rounds", rounds, ["auto"])
        geometry = options.pop("bandwidth", None), options.pop("spacing", None)
        if None in geometry:
            raise InputError("rounds='auto' needs bandwidth (Hz) and spacing (metres)")
        rounds = auto_rounds(topology, *geometry, sparsity, observation.pilots)
    truth = {name: options.pop(name) for name in ("support", "symbols") if name in options}
    estimator = build_estimator(algo, rounds, **options)
    if truth:
        if not isinstance(estimator, OracleLs):
            raise InputError(f"{algo} takes no support or symbols; only the oracle baselines do")
        observation = _with_truth(observation, shape[:-1], **truth)

    if carrier_order == "fft":
        observation = to_increasing_order(observation)
    result = estimator(observation, topology)
    if algo not in _INTERPOLATORS:
        warn_of_poor_fit(observation, result)
    if algo not in (*_INTERPOLATORS, "joint_r", "oracle_ls", "genie_ls"):
        warn_of_aliasing(observation)  # the others do not choose delays by the pilots alone
    if carrier_order == "fft":
        result = to_fft_order(result, observation.window)

    arrays = {name: x.reshape(*shape[:-1], *x.shape[2:]) for name, x in result.arrays().items()}
    if isinstance(y, Tensor):
        return Estimate(**arrays)
    return Estimate(**{name: values.numpy() for name, values in arrays.items()})


def _antenna_axes(shape: tuple[int, ...], topology: Topology | None) -> int:
    if topology is None:
        return 2
    if not isinstance(topology, Topology):
        raise InputError(f"topology must be a mimo_torch.Topology, not {type(topology).__name__}")
    for axes in (topology.shape, (topology.antennas,), shape[-3:-1]):
        if shape[-len(axes) - 1 : -1] == axes and np.prod(axes) == topology.antennas:
            return len(axes)
    raise InputError(
        f"y has shape {list(shape)}, but the topology needs [..., "
        f"{', '.join(map(str, topology.shape))}, carriers]"
    )


def _with_truth(
    observation: Observation, axes: tuple[int, ...], support: Any = None, symbols: Any = None
) -> Observation:
    def flattened(name: str, values: Any, width: int) -> Tensor:
        tensor = as_tensor(name, values).to(observation.y.device)
        return spread(name, tensor, (*axes, width)).reshape(*observation.y.shape[:2], width)

    if support is None:
        return observation
    known = {field.name: getattr(observation, field.name) for field in fields(observation)}
    if symbols is not None:
        symbols = flattened("symbols", symbols, observation.window.carriers).to(observation.y.dtype)
        if holds(~symbols.isfinite() & observation.used[:, None]):
            raise InputError("symbols holds NaN or infinity on a used carrier")
    support = flattened("support", support, observation.window.num_taps) != 0
    return OracleObservation(**known, support=support, symbols=symbols)
