"""Whether the base station's array is what the model takes it for."""

from dataclasses import replace

import numpy as np

from mompnet_cli.doubts import Doubt, Effect
from mompnet_cli.learning.model import Model
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics import layouts
from mompnet_cli.physics.system import BS, MS, System
from mompnet_cli.verdict.antennas import FOLDS, can_withhold, withheld_antennas
from mompnet_cli.verdict.sample import Sample, median_share

_MISFIT = 0.007  # of the signal at withheld antennas; the shipped scenes stay under 0.002
_GHOSTS = 0.005
_DISTINCT, _FEWEST_DIRECTIONS = 0.05, 5  # in direction cosine
_PATHS = 12  # enough to predict with


def _advice(model: Model) -> str:
    phases = (
        ""
        if model.is_whole
        else " If their phases or cables differ much, train with hardware=full."
    )
    return (
        "The model takes the antennas to be steady, and to stand as stated. Check axes=, their "
        f"order, and system.bs_spacing, system.bs_rows or bs_antenna_positions.{phases}"
    )


def grating_lobes(system: System, prior: Prior) -> Doubt | None:
    spacing = 1 / layouts.periods(system.designs[BS]).min()
    if spacing <= 0.5 + 1e-3 or prior.sector_deg is not None:
        return None
    clear = np.degrees(np.arcsin(max(1 / spacing - 1, 0)))
    which = f"directions over {clear:.0f}° from broadside" if clear else "all directions"
    message = (
        f"With BS antennas {spacing:.3g} wavelengths apart, {which} have grating lobes, "
        "and a user who may be in one gets no fix. localization.sector_deg can tell them apart."
    )
    return Doubt("grating_lobes", message)


def misfit(sample: Sample, model: Model, trust_noise: bool = True) -> float:
    """The median share of the signal that is mispredicted at withheld antennas."""
    rows, data = sample.clearest, sample.floored
    scores = withheld_antennas(
        replace(model, recovery=sample.prober(_PATHS).recovery), data, rows, sample.memory_mb
    )
    variances = sample.data.noise_variances[rows]
    if not trust_noise:
        variances = sample.all_paths.residual_energies / data.system.observed_size
    # The noise, twice its scatter, and generously what the fitted paths carry over of it.
    expected = (scores.values + 2 * np.sqrt(scores.values) + 3 * (scores.counts + 1)) * variances
    return median_share(scores.errors - expected, scores.energies - scores.values * variances)


def plane_waves(sample: Sample, unseen_rows: np.ndarray, trust_noise: bool) -> Doubt | None:
    model, data = sample.model, sample.data
    if not can_withhold(data):
        return None
    if FOLDS <= len(unseen_rows) < len(data):
        sample = replace(sample, among=unseen_rows)
    missed = misfit(sample, model, trust_noise)
    # What no few paths describe cannot be predicted either, and is not the array's fault.
    if (
        missed
        < _MISFIT + 3 * max(sample.unexplained(sample.all_paths, sample.clearest), 0) * trust_noise
    ):
        return None
    seen = f"predicts withheld BS antennas with an error of {missed:.1%} of the signal"
    if model.is_nominal:
        message = f"The array as designed {seen}. Calibrate it with `mompnet train`."
        return Doubt("array", message, Effect.WEAKENS)
    nominal = misfit(sample, Model.nominal(data.system, data.labels, model.recovery), trust_noise)
    verdict = "does not help" if missed > 0.8 * nominal else "does not fit"
    message = (
        f"The calibration {verdict}: it {seen}, and the design with {max(nominal, 0):.1%}. "
        f"{_advice(model)}"
    )
    return Doubt("array", message, Effect.WITHHOLDS)


