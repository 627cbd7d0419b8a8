"""Choose each user's delays: where its pilots can look, and where power was found."""

import torch
from torch import Tensor

from mimo_torch.beams.physics import FINE, Delays
from mimo_torch.delays.aliasing import STEPS
from mimo_torch.delays.scan import signed_delays
from mimo_torch.delays.window import after_gap, extent
from mimo_torch.numerics.complexmath import TINY, power
from mimo_torch.numerics.statistics import in_span

_MOST_DELAYS = 1024
_MANY_RESOLVABLE = 160  # a resolution bin gets two delays; past this many, one and a third
_FEW_RESOLVABLE, _FEW_RESOLVABLE_IN_NOISE = 16, 4  # with fewer, a bin gets four delays
_NOISY_SNR = 3.0  # below it, noise hides most of what a coarser grid misses at the band's edges
_CLEAR_SNR = 150.0  # from it on, paths too weak for a scan of few pilots still matter
_MARGIN = 1.1  # resolution bins around what was found
_FILLED = 72  # resolution bins; a shorter stretch is tried whole, for the weak paths in it
_SCARCE_PILOTS = 65  # fewer, if they are also fewer than the resolution bins allowed, are scarce
_SCARCE_SHARE = 0.75
_ADJACENT = 0.1  # the squared coherence from which two delays can share a path
_LEAST_LEFT = 0.02  # of the power of a delay that gave its share to a neighbour
_TAIL = 48  # resolution bins after the first path, in which weak ones are then looked for
# Times the grid's spacing: such delays are neighbours. On a fine grid a path can lie on every
# second delay, but only many antennas can tell that from two paths.
_BESIDE, _WIDELY_BESIDE = 1.5, 2.5
MANY_ANTENNAS = 16  # with fewer, paths fade and agree by chance


