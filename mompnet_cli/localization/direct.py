"""The path of each observation that is most likely the direct one, and how well it is known."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import DISTORTED, Calibration
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.localization.evidence import Evidence, is_clear, real_cosines
from mompnet_cli.localization.wavefronts import Wavefronts, main_wavefronts
from mompnet_cli.physics import layouts
from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.paths import overlap
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import SIGMAS

_RIVAL = 10 ** (-4 / 20)  # Tuned: an earlier path wins if its amplitude times range is this close.
_CONTESTED = 10 ** (-15 / 20)  # Tuned: without a clock, nothing this strong precedes a direct path.
# Tuned: an echo too close to resolve still pulls the path aside. The pull goes as SNR^(-1/4), the
# separation at which the echo would be detected, in units of the inverse bandwidth.
_ECHO_PULL = {BS: 0.03, DELAY: 0.15}
_PHASE_CENTRE = 0.25  # Chosen: in wavelengths, how well a distorted wave shows where it began.
_UNRESOLVED = 0.05  # Derived: the squared correlation of two delays is this at the first sidelobe.


class Echoes(NamedTuple):
    """The path that follows each of n direct ones, which may be its reflection off the ground."""

    values: np.ndarray  # (n, C + 1) its BS cosines, and how much longer it is in metres
    stds: np.ndarray  # infinite where there is none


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
    radii_m: np.ndarray | None = None  # the range that the curvature gives, if the waves have one
    radius_stds_m: np.ndarray | None = None  # infinite where it gives none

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
    has_path, rows = fit.counts > 0, np.arange(len(fit.counts))
    if observations is not None and estimator.recovery.diffuse and not has_path.all():
        fit = _with_a_path(fit, observations, users, estimator)
    fit = fit.trimmed()
    real = partial(real_cosines, estimator)
    cosines, delays = real(system.cosines(fit.coordinates, BS)), system.delays(fit.coordinates)
    lengths, timed = np.abs(delays), timed and len(system.observed) > 1
    if not timed:  # Only differences count, so they are taken from a quarter before the strongest.
        periods, strongest = fit.periods[:, None], delays[rows, fit.amplitudes.argmax(axis=1), None]
        delays = strongest + (delays - strongest + periods / 4) % periods - periods / 4
        lengths = np.ones_like(delays)
    if on_grid:
        slots, is_there = np.zeros_like(rows), is_clear(fit.energies, fit, estimator)[:, 0]
        own_cosines, amplitudes = cosines[:, 0], fit.amplitudes[:, 0]
    else:
        evidence = Evidence.of(fit, users, estimator)
        facing = layouts.front_directions(cosines, system.array_axes[BS])
        losses = lengths / amplitude_gain(system.bs_pattern, facing)
        # To a calibrated array, several waves at one delay are real, and may cancel each other.
        levels = (evidence.amplitudes if observations is not None else fit.amplitudes) * losses
        # Paths that patch a misfit can have large gains, but a filter matched to them gets little.
        received = evidence.matched * losses * evidence.is_clear
        # Nor is a faint echo of a near user direct, although its length may make up for that.
        loudest = rows, evidence.matched.argmax(axis=1)
        is_faint = evidence.matched < _CONTESTED * evidence.matched[loudest][:, None]
        received *= ~(is_faint & (delays > delays[loudest][:, None]))
        levels = levels * (received >= _RIVAL**2 * received.max(axis=1, keepdims=True))
        slots = _earliest_rivals(levels, fit.amplitudes * losses, evidence, delays)
        is_there = evidence.is_clear[rows, slots]
        own_cosines, joint = cosines[rows, slots], evidence.amplitudes[rows, slots]
        amplitudes = np.maximum(joint, fit.amplitudes[rows, slots])

    energies, own_delays = fit.energies[rows, slots], delays[rows, slots]
    is_seen = (is_there | (energies > estimator.threshold * fit.noise_variances)) & (
        system.extents[BS] > 1
    )
    # At a single frequency, all that is left lies at the path's own delay.
    left = fit.residual_energies / fit.freedom(system.measurement) * (len(system.observed) == 1)
    noise_ratio = np.divide(
        np.maximum(fit.disturbances, left), energies, out=np.ones(len(rows)), where=is_seen
    )
    stds, widths = {}, [each[0] for each in estimator.bandwidths]
    for axis, pull in _ECHO_PULL.items():
        spread = noise_ratio / 2 + pull**2 * np.sqrt(noise_ratio)
        own = widths[axis] / fit.blurs[:, 0, system.columns[axis]]
        variance = spread[:, None] / np.maximum(own, 1e-9) ** 2
        stds[axis] = np.sqrt(variance + (_steps(estimator, axis) ** 2 / 12 if on_grid else 0))
    if not on_grid:
        stds[BS] = np.hypot(stds[BS], _twin_pull(fit, slots, system, np.concatenate(widths)))
    if observations is not None and not on_grid:
        variances = fit.noise_variances
        seen = main_wavefronts(estimator, fit, observations, variances, users, slots, _UNRESOLVED)
        is_distorted, best, own_stds = _of_wavefronts(seen[BS], estimator)
        own_cosines = np.where(is_distorted[:, None], real(best), own_cosines)
        stds[BS] = np.maximum(own_stds, stds[BS] * (~is_distorted[:, None] | (own_stds == 0)))
        amplitudes = np.where(is_distorted, joint, amplitudes)
        if system.measurement.is_curved:  # So near, its pieces differ in their delays too.
            whole = replace(estimator, recovery=replace(estimator.recovery, max_atoms=1))
            lag = system.delays(whole.fit(observations, variances, users).strongest) - own_delays
            own_delays = own_delays + lag * is_distorted * (np.abs(lag) < system.delay_cell)
            blurs = (
                _PHASE_CENTRE * np.abs(fit.coordinates[rows, slots, -1:]) * is_distorted[:, None]
            )
            stds[BS] = np.hypot(stds[BS], blurs)

    powers = fit.powers
    total = np.maximum(powers.sum(axis=1), np.finfo(float).tiny)
    lags = delays - delays[rows, slots, None]
    # A path that seems to come earlier may have wrapped, but only if it is weak enough for that.
    wrapped_lengths = lengths + fit.periods[:, None] if timed else 1 / (_RIVAL * _CONTESTED)
    earlier = np.minimum(np.sqrt(powers), fit.amplitudes) * wrapped_lengths
    is_split = on_grid or observations is not None
    is_earlier = lags < -system.delay_cell * (2 if is_split else 1 / 2)
    earlier *= is_earlier & is_clear(fit.energies, fit, estimator)
    echoes = None
    if not (timed or on_grid):
        values = np.dstack([cosines, lags * system.max_range_m])
        sharpness = np.append(widths[BS], widths[DELAY] / system.max_range_m)
        echoes = _echoes(fit, slots, values, sharpness)
    radii_m = radius_stds_m = None
    if system.measurement.is_curved:
        spread = noise_ratio / 2 + _ECHO_PULL[BS] ** 2 * np.sqrt(noise_ratio)
        radii_m, radius_stds_m = _radii_m(system, fit.coordinates[rows, slots], spread)
    kept = slice(None) if system.sees_elevation else 0
    return DirectPaths(
        found=is_there & is_seen & has_path & (len(system.observed) > 1 or radii_m is not None),
        is_seen=is_seen,
        cosines=own_cosines[:, kept],
        ranges_m=own_delays * system.max_range_m,
        cosine_stds=stds[BS][:, kept],
        range_stds_m=stds[DELAY][:, 0] * system.max_range_m,
        amplitudes=amplitudes,
        shares=powers[rows, slots] / total,
        is_preceded=_RIVAL * earlier.max(axis=1) > amplitudes * lengths[rows, slots],
        snrs=1 / noise_ratio,
        measurements=fit.measurements,
        ms_cosines=fit.coordinates[rows, slots, system.columns[MS]],
        users=users,
        periods=fit.periods,
        echoes=echoes,
        radii_m=radii_m,
        radius_stds_m=radius_stds_m,
    )


def _radii_m(
    system: System, coordinates: np.ndarray, spreads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of n spherical waves whose phases have these variances, and the radii's deviations."""
    axis, curvatures = system.axes[BS], coordinates[:, -1]
    points = axis.design[axis.live]
    across = np.sum(points**2, axis=1) - (system.cosines(coordinates, BS) @ points.T) ** 2
    common = system.waves.curvature_error * axis.curvature_bandwidth
    stds = np.sqrt(spreads + common**2) / np.maximum(np.pi * across.std(axis=1), 1e-9)
    is_curved = curvatures > SIGMAS * stds
    radii_m = system.wavelength_m / np.where(is_curved, curvatures, 1)
    return radii_m, np.where(is_curved, radii_m**2 * stds / system.wavelength_m, np.inf)


