"""How a path crosses an array: as the paper's plane and narrowband wave, or as it really does.

A spherical wave has one more coordinate, its curvature. Beam squint has none, but joins the
antennas to the subcarriers. It is interpolated between a few frequencies across the band, so that
an atom is still a short sum of Kronecker products: (W1) and (W2) in equations.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.hardware import BS, DELAY, MS

_TOLERANCE = 3e-3  # Chosen: the interpolation's error at its worst. On average it is 65 dB down.
MOST_TERMS = 32  # Budget: of an atom. They cover a path that lags 7 delay cells across the arrays.


class Waves(NamedTuple):
    """By default they are the paper's."""

    squint: bool = False  #: Whether each subcarrier has its own wavelength.
    #: The RMS of one over the paths' radii in wavelengths, at the BS. It is 0 for plane waves.
    curvature: float = 0.0
    taper: bool = True  #: Whether a spherical wave is weaker at the farther antennas.
    #: The RMS error that the calibration leaves in the curvature of a path at broadside.
    curvature_error: float = 0.0

    def on(self, axes: Sequence[Axis], offsets: np.ndarray) -> tuple[Axis, ...]:
        """The `axes` of a system whose subcarriers have these `offsets`, over the carrier."""
        axes = list(axes)
        if self.curvature and axes[BS].extent > 1:
            axes[BS] = replace(axes[BS], curvature=self.curvature, taper=self.taper)
        if self.squint and (count := min(squint_terms(axes, offsets), MOST_TERMS)) > 1:
            middle, half = (offsets.max() + offsets.min()) / 2, np.ptp(offsets) / 2
            nodes, wanted = chebpts1(count), (offsets - middle) / half
            weights = np.linalg.solve(*(chebvander(x, count - 1).T for x in (nodes, wanted)))
            for end in (BS, MS):
                axes[end] = replace(axes[end], scales=1 + middle + half * nodes)
            axes[DELAY] = replace(axes[DELAY], weights=weights)
        return tuple(axes)


PLANE, EXACT = Waves(), Waves(squint=True, curvature=math.inf)


def squint_terms(axes: Sequence[Axis], offsets: np.ndarray) -> int:
    """How many frequencies it takes, or one more than `MOST_TERMS`."""
    radii = sum(np.linalg.norm(axis.design, axis=1).max() for axis in axes[:DELAY])
    radians = min(float(np.pi * np.ptp(offsets) * radii), MOST_TERMS)
    counts = range(1, MOST_TERMS + 1)
    return 1 + sum(2 * (radians / 2) ** n / math.factorial(n) > _TOLERANCE for n in counts)
