"""The error of an estimate where its observation says nothing, by three means.

- Outputs like the missing ones are withheld and predicted. That measures what the model gets wrong.
- A path may be one of its rivals, which no output that is withheld can show.
- What nothing has been seen of keeps its prior variance.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Antennas, Axis
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import Aperture, Hardware
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs, is_observed
from mompnet_cli.physics.rivals import direction_gains, rivals_of
from mompnet_cli.physics.vectors import ROUNDING, power, unit
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

_MOST_WITHHELD = 0.25  # Chosen: of an axis's outputs. With more, the task would be far harder.
_FAR = 1e6  # Chosen: in wavelengths, farther than any array reaches.
# Chosen: training learns a lost antenna through the others if it couples this power into them.
_TELLING = 1e-4


def withheld_errors(
    readings: np.ndarray,
    outputs: Outputs,
    variances: np.ndarray,
    estimate: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Fit]],
) -> np.ndarray:
    """The squared error, (n,), by which all that is missing exceeds the model's expectation, if it
    does so as much as the withheld. `estimate` takes some rows and their readings.
    """
    shared, errors = outputs.shared, np.zeros(len(readings))
    plans = [[*map(_plan, own.axes)] for own in outputs.own]
    rows = np.flatnonzero([any(each) for each in plans])
    if not len(rows):
        return errors
    shown = readings[rows]
    for values, row in zip(shown, rows, strict=True):
        for dim, plan in enumerate(plans[row]):
            np.moveaxis(values, dim, 0)[plan.withheld if plan else []] = np.nan
    channels, fit = estimate(rows, shown)
    foreseen = fit.errors / np.maximum(shared.whole.size - fit.sizes, 1)
    for predicted, row, expected in zip(shared.beamformed(channels), rows, foreseen, strict=True):
        remaining, gain = float(shared.whole.size), _gain(outputs.own[row])
        for dim, plan in enumerate(plans[row]):
            if plan is None:
                continue
            true, guess = (each.take(plan.withheld, dim) for each in (readings[row], predicted))
            true, guess = (each[is_observed(true)].astype(complex) for each in (true, guess))
            if shared.axes[dim].beams is None:  # From fewer elements, an estimate overshoots more.
                guess *= np.clip(np.vdot(guess, true).real / (power(guess) + 1e-300), 0, 1)
            missed = above_noise(power(guess - true), len(true), variances[row])
            each = missed / (max(len(true), 1) * gain * plan.novelty)
            errors[row] += max(each - expected, 0) * plan.share * remaining
            remaining *= 1 - plan.share
    return errors


class _Plan(NamedTuple):
    """For one axis."""

    withheld: np.ndarray  # the readings
    share: float  # of the elements' dimensions, which are missing and which those stand for
    novelty: float = 1.0  # the share of their power that the other readings do not hold


def _gain(own: Measurement) -> float:
    """The mean power of a reading, if the channel has unit power."""
    beams = (axis.beams[axis.observed] for axis in own.axes if axis.beams is not None)
    return float(np.prod([power(each).mean() for each in beams]))


@lru_cache
def _plan(axis: Axis) -> _Plan | None:
    if len(axis.observed) < 2 or not (len(axis.lost) or axis.hides_elements):
        return None
    return _beside_gaps(axis) if axis.beams is None else _one_beam(axis, axis.beams)


def _beside_gaps(axis: Axis) -> _Plan | None:
    """As many as the gaps lack. The places between the teeth of a comb are no gap, since
    withholding a tooth would leave a place twice as wide."""
    from scipy.spatial import KDTree

    points, observed = axis.design, axis.observed
    if axis.groups is not None:  # No port has a neighbour of another polarization.
        points = np.column_stack([points, axis.groups.argmax(axis=0) * _FAR])
    tree = KDTree(points[observed])
    spacing, depths = np.median(tree.query(points[observed], 2)[0][:, 1]), tree.query(points)[0]
    if not (in_gap := (depths > 0.9 * spacing) & (depths < _FAR)).any():
        return None
    nearest = np.argsort(KDTree(points[in_gap]).query(points[observed])[0], kind="stable")
    count = min(in_gap.sum(), max(int(_MOST_WITHHELD * len(observed)), 1))
    return _Plan(observed[nearest[:count]], in_gap.mean())


def _one_beam(axis: Axis, beams: np.ndarray) -> _Plan | None:
    """The next to a lost one, as in a sweep, or else the last."""
    observed = axis.observed[::-1]
    place = np.abs(observed[:, None] - np.append(axis.lost, axis.readings)).min(axis=1).argmin()
    beam, others = unit(beams[observed[place]]), beams[np.delete(observed, place)]
    novelty = float(power(beam - beam @ np.linalg.pinv(others) @ others))
    share = 1 - np.linalg.matrix_rank(beams[observed]) / len(axis.design)
    return _Plan(observed[[place]], share, novelty) if share and novelty > ROUNDING else None


def rival_errors(outputs: Outputs, fit: Fit) -> np.ndarray:
    """The squared error, (n,), that is expected of mistaking paths for their rivals."""
    errors, (snrs, energies) = np.zeros(len(fit.counts)), _snrs_and_energies(outputs.shared, fit)
    for rows, own in outputs.groups():
        places, slots = np.nonzero(fit.present[rows])
        paths = rows[places], slots
        for axis, columns in zip(own.axes, own.columns, strict=True):
            if not (len(axis.lost) or axis.hides_elements):
                continue
            coordinates = fit.coordinates[paths][:, columns]
            rivals = rivals_of(axis, coordinates, fit.periods[rows[0]])
            odds, owners = rivals.odds(snrs[paths]), rivals.owners
            if isinstance(axis, Antennas):
                odds *= np.linalg.norm(coordinates[owners] + rivals.shifts, axis=1) <= 1
            chances = odds / (1 + np.bincount(owners, odds)[owners])
            expected = 2 * chances * (1 - rivals.overlaps) * energies[paths][owners]
            errors += np.bincount(paths[0][owners], expected, len(errors))
    return errors


def unheard_errors(outputs: Outputs, fit: Fit, threshold: float) -> np.ndarray:
    """The squared error, (n,), of paths that the beams hide. For each but the strongest, others
    like it are expected from the directions in which it would have stayed under the `threshold`."""
    errors, (snrs, energies) = np.zeros(len(fit.counts)), _snrs_and_energies(outputs.shared, fit)
    is_lesser = snrs < snrs.max(axis=1, keepdims=True)
    for rows, own in outputs.groups():
        for axis in (each for each in own.axes if each.hides_elements):
            # Beside a null of the beams, the amplitude grows linearly.
            gains = np.sqrt(np.sort(direction_gains(axis)[1]))
            least = np.sqrt(threshold / np.maximum(snrs[rows], threshold))
            shares = np.interp(least, gains, np.arange(len(gains)) / len(gains))
            errors[rows] += np.sum(energies[rows] * is_lesser[rows] * shares / (1 - shares), axis=1)
    return errors


def _snrs_and_energies(shared: Measurement, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Of each path, (n, K): at the outputs, and in the whole channel."""
    snrs = fit.energies / np.maximum(fit.disturbances, np.finfo(float).tiny ** 0.5)[:, None]
    # On the grid, neighbouring atoms can have large gains that cancel.
    powers = np.minimum(fit.powers, fit.amplitudes**2)
    return snrs, powers * shared.whole.size / fit.gains[0, 0].size


