"""Single antennas: their patterns, and how dipoles couple."""

import numpy as np

from mompnet_cli.physics.layouts import angles

PATTERNS = ("iso", "tr38901")
POLARIZATIONS = {"V": (0,), "VH": (0, 90), "cross": (-45, 45)}  # Standard: Sionna's slants.
_WIRE_RADIUS = 1e-3  # Chosen: that of a dipole, in wavelengths.
_SELF_OHM = 73.13 + 42.54j  # Standard: the impedance of a thin half-wave dipole.


def amplitude_gain(pattern: str, directions: np.ndarray) -> np.ndarray:
    """Toward unit vectors (..., 3) in the array's frame. 3GPP TR 38.901, table 7.3-1."""
    if pattern == "iso":
        return np.ones(directions.shape[:-1])
    azimuth, zenith = np.moveaxis(np.degrees(angles(directions)), -1, 0)
    loss_db = 12 * (azimuth**2 + (zenith - 90) ** 2) / 65**2
    return 10 ** ((8 - np.minimum(loss_db, 30)) / 20)


def mutual_impedances(layout: np.ndarray) -> np.ndarray:
    """Of upright half-wave dipoles at `layout` (N, 3), in ohms, by the induced EMF:

        Z = j30 ∫ (exp(-jkR₁)/R₁ + exp(-jkR₂)/R₂) cos(kz) dz,

    along one dipole, where R₁ and R₂ are the distances to the ends of the other.
    """
    offsets = layout[:, None] - layout
    across = np.maximum(np.linalg.norm(offsets[..., :2], axis=2), _WIRE_RADIUS)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    impedances = np.zeros(across.shape, complex)
    for z, weight in zip(nodes / 4, weights / 4, strict=True):
        for end in (-0.25, 0.25):
            reach = np.hypot(across, offsets[..., 2] + z - end)
            impedances += 30j * weight * np.cos(2 * np.pi * z) * np.exp(-2j * np.pi * reach) / reach
    np.fill_diagonal(impedances, _SELF_OHM)
    return impedances


def dipole_coupling(layout: np.ndarray, is_coupled: np.ndarray | bool = True) -> np.ndarray:
    """From what each dipole would receive alone to what it does, into matched loads. (N, N)"""
    loaded = is_coupled * mutual_impedances(layout) + np.conj(_SELF_OHM) * np.eye(len(layout))
    return 2 * _SELF_OHM.real * np.linalg.inv(loaded)
