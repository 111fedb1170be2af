"""How far what no observation reveals may have moved every direction and every range.

Without anchors these are the common parts of the hardware's errors. Errors that are independent
from antenna to antenna show their size in the parts that were learned.
"""

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.positions import Witness
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS, Aperture
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.physics.vectors import ROUNDING

_HARMONICS = np.arange(1, 4)  # Tuned: the k of the `distortion_terms` that are fitted.
_STRAY = 0.1  # Chosen: in wavelengths or cycles, how far an antenna is from its design if unknown.
_DISTORTION = 0.5  # Derived: 1/π rounded up, as a distortion δ changes the coupling at p by π p δ.


def distortion_terms(cosines: np.ndarray) -> np.ndarray:
    """Crosstalk between antennas k apart can distort a cosine u like cos(kπu) and sin(kπu)."""
    phases = np.concatenate(np.pi * np.moveaxis(cosines, -1, 0)[..., None] * _HARMONICS, -1)
    return np.concatenate([np.cos(phases), np.sin(phases)], -1)


def distortion_stds(model: Calibration) -> np.ndarray:
    """Of each cosine along each term, (C, terms), from how unevenly neighbours couple."""
    design, bs = model.system.designs[BS], model.hardware.bs
    if "crosstalk" not in bs.more:
        return np.zeros((design.shape[1], 0))
    coupling = bs.coupling_matrix()[0]
    there_and_back = (coupling * coupling.T)[layouts.neighbours(design)]
    unevenness = there_and_back.std() / (2 * np.sqrt(np.abs(there_and_back).mean()) + 1e-12)
    stds = _DISTORTION * unevenness / np.linalg.norm(design, axis=0)
    return np.outer(stds + 1e-9, np.tile(1 / _HARMONICS, 2 * design.shape[1]))


def cosine_terms(cosines: np.ndarray, count: int) -> np.ndarray:
    """The `count` terms that the error of `cosines` (n, C) is linear in: they, one, distortions."""
    return np.column_stack([cosines, np.ones(len(cosines)), distortion_terms(cosines)])[:, :count]


def cosine_covariance(model: Calibration) -> np.ndarray:
    """Of each cosine's error along the T `cosine_terms`, (C, T, T)."""
    if model.anchoring is None:
        variances = np.hstack([affine_variances(model), distortion_stds(model) ** 2])
        return variances[..., None] * np.eye(variances.shape[1])
    covariance = model.anchoring.covariance
    return covariance.reshape(-1, *covariance.shape[-2:])


def without_distortion(model: Calibration, cosines: np.ndarray) -> np.ndarray:
    """Estimated `cosines` (..., C) without the distortion that anchors found."""
    if model.anchoring is None:
        return cosines
    bend = model.anchoring.bend
    return cosines - distortion_terms(cosines)[..., : bend.shape[1]] @ bend.T


def cosine_variances(cosines: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    terms = cosine_terms(cosines, covariance.shape[-1])
    return np.einsum("ni,cij,nj->nc", terms, covariance, terms)


def stray_variances(model: Calibration) -> np.ndarray:
    """Of a BS antenna's error: of its position along each axis, and of its phase in cycles."""
    live, bs = model.system.live[BS], model.hardware.bs
    design, gains = model.system.designs[BS][live], bs.gains[0, live]
    design = design - design.mean(axis=0)
    count, width = design.shape
    if count <= width:
        return np.zeros(width + 1)
    phases = layouts.relative_phases(gains)
    errors = np.column_stack([bs.points[0, live], phases / (2 * np.pi)])
    strays = errors - errors.mean(axis=0) - design @ layouts.slopes(design, errors)
    # This is the variance of Student's distribution. A few antennas may be in line by chance, and
    # then leave it unbounded.
    squares, freedom = np.sum(strays**2, axis=0), count - width - 3
    if freedom > 0:
        return squares / freedom
    return np.maximum(squares, _STRAY**2) * (not model.is_nominal)


def affine_variances(model: Calibration) -> np.ndarray:
    """For each of the BS's cosines, those of its scale along each axis and of its offset."""
    design = model.system.designs[BS][model.system.live[BS]]
    return stray_variances(model) / np.maximum(len(design) * design.var(axis=0), ROUNDING)[:, None]


def common_delay_stds_m(array: Aperture) -> np.ndarray:
    """Of the mean delay of each device's chains, as a range.

    Devices are taken to be alike, but for one whose delays are far more spread than the others'.
    """
    delays_ns = array.more.get("delays", np.zeros((array.devices, 1)))
    variances = np.var(delays_ns, axis=1) / max(array.elements - 1, 1)
    alike = variances <= 9 * np.quantile(variances, 0.5, method="lower")
    return 1e-9 * SPEED_OF_LIGHT * np.sqrt(np.where(alike, variances[alike].mean(), variances))


def common_delay_std_m(array: Aperture) -> float:
    """That of a usual device."""
    return float(common_delay_stds_m(array).min())


def range_stds_m(model: Calibration) -> np.ndarray:
    """The error that all ranges of a user share, for each of the model's users."""
    anchoring, own = model.anchoring, common_delay_stds_m(model.hardware.ms)
    own = np.broadcast_to(own, len(model.labels))
    if anchoring is None:
        return np.hypot(common_delay_std_m(model.hardware.bs), own)
    usual = np.maximum(anchoring.range_std_m, own).tolist()
    return np.array([*map(anchoring.user_range_stds_m.get, model.labels, usual)])


def witnesses(
    model: Calibration, by_power: np.ndarray | bool = False, by_map: bool = False
) -> np.ndarray:
    """The `Witness` flags of n positions. Those that have fixed these biases vouch for them all."""
    has_anchors = bool(model.anchor_count)
    has_map = by_map or (model.anchoring is not None and not has_anchors)
    flags = Witness.ANCHORS * has_anchors | Witness.MAP * has_map | Witness.POWER * by_power
    return np.asarray(flags, np.int8)