def prior_errors(
    channels: np.ndarray, shared: Measurement, fit: Fit, hardware: Hardware, users: np.ndarray
) -> np.ndarray:
    """The squared error, (n,), of polarizations that were not received, and of antennas that the
    whole data set lacks. Each is taken to be like the others, but independent of them."""
    received = np.array([len(own.parts) for own in fit.measurements])
    shares = fit.gains[0, 0].size / np.maximum(received, 1) - 1
    for axis, array in zip(shared.axes, (hardware.bs, hardware.ms), strict=False):
        if axis.beams is None and len(axis.lost) and len(axis) > 1:
            shares = shares + _uncalibrated_shares(axis, array)[users % array.devices]
    return shares * energy(channels) if shares.any() else shares


def _uncalibrated_shares(axis: Axis, array: Aperture) -> np.ndarray:
    """Of a channel's energy, for each device. The other antennas show how far one is from its
    design, and a direction cosine has a mean square of 1/3."""
    live = axis.observed
    gains, strays = array.gains[:, live], array.points[:, live] - axis.design[live]
    spread = gains.var(axis=1, ddof=1) / np.mean(np.abs(gains) ** 2, axis=1)
    spread += (2 * np.pi) ** 2 / 3 * strays.var(axis=1, ddof=1).sum(axis=1)
    coupled = np.sum(np.abs(array.coupling_matrix()[:, live][..., axis.lost]) ** 2, axis=1)
    coupled *= len(live) > 3  # Fewer cannot tell its gain from the coupling itself.
    return spread * np.sum(_TELLING / (_TELLING + coupled), axis=1) / axis.readings
