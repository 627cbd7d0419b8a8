"""What an estimator of whole slots is given, and how a user's arrays become it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mimo_torch.errors import InputError, one_of, whole, within_limit
from mimo_torch.numerics.batches import map_tensors, of_trials
from mimo_torch.ofdm.inputs import (
    AUTO,
    QAM,
    as_tensor,
    checked_noise_var,
    checked_window,
    complex_tensor,
    has_values,
    holds,
    is_auto,
    shape_of,
)
from mimo_torch.ofdm.observation import Observation
from mimo_torch.ofdm.qam import ORDERS, Qam
from mimo_torch.ofdm.window import DelayWindow

_DENSE = 0.35  # of the pilots on a user's fullest symbol
_RUN = 4  # adjacent zeros that are lost samples
_SEPARABLE = 0.02  # the least eigenvalue of the pilots' correlation between users


@dataclass(frozen=True)
class Slot:
    """One received slot per trial. ``observe_slot`` builds a checked one from raw arrays.

    Attributes:
        y: complex ``[trials, antennas, symbols, carriers]``, zero where nothing was received.
        pilots: complex ``[trials, users, symbols, carriers]``, what is known; zero elsewhere.
        is_data: bool, of the same shape: where a user sends something unknown.
        noise_var: ``[trials, antennas]``, or None when unknown.
        num_taps: None finds the delays; ``first_tap`` is then the earliest allowed, or None.
        qam: an order for each user, or None to find them.
        missing: bool, like ``y``: the samples that only some antennas lack; None for none.
        prior_bits: ``[trials, users, symbols, carriers, bits]``, a decoder's soft bits of the data.
    """

    y: Tensor
    pilots: Tensor
    is_data: Tensor
    noise_var: Tensor | None = None
    num_taps: int | None = None
    first_tap: int | None = None
    qam: tuple[int, ...] | None = None
    missing: Tensor | None = None
    prior_bits: Tensor | None = None

    @staticmethod
    def of_symbol(observation: Observation) -> "Slot":
        window, auto = observation.window, observation.find_window
        return Slot(
            observation.y[:, :, None],
            observation.pilot_grid[:, None, None],
            observation.is_data[:, None, None],
            observation.noise_var,
            None if auto else window.num_taps,
            observation.earliest_tap if auto else window.first_tap,
            None if observation.find_qam else (observation.qam.order,),
        )

    @cached_property
    def clear_pilots(self) -> Tensor:
        """``pilots``, except where another user's data fall on them."""
        return self.pilots * ~self.is_data.any(1, keepdim=True)

    @cached_property
    def is_sent(self) -> Tensor:
        """bool ``[trials, users, symbols, carriers]``."""
        return self.is_data | (self.pilots != 0)

    @cached_property
    def dense_pilots(self) -> Tensor:
        """``clear_pilots`` without the tracking pilots, which are too few to tell delays apart."""
        count = (self.clear_pilots != 0).sum(-1, keepdim=True)
        return self.clear_pilots * (count > _DENSE * count.amax(2, keepdim=True))

    @cached_property
    def peak(self) -> Tensor:
        """``[trials]``: the largest real or imaginary part."""
        planes = torch.view_as_real(self.y).flatten(1)
        return planes.amax(1).maximum(-planes.amin(1))

    @property
    def told_orders(self) -> Tensor | None:
        """int64 ``[trials, users]``."""
        if self.qam is None:
            return None
        return torch.tensor(self.qam, device=self.y.device).repeat(len(self.y), 1)

    def as_symbol(self) -> Observation:
        """Of one user and one symbol, with equally many pilots in each trial."""
        pilots, carriers = self.pilots[:, 0, 0], self.y.shape[-1]
        index = pilots.nonzero()[:, 1].view(len(pilots), -1)
        parts = self.y[:, :, 0], index, pilots.gather(-1, index), self.is_sent[:, 0, 0]
        return Observation(*parts, DelayWindow(carriers, carriers), Qam(QAM), self.noise_var)

    def on_symbols(self, times: list[int] | slice) -> Self:
        y, pilots, is_data = (x[:, :, times] for x in (self.y, self.pilots, self.is_data))
        return replace(self, y=y, pilots=pilots, is_data=is_data)

    def on_carriers(self, band: slice) -> Self:
        """Delays count in samples of the whole grid, so a told window does not carry over."""
        y, pilots, is_data = (x[..., band] for x in (self.y, self.pilots, self.is_data))
        prior = None if self.prior_bits is None else self.prior_bits[..., band, :]
        return type(self)(y, pilots, is_data, self.noise_var, qam=self.qam, prior_bits=prior)

    def of_users(self, users: list[int]) -> Self:
        qam = self.qam and tuple(self.qam[user] for user in users)
        prior = None if self.prior_bits is None else self.prior_bits[:, users]
        pilots, is_data = self.pilots[:, users], self.is_data[:, users]
        return replace(self, pilots=pilots, is_data=is_data, qam=qam, prior_bits=prior)

    def without(self, elements: Tensor) -> Self:
        """As if nothing were sent or heard on bool ``elements [trials, symbols, carriers]``."""
        y, pilots, is_data = (x * ~elements[:, None] for x in (self.y, self.pilots, self.is_data))
        missing = None if self.missing is None else self.missing & ~elements[:, None]
        return replace(self, y=y, pilots=pilots, is_data=is_data, missing=missing)

    def select(self, trials: slice | Tensor) -> Self:
        return of_trials(self, trials)

    def to(self, device: torch.device | str) -> Self:
        return map_tensors(lambda values: values.to(device), self)


