"""The noise of imported observations: its variance, and whether it is white."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import NOT_WHITE, Effect, Notice
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.rows import alike
from mompnet_cli.common.wording import by, some
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.noise import NoiseMeter, pool
from mompnet_cli.recovery.whiteness import colour_of_noise, copies
from mompnet_cli.sources.screening import Screened

ESTIMATE = "estimate"  # as a noise variance: whatever the file says, measure it


def white_part(system: System, sample: np.ndarray) -> tuple[System, float, list[Notice]]:
    """The antennas and subcarriers that have noise of their own, by what factor that noise exceeds
    its white part, and notices about the others."""
    notices, factor = [], 1.0
    for axis, end, effect in [(BS, "bs", Effect.WITHHOLDS), (MS, "ms", Effect.NONE)]:
        if copied := copies(sample, system, axis):
            message = (
                f"{end.upper()} antenna {some(f'{a} is a copy of {b}' for a, b in copied.items())} "
                "(from 0), so the channels and the calibration are wrong there. Export the data "
                "again, or set the copies to NaN."
            )
            notices.append(Notice(NOT_WHITE, message, effect))
            dead = np.union1d(getattr(system, f"dead_{end}"), list(copied))
            system = replace(system, **{f"dead_{end}": dead})  # type: ignore[arg-type]
    # Only observations with the same pilots can be compared, so the commonest ones stand for all.
    if not len(sample := sample[np.isfinite(sample).all(axis=(1, 2, 3))]):
        return system, factor, notices  # Holes would spread the paths over all delays.
    pilots = np.asarray(sample.any(axis=(1, 2)))
    usual = max(alike([pilots]), key=len)
    theirs = replace(system, missing=np.flatnonzero(~pilots[usual[0]]), comb=1)
    if colour := colour_of_noise(sample[usual], theirs):
        cause = (
            "smoothed or interpolated across subcarriers. Import its raw pilots if you can; "
            "pilots=START::STEP keeps only some of the subcarriers."
        )
        if comb := colour.pilots:
            cause = f"filled in a comb. Import with pilots={comb.start}::{comb.step} to keep that."
            filled = np.delete(np.arange(system.shape[2]), comb)
            system = replace(system, missing=np.union1d(system.missing, filled))
        else:
            white = NoiseMeter(system.measurement).measure(sample[usual])[:, 0]
            factor = max(float(np.median(colour.variances / np.maximum(white, 1e-100))), 1)
        message = (
            f"The noise is not white: it is {colour.contrast_db:.0f} dB weaker at some delays than "
            "around the paths. The estimators take such noise for signal, so the channels suffer. "
            f"The receiver seems to have {cause}"
        )
        # A comb that was filled in repeats every path at a far longer delay.
        notices.append(Notice(NOT_WHITE, message, Effect.WITHHOLDS if comb else Effect.WEAKENS))
    return system, factor, notices


def measure_noise(
    meter: NoiseMeter, values: Screened, batches: list[np.ndarray], notify: Callable[[str], None]
) -> np.ndarray:
    measured = parallel_map(lambda rows: meter.measure(values[rows]), batches)
    variances = pool(
        np.concatenate(list(console.track("Measuring the noise", measured, len(batches))))
    )[0]
    if meter.is_rough:
        notify(
            f"In observations of {by(values.tensor.shape[1:])} the noise "
            "cannot be told from paths and hardware errors, so its estimate is rough. Give "
            "noise_variance=, the variance of one value."
        )
    return variances


def check_noise(variances: np.ndarray, values: Screened) -> None:
    require(
        variances.mean() <= 2 * values.powers.mean(),
        f"noise_variance ({variances.mean():.3g}) is above the observations' whole power "
        f"({values.powers.mean():.3g}). Give noise_variance= for one value in the observations' "
        f"units, or ={ESTIMATE}.",
    )
