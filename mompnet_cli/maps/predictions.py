"""A map as one radio sees it: what each arrival would look like among the estimated paths."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.positions import Prior, in_sector
from mompnet_cli.maps.observed import mean_bandwidths, on_the_map
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.paths import overlap

_OUTSIDE = 0.1  # Chosen: how densely users stand outside the scene's disc, beside inside it.
_SAME_PLACE_M = 0.05  # Chosen: virtual sources this close are above each other.


class Arrivals(NamedTuple):
    """For I sources, N cells and B arrivals, as in `SceneMap`."""

    sources_m: np.ndarray  # (I, 3)
    axes: np.ndarray  # (I, C, 3) the array's, as mirrored
    walls: np.ndarray  # (I,)
    centres_m: np.ndarray  # (N, 3)
    log_priors: np.ndarray  # (N,)
    starts: np.ndarray  # (N + 1,) of each cell's arrivals
    cells: np.ndarray  # (B,)
    sources: np.ndarray  # (B,)
    lit: np.ndarray  # (B,)
    coordinates: np.ndarray  # (B, C + 1) cosines and length, at the cell's centre
    levels_db: np.ndarray  # (B,) beside free space at one metre
    echoes: np.ndarray  # (B,) the weaker arrival that comes by way of the ground, or itself
    echo_ratios: np.ndarray  # (B,) the amplitude of it that blends in
    hidden_db: np.ndarray  # (B,) how much harder an echo is to detect than a lone path
    order: np.ndarray  # (B,) by wrapped length
    lookup: np.ndarray  # (3, B) in that order: the wrapped length, the first cosine, the length
    bearings: np.ndarray  # (2, B) the first cosine and 1 / length², where there is no clock
    periods: np.ndarray  # (C + 1,) of each coordinate
    cell_m: float
    direct: int  # the source that is the BS itself, or -2

    @classmethod
    def of(cls, scene: SceneMap, model: Calibration, prior: Prior) -> "Arrivals":
        system, plan, cells, sources = model.system, scene.plan, scene.cells, scene.sources
        local = (plan.site.frame @ scene.turns).astype(np.float32)
        offsets = scene.centres_m[cells] - scene.sources_m[sources]
        lengths = np.maximum(np.sqrt(np.einsum("bi,bi->b", offsets, offsets)), 1e-3)
        leaving = np.einsum("bij,bj->bi", local[sources], offsets.astype(np.float32))
        leaving /= lengths[:, None]
        coordinates = np.column_stack([leaving @ system.array_axes[BS].T, lengths])
        amplitudes = scene.amplitudes * amplitude_gain(system.bs_pattern, leaving) / lengths

        widths = mean_bandwidths(system.typical_bandwidths(model.hardware))
        widths = on_the_map(system, widths, 1 / system.max_range_m)
        leaders, followers = _pairs(scene, cells, amplitudes)
        overlaps = overlap(coordinates[leaders] - coordinates[followers], widths)
        echoes, (ratios, hidden_db) = np.arange(len(sources)), np.zeros((2, len(sources)))
        echoes[leaders] = followers
        ratios[leaders] = np.sqrt(overlaps) * amplitudes[followers] / amplitudes[leaders]
        # A shift of the leader takes up an echo's first order, and leaves the second.
        left = 1 - overlaps * (1 - np.log(np.maximum(overlaps, 1e-30)))
        hidden_db[followers] = -10 * np.log10(np.maximum(left, 1e-9))

        offsets = scene.centres_m - plan.site.position_m
        priors = np.where(np.hypot(*offsets.T[:2]) < plan.radius_m + plan.cell_m, 1, _OUTSIDE)
        priors = priors * in_sector(offsets, prior.sector_deg)
        wrapped = lengths % system.max_range_m
        order = np.argsort(wrapped)
        order = order[priors[cells[order]] > 0]
        swept = 0 if prior.synchronized else len(lengths)
        return cls(
            sources_m=scene.sources_m,
            axes=system.array_axes[BS] @ local,
            walls=scene.walls,
            centres_m=scene.centres_m,
            log_priors=np.log(np.maximum(priors, 1e-30) / max(priors.sum(), 1)),
            starts=np.append(0, np.cumsum(scene.arrival_counts)),
            cells=cells,
            sources=sources.astype(np.int64),
            lit=scene.lit.astype(float),
            coordinates=coordinates,
            levels_db=20 * np.log10(amplitudes),
            echoes=echoes,
            echo_ratios=np.minimum(ratios, 0.95),
            hidden_db=hidden_db,
            order=order,
            lookup=np.array([wrapped[order], coordinates[order, 0], lengths[order]], np.float32),
            bearings=np.array([coordinates[:swept, 0], lengths[:swept] ** -2], np.float32),
            periods=np.append(system.periods[BS], system.max_range_m),
            cell_m=plan.cell_m,
            direct=int(scene.bounces.argmin()) if not scene.bounces.min() else -2,
        )


def _pairs(
    scene: SceneMap, cells: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals at one cell from sources above each other: the stronger, and the next weaker."""
    places = np.rint(scene.sources_m[:, :2] / _SAME_PLACE_M) @ [1, 1j]
    groups = cells * len(places) + np.unique(places, return_inverse=True)[1][scene.sources]
    weights = amplitudes * (scene.lit > 0.2)
    order = np.lexsort((-weights, groups))
    a, b = order[:-1], order[1:]
    apart = np.abs(scene.sources_m[scene.sources[a], 2] - scene.sources_m[scene.sources[b], 2])
    paired = (groups[a] == groups[b]) & (apart > _SAME_PLACE_M) & (scene.lit[b] > scene.lit[a] / 4)
    return a[paired], b[paired]
