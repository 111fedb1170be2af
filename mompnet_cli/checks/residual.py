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
    """Whether the paths leave much of the clearest observations' signal out."""
    model, rows, recovery = sample.model, sample.clearest, sample.model.recovery
    # A grid and nominal hardware always leave a little.
    bearable = _SERIOUS if model.is_rough or recovery.method.on_grid else _NOTICEABLE
    bearable = _MOSTLY if recovery.diffuse else bearable
    if sample.typical(sample.judgement.unexplained) < bearable:
        return None
    if (left := sample.unexplained(fit_rows(model, sample.floored, rows), rows)) < bearable:
        return None
    message = f"The paths leave {min(left, 1):.1%} of the signal unexplained"
    if recovery.diffuse:
        message += ", so they and the calibration rest on little."
    elif recovery.max_atoms < Recovery.max_atoms:
        return Notice("cap", f"{message}. Raise recovery.max_atoms.")
    else:
        message += ". If the cause is diffuse scattering or a filter, hardware=full estimates both."
    return Notice("diffuse" if recovery.diffuse else "cap", message, Effect.WEAKENS)
