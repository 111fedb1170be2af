"""Where an array's antennas stand: (N, 3) in wavelengths, with x broadside and z up.

An array that extends along C axes sees a direction as its C cosines with them.
"""

from functools import lru_cache

import numpy as np

from mompnet_cli.common import limits

# The direction from one antenna of a panel to the next, and then from one such line to the next.
ORDERS = ("-z+y", "-z-y", "+z+y", "+z-y", "+y+z", "+y-z", "-y+z", "-y-z")
SIONNA_ORDER = ORDERS[0]  # column after column, each from the top

_FLAT = 0.1  # Chosen: wavelengths RMS: an array this thin along an axis sees nothing along it.
_TOGETHER = 1e-6  # Rounding: wavelengths between two ports of one antenna.
_DISTINCT = 0.05  # Tuned: directions count as distinct if their cosines are this far apart.
_FAINT = 0.03  # Chosen: of the usual antenna's gain, 30 dB down.
_NEIGHBOUR = 1.25  # Derived: between 1 and √2, so that diagonal neighbours are left out.


def centred(count: int, spacing: float) -> np.ndarray:
    """`count` points, `spacing` apart, about zero."""
    return (np.arange(count) - (count - 1) / 2) * spacing


def panel(
    antennas: int,
    rows: int,
    spacing: float,
    vertical_spacing: float | None = None,
    order: str = SIONNA_ORDER,
) -> np.ndarray:
    """In the y-z plane, listed in one of `ORDERS`."""
    ticks = {
        "y": centred(antennas // rows, spacing),
        "z": centred(rows, vertical_spacing or spacing),
    }
    fast, slow = (ticks[order[i + 1]] * (1 if order[i] == "+" else -1) for i in (0, 2))
    at = dict(zip((order[3], order[1]), np.meshgrid(slow, fast, indexing="ij"), strict=True))
    return np.column_stack([np.zeros(antennas), at["y"].ravel(), at["z"].ravel()])


def order_of(layout: np.ndarray) -> str | None:
    """The one of `ORDERS` that a full line or panel in the y-z plane is listed in."""
    columns, rows = (len(np.unique(along.round(3))) for along in layout.T[1:])
    if columns * rows != len(layout):
        return None
    across, up = np.ptp(layout[:, 1:], axis=0) / np.maximum([columns - 1, rows - 1], 1)
    for order in ORDERS:
        if np.allclose(panel(len(layout), rows, across, up, order), layout, atol=1e-3):
            return order
    return None


def extent_axes(layout: np.ndarray) -> np.ndarray:
    """The orthonormal axes (C, 3) that the array extends along: y, z and x, if those will do."""
    offsets = layout - layout.mean(axis=0)
    _, sizes, principal = np.linalg.svd(offsets / np.sqrt(len(layout)), full_matrices=False)
    count = max(int(np.sum(sizes > _FLAT)), 1)
    usual = np.eye(3)[[1, 2, 0]]
    usual = usual[(offsets @ usual.T).std(axis=0) > 1e-3]
    if len(usual) == count or not len(usual):
        return usual if len(usual) else np.eye(3)[1:2]
    axes = principal[:count]
    return axes * np.sign(axes[np.arange(count), np.abs(axes).argmax(axis=1), None])


def slopes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the plane that best fits `values` (N, ...) at `points` (N, C), as (C, ...)."""
    return np.linalg.pinv(points - points.mean(axis=0)) @ values


def relative_phases(gains: np.ndarray) -> np.ndarray:
    """In radians, from the phase of their sum."""
    return np.angle(gains * gains.sum().conj())


def phase_slopes(points: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Of `gains` (N,) that are roughly in phase, in cycles. A faint antenna's phase is ignored."""
    is_heard = np.abs(gains) >= _FAINT * np.median(np.abs(gains))
    return slopes(points[is_heard], relative_phases(gains)[is_heard]) / (2 * np.pi)


def held_near(points: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Learned `points` (..., N, C), kept from running away when the data does not hold them.

    Each may stray by a wavelength, besides what a doubling of the whole array's scale explains.
    """
    slack = 1 + np.abs(design).max()
    return np.clip(points, design - slack, design + slack)


def copies(design: np.ndarray) -> np.ndarray:
    """How many earlier ports share each one's position: 0, or 1 for a second polarization."""
    return np.tril(np.abs(design[:, None] - design).max(axis=2) < _TOGETHER, -1).sum(axis=1)


def distances(design: np.ndarray) -> np.ndarray:
    """Between the antennas of one polarization. Two polarizations count as infinitely far apart."""
    apart = np.linalg.norm(design[:, None] - design, axis=2)
    ranks = copies(design)
    return np.where(ranks[:, None] == ranks, apart, np.inf)


def usual_spacing(design: np.ndarray) -> float:
    """The median distance from an antenna to its nearest neighbour."""
    spacing = np.median(np.sort(distances(design), axis=1)[:, 1]) if len(design) > 1 else np.inf
    return float(spacing) if np.isfinite(spacing) else 0.5


def nearest(design: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each antenna's `count` nearest, itself first, and how many usual spacings away they are."""
    apart = distances(design) / usual_spacing(design)
    order = np.argsort(apart.round(6), axis=1, kind="stable")[:, :count]
    return order, np.take_along_axis(apart, order, 1)


def neighbours(design: np.ndarray) -> np.ndarray:
    """Which pairs of antennas are nearest neighbours, (N, N)."""
    return _neighbours(np.asarray(design, float).tobytes(), len(design)).copy()


@lru_cache(2)  # Every response needs those of the BS and of an MS.
def _neighbours(packed: bytes, count: int) -> np.ndarray:
    design = np.frombuffer(packed).reshape(count, -1)
    apart = distances(design)
    return (apart > 0) & (apart < _NEIGHBOUR * usual_spacing(design))


def periods(design: np.ndarray) -> np.ndarray:
    """The shift of each cosine that leaves the response as it was; infinite off a lattice. (C,)"""
    found = np.full(design.shape[1], np.inf)
    for axis, along in enumerate(design.T):
        gaps = np.diff(np.sort(along))
        if (gaps > _FLAT).any():
            step = gaps[gaps > _FLAT].min()
            if abs(np.exp(2j * np.pi * along / step).mean()) > 0.95:
                found[axis] = 1 / step
    return found


def direction_grid(design: np.ndarray, oversampling: float, reach: float = 1.0) -> np.ndarray:
    """Cosines (A, C) up to `reach`, about `oversampling` for each beam along each axis."""
    beams = 2 * np.ptp(design, axis=0) + 1
    counts = np.maximum(np.rint(reach * oversampling * beams), 2)
    on_sphere = np.ceil(np.pi * (oversampling * beams.max()) ** 2)
    limits.check_directions(on_sphere if len(beams) == 3 else counts.prod(), len(design))
    if len(beams) == 3:  # A Fibonacci lattice on the sphere.
        steps = np.arange(on_sphere)
        up = 1 - (2 * steps + 1) / len(steps)
        around = np.sqrt(1 - up**2) * np.exp(2.39996j * steps)
        return np.column_stack([around.real, up, around.imag])
    sides = [np.linspace(-reach, reach, int(count)) for count in counts]
    points = np.stack(np.meshgrid(*sides, indexing="ij"), -1).reshape(-1, len(sides))
    half_cell = np.array([side[1] - side[0] for side in sides]) / 2
    inside = np.linalg.norm(np.maximum(np.abs(points) - half_cell, 0), axis=1) <= reach
    return points[inside]


def front_directions(cosines: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Of the unit vectors (..., 3) with these `cosines` (..., C), the one nearest to broadside.

    Of the two that a level array cannot tell apart, it is the lower.
    """
    within = cosines @ axes
    outward = np.array([1, 1e-6, -1e-3]) @ (np.eye(3) - axes.T @ axes)
    if len(axes) < 3:
        rest = np.sqrt(np.maximum(1 - np.sum(cosines**2, axis=-1, keepdims=True), 0))
        within = within + rest * outward / np.linalg.norm(outward)
    return within / np.maximum(np.linalg.norm(within, axis=-1, keepdims=True), 1e-12)


def angles(directions: np.ndarray) -> np.ndarray:
    """(azimuth, zenith) pairs (..., 2) of unit vectors (..., 3)."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.stack([np.arctan2(y, x), np.arccos(np.clip(z, -1, 1))], -1)


def distinct_directions(cosines: np.ndarray, most: int) -> list[np.ndarray]:
    """The rows of `cosines` (n, C) in groups of one direction, the largest first, up to `most`."""
    is_near = np.linalg.norm(cosines[:, None] - cosines, axis=2) < _DISTINCT
    groups: list[np.ndarray] = []
    while is_near.any() and len(groups) < most:
        groups.append(np.flatnonzero(is_near[is_near.sum(axis=1).argmax()]))
        is_near[groups[-1]] = is_near[:, groups[-1]] = False
    return groups
