"""How far a map holds, and what it shows of the BS's directions."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.localization.biases import (
    common_delay_std_m,
    cosine_covariance,
    cosine_terms,
    range_stds_m,
)
from mompnet_cli.localization.positions import HEIGHT_TOLERANCE_M
from mompnet_cli.maps.observed import LENGTH, ObservedPaths
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.system import SPEED_OF_LIGHT

WALLS_ANYWAY = 0.1  # Tuned: the level of a direct path is as uncertain as after so many walls.
# Chosen: expected of errors that all antennas share, which their scatter does not show.
_ANY_COSINE, _ANY_DELAY_M = 0.005, 1.0


class Trust(NamedTuple):
    """The defaults are for a map that nothing has been compared with."""

    wall_error_m: float = 0.3
    level_db: float = np.nan  # of free space at one metre, in the data's units
    level_spread_db: float = 30.0  # from one observation to the next
    wall_gain_db: float = 0.0  # what each wall reflects beyond its material
    wall_spread_db: float = 3.0
    unknown_paths: float = 0.2  # the share of the estimated ones that the map lacks
    absent_paths: float = 0.2  # the share of the map's that do not exist
    height_std_m: float = HEIGHT_TOLERANCE_M
    length_std_m: float = 0.0  # common to an observation's paths; infinite without a clock

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self.length_std_m)


class Bias(NamedTuple):
    """What self-calibration cannot see: each cosine's error along the T `cosine_terms`, and then
    the length that all paths have gained."""

    mean: np.ndarray  # (C T + 1,)
    covariance: np.ndarray

    @classmethod
    def left_by(cls, model: Calibration) -> "Bias":
        cosines, length_m = cosine_covariance(model), float(range_stds_m(model).min())
        if model.anchoring is None:
            affine = np.arange(cosines.shape[1]) <= len(cosines)
            cosines = cosines + np.diag(affine * _ANY_COSINE**2)
            length_m = _ANY_DELAY_M if model.hardware_model.any_delays else length_m
        covariance = block_diag(*cosines, length_m**2)
        return cls(np.zeros(len(covariance)), covariance)

    def slopes(self, coordinates: np.ndarray) -> np.ndarray:
        """Of `coordinates` (..., C + 1) along the bias, as (..., C + 1, C T + 1)."""
        flat = coordinates.reshape(-1, coordinates.shape[-1])
        width = flat.shape[1] - 1
        terms = cosine_terms(flat[:, :width], (len(self.mean) - 1) // width)
        slopes = np.zeros((*flat.shape, len(self.mean)))
        slopes[:, :width, :-1] = np.kron(np.eye(width), terms[:, None])
        slopes[:, LENGTH, -1] = 1
        return slopes.reshape(*coordinates.shape, -1)

    @property
    def length_std_m(self) -> float:
        return math.sqrt(max(self.covariance[-1, -1], 0))

    def applied(self, model: Calibration) -> Calibration:
        """With the bias in the hardware, where anchors would have put it."""
        width = len(model.system.array_axes[BS])
        terms = self.mean[:-1].reshape(width, -1)
        scale = np.linalg.inv(np.eye(width) - terms[:, :width])
        bs = model.redirected_bs(scale, scale @ terms[:, width])
        if self.mean[-1]:
            bs = bs.delayed(1e9 * self.mean[-1] / SPEED_OF_LIGHT)
        blocks = self.covariance[:-1, :-1].reshape(2 * terms.shape)
        anchoring = Anchoring(
            count=0,
            covariance=np.einsum("cicj->cij", blocks),
            range_std_m=math.hypot(self.length_std_m, common_delay_std_m(model.hardware.ms)),
            bend=terms[:, width + 1 :],
        )
        return replace(model, hardware=replace(model.hardware, bs=bs), anchoring=anchoring)

    def removed(self, observed: ObservedPaths) -> ObservedPaths:
        slopes = self.slopes(observed.coordinates)
        variances = np.vecdot(slopes @ self.covariance, slopes)
        variances[..., LENGTH] = 0  # It is common to the paths, so it belongs to the state.
        return observed._replace(
            coordinates=observed.coordinates - slopes @ self.mean,
            variances=observed.variances + variances,
        )
