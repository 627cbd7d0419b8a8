"""What the entry points share: from a user's arrays and options to the pipeline's, and back."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from mimo_torch.arrays.rules import auto_rounds
from mimo_torch.arrays.topology import Topology
from mimo_torch.check.constellation import ModulationWarning, unsure_orders
from mimo_torch.errors import InputError, one_of, whole
from mimo_torch.numerics.batches import map_tensors, of_trials
from mimo_torch.ofdm.carrier_order import ORDERS, slot_to_increasing_order, to_fft_order
from mimo_torch.ofdm.estimate import OF_PROBLEM, Estimate
from mimo_torch.ofdm.slot import Slot, observe_slot
from mimo_torch.pipeline.blocks import rescaled, slot_width, unit_blocks

CALLER = 4  # the stack level above ``isolated``, at which a warning points


@dataclass(frozen=True)
class SlotLayout:
    """How a user's ``y`` is laid out: its ``leading`` axes, and those of its ``array``."""

    leading: tuple[int, ...]
    array: tuple[int, ...]
    topology: Topology
    carrier_order: str

    @staticmethod
    def of(
        shape: tuple[int, ...], polarisations: int, topology: Topology | None, carrier_order: str
    ) -> "SlotLayout":
        one_of("carrier_order", carrier_order, ORDERS)
        dual = whole("polarisations", polarisations, 1, 2) == 2
        axes = antenna_axes(shape[:-2], topology) + dual
        if dual and shape[-axes - 2 : -axes - 1] != (2,):
            raise InputError(
                "with polarisations=2, y must have shape [..., 2, rows, cols, symbols, carriers], "
                f"not {list(shape)}"
            )
        if len(shape) < axes + 2 or 0 in shape:
            raise InputError(
                f"y must have shape [..., rows, cols, symbols, carriers], none 0, not {list(shape)}"
            )
        topology = (topology or Topology.grid(*shape[-4:-2])).with_polarisations(1 + dual)
        return SlotLayout(shape[: -axes - 2], shape[-axes - 2 : -2], topology, carrier_order)

    def observed(self, y: Any, sent: Any, **told: Any) -> Slot:
        slot = observe_slot(y, sent, antenna_axes=len(self.array), **told)
        return slot_to_increasing_order(slot) if self.carrier_order == "fft" else slot

    def restored(self, result: Estimate[Tensor]) -> Estimate[Tensor]:
        if self.carrier_order == "fft":
            result = to_fft_order(result)
        arrays = result.arrays()
        for name, values in arrays.items():
            if name not in OF_PROBLEM:
                values = values.unflatten(1 if name == "noise_var" else 2, self.array)
            arrays[name] = values.reshape((*self.leading, *values.shape[1:]))
        report = map_tensors(lambda values: values.reshape(*self.leading, -1), result.report)
        paths = map_tensors(lambda x: x.reshape(*self.leading, *x.shape[1:]), result.paths)
        return Estimate(**arrays, report=report, paths=paths)


def chosen_rounds(
    rounds: int | str | None,
    topology: Topology,
    sparsity: float | None,
    pilots: int,
    options: dict[str, Any],
) -> int | None:
    """``"auto"`` takes the array's geometry out of the ``options``."""
    if not isinstance(rounds, str):
        return rounds
    one_of("rounds", rounds, ["auto"])
    geometry = options.pop("bandwidth", None), options.pop("spacing", None)
    if None in geometry:
        raise InputError("rounds='auto' needs bandwidth (Hz) and spacing (metres)")
    return auto_rounds(topology, *geometry, sparsity, pilots)


def warn_of_unsure_orders(slot: Slot, estimate: Estimate[Tensor]) -> None:
    count = sum(
        int(unsure_orders(unit, rescaled(of_trials(estimate, block), 1 / scale)).sum())
        for block, unit, scale in unit_blocks(slot, slot_width(slot))
    )
    if count:
        warnings.warn(
            f"{count} of {len(slot.y)} estimates may have the wrong QAM order, since the data are "
            "too noisy to show it; give qam before you use symbols or llr",
            ModulationWarning,
            stacklevel=CALLER + 1,
        )


def like_input(y: Any, estimate: Estimate[Tensor]) -> Estimate[Any]:
    return estimate if isinstance(y, Tensor) else map_tensors(Tensor.numpy, estimate)


def antenna_axes(shape: tuple[int, ...], topology: Topology | None) -> int:
    """How many of the last axes of ``shape`` are the array's."""
    if topology is None:
        return 2
    if not isinstance(topology, Topology):
        raise InputError(f"topology must be a mimo_torch.Topology, not {type(topology).__name__}")
    for axes in (topology.shape, (topology.antennas,), shape[-2:]):
        if shape[-len(axes) :] == axes and np.prod(axes) == topology.antennas:
            return len(axes)
    raise InputError(
        f"the axes of y before its grid are {list(shape)}, but the topology needs [..., "
        f"{', '.join(map(str, topology.shape))}]"
    )