def choose_delays(
    profile: Tensor, allowed: Tensor, weights: Tensor, fill: bool, snr: Tensor
) -> tuple[Delays, Tensor]:
    """A grid over the ``profile [trials, users, STEPS carriers]`` power, and that power on it.

    ``fill`` adds the delays in between. With scarce pilots a scan cannot tell a weak path from
    the sidelobes, so a user with a high ``snr [trials, users]`` is always filled, and finely.
    A short span is laid finely too: its few delays must carry the response out to the band's edges.
    """
    users, size = profile.shape[1:]
    profile, allowed, heard = (part.flatten(0, 1) for part in (profile, allowed, weights > 0))
    span = in_span(heard).sum(-1)
    resolution = (size / span.clamp_min(1)).clamp_max(size / 8)[:, None]  # in steps
    place = torch.arange(size, device=profile.device)
    profile = profile * allowed
    nothing = (profile.sum(-1, keepdim=True) == 0) & (
        place == allowed.byte().argmax(-1, keepdim=True)
    )
    profile = profile + TINY * nothing

    start = after_gap(profile)
    first, last = (STEPS * end[:, None] for end in extent(profile, start))
    delay = STEPS * signed_delays(start, size // STEPS)
    count = heard.sum(-1, keepdim=True)
    scarce = count < (_SCARCE_SHARE * allowed.sum(-1, keepdim=True) / resolution).clamp_max(
        _SCARCE_PILOTS
    )
    snr = snr.view(-1, 1)
    thorough = scarce & (snr > _CLEAR_SNR)
    last = last.maximum(first + _TAIL * resolution).where(thorough, last)
    first = first - 2 * resolution * thorough
    inside = (
        (delay >= first) & (delay <= last + 2 * resolution) & (last - first < _FILLED * resolution)
    )
    inside = (inside | (allowed.sum(-1, keepdim=True) <= _FILLED * resolution)) & (thorough | fill)
    wanted = (inside | (_window_sum((profile > 0).to(profile), _MARGIN * resolution) > 0)) & allowed
    resolvable = wanted.sum(-1, keepdim=True) / resolution
    is_short = resolvable < torch.where(snr > _NOISY_SNR, _FEW_RESOLVABLE, _FEW_RESOLVABLE_IN_NOISE)
    is_fine = is_short | (scarce & (resolvable <= _FILLED + 8))
    quarters = (2 + (resolvable > _MANY_RESOLVABLE).long()).where(~is_fine, 1)
    step = (resolution * quarters / 4 + 0.1).long().clamp_min(1)
    wanted &= delay.long() % step == 0

    level = _window_sum(profile, step / 2) * (step / (2 * (step // 2) + 1))
    most = min(int(wanted.sum(-1).max()), _MOST_DELAYS)
    steps = (level + TINY).where(wanted, -1).topk(max(most, 1)).indices
    steps = (steps + size * ~wanted.gather(-1, steps)).sort().values
    live, steps = steps < size, steps % size
    shape = (-1, users, steps.shape[-1])
    return Delays(steps.view(shape) * (FINE // STEPS), live.view(shape)), (
        level.gather(-1, steps) * live
    ).view(shape)


def on_grid(delays: Delays, level: Tensor, carriers: int) -> Tensor:
    """``level [trials, users, delays]`` as a scan's power."""
    nearest = (delays.steps + FINE // STEPS // 2) // (FINE // STEPS) % (STEPS * carriers)
    grid = level.new_zeros(*level.shape[:2], STEPS * carriers)
    return grid.scatter_add_(-1, nearest, level * delays.live)


def onto_paths(
    delays: Delays, level: Tensor, gains: Tensor, gram: Tensor, carriers: int
) -> tuple[Delays, Tensor]:
    """Move the strongest delay of each path onto it, and give it its neighbours' share.

    On a grid, a path between two delays needs both, and so lets in twice the noise. Their
    ``gains [trials, users, delays, antennas]`` then agree, and their first moment is its place.
    """
    size, coherence = FINE * carriers, overlap(gram)
    apart = delays.apart(size)
    spacing = (
        apart.abs().where((apart != 0) & delays.live[..., None, :], size).amin(-1, keepdim=True)
    )
    beside = _BESIDE if gains.shape[-1] < MANY_ANTENNAS else _WIDELY_BESIDE
    near = (apart.abs() <= beside * spacing) & (coherence > _ADJACENT)
    strongest = level >= (level[..., None, :] * near).amax(-1)
    products = (gains.conj() @ gains.mT) * gram.sgn() * near * strongest[..., None]
    own = products.diagonal(dim1=-2, dim2=-1).real.clamp_min(TINY)
    total = products.real.sum(-1).maximum(own)
    reach = (apart.abs() * near).amax(-1) / 2
    shift = ((products.real * apart).sum(-1) / total).clamp(-reach, reach).round().long()
    shared = (power(products) / own[..., None]).sum(-2) / power(gains).sum(-1).clamp_min(TINY)
    level = level * ((total / own) ** 2).where(strongest, (1 - shared).clamp_min(_LEAST_LEFT))
    return Delays((delays.steps + shift) % size, delays.live), level * delays.live


def pruned(delays: Delays, level: Tensor, wanted: Tensor) -> tuple[Delays, Tensor]:
    """The ``wanted`` delays and each user's strongest, in as few places as the batch needs."""
    live = delays.live & (wanted | (level == level.amax(-1, keepdim=True)))
    order = live.byte().argsort(dim=-1, descending=True, stable=True)
    order = order[..., : max(1, int(live.sum(-1).max()))]
    steps, live, level = (part.gather(-1, order) for part in (delays.steps, live, level))
    return Delays(steps, live), level * live


def overlap(gram: Tensor) -> Tensor:
    """The squared coherence of any two delays, from their ``gram [..., delays, delays]``."""
    return power(gram) / power(gram).amax((-2, -1), keepdim=True).clamp_min(TINY)


def _window_sum(values: Tensor, reach: Tensor) -> Tensor:
    """The circular sum over ``reach [problems, 1]`` entries to either side."""
    size = values.shape[-1]
    reach = reach.long().clamp_max((size - 1) // 2)
    total = values.double().repeat(1, 3).cumsum(-1)
    place = torch.arange(size, 2 * size, device=values.device)
    return (
        (total.gather(-1, place + reach) - total.gather(-1, place - reach - 1))
        .clamp_min(0)
        .to(values)
    )
