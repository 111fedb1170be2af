"""Whether a few paths and the stated noise account for the observations."""

from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for, fit_rows
from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS, Sample
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.noise import NoiseMeter
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.recovery.threshold import SIGMAS

_NOISE_TOLERANCE = 0.2  # Tuned: the relative error of a stated variance that passes.
# Tuned: how bad it is if paths leave these shares of the signal.
_NOTICEABLE, _SERIOUS, _MOSTLY = 1e-3, 0.05, 0.6


def subcarrier_order(sample: Sample) -> Notice | None:
    """Swapping the band's halves puts a phase step into every path, which takes many to fit."""
    system, rows = sample.data.system, sample.clearest
    ascending = np.sort(system.offsets_hz)
    is_sorted = np.array_equal(ascending, system.offsets_hz)
    if system.shape[2] < FEWEST_SUBCARRIERS:
        return None
    ours = fit_rows(sample.prober(2), sample.floored, rows)
    if sample.unexplained(ours, rows) < _SERIOUS / 2:  # Too little is left to gain.
        return None
    other = replace(system, offsets_hz=np.fft.ifftshift(ascending) if is_sorted else ascending)
    theirs = fit_rows(sample.prober(2), replace(sample.floored, system=other), rows)
    explained, instead = (1 - fit.residual_energies / fit.norms**2 for fit in (ours, theirs))
    gained = instead - explained
    if np.mean(gained > 0) < 0.75 or np.median(gained) < _SERIOUS * np.median(explained):
        return None
    cause = (
        "in FFT order, from the carrier up and then from the lowest. Import with fft_order=true."
        if is_sorted
        else "in ascending order. Import without fft_order, or sort frequencies_hz."
    )
    message = f"The channels suffer, since paths fit far better if the subcarriers are {cause}"
    return Notice("order", message, Effect.WITHHOLDS)


def stated_noise(sample: Sample) -> Notice | None:
    """The residual is the first witness. Only if it disagrees is the noise measured apart."""
    data, meter = sample.data, NoiseMeter(sample.data.system.measurement)
    fit = sample.strongest_paths[0]
    nonzero = np.flatnonzero(fit.observed_energies)
    if meter.is_rough or not len(nonzero):
        return None
    floors = ROUNDING * (fit.observed_energies / fit.sizes)[nonzero]
    stated = np.maximum(data.noise_variances[sample.rows[nonzero]], floors)
    left = (fit.residual_energies / fit.freedom(data.system.measurement))[nonzero] / stated
    if abs(np.median(left) - 1) < _NOISE_TOLERANCE:
        return None
    # Where paths leave least, the measurement is surest.
    picks = np.sort(np.argsort(left)[: -(-len(left) // 2) : len(left) // 16 + 1])
    rows = sample.rows[nonzero[picks]]
    aligned = estimator_for(sample.model, data).aligned
    measured, freedom = data.collect(lambda y, _, u: meter.of_outputs(aligned(y, u)), rows).T
    ratio = np.median(np.maximum(measured, floors[picks]) / stated[picks])
    if sample.model.recovery.diffuse:  # That estimator lowers a variance that is too high itself.
        ratio = max(ratio, 1)
    if abs(np.log(ratio)) < _NOISE_TOLERANCE + SIGMAS / np.sqrt(freedom.sum()):
        return None
    message = (
        "The noise variance is stated as "
        f"{np.median(data.noise_variances[rows]):.3g}, and the data shows "
        f"{np.median(measured):.3g}, so the channels are less accurate than they could be. It must "
        "be the power of one value, not decibels or an amplitude; interference and dense "
        "scattering add to it. Import with noise_variance=estimate."
    )
    return Notice("noise", message, Effect.WEAKENS)


def unexplained_signal(sample: Sample) -> Notice | None:
    """Whether the paths leave much of the signal out."""
    if sample.typical(sample.judgement.unexplained) < _bearable(sample):
        return None
    return _scattering(sample) if sample.model.recovery.diffuse else _atom_cap(sample)


def _bearable(sample: Sample) -> float:
    """Nominal hardware leaves a little too, which calibrating mends."""
    return _SERIOUS if sample.model.is_rough else _NOTICEABLE


def _atom_cap(sample: Sample) -> Notice | None:
    """On the grid a clear observation always takes every atom, so the off-grid fit is the judge."""
    rows, fit = sample.clearest, sample.all_paths
    most = fit.sizes // (2 * sample.data.system.measurement.absorbed)
    capped = fit.counts >= np.clip(most, 1, Recovery.max_atoms)
    left = sample.unexplained(fit, rows)
    if capped.mean() > 0.5 and left > _bearable(sample):
        message = (
            f"Even {fit.counts.max()} paths leave {left:.1%} of the signal, so the clearest "
            f"channels are no better than {10 * np.log10(left):.0f} dB. Diffuse scattering or a "
            "receive filter does that. Train with hardware=full, which estimates both."
        )
        return Notice("cap", message, Effect.WEAKENS)
    own = fit_rows(sample.model, sample.data, rows)
    cap, lost = own.gains.shape[1], sample.unexplained(own, rows)
    if np.mean(own.counts == cap) > 0.5 and lost > max(2 * left, _SERIOUS):
        message = (
            f"Fits run to the cap of {cap} atoms and leave {lost:.0%} of the signal out of the "
            "channels. Raise recovery.max_atoms."
        )
        return Notice("cap", message)
    return None


def _scattering(sample: Sample) -> Notice | None:
    """A diffuse part mends the channels whatever it holds, but it has no direction."""
    left = sample.unexplained(sample.all_paths, sample.clearest)
    if left < _MOSTLY:
        return None
    message = (
        f"Plane waves leave {min(left, 1):.0%} of the signal to the diffuse part. The channels "
        "hold, but the calibration and the paths rest on little. Calibrate from places with line "
        "of sight."
    )
    return Notice("diffuse", message, Effect.WEAKENS)