def observe_slot(
    y: Any,
    sent: Any,
    *,
    antenna_axes: int = 1,
    qam: Any = AUTO,
    num_taps: int | str = AUTO,
    first_tap: int | None = None,
    noise_var: Any = None,
    dtype: torch.dtype | None = None,
    may_idle: bool = False,
) -> Slot:
    """Check the inputs of ``estimate_slot``. ``y`` has ``antenna_axes`` axes of antennas.

    With ``may_idle``, a user may send nothing at all.
    """
    shape, sent_shape = shape_of(y), shape_of(sent)
    if len(shape) < antenna_axes + 2 or 0 in shape:
        raise InputError(
            f"y must have shape [..., rows, cols, symbols, carriers], none 0, not {list(shape)}"
        )
    leading, array, grid = shape[: -antenna_axes - 2], shape[-antenna_axes - 2 : -2], shape[-2:]
    users = _checked_users(sent_shape, leading, grid)
    for name, size in zip(
        ("antennas", "symbols", "carriers"), (math.prod(array), *grid), strict=True
    ):
        within_limit(name, size)
    within_limit("channel values of one slot", users * math.prod(array + grid))
    within_limit("channel values", users * math.prod(shape))
    told_taps = None if is_auto("num_taps", num_taps) else num_taps
    window = checked_window(grid[1], 1 if told_taps is None else told_taps, first_tap or 0)
    orders = _orders(qam, users)

    y = complex_tensor(y, dtype).reshape(-1, math.prod(array), *grid)
    sent = as_tensor("sent", sent).to(y.dtype).to(y.device)
    if holds(sent.isinf()):
        raise InputError("sent holds infinity; use NaN for unknown data and 0 for silence")
    shared = sent.ndim == 3
    sent = (
        sent.expand(*leading, users, *grid).reshape(-1, users, *grid) if not shared else sent[None]
    )
    is_data = sent.isnan()
    pilots = sent.masked_fill(is_data, 0)
    idle = ~(sent != 0).flatten(2).any(-1) & may_idle
    _check_pilots(pilots, is_data, idle)
    y, heard, missing = _find_heard(y, pilots, is_data)
    if noise_var is not None:
        noise_var = checked_noise_var(as_tensor("noise_var", noise_var), leading, array)
        noise_var = noise_var.to(y.real.dtype).to(y.device)
    num = None if told_taps is None else window.num_taps
    first = None if told_taps is None and first_tap is None else window.first_tap
    if holds(~heard & (pilots != 0)):
        pilots = pilots * heard
        _check_pilots(pilots, is_data, idle, "sent, once the samples that y lacks are left out")
    pilots = pilots.expand(len(y), -1, -1, -1)
    return Slot(y, pilots, is_data & heard, noise_var, num, first, orders, missing)


