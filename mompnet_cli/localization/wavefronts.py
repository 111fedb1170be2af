"""How each observation's strongest path looks across an array, beside the model's wave.

Spare paths can fit any error of the hardware, so a small residual proves nothing about a
calibration. But they do so with copies of the true path, at its own delay and at its own direction
at the other end. With only the distinct paths taken out, the error stays in view.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.localization.evidence import SAME, nearest_wave, real_cosines
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import ROUNDING, power, unit
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import SIGMAS, above_noise

_UNRESOLVED = 0.05  # Derived: the squared correlation of two delays is this at the first sidelobe.


class Wavefronts(NamedTuple):
    """The strongest path of each of n observations, at the N outputs of one end."""

    received: np.ndarray  # (n, N) at unit norm; zero where there is no path
    expected: np.ndarray  # (n, N) the steering vector that fits it best, scaled to fit
    noise: np.ndarray  # (n,) the variance of one entry, from noise and from diffuse scattering
    freedom: np.ndarray  # (n,) the entries that were observed, less one
    cosines: np.ndarray  # (n, C) of `expected`
    curvatures: np.ndarray  # (n, 1) the same, or (n, 0) for plane waves

    @property
    def resolutions(self) -> np.ndarray:
        """The least misfit that stands out from the noise."""
        return SIGMAS * np.sqrt(self.freedom) * self.noise

    @property
    def misfits(self) -> np.ndarray:
        """The share of each path's power that surely lies off the plane wave."""
        return above_noise(power(self.received - self.expected), self.freedom, self.noise)

    @property
    def phase_misfits(self) -> np.ndarray:
        """The part of that in the phases alone.

        Noise and scattering disturb amplitudes as much as phases, so this is the hardware's.
        """
        amplitudes = power(np.abs(self.received) - np.abs(self.expected))
        off = power(self.received - self.expected) - 3 * amplitudes
        return np.maximum(off - self.resolutions, 0)

    def by_phases(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cosines (n, C) that best fit the phases at `points` (N, C), and their deviations.

        What a calibration has missed turns a strong antenna's phase as far as a weak one's. So an
        antenna weighs by its power only as far as the noise outweighs that.
        """
        turns = self.received * self.expected.conj()
        sizes, misses = np.abs(turns), np.sin(np.angle(turns))
        array = Manifold(np.ones((1, len(points))), points[None])
        at = np.hstack([self.cosines, self.curvatures])[:, None]
        slopes = array.with_slopes(np.ones((len(at), 1, len(points))), at=at)[1:, :, 0].imag
        spare = np.maximum(self.freedom - len(slopes), 1)
        beyond_noise = np.maximum(np.vecdot(sizes, misses**2) / spare - self.noise / 2, 0)
        own = beyond_noise * (self.freedom + 1)
        weights = sizes / (sizes * own[:, None] + self.noise[:, None] / 2 + ROUNDING**2)
        terms, kept = np.dstack([np.ones_like(weights), *slopes]), np.s_[:, 1 : 1 + points.shape[1]]
        weighted = terms.mT * weights[:, None]
        covariances = np.linalg.inv(weighted @ terms + np.eye(terms.shape[2]))
        moves = np.matvec(covariances @ weighted, misses)[kept]
        return self.cosines + moves, np.sqrt(np.einsum("nii->ni", covariances)[kept])

    def blames_hardware(self) -> bool:
        """Whether the misfits are the hardware's, and not those of a rich channel.

        Several waves fade: they change each antenna's amplitude from one observation to the next,
        by about a third of their misfit or more. One wave through wrong hardware does not.
        """
        sizes, count = np.abs(self.received), len(self.received)
        fading = power(sizes - np.abs(self.expected))
        if count >= 4:
            fading = np.minimum(fading, power(sizes - sizes.mean(axis=0)) * count / (count - 1))
        fading -= self.freedom * self.noise / 2
        return bool(np.median(fading / np.maximum(self.misfits + self.resolutions, 1e-12)) < 0.15)

    def largest_alike(self) -> np.ndarray:
        """Which depart from their plane waves in one same way, as after a radio's restart."""
        departures = self.received * np.exp(-1j * np.angle(self.expected))
        models = departures[:: len(departures) // 200 + 1]
        alike = np.abs(models.conj() @ departures.T) ** 2 > SAME * (1 - self.freedom * self.noise)
        return alike[alike.sum(axis=1).argmax()]


def main_wavefronts(
    estimator: PathEstimator,
    fit: Fit,
    observations: np.ndarray,
    variances: np.ndarray,
    users: np.ndarray,
    slots: np.ndarray | None = None,
) -> list[Wavefronts]:
    """At the BS and at the MS, from the `fit` that `estimator` made of these observations.

    The main paths are the strongest, unless `slots` names paths that may have been split. All that
    the band cannot resolve from those then belongs to them, whatever its directions.
    """
    system, fit, rows = estimator.system, fit.trimmed(), np.arange(len(users))
    main = rows, fit.energies.argmax(axis=1) if slots is None else slots
    outputs = estimator.aligned(observations, users)
    variances, outputs = variances / outputs.densities, _as_products(outputs, fit, estimator, users)
    # With two polarizations, only the ports that receive most of each main path count.
    gains = fit.gains.reshape(*fit.present.shape, -1)
    parts = np.abs(gains[main]).argmax(axis=1)
    own = [
        each.parts.get(part, each) for each, part in zip(outputs.own, parts.tolist(), strict=True)
    ]
    outputs, gains = outputs._replace(own=own), gains[rows, :, parts]
    manifolds = outputs.manifolds(estimator.manifolds(users))
    coordinates = [system.measurement.felt(axis, fit.coordinates) for axis in (BS, MS, DELAY)]
    responses = [manifolds[axis].response(coordinates[axis], SINGLE) for axis in (BS, MS)]
    # The pilots' responses are the longest by far, so the empty slots are spared.
    waves = np.zeros((*gains.shape, len(system.observed)), np.complex64)
    waves[fit.present] = manifolds[DELAY].waves(coordinates[DELAY][None, fit.present], SINGLE)[0]
    responses.append(manifolds[DELAY].mix(waves, SINGLE))
    probes = [unit(each[main]) for each in responses]
    overlaps = [np.matvec(r, p.conj()) for r, p in zip(responses, probes, strict=True)]

    def is_alike(axis: int, least: float = SAME) -> np.ndarray:
        return np.abs(overlaps[axis]) ** 2 > least * power(responses[axis])

    if slots is None:
        is_distinct = ~(is_alike(DELAY) & (is_alike(BS) | is_alike(MS)))
    else:
        is_distinct = ~is_alike(DELAY, _UNRESOLVED)

    # What all pairs of antennas receive at the main path's delay, without the distinct paths.
    values, counts = outputs.values, outputs.counts
    pairs = np.matvec(values.reshape(len(rows), -1, values.shape[3]), probes[DELAY].conj())
    others = SINGLE.working(is_distinct * gains * overlaps[DELAY])[..., None] * responses[BS]
    pairs = pairs.reshape(values.shape[:3]) - others.swapaxes(1, 2) @ responses[MS]
    pairs = pairs.astype(complex) * (fit.counts > 0)[:, None, None]
    if system.is_polarized:
        pairs *= (probes[BS][..., None] != 0) & (probes[MS][:, None] != 0)

    # One path gives a matrix of rank one through any hardware. The rest is not the hardware's.
    at_bs = np.matvec(pairs, probes[MS].conj())
    at_ms = np.vecmat(unit(at_bs), pairs)
    at_bs = np.matvec(pairs, unit(at_ms).conj())
    freedom = (counts[:, BS] - 1) * (counts[:, MS] - 1)
    rest = power(pairs.reshape(len(rows), -1)) - power(at_bs)
    noise = np.maximum(variances, (freedom > 0) * rest / np.maximum(freedom, 1))

    def wavefronts(axis: int, received: np.ndarray) -> Wavefronts:
        powers, received = power(received), unit(received)
        # Of the paths that make up a distorted wavefront, any one may be nearest to it.
        held = np.abs(np.matvec(unit(responses[axis]), received.conj())) * fit.present
        found = coordinates[axis][rows, held.argmax(axis=1)]
        real, width = found.copy(), system.designs[axis].shape[1]
        real[:, :width] = real_cosines(estimator, found[:, :width], axis)
        cosines, expected = nearest_wave(manifolds[axis], found, received)
        if (real != found).any():
            real, other = nearest_wave(manifolds[axis], real, received)
            is_better = (power(other) > power(expected))[:, None]
            cosines = np.where(is_better, real, cosines)
            expected = np.where(is_better, other, expected)
        share = np.divide(noise, powers, out=rows * 0.0 + 1, where=powers > 0)
        freedom = np.maximum(counts[:, axis] - 1, 1)
        return Wavefronts(received, expected, share, freedom, *np.hsplit(cosines, [width]))

    return [wavefronts(BS, at_bs), wavefronts(MS, at_ms)]


def _as_products(
    outputs: Outputs, fit: Fit, estimator: PathEstimator, users: np.ndarray
) -> Outputs:
    """Without holes and without squint, so that each path is a product along the axes."""
    system, rows = estimator.system, np.arange(len(users))
    if outputs.densities.min() < 1:
        filled = map(Measurement.filled, outputs.own, outputs.values, estimator.outputs(fit, users))
        outputs = outputs._replace(values=np.array([*filled]))
    if system.measurement.terms > 1:
        narrowband = system.with_waves(system.waves._replace(squint=False)).measurement
        change = narrowband.synthesize(estimator.manifolds(users), fit, rows, SINGLE)
        change -= estimator.outputs(fit, users)
        outputs = outputs._replace(values=outputs.values + outputs.project(change))
    return outputs
