"""``estimate`` and ``estimate_slot``: arrays in, arrays out."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.baselines.oracle import OracleLs
from mimo_torch.calls import (
    CALLER,
    SlotLayout,
    antenna_axes,
    chosen_rounds,
    like_input,
    warn_of_unsure_orders,
)
from mimo_torch.errors import InputError, one_of
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.carrier_order import (
    ORDERS,
    to_fft_order,
    to_increasing_order,
)
from mimo_torch.ofdm.estimate import (
    OF_PROBLEM,
    Estimate,
)
from mimo_torch.ofdm.inputs import AUTO, NUM_TAPS, QAM, as_tensor, holds, observe, shape_of, spread
from mimo_torch.ofdm.observation import Observation, OracleObservation
from mimo_torch.pipeline.by_symbols import SymbolOptions
from mimo_torch.registry import SLOT_ALGORITHMS, Algo, build_estimator


@isolated
def estimate(
    y: Any,
    pilot_index: Any,
    pilot_symbols: Any,
    algo: Algo = "ib_r",
    num_taps: int | str | None = None,
    first_tap: int | None = None,
    qam: int | str | None = None,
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
        algo: one of ``ALGORITHMS``, or a function or module of your own, as in ``estimate_slot``.
        num_taps, first_tap: the delay window, ``first_tap ... first_tap + num_taps - 1`` samples.
            ``num_taps="auto"`` finds it for each problem; ``first_tap`` is then the earliest delay
            allowed. None is 64 taps from 0, and ``"auto"`` for the beam estimators.
        qam: the order of the square QAM, of unit mean power, on the data carriers, or ``"auto"``.
            None is 4, and ``"auto"`` for the beam estimators.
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

    Warns:
        PoorFitWarning: some estimates may be far worse than predicted; ``doubtful`` marks them.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(4, 4, 1)) * np.exp(-2j * np.pi * 3 * np.arange(64) / 64)
        >>> pilots = mimo_torch.design_pilots(8, carriers=64, num_taps=8)
        >>> est = mimo_torch.estimate(y, pilots, np.ones(8), "ib_p", num_taps=8)
        >>> int(abs(est.cir[0, 0]).argmax())  # the path's delay
        3
    """
    one_of("carrier_order", carrier_order, ORDERS)
    shape = shape_of(y)
    array_axes, automatic = antenna_axes(shape[:-1], topology), algo in SLOT_ALGORITHMS
    observation = observe(
        y,
        pilot_index,
        pilot_symbols,
        num_taps=(AUTO if automatic else NUM_TAPS) if num_taps is None else num_taps,
        first_tap=first_tap,
        qam=(AUTO if automatic else QAM) if qam is None else qam,
        noise_var=noise_var,
        sparsity=sparsity,
        tap_prior=tap_prior,
        dtype=dtype,
        antenna_axes=array_axes,
    )
    topology = topology or Topology.grid(*shape[-3:-1])
    rounds = chosen_rounds(rounds, topology, sparsity, observation.pilots, options)
    truth = {name: options.pop(name) for name in ("support", "symbols") if name in options}
    estimator = build_estimator(algo, rounds, **options)
    if truth:
        if observation.find_window:
            raise InputError(
                "a support belongs to a given window; num_taps cannot be 'auto' with it"
            )
        if not isinstance(estimator.family, OracleLs):
            raise InputError(f"{algo} takes no support or symbols; only the oracle baselines do")
        observation = _with_truth(observation, shape[:-1], **truth)

    if carrier_order == "fft":
        observation = to_increasing_order(observation)
    result = estimator(observation, topology)
    verdict = estimator.check(observation, result, topology)
    verdict.warn(stacklevel=CALLER)
    result = replace(result, doubtful=verdict.doubtful)
    if carrier_order == "fft":
        result = to_fft_order(result)

    leading = shape[: -1 - array_axes]
    arrays = {
        name: x.reshape(
            (*leading, *x.shape[1:]) if name in OF_PROBLEM else (*shape[:-1], *x.shape[2:])
        )
        for name, x in result.arrays().items()
    }
    paths = map_tensors(lambda x: x.reshape(*leading, *x.shape[1:]), result.paths)
    return like_input(y, Estimate(**arrays, paths=paths))