def ghosts(sample: Sample) -> Doubt | None:
    """If a plane wave does not look as the model says, it is fitted as several, which share their
    delay and their direction at the MS. Real paths hardly ever do."""
    fit, system = sample.all_paths, sample.data.system
    if system.shape[2] < 8 or sample.model.is_nominal:
        return None
    main = fit.coordinates[np.arange(len(fit.counts)), fit.energies.argmax(axis=1)]
    widths = [
        m.bandwidths()[0] for m in system.manifolds(system.nominal().blocks, observed_only=True)
    ]
    gaps = np.abs(fit.coordinates - main[:, None]) * np.concatenate(widths)
    bs, ms, delay = (np.linalg.norm(gaps[..., columns], axis=2) for columns in system.columns)
    twins = (bs > 1) & (ms < 0.3) & (delay < 0.15)
    share = median_share(np.sum(fit.energies * twins, axis=1), fit.observed_energies)
    if share < _GHOSTS:
        return None
    message = (
        f"The model does not fit this array: {share:.1%} of the signal goes to copies of the main "
        f"path in other BS directions. {_advice(sample.model)}"
    )
    # Anchors that agree show that the main path's direction is right all the same.
    return Doubt(
        "array", message, Effect.NONE if sample.model.anchor_count > 3 else Effect.WITHHOLDS
    )


def smear(sample: Sample) -> Doubt | None:
    """A diffuse part takes up a calibration's errors too, but those lie at the main path's
    delay."""
    fit, system = sample.all_paths, sample.data.system
    if not sample.model.recovery.diffuse or sample.model.is_nominal or system.shape[2] < 8:
        return None
    variances = sample.floored.noise_variances[sample.clearest]
    pairs = len(system.live[BS]) * len(system.live[MS])
    there = pairs * (fit.disturbances - variances)
    share = median_share(there, fit.observed_energies)
    if share < _MISFIT or share < sample.unexplained(fit, sample.clearest) / 2:
        return None
    message = (
        f"The model does not fit this array: it leaves {share:.1%} of the signal at the main "
        f"path's own delay. {_advice(sample.model)}"
    )
    return Doubt("array", message, Effect.WITHHOLDS)


def credibility(model: Model) -> Doubt | None:
    """Training may fit an array of another kind by bending the model out of shape."""
    bs, live = model.hardware.bs, model.system.live[BS]
    design, points, gains = model.system.designs[BS][live], bs.points[0, live], bs.gains[0, live]
    if len(live) < 3:
        return None
    strays = points - design @ layouts.slopes(design, points)
    strays -= strays.mean(axis=0)
    if np.sqrt(np.mean(strays**2)) > 0.2:
        message = (
            f"The learned BS antennas stray {np.abs(strays).max():.2f} wavelengths from where they "
            f"should be, so the model does not fit this array. {_advice(model)}"
        )
        return Doubt("array", message, Effect.WITHHOLDS)
    # A blind start looks for the ramp that aligns the phases best, and may find one by chance.
    aligned = 0.95 if model.is_whole else 0.8
    if model.anchoring is None and abs(gains.sum()) < aligned * np.abs(gains).sum():
        message = (
            "The BS antennas' phases are so far apart that every direction may be shifted, which "
            "no observation reveals. Channels do not depend on it. For positions, train with "
            "anchors=FILE or anchors=map."
        )
        return Doubt("array", message, Effect.WITHHOLDS if model.is_whole else Effect.WEAKENS)
    return None


def directions(sample: Sample) -> Doubt | None:
    """An antenna's gain and its position are told apart only by paths from several directions."""
    fit, system = sample.strongest_paths[0], sample.data.system
    strong = fit.present & (fit.energies >= 0.03 * fit.energies.max(axis=1, keepdims=True))
    left, distinct = fit.coordinates[strong][:, system.columns[BS]], 0
    while len(left) and distinct < _FEWEST_DIRECTIONS:
        first = left[left[:, 0].argmin()]
        left, distinct = left[np.linalg.norm(left - first, axis=1) >= _DISTINCT], distinct + 1
    if distinct >= _FEWEST_DIRECTIONS or system.bs_antennas == 1:
        return None
    message = (
        f"Paths reach the BS from only {distinct} distinct directions, too few to calibrate from, "
        "so the calibration holds only for those. Observe from more places, or use model=nominal."
    )
    return Doubt("directions", message, Effect.WEAKENS)
