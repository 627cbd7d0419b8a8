"""Momentum with orthogonalised updates. Torch's own needs version 2.9, and takes no biases."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_FAINT = 0.01  # of the strongest direction of an update; fainter ones are not raised in full


class Muon(torch.optim.Optimizer):
    """Steps equally far along all singular directions of each parameter's Nesterov momentum."""

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float) -> None:
        super().__init__(parameters, {"lr": learning_rate})

    def step(self, closure: Any = None) -> Any:
        loss, group = None if closure is None else closure(), self.param_groups[0]
        for parameter in (each for each in group["params"] if each.grad is not None):
            momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
            update = parameter.grad + _MOMENTUM * momentum.mul_(_MOMENTUM).add_(parameter.grad)
            left, sizes, right = torch.linalg.svd(torch.atleast_2d(update), full_matrices=False)
            sizes = (sizes / (_FAINT * sizes[0] + 1e-20)).clamp_max(1)
            parameter.detach().sub_((left * sizes @ right).view_as(parameter), alpha=group["lr"])
        return loss
