"""What the API's estimators return."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.checks.observations import GoodnessOfFit
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.wording import by
from mompnet_cli.localization.positions import Locations
from mompnet_cli.physics.channels import PathTable, path_angles, path_curvatures, path_table
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Estimates:
    """Channels, paths and positions, with one row for each of n observations, in their order."""

    channels: np.ndarray  #: Complex (n, bs, ms, subcarrier), in the observations' units.
    paths: PathTable  #: The gain, delay, AoA and AoD of each path.
    locations: Locations  #: The positions, with their uncertainty and confidence.
    noise_variances: np.ndarray  #: (n,) As given, or as estimated.
    doubts: tuple[Notice, ...] = ()  #: The notices of the checks.
    diffuse_shares: np.ndarray | None = None  #: (n,) The diffuse part's share of each channel.
    #: (n, path, 2) Azimuth and zenith in the BS array's frame; None for a linear array.
    bs_angles_rad: np.ndarray | None = None
    ms_angles_rad: np.ndarray | None = None  #: The same at the MS.
    fit: GoodnessOfFit | None = None  #: How well each observation fits the calibration.
    place: Place | None = None  #: Where the BS stands, and the walls of any map.
    #: (n,) The expected squared error of one value of each channel. If nothing was
    #: observed of it, that is the other channels' mean power, or else infinite.
    error_variances: np.ndarray | None = None
    #: (n,) Where the diffuse part's solver did not converge, and a Wiener filter stood in for it.
    wiener_filtered: np.ndarray | None = None
    #: (n, path) One over the radius in metres of each path's wavefront; None for plane waves.
    curvatures: np.ndarray | None = None

    @property
    def position(self) -> np.ndarray:
        """The one fix in metres, (n, 3); NaN where there is none, or two candidates are left."""
        return self.locations.chosen

    @property
    def positions(self) -> np.ndarray:
        """The two mirror candidates in metres, (n, 2, 3); NaN where there is no fix."""
        return self.locations.candidates

    def __repr__(self) -> str:
        count, *shape = self.channels.shape
        return (
            f"Estimates({count} channels of {by(shape)}, "
            f"{self.paths.counts.mean():.1f} paths each, "
            f"{np.isfinite(self.positions[:, 0, 0]).sum()} located, {len(self.doubts)} notices)"
        )

    def plot_paths(self, observation: int = 0) -> Figure:
        """Draw the paths of one `observation`, which is a row from 0, by delay, AoA and AoD."""
        from mompnet_cli.plots import estimates, style

        count = len(self.channels)
        require(-count <= observation < count, f"observation must be from 0 to {count - 1}.")
        return style.for_notebook(estimates.paths, self.paths, observation)

    def plot_positions(self, truth: ArrayLike | None = None) -> Figure:
        """Draw the positions from above, beside the `truth` (n, 3) in metres if it is known."""
        from mompnet_cli.plots import estimates, style

        shape, known = self.position.shape, None if truth is None else np.asarray(truth, float)
        require(known is None or known.shape == shape, f"truth must have the shape {shape}.")
        place = self.place or Place.of_measurements()
        return style.for_notebook(estimates.positions, self.locations, place, known)


def collected(
    channels: np.ndarray,
    fit: Fit,
    locations: Locations,
    notices: Iterable[Notice],
    goodness: GoodnessOfFit,
    data: Observations,
    place: Place,
) -> Estimates:
    system, angles = data.system, path_angles(data.system, fit)
    return Estimates(
        channels=channels,
        paths=path_table(system, fit),
        locations=locations,
        noise_variances=data.noise_variances,
        doubts=tuple(notices),
        diffuse_shares=fit.diffuse_shares,
        bs_angles_rad=angles.get("bs"),
        ms_angles_rad=angles.get("ms"),
        fit=goodness,
        place=place,
        error_variances=data.error_variances(fit.errors),
        wiener_filtered=fit.wiener_filtered,
        curvatures=path_curvatures(system, fit),
    )
