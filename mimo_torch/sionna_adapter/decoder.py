"""Transport blocks, decoded code block by code block, with soft bits coming back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPCBPDecoder
from torch import Tensor
from torch.nn.functional import pad

from mimo_torch.channels.transport import CORE, Code, User, users_of
from mimo_torch.numerics.batches import padded
from mimo_torch.ofdm.bits import SUREST

# Of belief propagation between two detections. The CRCs are checked after each run.
_ITERATIONS = (4, 6)
_NEEDED = 1.1  # bits of information for each bit of a block, for it to pass in so few iterations
_LIMIT = SUREST / 2  # of the decoder's own soft bits


class Progress(NamedTuple):
    """The first axes are ``[slots, code blocks]``, user after user. Short words end in zeros.

    Attributes:
        passed: bool, whether the block's CRC holds.
        expected_ber: the expected share of wrong coded bits.
        posterior, earlier: ``[..., word]``, soft bits after decoding, and the sum of those that
            earlier transmissions have brought.
        messages: ``[..., edges]``, the decoder's state.
        llr: ``[slots, coded bits]``, what this transmission has brought.
        versions: the redundancy versions of all transmissions so far.
    """

    passed: Tensor
    expected_ber: Tensor
    posterior: Tensor
    earlier: Tensor
    messages: Tensor
    llr: Tensor
    versions: tuple[int, ...]


class _Graph:
    """Belief propagation without the checks whose parity bit has never been sent."""

    def __init__(self, code: Code, versions: frozenset[int], **placed: Any) -> None:
        sent = torch.cat([x for version in versions for x in code.places(version)]).unique().numpy()
        self.columns = np.union1d(np.arange(code.core_size), sent)
        rows = self.columns[self.columns >= code.core_size - CORE * code.lifting]
        checks = code.checks[rows - code.format.block_size][:, self.columns]
        self.edges = int(checks.nnz)
        self.propagate = LDPCBPDecoder(checks, hard_out=False, return_state=True, **placed)


class BlockDecoder(torch.nn.Module):
    """For grids whose streams are ordered by user and layer.

    bool ``is_coded [streams, symbols, carriers]`` marks the elements of the data.
    """

    def __init__(
        self,
        users: Sequence[User],
        is_coded: Tensor,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__()
        self.formats = [user.format for user in users]
        self.precision = precision
        distinct = list(dict.fromkeys(self.formats))
        self.codes = [Code(own, precision, device) for own in distinct]
        self.kinds = [distinct.index(own) for own in self.formats]
        self.registered = torch.nn.ModuleList(self.codes)
        self._built: dict[tuple[frozenset[int], torch.device], list[_Graph]] = {}
        self.qam = tuple(2**own.bits_a_symbol for own in self.formats for _ in range(own.layers))
        self.shape = (*is_coded.shape, max(own.bits_a_symbol for own in self.formats))
        self.user_of = torch.tensor([n for n, own in enumerate(self.formats) for _ in own.lengths])
        self.width = max(code.word_size for code in self.codes)
        self.signs = 1 - 2.0 * torch.cat([user.scrambling for user in users])
        self.on_grid, self._places = self._on_grid(is_coded.cpu()), dict[int, Tensor]()

    @classmethod
    def of_sionna(cls, transmitter: Any, **placed: Any) -> Self:
        is_coded = ~transmitter.resource_grid.pilot_pattern.mask.bool().flatten(0, 1)
        return cls(users_of(transmitter), is_coded, **placed)

    def blank(self, slots: int, like: Tensor, version: int = 0) -> Progress:
        zeros = like.new_zeros(slots, len(self.user_of))
        words, llr = (
            like.new_zeros(*zeros.shape, self.width),
            like.new_zeros(slots, len(self.signs)),
        )
        return Progress(zeros > 0, zeros + 1, words, words, words[..., :0], llr, (version,))

    def retransmitted(self, last: Progress, version: int) -> Progress:
        """Ready for another transmission of the same blocks."""
        earlier, versions = self._combined(last), (*last.versions, version)
        return self.restarted(last)._replace(earlier=earlier, versions=versions)

    def restarted(self, last: Progress) -> Progress:
        """With nothing of the blocks that have failed but the earlier transmissions."""
        return last._replace(
            expected_ber=(~last.passed).to(last.expected_ber),
            posterior=last.posterior * last.passed[..., None],
            messages=last.messages[..., :0],
            llr=torch.zeros_like(last.llr),
        )

    def forward(self, last: Progress, llr: Tensor) -> Progress:
        """Go on with the blocks that have failed, from ``llr [slots, streams, *grid, bits]``."""
        now = self._with_llr(last, llr)
        heard, graphs = self._combined(now), self._graphs(now.versions, llr.device)
        messages = padded(now.messages, [len(self.user_of), max(x.edges for x in graphs)]).clone()
        passed, expected_ber, posterior = (part.clone() for part in now[:3])
        kind_of = torch.tensor(self.kinds)[self.user_of].to(passed.device)
        for kind, (code, graph) in enumerate(zip(self.codes, graphs, strict=True)):
            for run, iterations in enumerate(_ITERATIONS):
                if not (own := ~passed & (kind_of == kind)).any():
                    break
                state = messages[own][:, : graph.edges] if run or last.messages.numel() else None
                soft, state = graph.propagate(
                    heard[own][:, graph.columns], num_iter=iterations, msg_v2c=state
                )
                passed[own], words = self._checked(code, graph, soft.to(heard))
                posterior[own] = pad(words, (0, self.width - code.word_size))
                messages[own] = pad(state, (0, messages.shape[2] - graph.edges)).to(messages)
                sent = words[:, code.places(now.versions[-1])[-1]]
                expected_ber[own] = (-sent.abs()).sigmoid().mean(-1)
        return Progress(passed, expected_ber * ~passed, posterior, now.earlier, messages, *now[-2:])

    def may_pass(self, last: Progress, llr: Tensor) -> Tensor:
        """bool ``[slots]``: the soft bits hold enough information for some block that is open."""
        wrong = (-self._combined(self._with_llr(last, llr)).abs()).sigmoid()
        entropy = torch.special.entr(wrong) + torch.special.entr(1 - wrong)
        sizes = llr.new_tensor([own.block_size for own in self.formats])[self.user_of]
        return (((1 - entropy / math.log(2)).sum(-1) > _NEEDED * sizes) & ~last.passed).any(-1)

    def prior(self, progress: Progress) -> Tensor:
        """What the code says of each bit of the grids, shaped like the detector's soft bits."""
        posterior = progress.posterior.flatten(1)[:, self._sent(progress.versions[-1])]
        # A posterior at the decoder's limit no longer holds the detector's part.
        extrinsic = posterior.where(posterior.abs() >= _LIMIT, posterior - progress.llr)
        grid = extrinsic.new_zeros(len(extrinsic), *self.shape)
        grid.flatten(1)[:, self.on_grid] = extrinsic * self.signs.to(extrinsic)
        return grid

    def transport_blocks(self, progress: Progress) -> tuple[Tensor, Tensor]:
        """The bits ``[slots, users, size]``, and bool whether their CRC holds.

        A block that is shorter than another ends in zeros.
        """
        size, bits, passed = max(own.size for own in self.formats), [], []
        for user, own in enumerate(self.formats):
            soft = progress.posterior[:, self.user_of == user, : own.block_size]
            payload, holds = self.codes[self.kinds[user]].payload((soft > 0).to(soft))
            bits.append(pad(payload, (0, size - own.size)))
            passed.append(holds & progress.passed[:, self.user_of == user].all(-1))
        return torch.stack(bits, 1), torch.stack(passed, 1)

    def _with_llr(self, last: Progress, llr: Tensor) -> Progress:
        coded = llr.flatten(1)[:, self.on_grid].to(last.llr) * self.signs.to(last.llr)
        return last._replace(llr=coded.clamp(-_LIMIT, _LIMIT))

    def _checked(self, code: Code, graph: _Graph, soft: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each CRC holds, and the words' soft bits, which are then sure."""
        words = soft.new_zeros(len(soft), code.word_size)
        words[:, graph.columns] = soft
        own = words[:, : code.format.block_size]
        bits = (own > 0).to(own)
        # Soft bits of zero would pass as the word of zeros.
        passed = code.block_crc(bits)[1][:, 0].bool() & (own != 0).all(-1)
        if passed.any():
            words[passed] = SUREST * (2 * code.words(bits[passed]).to(words) - 1)
        return passed, words

    def _combined(self, progress: Progress) -> Tensor:
        """``[slots, code blocks, word]``: a bit that was sent several times has their sum."""
        places = self._sent(progress.versions[-1]).to(progress.llr.device)
        return (
            progress.earlier.flatten(1).index_add(1, places, progress.llr).view_as(progress.earlier)
        )

    def _sent(self, version: int) -> Tensor:
        """``[coded bits]``: the place of each among all words."""
        if version not in self._places:
            each = (own for kind in self.kinds for own in self.codes[kind].places(version))
            self._places[version] = torch.cat([n * self.width + own for n, own in enumerate(each)])
        return self._places[version]

    def _graphs(self, versions: tuple[int, ...], device: torch.device) -> list[_Graph]:
        if (key := (frozenset(versions), device)) not in self._built:
            placed = {"precision": self.precision, "device": str(device)}
            self._built[key] = [_Graph(code, key[0], **placed) for code in self.codes]
        return self._built[key]

    def _on_grid(self, is_coded: Tensor) -> Tensor:
        """``[coded bits]``: the place of each among a slot's soft bits."""
        numbers = torch.arange(int(np.prod(self.shape))).view(self.shape)
        layers = [own.layers for own in self.formats]
        each = zip(self.formats, numbers.split(layers), is_coded.split(layers), strict=True)
        return torch.cat(
            [
                grid[used]
                .view(own.layers, -1, self.shape[-1])[..., : own.bits_a_symbol]
                .transpose(0, 1)
                .flatten()
                for own, grid, used in each
            ]
        )
