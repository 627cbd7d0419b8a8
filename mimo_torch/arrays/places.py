"""What follows from the antennas' positions alone. ``places`` is always ``[antennas, 3]``."""

from typing import Any

import numpy as np

from mimo_torch.errors import InputError, within_limit

_NEARLY_AS_NEAR = 1.3  # below the diagonal of a square
_MOST_NEIGHBOURS = 8


def checked_places(given: Any) -> np.ndarray:
    try:
        places = np.array(given.detach().cpu().numpy() if hasattr(given, "detach") else given)
    except (TypeError, ValueError):
        places = np.array(None)
    if places.dtype.kind not in "iuf":
        raise InputError("positions must be a rectangular array of real numbers")
    if places.ndim != 2 or places.shape[1] != 3 or not len(places):
        raise InputError(f"positions must have shape [antennas, 3], not {list(places.shape)}")
    within_limit("antennas", len(places))
    if not np.isfinite(places).all():
        raise InputError("positions hold NaN or infinity")
    places = np.ascontiguousarray(places, float)
    distances, others = _nearest(places)
    if len(same := np.flatnonzero(distances[:, 1:2] <= 1e-9)):
        first, second = sorted(others[same[0], :2])
        raise InputError(
            f"the positions of antennas {first} and {second} coincide; for two polarisations, "
            "give each place once and use with_polarisations(2)"
        )
    return places


def usual_spacing(places: np.ndarray) -> float:
    return float(np.median(_nearest(places)[0][:, 1])) if len(places) > 1 else 0.5


def nearest_pairs(places: np.ndarray) -> np.ndarray:
    """``[edges, 2]``: each antenna with its nearest ones, and with the nearest across those.

    The latter joins the rows of a panel that are further apart than its columns.
    """
    if len(places) == 1:
        return np.zeros((0, 2), np.int64)
    distances, others = (part[:, 1:] for part in _nearest(places))
    is_linked = distances <= _NEARLY_AS_NEAR * distances[:, :1]
    steps = (places[others] - places[:, None]) / distances[..., None]
    is_across = ((steps * steps[:, :1]).sum(-1) < 0.2) & (distances < 3.5 * distances[:, :1])
    is_across &= (steps * steps[:, :1]).sum(-1) > -0.2
    across = np.where(is_across, distances, np.inf).min(1, keepdims=True)
    own, rank = np.nonzero(is_linked | (is_across & (distances <= 1.01 * across)))
    return np.column_stack([own, others[own, rank]])


def lattice_shape(places: np.ndarray) -> tuple[int, int] | None:
    """The rows and columns of places that run through an even line or panel, row by row."""
    if len(places) == 1:
        return 1, 1
    steps = np.diff(places, axis=0)
    tolerance = 1e-3 * np.linalg.norm(steps[0])
    turns = np.flatnonzero(np.linalg.norm(steps - steps[0], axis=1) > tolerance)
    cols = int(turns[0]) + 1 if len(turns) else len(places)
    if len(places) % cols:
        return None
    row, col = np.divmod(np.arange(len(places))[:, None], cols)
    even = places[0] + col * steps[0] + row * (places[cols % len(places)] - places[0])
    return (len(places) // cols, cols) if np.abs(even - places).max() < 50 * tolerance else None


def _nearest(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances and numbers, ``[antennas, a few]``, beginning with the antenna itself."""
    from scipy.spatial import KDTree  # it takes a tenth of a second to load

    return KDTree(places).query(places, list(range(1, min(len(places), _MOST_NEIGHBOURS + 1) + 1)))
