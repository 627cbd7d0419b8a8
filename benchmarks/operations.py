"""Count what torch is asked to do."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

SYNCS = (
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "nonzero",
    "_unique2",
    "unique_dim",
    "masked_scatter",
    "equal",
)


class Operations(TorchDispatchMode):
    """Counts the operations, which are a GPU's kernel launches, and the types that they return."""

    def __init__(self):
        super().__init__()
        self.counts, self.dtypes = Counter(), set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        self.counts["launches"] += not function.is_view
        self.counts["syncs"] += function.overloadpacket.__name__ in SYNCS
        parts = result if isinstance(result, tuple | list) else (result,)
        self.dtypes.update(x.dtype for x in parts if isinstance(x, torch.Tensor))
        return result
