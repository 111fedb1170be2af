"""The path of each observation that is most likely the direct one, and how well it is known."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import DISTORTED, Calibration
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.localization.deviations import Radii, deviations
from mompnet_cli.localization.evidence import Evidence, is_clear, real_cosines
from mompnet_cli.localization.wavefronts import Wavefronts, main_wavefronts
from mompnet_cli.physics import layouts
from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.paths import overlap
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

_RIVAL = 10 ** (-4 / 20)  # Tuned: an earlier path wins if its amplitude times range is this close.
_CONTESTED = 10 ** (-15 / 20)  # Tuned: without a clock, nothing this strong precedes a direct path.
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
    has_path, rows = fit.counts > 0, np.arange(len(fit.counts))
    if observations is not None and estimator.recovery.diffuse and not has_path.all():
        fit = _with_a_path(fit, observations, users, estimator)
    fit = fit.trimmed()
    real = partial(real_cosines, estimator)
    cosines, delays = real(system.cosines(fit.coordinates, BS)), system.delays(fit.coordinates)
    is_curved = system.measurement.is_curved
    has_ranges = len(system.observed) > 1 or (is_curved and not timed)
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
        slots = _likeliest(fit, evidence, losses, delays, may_be_split=observations is not None)
        is_there = evidence.is_clear[rows, slots]
        own_cosines, joint = cosines[rows, slots], evidence.amplitudes[rows, slots]
        amplitudes = np.maximum(joint, fit.amplitudes[rows, slots])

    energies, own_delays = fit.energies[rows, slots], delays[rows, slots]
    is_seen = (is_there | (energies > estimator.threshold * fit.noise_variances)) & (
        system.extents[BS] > 1
    )
    # At a single frequency, all that is left lies at the path's own delay.
    left = fit.residual_energies / fit.freedom(system.measurement) * (len(system.observed) == 1)
    disturbances = np.maximum(fit.disturbances, left)
    snrs = 1 / np.divide(disturbances, energies, out=np.ones(len(rows)), where=is_seen)
    stds, own_coordinates = deviations(estimator, fit, slots, snrs), fit.coordinates[rows, slots]
    if observations is not None and not on_grid:
        variances = fit.noise_variances
        seen = main_wavefronts(estimator, fit, observations, variances, users, slots, _UNRESOLVED)
        is_distorted, best, own_stds = _of_wavefronts(seen[BS], estimator)
        own_cosines = np.where(is_distorted[:, None], real(best), own_cosines)
        stds[BS] = np.maximum(own_stds, stds[BS] * (~is_distorted[:, None] | (own_stds == 0)))
        amplitudes = np.where(is_distorted, joint, amplitudes)
        if is_curved:  # So near, its pieces differ in their delays too.
            whole = replace(estimator, recovery=replace(estimator.recovery, max_atoms=1))
            lag = system.delays(whole.fit(observations, variances, users).strongest) - own_delays
            own_delays = own_delays + lag * is_distorted * (np.abs(lag) < system.delay_cell)
            blurs = _PHASE_CENTRE * np.abs(own_coordinates[:, -1]) * is_distorted
            stds[BS] = np.hypot(stds[BS], blurs[:, None])

    powers = fit.powers
    total = np.maximum(powers.sum(axis=1), np.finfo(float).tiny)
    lags = delays - delays[rows, slots, None]
    # A path that seems to come earlier may have wrapped, but only if it is weak enough for that.
    wrapped_lengths = lengths + fit.periods[:, None] if timed else 1 / (_RIVAL * _CONTESTED)
    earlier = np.minimum(np.sqrt(powers), fit.amplitudes) * wrapped_lengths
    is_split = on_grid or (is_curved and observations is not None)
    is_earlier = lags < -system.delay_cell * (2 if is_split else 1 / 2)
    earlier *= is_earlier & is_clear(fit.energies, fit, estimator)
    echoes = None
    if not (timed or on_grid):
        values = np.dstack([cosines, lags * system.max_range_m])
        widths = estimator.bandwidths[BS][0], estimator.bandwidths[DELAY][0] / system.max_range_m
        echoes = _echoes(fit, slots, values, np.concatenate(widths))
    radii = Radii.of(system, own_coordinates, snrs) if is_curved else None
    kept = slice(None) if system.sees_elevation else 0
    return DirectPaths(
        found=is_there & is_seen & has_path & has_ranges,
        is_seen=is_seen,
        cosines=own_cosines[:, kept],
        ranges_m=own_delays * system.max_range_m,
        cosine_stds=stds[BS][:, kept],
        range_stds_m=stds[DELAY][:, 0] * system.max_range_m,
        amplitudes=amplitudes,
        shares=powers[rows, slots] / total,
        is_preceded=_RIVAL * earlier.max(axis=1) > amplitudes * lengths[rows, slots],
        snrs=snrs,
        measurements=fit.measurements,
        ms_cosines=system.cosines(own_coordinates, MS),
        users=users,
        periods=fit.periods,
        echoes=echoes,
        radii=radii,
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


def _likeliest(
    fit: Fit, evidence: Evidence, losses: np.ndarray, delays: np.ndarray, may_be_split: bool
) -> np.ndarray:
    """The slot of the earliest path whose level, or amplitude times `losses`, rivals the highest.

    Chance decides the order of paths at one delay, so among those the strongest is taken.
    """
    rows, own_levels = np.arange(len(delays)), fit.amplitudes * losses
    # To a calibrated array, several waves at one delay are real, and may cancel each other.
    levels = evidence.amplitudes * losses if may_be_split else own_levels
    # Paths that patch a misfit can have large gains, but a filter matched to them gets little.
    received = evidence.matched * losses * evidence.is_clear
    # Nor is a faint echo of a near user direct, although its length may make up for that.
    loudest = rows[:, None], evidence.matched.argmax(axis=1)[:, None]
    is_faint = evidence.matched < _CONTESTED * evidence.matched[loudest]
    received *= ~(is_faint & (delays > delays[loudest]))
    levels = levels * evidence.is_clear
    levels *= received >= _RIVAL**2 * received.max(axis=1, keepdims=True)
    rivals = evidence.is_clear & (levels >= _RIVAL * levels.max(axis=1, keepdims=True))
    tied = rivals & evidence.at_one_delay[rows, np.where(rivals, delays, np.inf).argmin(axis=1)]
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