def _with_a_path(
    fit: Fit, observations: np.ndarray, users: np.ndarray, estimator: PathEstimator
) -> Fit:
    """A distorted wavefront may have passed for scattering, but it still has a direction."""
    plain = replace(estimator, recovery=replace(estimator.recovery, diffuse=False))
    rows, empty = np.arange(len(users)), fit.counts == 0
    others = plain.fit(observations[empty], fit.noise_variances[empty], users[empty])
    rows[empty] = len(users) + np.arange(empty.sum())
    return take(concatenate([fit, others]), rows)


def _of_wavefronts(seen: Wavefronts, estimator: PathEstimator) -> tuple[np.ndarray, ...]:
    """Whether each is distorted, and its cosines with their deviations; 0 behind beams."""
    bs, system = estimator.hardware.bs, estimator.system
    is_distorted = seen.misfits > DISTORTED
    if system.combiners is not None:
        return is_distorted, seen.cosines, 0 * seen.cosines
    cosines, stds = seen.by_phases(bs.points[0, system.live[BS]])
    # A nominal array may be exact. If it is not, a weak antenna is mostly its neighbours' coupling,
    # so its phase must not count in full.
    if (bs.gains == 1).all():
        return is_distorted, seen.cosines, stds
    return np.ones_like(is_distorted), cosines, stds


