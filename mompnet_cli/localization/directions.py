"""The AoA as a result of its own, whether or not a user has a position."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.aliases import rival_shifts
from mompnet_cli.localization.biases import cosine_covariance, cosine_variances, without_distortion
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.positions import Locations, Status, in_sector
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site, direction
from mompnet_cli.recovery.threshold import SIGMAS

_STEP_RAD = np.radians(1)  # Budget: between the directions that stand for a field of view.


def with_directions(
    found: Locations,
    direct: DirectPaths,
    model: Calibration,
    site: Site,
    sector_deg: Sequence[float] | None,
) -> Locations:
    """Of several grating lobes, the first is the position's, or else the most usual."""
    count, shifts = len(direct.found), rival_shifts(model, direct)
    cosines, stds = (each.reshape(count, -1) for each in (direct.cosines, direct.cosine_stds))
    is_unlisted = np.isinf(shifts[..., 0]).any(axis=1, keepdims=True)
    is_lobe = shifts[..., -1] == 0
    lobes = cosines[:, None] + np.where(is_lobe[..., None], shifts[..., :-1], 0)
    if is_aliased := is_lobe[:, 1:].any():
        axes = model.system.array_axes[BS] @ site.frame
        outside = _outside_the_view(lobes, axes, sector_deg)
        slack = _STEP_RAD + SIGMAS * np.linalg.norm(stds, axis=1, keepdims=True)
        is_in_view = is_lobe & (outside <= np.maximum(slack, outside.min(axis=1, keepdims=True)))
        toward = site.view(found.nearest[:, 0])[1] @ model.system.array_axes[BS].T
        toward = np.where((found.status == Status.FIX)[:, None], toward, _usual(model))
        distances = np.where(is_in_view, np.linalg.norm(lobes - toward[:, None], axis=2), np.inf)
        lobes = np.where(is_in_view[..., None], lobes, np.nan)
        lobes = np.take_along_axis(lobes, np.argsort(distances)[..., None], 1)
        lobes = lobes[:, : is_in_view.sum(axis=1).max()]
    lobes = np.where(direct.is_seen[:, None, None], lobes, np.nan)
    stds = np.sqrt(stds**2 + cosine_variances(lobes[:, 0], cosine_covariance(model)))
    lobes = without_distortion(model, lobes)
    return replace(
        found,
        direction_cosines=lobes[:, 0],
        direction_uncertainty=stds + np.where(is_unlisted, np.inf, 0),
        direction_lobes=lobes if is_aliased else None,
    )


def _outside_the_view(
    cosines: np.ndarray, axes: np.ndarray, sector_deg: Sequence[float] | None
) -> np.ndarray:
    """How far these (..., C) lie from those of all real directions in the sector."""
    if sector_deg is None:
        return np.maximum(np.linalg.norm(cosines, axis=-1) - 1, 0)
    from scipy.spatial import KDTree

    angles = np.mgrid[-np.pi : np.pi : _STEP_RAD, _STEP_RAD / 2 : np.pi : _STEP_RAD]
    view = direction(angles.reshape(2, -1).T)
    return KDTree(view[in_sector(view, sector_deg)] @ axes.T).query(cosines)[0]


def _usual(model: Calibration) -> np.ndarray:
    """The cosines (C,) amid the anchors, where the calibration is surest; or else broadside."""
    covariance = cosine_covariance(model)[0]
    width = model.system.designs[BS].shape[1]
    return -np.linalg.pinv(covariance[:width, :width]) @ covariance[:width, width]
