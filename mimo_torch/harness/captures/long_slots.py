"""Frames and packets of more symbols than a slot may have, estimated in pieces.

A piece without pilots of its own begins with the last pilot symbols before it. Their values are
turned by what the channel has turned since, so that the piece is smooth.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mimo_torch.delays.window import window_taps
from mimo_torch.errors import LIMITS
from mimo_torch.numerics.batches import map_tensors
from mimo_torch.numerics.blocks import even_slices
from mimo_torch.numerics.complexmath import phasor
from mimo_torch.ofdm.estimate import Estimate

# Of ``y``, ``sent`` and the number of the first symbol; that is None if some symbols are borrowed.
Run = Callable[[Tensor, Tensor, int | None], Estimate[Tensor]]
_SLOT, _MOST_BORROWED = 14, 4


def in_pieces(run: Run, y: Tensor, sent: Tensor, is_centred: bool) -> Estimate[Tensor]:
    """Of ``y [1, ..., symbols, carriers]`` and ``sent [1, users, symbols, carriers]``."""
    counts = (sent[0].nan_to_num(0) != 0).sum(-1)
    is_dense, is_sent = 2 * counts > counts.amax(1, keepdim=True), (sent[0] != 0).any(-1)

    def stands_alone(piece: slice) -> bool:
        return bool((is_dense[:, piece].any(1) | ~is_sent[:, piece].any(1)).all())

    length = int(is_sent.any(0).nonzero().max()) + 1 if is_sent.any() else 1
    pieces = [slice(first, first + _SLOT) for first in range(0, y.shape[-2], _SLOT)]
    if y.shape[-2] % _SLOT or not all(map(stands_alone, pieces)) or length <= LIMITS["symbols"]:
        pieces = list(even_slices(length, LIMITS["symbols"] - _MOST_BORROWED))
    parts: list[tuple[slice, Estimate[Tensor]]] = []
    cfr = None
    for piece in (own for own in pieces if is_sent[:, own].any() or not is_sent.any()):
        borrowed = is_dense[:, : piece.start].any(0).nonzero()[-_MOST_BORROWED:, 0].tolist()
        if stands_alone(piece) or cfr is None or not borrowed:
            borrowed, part = [], run(y[..., piece, :], sent[..., piece, :], piece.start)
        else:
            turn = _turn(cfr[..., borrowed, :], cfr[..., piece.start - 1, None, :], is_centred)
            earlier = sent[..., borrowed, :] * turn.conj()
            own = [*borrowed, *range(y.shape[-2])[piece]]
            part = run(y[..., own, :], torch.cat([earlier, sent[..., piece, :]], -2), None)
        part = _of_symbols(part, slice(len(borrowed), None))
        cfr = part.cfr.new_zeros(*part.cfr.shape[:-2], *y.shape[-2:]) if cfr is None else cfr
        cfr[..., piece, :] = part.cfr
        parts.append((piece, part))
    assert cfr is not None
    return _as_one(parts, cfr)


def _turn(early: Tensor, late: Tensor, is_centred: bool) -> Tensor:
    """``[1, users, symbols, carriers]``: a phase and a delay, from the ``early`` channels on."""
    products, count = (late * early.conj()).flatten(2, -3).sum(2), early.shape[-1]
    place = torch.arange(count, device=early.device)
    place = place if is_centred else (place + count // 2) % count
    slope = (products[..., 1:] * products[..., :-1].conj()).sum(-1, keepdim=True).angle() * place
    return phasor(slope + (products * phasor(-slope)).sum(-1, keepdim=True).angle())


def _of_symbols(part: Estimate[Tensor], kept: slice) -> Estimate[Tensor]:
    grids = {k: x for k, x in part.arrays().items() if k in ("cfr", "error_var", "symbols")}
    llr = None if part.llr is None else part.llr[:, :, kept]
    return replace(part, llr=llr, **{name: x[..., kept, :] for name, x in grids.items()})


def _as_one(parts: list[tuple[slice, Estimate[Tensor]]], cfr: Tensor) -> Estimate[Tensor]:
    """The noise and the report are means over the pieces, and the paths are the first one's."""
    first = parts[0][1]

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(part, name) for _, part in parts])

    def along_symbols(name: str, axis: int) -> Tensor | None:
        if getattr(first, name) is None:
            return None
        shape = [
            *getattr(first, name).shape[:-1],
            max(getattr(x, name).shape[-1] for _, x in parts),
        ]
        shape[axis] = cfr.shape[-2]
        whole = getattr(first, name).new_zeros(shape)
        for piece, part in parts:
            own = getattr(part, name)
            whole.narrow(axis, piece.start, own.shape[axis])[..., : own.shape[-1]] = own
        return whole

    def mean(*each: Tensor) -> Tensor:
        values = torch.stack(each)
        if values.dtype == torch.bool:
            return values.any(0)
        return values.mean(0) if values.is_complex() else values.nanmean(0)

    start = stacked("first_tap").amin(0)
    length = ((stacked("first_tap") + stacked("num_taps")).amax(0) - start).clamp_max(cfr.shape[-1])
    shared = {
        name: map_tensors(mean, *(getattr(part, name) for _, part in parts))
        for name in ("noise_var", "noise_covariance", "doubtful", "report")
    }
    return replace(
        first,
        cfr=cfr,
        cir=window_taps(cfr, start, length),
        error_var=along_symbols("error_var", -2),  # type: ignore[arg-type]
        symbols=along_symbols("symbols", -2),
        llr=along_symbols("llr", 2),
        first_tap=start,
        num_taps=length,
        qam=stacked("qam").mode(0).values,
        **shared,
    )
