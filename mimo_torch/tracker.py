"""``Tracker``: slot estimates with a memory, and predictions from it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.beams.estimator import Beams
from mimo_torch.beams.memory import prediction
from mimo_torch.beams.memory.forecast import forecast
from mimo_torch.beams.memory.recall import Memory
from mimo_torch.beams.memory.storage import Stored, as_state, from_state
from mimo_torch.beams.model.panel import Panel
from mimo_torch.beams.sharing.doppler import FixedDopplerSharing, load_doppler_sharing
from mimo_torch.beams.state import TILE
from mimo_torch.calls import CALLER, SlotLayout, warn_of_unsure_orders
from mimo_torch.check.verdict import Verdict
from mimo_torch.errors import InputError, number, one_of, whole, within_limit
from mimo_torch.numerics.batches import map_tensors, padded
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.carrier_order import ORDERS
from mimo_torch.ofdm.estimate import Estimate
from mimo_torch.ofdm.inputs import AUTO, as_tensor, holds, shape_of
from mimo_torch.ofdm.slot import Slot
from mimo_torch.pipeline.schedule import tracked
from mimo_torch.pipeline.tracking import Tracking
from mimo_torch.registry import SLOT_ALGORITHMS, Algo, build_estimator


class Tracker:
    """Estimates slot after slot, each with the help of those before, and predicts later ones.

    A user is a row of ``sent``; a row of zeros is one who is not scheduled. The leading axes of
    ``y`` are independent links, each with its own memory.

    Args:
        algo: one of the beam estimators.
        doppler_checkpoint: for a learned one, a ``sharing.pt`` of ``train.py model=doppler``.
        polarisations, qam, num_taps, noise_var, first_tap: as in ``estimate_slot``.
        topology, carrier_order, dtype, rounds, sparsity: likewise.
        **options: of the algorithm.

    Example:
        >>> import numpy as np
        >>> import mimo_torch
        >>> tracker, sounding = mimo_torch.Tracker("beam_p"), np.ones((1, 1, 24))
        >>> for time in range(0, 400, 50):  # a channel that turns
        ...     est = tracker(np.full((2, 2, 1, 24), np.exp(0.01j * time)), sounding, time)
        >>> ahead = tracker.predict([400, 450])
        >>> np.angle(ahead.cfr[0, 0, 0, :, 0] / np.exp(4j)).round(1) + 0
        array([0. , 0.5])
    """

    def __init__(
        self,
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
        rounds: int | None = None,
        sparsity: float | None = None,
        doppler_checkpoint: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(algo, str):
            raise InputError(
                f"a tracker takes only {', '.join(SLOT_ALGORITHMS)}, not your own algo"
            )
        one_of("algo of a tracker", algo, SLOT_ALGORITHMS)
        one_of("carrier_order", carrier_order, ORDERS)
        is_learned = algo.startswith("learned")
        if doppler_checkpoint is not None and not is_learned:
            raise InputError(f"{algo} takes no doppler_checkpoint; learned_{algo} does")
        self._estimator = build_estimator(algo, rounds, **options)
        self._sharing = (
            load_doppler_sharing(doppler_checkpoint) if is_learned else FixedDopplerSharing()
        )
        self._array = whole("polarisations", polarisations, 1, 2), topology, carrier_order
        self._told = {"qam": qam, "num_taps": num_taps, "first_tap": first_tap}
        self._told |= {"noise_var": noise_var, "dtype": dtype}
        self._stored: Stored | None = None

    @isolated
    def __call__(
        self,
        y: Any,
        sent: Any,
        time: float | None = None,
        *,
        noise_var: Any = None,
        qam: Any = None,
    ) -> Estimate[Any]:
        """As ``estimate_slot``. After an error, the memory is as it was.

        Args:
            time: of the slot's first symbol, in symbols. None follows the last slot directly.
            noise_var, qam: for this slot, in place of the tracker's own.
        """
        shape, last = shape_of(y), self._stored
        time = (last.end if last else 0.0) if time is None else number("time", time)
        if last and time < last.end:
            raise InputError(
                f"time={time:g} runs backwards: the last slot ended at {last.end:g}. Times count "
                "symbols, not slots; reset() starts anew"
            )
        layout = SlotLayout.of(shape, *self._array)
        given = {k: x for k, x in (("noise_var", noise_var), ("qam", qam)) if x is not None}
        slot = layout.observed(y, sent, may_idle=True, **self._told | given)
        self._estimator.validate_slot(slot, layout.topology)
        family, panel = self._estimator.family, Panel.of(layout.topology, TILE, slot.y.device)
        assert isinstance(family, Beams)
        tracking = Tracking(family, self._estimator.algo, layout.topology, panel, time)
        memory, result = tracked(tracking, self._memory_for(slot, shape, panel), slot)
        assert result.doubtful is not None
        Verdict(result.doubtful, tracking.causes).warn(stacklevel=CALLER)
        warn_of_unsure_orders(slot, result)
        grid = (*shape[:-2], shape[-1])
        self._stored = Stored(
            memory, grid, time, time + shape[-2], not isinstance(y, Tensor), result.noise_var
        )
        return self._returned(layout, result)

    @isolated
    def predict(self, times: Any) -> Estimate[Any]:
        """The channels at ``times``, in symbols from the last slot's start on.

        Returns:
            An ``Estimate`` whose axis of symbols is ``times``. Where the past does not tell,
            ``cfr`` fades to zero and ``error_var`` rises to the channel's power.
        """
        if (last := self._stored) is None:
            raise InputError("there is nothing to predict from; give the tracker a slot first")
        memory, device = last.memory, last.noise_var.device
        layout = SlotLayout.of((*last.grid[:-1], 1, last.grid[-1]), *self._array)
        wanted = _checked_times(times, last.start).to(device)
        within_limit("channel values", memory.users.latest.numel() * len(wanted))
        panels = (Panel.of(layout.topology, most, device) for most in (TILE, prediction.TILE))
        cfr, error_var = forecast(memory, wanted, *panels, self._sharing)  # type: ignore[call-arg,arg-type]
        carriers, zeros = cfr.shape[-1], torch.zeros_like(memory.users.helps).long()
        window = {"first_tap": zeros - carriers // 2, "num_taps": zeros + carriers}
        cir = torch.fft.ifft(cfr).roll(carriers // 2, -1)
        return self._returned(layout, Estimate(cfr, cir, error_var, last.noise_var, **window))  # type: ignore[arg-type]

    def reset(self, user: int | None = None) -> None:
        """Forget one ``user``, whose row another is to take; or, with None, everything."""
        if user is None or (last := self._stored) is None:
            self._stored = None
            return
        records = last.memory.users
        row = whole("user", user, 0, records.helps.shape[1] - 1)
        index = torch.tensor([row], device=records.helps.device)

        def cleared(values: Tensor, blank: Tensor) -> Tensor:
            return values.index_copy(1, index, padded(blank, [1, *values.shape[2:]]))

        records = map_tensors(cleared, records, last.memory.without_past(1).users)
        self._stored = last._replace(memory=last.memory._replace(users=records))

    def state_dict(self) -> dict[str, Any]:
        """The memory, as tensors and plain values that load with ``weights_only=True``."""
        return as_state(self._stored, self._array[0], self._array[2])

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a ``state_dict``, of any of the beam estimators."""
        self._stored = from_state(state, self._array[0], self._array[2])

    def _memory_for(self, slot: Slot, shape: tuple[int, ...], panel: Panel) -> Memory:
        users = slot.pilots.shape[1]
        if (last := self._stored) is None:
            return Memory.blank(users, slot.y, panel)
        known = last.memory.users.helps.shape[1]
        if (*shape[:-2], shape[-1]) != last.grid or last.memory.users.map.bins.shape[
            -2:
        ] != panel.beams:
            before = ", ".join(map(str, [*last.grid[:-1], "symbols", last.grid[-1]]))
            raise InputError(
                f"y has shape {list(shape)}, but the tracked slots had [{before}]; keep the array "
                "and the grid, with zeros in sent on unused carriers, or call reset()"
            )
        if users < known:
            raise InputError(
                f"sent has {users} users, but {known} are tracked; one who is not scheduled keeps "
                "a row of zeros"
            )
        memory = map_tensors(
            lambda x, like: x.to(like), last.memory, Memory.blank(1, slot.y[:1, :, :, :1], panel)
        )
        if users == known:
            return memory

        def appended(values: Tensor, blank: Tensor) -> Tensor:
            return torch.cat([values, padded(blank, [blank.shape[1], *values.shape[2:]])], 1)

        return memory._replace(
            users=map_tensors(appended, memory.users, memory.without_past(users - known).users)
        )

    def _returned(self, layout: SlotLayout, result: Estimate[Tensor]) -> Estimate[Any]:
        assert self._stored is not None
        result = layout.restored(replace(result, noise_var=result.noise_var.clone()))
        return map_tensors(lambda x: x.cpu().numpy(), result) if self._stored.as_numpy else result


def _checked_times(times: Any, earliest: float) -> Tensor:
    values = as_tensor("times", times)
    if values.is_complex() or values.ndim > 1 or not values.numel() or holds(~values.isfinite()):
        raise InputError("times must be one or more finite numbers, in symbols")
    if holds(values < earliest):
        raise InputError(
            f"times run backwards: {values.min():g} is before the last slot, which began "
            f"at {earliest:g}"
        )
    return values.double().view(-1)
