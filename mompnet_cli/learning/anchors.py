"""Fix the stretch and the phase ramp of the BS array with users at known positions."""

from dataclasses import replace

import numpy as np

from mompnet_cli.learning.model import Anchoring, Model
from mompnet_cli.parallel import split_rows
from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.recovery.direct import DirectPaths, direct_paths
from mompnet_cli.recovery.estimator import Estimator

MIN_SPREAD = 0.2  # of the anchors' direction cosines


def apply_anchors(
    model: Model, data: Observations, anchors: Anchors, site: Site, memory_mb: int
) -> tuple[Model, list[str]]:
    """The model with true direction cosines, and a message for each anchor that was of no use.

    Estimated cosines are a straight line in the true ones, û = s u + o. Putting s into the
    positions and o into the gains' phases leaves every channel estimate as it was.
    """
    estimator = Estimator(data.system, model.hardware, model.recovery, memory_mb, len(anchors.rows))
    parts = []
    for rows in split_rows(anchors.rows, estimator.batch_size):
        fit = estimator.fit(estimator.batch(*data.read(rows)))
        variances = data.noise_variances[rows]
        parts.append(direct_paths(fit, variances, data.system, model.hardware, model.recovery))
    direct = DirectPaths.concatenate(parts)
    ranges, cosines = site.sight(anchors.positions_m)
    usable, messages = _screen(direct, ranges, cosines, anchors.rows, model)

    if usable.sum() < 2:
        return model, [*messages, "Anchors not applied: it takes two with line of sight."]
    if np.ptp(cosines[usable]) < MIN_SPREAD:
        return model, [
            *messages,
            f"Anchors not applied: they are too close in angle. Their direction cosines span "
            f"{np.ptp(cosines[usable]):.3f}, and a stretch needs {MIN_SPREAD}.",
        ]

    stds = direct.cosine_stds[usable]
    design = np.column_stack([cosines[usable], np.ones(usable.sum())]) / stds[:, None]
    (stretch, offset), misfit, *_ = np.linalg.lstsq(design, direct.cosines[usable] / stds)
    inflation = max(misfit.sum() / max(usable.sum() - 2, 1), 1)
    bs = model.hardware.bs
    ramped = bs.gains * np.exp(2j * np.pi * bs.positions * offset)
    hardware = replace(model.hardware, bs=Aperture(ramped, stretch * bs.positions, bs.coupling))
    anchoring = Anchoring(int(usable.sum()), inflation * np.linalg.inv(design.T @ design))
    return replace(model, hardware=hardware, anchoring=anchoring), messages


def _screen(
    direct: DirectPaths, ranges_m: np.ndarray, cosines: np.ndarray, rows: np.ndarray, model: Model
) -> tuple[np.ndarray, list[str]]:
    """Keep the anchors whose direct path has the right length and agrees with the others'."""
    system = model.system
    wrap = system.max_range_m
    excess = (direct.ranges_m - ranges_m + wrap / 2) % wrap - wrap / 2
    cell_m = wrap * system.pilot_spacing_hz / max(np.ptp(system.offsets_hz), 1)
    usable = direct.found & (np.abs(excess) < cell_m / 2 + 3 * direct.range_stds_m)
    messages = [
        f"Anchor {rows[i]} left out: no line of sight, or a wrong position. It is "
        f"{ranges_m[i]:.1f} m away, and "
        + (f"its path is {excess[i]:+.1f} m off." if direct.found[i] else "no path was found.")
        for i in np.flatnonzero(~usable)
    ]

    # The line through two anchors that most others lie on, within a quarter of a beam.
    tolerance = 0.25 / (system.bs_antennas * system.bs_spacing)
    candidates = np.flatnonzero(usable)[:50]
    best = np.zeros_like(usable)
    for i in candidates:
        for j in candidates[cosines[candidates] >= cosines[i] + MIN_SPREAD]:
            slope = (direct.cosines[j] - direct.cosines[i]) / (cosines[j] - cosines[i])
            off = direct.cosines - direct.cosines[i] - slope * (cosines - cosines[i])
            agreeing = usable & (np.abs(off) < tolerance) & (0.5 < slope < 2)
            best = max(best, agreeing, key=np.count_nonzero)
    if len(candidates) and np.ptp(cosines[candidates]) >= MIN_SPREAD:
        messages += [
            f"Anchor {rows[i]} left out: its direction disagrees with its position. Check it, "
            "bs_yaw_deg and the order of the antennas."
            for i in np.flatnonzero(usable & ~best)
        ]
        usable = best
    return usable, messages