def _checked_users(sent: tuple[int, ...], leading: tuple[int, ...], grid: tuple[int, ...]) -> int:
    pairs = zip(sent[-4::-1], leading[::-1], strict=False)
    fits = len(sent) - 3 <= len(leading) and all(own in (1, other) for own, other in pairs)
    if len(sent) < 3 or sent[-2:] != grid or 0 in sent or not fits:
        raise InputError(
            f"sent has shape {list(sent)}, but y needs [users, {grid[0]}, {grid[1]}] (users, "
            f"symbols, carriers), alone or after its leading axes {list(leading)}"
        )
    within_limit("users", sent[-3])
    return sent[-3]


def _orders(qam: Any, users: int) -> tuple[int, ...] | None:
    if is_auto("qam", qam):
        return None
    listed = qam.flatten().tolist() if hasattr(qam, "flatten") else qam
    orders = [whole("qam", q) for q in (listed if isinstance(listed, list | tuple) else [listed])]
    if len(orders) not in (1, users):
        raise InputError(f"qam lists {len(orders)} orders for {users} users; give one, or one each")
    for order in orders:
        one_of("QAM order (qam)", order, ORDERS)
    return tuple(orders * (users // len(orders)))


def _check_pilots(pilots: Tensor, is_data: Tensor, idle: Tensor, where: str = "sent") -> None:
    if not has_values(pilots):
        return
    clear = (pilots * ~is_data.any(1, keepdim=True)).flatten(2)
    for values, lack in (
        (pilots.flatten(2), "without pilots"),
        (clear, "without pilots clear of others' data"),
    ):
        if holds(none := ~(values != 0).any(-1) & ~idle):
            raise InputError(
                f"user {none.nonzero()[0, 1]} is {lack} in {where}, so it cannot be estimated"
            )
    clear = clear / (clear.abs().amax(-1, keepdim=True) + idle[..., None])
    gram = (clear @ clear.mH + idle.diag_embed()).cpu()
    norm = gram.diagonal(dim1=-2, dim2=-1).real.sqrt()
    levels, mixes = torch.linalg.eigh(gram / norm[..., None] / norm[:, None])
    if holds(alike := levels[:, 0] < _SEPARABLE):
        *others, last = (mixes[alike][0, :, 0].abs() > 0.2).nonzero()[:, 0].tolist()
        raise InputError(
            f"the pilots cannot separate users {', '.join(map(str, others))} and {last}: they are "
            "not orthogonal but the same up to a factor, or one is a mix of the others, so the "
            "channels are ambiguous"
        )


def _find_heard(y: Tensor, pilots: Tensor, is_data: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """``y`` with zeros for NaN; the elements that any antenna has heard; and what others lack."""
    level = torch.view_as_real(y).abs().sum(-1)
    if not holds(~(level.amin(1) > 0) | ~level.amax(1).isfinite()):
        return y, torch.ones_like(level[:, :1], dtype=torch.bool), None
    if holds(broken := y.isinf()):
        trial, _, symbol, carrier = np.unravel_index(int(broken.byte().argmax()), broken.shape)
        raise InputError(
            f"y holds infinity (slot {trial}, symbol {symbol}, carrier {carrier}); a missing "
            "sample is NaN"
        )
    lacking, zero = y.isnan(), level == 0
    # Rounding gives single zeros, and an antenna of zeros alone is dead, with a channel of 0.
    in_run = -max_pool1d(-pad(zero.flatten(0, 2).float(), (0, _RUN - 1)), _RUN, 1)
    in_run = max_pool1d(pad(in_run, (_RUN - 1, 0)), _RUN, 1).view_as(zero) > 0
    lost = lacking | (in_run & (level > 0).flatten(2).any(-1)[..., None, None])
    nothing = (lacking | zero).all(1, keepdim=True)
    # Noiseless zeros on all pilots of a user are what an absent one leaves.
    silent = ~((pilots != 0) & ~nothing).flatten(2).any(-1)[..., None, None] & (pilots != 0)
    known = (pilots != 0).any(1, keepdim=True)
    kept = known & (
        ~lost.any(1, keepdim=True) | (silent.any(1, keepdim=True) & ~lacking.all(1, keepdim=True))
    )
    heard = ~nothing | kept
    missing = lost & ~nothing & (known | is_data.any(1, keepdim=True))
    return y.masked_fill(lacking, 0), heard, missing if holds(missing) else None
