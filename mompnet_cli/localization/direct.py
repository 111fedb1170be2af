"""The direct path of each observation, and how well it is known."""

from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import DISTORTED, Calibration
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.localization.candidates import Candidates, Choice, Echoes
from mompnet_cli.localization.deviations import Radii, deviations
from mompnet_cli.localization.evidence import real_cosines
from mompnet_cli.localization.wavefronts import main_wavefronts
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

_PHASE_CENTRE = 0.25  # Chosen: in wavelengths, how well a distorted wave shows where it began.


@dataclass(frozen=True)
class DirectPaths:
    """One path for each of n observations."""

    found: np.ndarray  # whether it has both a direction and a delay to locate a user by
    is_seen: np.ndarray  # whether it has a direction
    cosines: np.ndarray  # at the BS: (n,) for a ULA, else (n, C); as are their deviations
    ranges_m: np.ndarray
    cosine_stds: np.ndarray
    range_stds_m: np.ndarray
    amplitudes: np.ndarray
    shares: np.ndarray  # of the energy of all the observation's paths
    is_preceded: np.ndarray  # by a clear path, so that it cannot be the direct one
    snrs: np.ndarray  # its energy over the variance of what disturbs it
    measurements: np.ndarray  # as in `Fit`
    ms_cosines: np.ndarray  # (n, C)
    users: np.ndarray
    periods: np.ndarray | float = 1.0  # the share of the pilots' range at which each delay wraps
    echoes: Echoes | None = None  # only without a clock
    radii: Radii | None = None  # only if the waves are curved

    def only(self, sound: np.ndarray) -> "DirectPaths":
        return replace(self, found=self.found & sound)


def direct_paths(
    fit: Fit,
    users: np.ndarray,
    estimator: PathEstimator,
    timed: bool = True,
    observations: np.ndarray | None = None,
) -> DirectPaths:
    """The paper's first atom or, off the grid, the earliest of the least attenuated paths.

    Unless delays are `timed` from the moment of sending, it is the earliest of the strongest.
    If the calibration may split paths, give the `observations`. The others at the direct one's
    delay then describe its own distorted wavefront, so its direction is taken from that as a whole.
    """
    system, on_grid = estimator.system, estimator.recovery.method.on_grid
    has_path, has_delays = fit.counts > 0, len(system.observed) > 1
    if observations is not None and estimator.recovery.diffuse and not has_path.all():
        fit = _with_a_path(fit, observations, users, estimator)
    fit, is_curved = fit.trimmed(), system.measurement.is_curved
    may_be_split = observations is not None
    paths = Candidates.of(fit, estimator, timed and has_delays, may_be_split)
    choice = paths.first_atoms() if on_grid else paths.likeliest(users)
    own = np.arange(len(users)), choice.slots

    is_seen = choice.is_clear | (fit.energies[own] > estimator.threshold * fit.noise_variances)
    is_seen &= system.extents[BS] > 1
    disturbances = fit.disturbances
    if not has_delays:  # At a single frequency, all that is left lies at the path's own delay.
        left = fit.residual_energies / fit.freedom(system.measurement)
        disturbances = np.maximum(disturbances, left)
    snrs = 1 / np.divide(disturbances, fit.energies[own], out=np.ones(len(users)), where=is_seen)
    stds = deviations(estimator, fit, choice.slots, snrs)
    direct = DirectPaths(
        found=choice.is_clear & is_seen & has_path & (has_delays or (is_curved and not timed)),
        is_seen=is_seen,
        cosines=paths.cosines[own],
        ranges_m=paths.delays[own] * system.max_range_m,
        cosine_stds=stds[BS],
        range_stds_m=stds[DELAY][:, 0] * system.max_range_m,
        amplitudes=choice.amplitudes,
        shares=fit.powers[own] / np.maximum(fit.powers.sum(axis=1), np.finfo(float).tiny),
        is_preceded=np.zeros(len(users), bool),
        snrs=snrs,
        measurements=fit.measurements,
        ms_cosines=system.cosines(fit.coordinates[own], MS),
        users=users,
        periods=fit.periods,
        echoes=None if paths.is_timed or on_grid else paths.echoes(choice.slots),
        radii=Radii.of(system, fit.coordinates[own], snrs) if is_curved else None,
    )
    if observations is not None and not on_grid:
        direct = _as_wavefronts(direct, choice, fit, estimator, observations)
    kept = slice(None) if system.sees_elevation else 0
    return replace(
        direct,
        cosines=direct.cosines[:, kept],
        cosine_stds=direct.cosine_stds[:, kept],
        is_preceded=paths.precede(choice.slots, direct.amplitudes),
    )


def _with_a_path(
    fit: Fit, observations: np.ndarray, users: np.ndarray, estimator: PathEstimator
) -> Fit:
    """A distorted wavefront may have passed for scattering, but it still has a direction."""
    plain = replace(estimator, recovery=replace(estimator.recovery, diffuse=False))
    rows, empty = np.arange(len(users)), fit.counts == 0
    others = plain.fit(observations[empty], fit.noise_variances[empty], users[empty])
    rows[empty] = len(users) + np.arange(empty.sum())
    return take(concatenate([fit, others]), rows)


def _as_wavefronts(
    direct: DirectPaths, choice: Choice, fit: Fit, estimator: PathEstimator, y: np.ndarray
) -> DirectPaths:
    """Where a wavefront is distorted, with the direction and the amplitude of all its pieces."""
    bs, system, variances = estimator.hardware.bs, estimator.system, fit.noise_variances
    seen = main_wavefronts(estimator, fit, y, variances, direct.users, choice.slots)[BS]
    is_distorted, cosines, stds = seen.misfits > DISTORTED, seen.cosines, direct.cosine_stds
    if system.combiners is None:
        by_phases, own_stds = seen.by_phases(bs.points[0, system.live[BS]])
        # A nominal array may be exact. If it is not, a weak antenna is mostly its neighbours'
        # coupling, so its phase must not count in full.
        if (bs.gains != 1).any():
            is_distorted, cosines = np.ones_like(is_distorted), by_phases
        stds = np.where(is_distorted[:, None], own_stds, np.maximum(own_stds, stds))
    ranges_m = direct.ranges_m
    if system.measurement.is_curved:  # So near, its pieces differ in their delays too.
        whole = replace(estimator, recovery=replace(estimator.recovery, max_atoms=1))
        delays = system.delays(whole.fit(y, variances, direct.users).strongest)
        is_same = np.abs(delays - ranges_m / system.max_range_m) < system.delay_cell
        ranges_m = np.where(is_distorted & is_same, delays * system.max_range_m, ranges_m)
        curvatures = system.curvatures(fit.coordinates[np.arange(len(y)), choice.slots])
        stds = np.hypot(stds, (_PHASE_CENTRE * curvatures * is_distorted)[:, None])
    return replace(
        direct,
        cosines=np.where(is_distorted[:, None], real_cosines(estimator, cosines), direct.cosines),
        cosine_stds=stds,
        ranges_m=ranges_m,
        amplitudes=np.where(is_distorted, choice.totals, direct.amplitudes),
    )


def find_direct_paths(
    model: Calibration, data: Observations, rows: np.ndarray, timed: bool = True
) -> tuple[Fit, DirectPaths]:
    """All paths of a few `rows`, and the direct ones among them."""
    estimator = estimator_for(model, data)

    def find(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> tuple[Fit, DirectPaths]:
        fit = estimator.fit(y, variances, users)
        return fit, direct_paths(fit, users, estimator, timed, y if model.may_split_paths else None)

    return data.collect(find, rows)