def _earliest_rivals(
    levels: np.ndarray, own_levels: np.ndarray, evidence: Evidence, delays: np.ndarray
) -> np.ndarray:
    """The slot of the earliest path whose level, or amplitude times range, rivals the highest.

    Chance decides the order of paths at one delay, so among those the strongest is taken.
    """
    levels = levels * evidence.is_clear
    rivals = evidence.is_clear & (levels >= _RIVAL * levels.max(axis=1, keepdims=True))
    first = np.where(rivals, delays, np.inf).argmin(axis=1)
    tied = rivals & evidence.at_one_delay[np.arange(len(first)), first]
    return np.argmax(tied * np.minimum(levels, own_levels), axis=1)


def find_direct_paths(
    model: Calibration, data: Observations, rows: np.ndarray, timed: bool = True
) -> tuple[Fit, DirectPaths]:
    """All paths of a few `rows`, and the direct ones among them."""
    estimator = estimator_for(model, data)

    def find(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> tuple[Fit, DirectPaths]:
        fit = estimator.fit(y, variances, users)
        return fit, direct_paths(fit, users, estimator, timed, y if model.may_split_paths else None)

    return data.collect(find, rows)


def _echoes(fit: Fit, slots: np.ndarray, seen: np.ndarray, bandwidths: np.ndarray) -> Echoes:
    """From all paths' cosines and lags, `seen` (n, K, C + 1). A close pair is known less well."""
    rows, is_later = np.arange(len(slots)), fit.present & (seen[..., -1] > 0) & (fit.energies > 0)
    following = rows, np.where(is_later, seen[..., -1], np.inf).argmin(axis=1)
    overlaps = overlap(seen[following] - seen[rows, slots], bandwidths)
    ratios = np.divide(
        fit.disturbances,
        2 * fit.energies[following] * (1.001 - overlaps) ** 2,
        out=np.full(len(rows), np.inf),
        where=is_later[following],
    )
    return Echoes(seen[following], np.sqrt(ratios + 1e-12)[:, None] / np.maximum(bandwidths, 1e-9))


def _twin_pull(fit: Fit, slots: np.ndarray, system: System, bandwidths: np.ndarray) -> np.ndarray:
    """How far off the BS cosines may be, (n, C), if the path has been split from one that is nearly
    the same, as beside a wall. The two are then uncertain by about their distance."""
    own = np.arange(len(slots)), slots
    gaps = fit.coordinates - fit.coordinates[own][:, None]
    overlaps = overlap(gaps, bandwidths)
    ratios = np.minimum(fit.amplitudes / np.maximum(fit.amplitudes[own], 1e-100)[:, None], 1)
    pulls = (ratios * overlaps**2)[..., None] * system.cosines(gaps, BS)
    return np.linalg.norm(pulls, axis=1)


def _steps(estimator: PathEstimator, axis: int) -> np.ndarray:
    """Of a dictionary's grid, along each coordinate."""
    grid, design = estimator.pursuit.grids[axis], estimator.system.designs[axis]
    if grid.shape[1] == 1:
        return np.diff(grid[:2, 0]).sum()
    return 4 / (estimator.recovery.oversampling * (2 * np.ptp(design, axis=0) + 1))