@isolated
def estimate_slot(
    y: Any,
    sent: Any,
    algo: Algo = "beam_r",
    *,
    polarisations: int = 1,
    qam: Any = AUTO,
    num_taps: int | str = AUTO,
    noise_var: Any = None,
    first_tap: int | None = None,
    topology: Topology | None = None,
    carrier_order: str = "increasing",
    dtype: torch.dtype | None = None,
    rounds: int | str | None = None,
    sparsity: float | None = None,
    **options: Any,
) -> Estimate[Any]:
    """Estimate every user's channel on a whole slot.

    Args:
        y: complex ``[..., rows, cols, symbols, carriers]``, NumPy or torch. Leading axes are
            independent problems. A sample that is NaN, or in a run of zeros, is missing.
        sent: complex ``[users, symbols, carriers]``, or with the leading axes of ``y``: the value
            where it is known, 0 where the user is silent, and NaN for unknown data.
        algo: one of ``ALGORITHMS``, but no oracle. A one-symbol estimator runs on each pilot
            symbol, and is interpolated in time. Or your own function or module, which takes the
            tensors ``(y, sent)`` with one axis of trials, and returns ``cfr`` or
            ``(cfr, error_var)``. Without the latter, the result's ``error_var`` is NaN.
        polarisations: 2 puts an axis of two before the rows, in ``y`` and in the results.
        qam: ``"auto"``, one order, or one for each user.
        noise_var: one number, ``[...]``, or one for each antenna. None estimates it.
        num_taps, first_tap, topology, carrier_order, dtype, rounds, sparsity: as in ``estimate``.
        **options: of the algorithm.

    Returns:
        An ``Estimate``. ``cfr`` and ``error_var`` are ``[..., users, rows, cols, symbols,
        carriers]``. A data-aided estimator adds ``symbols [..., users, symbols, carriers]``,
        and ``beam_r`` their soft bits ``llr``.
        ``report`` has what was measured of each user and antenna.

    Warns:
        PoorFitWarning: as in ``estimate``.
        ModulationWarning: ``qam`` was not told, and the data do not show it.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> sent = np.full((1, 14, 48), np.nan + 0j)  # one user, with pilots on two symbols
        >>> sent[:, [2, 11]] = 1
        >>> rng = np.random.default_rng(0)
        >>> data = rng.choice([1, -1], (14, 48, 2)) @ [1, 1j] / 2**0.5
        >>> noise = rng.normal(0, 0.1, (2, 2, 14, 48, 2)) @ [1, 1j]
        >>> y = np.where(np.isnan(sent[0]), data, sent[0]) + noise  # a channel of 1
        >>> est = mimo_torch.estimate_slot(y, sent)
        >>> est.cfr.shape, int(est.qam[0]), bool(abs(est.cfr - 1).max() < 0.05)
        ((1, 2, 2, 14, 48), 4, True)
    """
    layout = SlotLayout.of(shape_of(y), polarisations, topology, carrier_order)
    told = {"qam": qam, "num_taps": num_taps, "first_tap": first_tap, "noise_var": noise_var}
    slot, topology = layout.observed(y, sent, dtype=dtype, **told), layout.topology
    pilots = int((slot.dense_pilots != 0).sum(-1).amax(-1).min()) if rounds == AUTO else 0
    estimator = build_estimator(
        algo, chosen_rounds(rounds, topology, sparsity, pilots, options), **options
    )
    if isinstance(estimator.family, OracleLs):
        raise InputError(f"{algo} needs the true support, which a slot does not come with")
    result, verdict = estimator.on_slots(slot, topology, SymbolOptions(sparsity=sparsity))
    verdict.warn(stacklevel=CALLER)
    warn_of_unsure_orders(slot, result)
    return like_input(y, layout.restored(result))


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
