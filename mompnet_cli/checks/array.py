"""Whether the base station's array is what the model takes it for."""

from dataclasses import replace
from itertools import compress

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.misfits import wavefronts_at_bs
from mompnet_cli.checks.observations import MANY, MISFIT
from mompnet_cli.checks.overfitting import is_one_direction
from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS, Sample
from mompnet_cli.common.notices import CHANNELS_HOLD, Effect, Notice
from mompnet_cli.localization.evidence import real_cosines
from mompnet_cli.localization.wave_evidence import with_shown_waves
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import AXES, BS
from mompnet_cli.physics.rivals import direction_gains
from mompnet_cli.physics.vectors import power

# Tuned: of the main path's power; with true hardware the median is under 0.0005.
_NOTICEABLE = 0.007
# Tuned: an alias correlates this well with its direction despite small position errors.
_ALIAS = 0.75
_DEAF = 0.05  # Chosen: a direction is unheard 13 dB below the mean gain.
_FEWEST_DIRECTIONS = 5  # Tuned: to tell gains from positions and coupling.
_FEWEST_ALIGNED = 6  # Derived: five random phases pass for a linear phase one time in twenty.


def _advice(model: Calibration) -> str:
    advice = (
        "The model takes the antennas to be steady, and to stand as stated. Check axes=, "
        "system.bs_spacing, system.bs_rows and system.bs_order, or bs_antenna_positions."
    )
    if model.system.has_beams:
        advice += " Each observation must be Wᴴ H F, for the combiners W and the precoders F."
    radio = " If their coupling or their cables differ much, train with hardware=full and anchors."
    return advice if model.is_whole else advice + radio


def deaf_beams(sample: Sample) -> list[Notice]:
    """A user who is heard only by reflections, or not at all, leaves no trace of that."""
    system, notices = sample.data.system, []
    for end in system.hidden_ends:
        cosines, gains = direction_gains(system.axes[end])
        if (share := np.mean(gains < _DEAF)) > MANY:
            worst = ", ".join(f"{each:.2f}" for each in cosines[gains.argmin()])
            message = (
                f"The {AXES[end].upper()}'s beams hardly hear {share:.0%} of all directions, such "
                f"as that with the cosine {worst}. A channel from there can be far worse than its "
                "stated error. Use more beams, or beams with random phases."
            )
            is_risky = end == BS and sample.prior.sector_deg is None
            notices.append(Notice("codebook", message, Effect.WEAKENS if is_risky else Effect.NONE))
    return notices


def plane_waves(sample: Sample) -> Notice | None:
    """Whether the usual observation's strongest path is a plane wave to the model."""
    model, data = sample.model, sample.data
    if model.is_rough and not model.is_nominal:  # Training has said so.
        return None
    if len(unseen := np.intersect1d(sample.unseen_rows, sample.candidates)) >= 4:
        sample = replace(sample, candidates=unseen)
    if sample.typical(sample.judgement.goodness.bs_misfit) < _NOTICEABLE / 2:
        return None
    seen = wavefronts_at_bs(model, sample.floored, sample.clearest)
    misfit = float(np.median(seen.misfits))
    if misfit < _NOTICEABLE:
        return None
    seen_as = f"{misfit:.1%} of the strongest path is no plane wave"
    # Anchors that agree show that the misfit leaves the main path's direction right.
    is_anchored = model.anchor_count > 3
    # Behind beams, wrong gains fade as scattering does.
    if BS in data.system.hidden_ends or not seen.blames_hardware():
        message = (
            f"Typically {seen_as}, in a way that changes between observations. Rich scattering "
            "does that, and so does an array that is not as stated."
        )
        if data.system.combiners is not None:
            message += " If the beams' phases are unsteady, or W is wrong, so are the channels."
        name = "scattering" if data.system.combiners is None else "array"
        is_notable = misfit > MISFIT and len(data.system.observed) >= FEWEST_SUBCARRIERS
        effect = Effect.NONE if is_anchored else Effect.WEAKENS
        return Notice(name, message, effect) if is_notable else None
    if model.is_nominal:
        message = (
            f"The nominal steering vectors miss {misfit:.1%} of the strongest path's power, so the "
            "channels are less accurate than they could be. Calibrate with `mompnet train`."
        )
        return Notice("array", message, Effect.WEAKENS)
    advice = _advice(model)
    if misfit > MISFIT and len(seen.noise) > 1 and seen.largest_alike().mean() > 0.4:
        advice = (
            "The antennas' gains are steady but not the model's, as after a restart of the radio "
            "or too short a training. Train afresh on this data, without model= or train.epochs."
        )
    message = f"The calibration does not fit: {seen_as} to it, so the channels suffer. {advice}"
    is_harmless = is_anchored and misfit < MISFIT
    return Notice("array", message, Effect.NONE if is_harmless else Effect.WITHHOLDS)


def exact_waves(sample: Sample) -> Notice | None:
    """Whether the observations show curvature or squint that the estimator leaves out. That is only
    tried where either could take a thousandth of a path's power."""
    model, system, direct = sample.model, sample.data.system, sample.strongest_paths[1]
    axis, modelled = system.axes[BS], model.recovery.modelled
    squint = 2 * np.pi * axis.design.std() * system.offsets_hz.std() / system.carrier_hz
    ranges = np.abs(direct.ranges_m[direct.found]) / system.wavelength_m
    bend = axis.curvature_bandwidth / np.median(ranges) if ranges.any() else 0
    if (0 if modelled.squint else squint**2 / 3) + (0 if modelled.curvature else bend**2) < 1e-3:
        return None
    shown = with_shown_waves(sample.prober(1), sample.floored, sample.clearest).recovery.modelled
    causes = {"beam squint": shown.squint > modelled.squint}
    causes["curved wavefronts"] = bool(shown.curvature) > bool(modelled.curvature)
    if not any(causes.values()):
        return None
    advice = "Train on this data" if model.recovery.can_curve else "Train with estimator=offgrid"
    message = (
        f"The observations show {' and '.join(compress(causes, causes.values()))}, which this "
        "estimator leaves out. Extra paths make up for some of that, so the channels are less "
        f"accurate and the paths are too many. {advice}."
    )
    return Notice("far_field", message)


def credibility(model: Calibration) -> Notice | None:
    """Training may fit an array of another kind by bending the model out of shape."""
    bs, live = model.hardware.bs, model.system.measurement.parts[0].axes[BS].live
    design, points, gains = model.system.designs[BS][live], bs.points[0, live], bs.gains[0, live]
    if len(live) < 2:
        return None
    strays = points - design @ layouts.slopes(design, points)
    strays -= strays.mean(axis=0)
    if np.sqrt(np.mean(strays**2)) > 0.2:
        message = (
            f"The learned BS antennas stray {np.abs(strays).max():.2f} wavelengths from where they "
            "were said to stand. Either the paths come from too few directions to show that, or "
            f"the array has another shape. {_advice(model)}"
        )
        return Notice("array", message, Effect.WITHHOLDS)
    if model.anchoring is not None:
        return None
    # The initialization may align the gains by chance, since it tries every linear phase.
    start, any_phases = model.snapshots.get(0), model.hardware_model.any_phases
    was_initialized = any_phases or (start is not None and (start.bs.gains != 1).any())
    advice = f"{CHANNELS_HOLD} For positions, train with anchors=FILE or anchors=map."
    if abs(gains.sum()) < (0.95 if was_initialized else 0.8) * np.abs(gains).sum():
        message = (
            "The BS antennas' phases are so far apart that every direction may be shifted, which "
            f"no observation reveals. {advice}"
        )
        return Notice("array", message, Effect.WITHHOLDS if any_phases else Effect.WEAKENS)
    if any_phases and not model.is_nominal and len(live) < _FEWEST_ALIGNED:
        message = (
            f"With any phases on only {len(live)} BS antennas, every direction may be shifted, "
            f"which no observation reveals. {advice}"
        )
        return Notice("array", message, Effect.WEAKENS)
    return None


def unreal_directions(sample: Sample) -> Notice | None:
    """Once anchors have fixed the directions, a path beyond them must be an alias of a real one.

    Where users fill only a sector, `hardware=full` has room there for a second state of the radio.
    """
    model, (fit, direct) = sample.model, sample.strongest_paths
    if model.anchoring is None or model.recovery.reach == 1 or not direct.found.any():
        return None
    bs, found = model.hardware.bs, model.system.cosines(fit.strongest, BS)
    real = real_cosines(model, found)
    ours, theirs = (bs.response(cosines[None, direct.found])[0] for cosines in (found, real))
    overlaps = np.abs(np.vecdot(ours, theirs)) ** 2 / (power(ours) * power(theirs))
    if (share := np.mean(overlaps < _ALIAS)) < 3 * MANY:
        return None
    message = (
        f"The calibration fits {share:.0%} of the strongest paths with directions that do not "
        "exist, as it may if the radio restarted among the observations. Give those before and "
        "after any restart different `recording` labels."
    )
    return Notice("array", message, Effect.WITHHOLDS)


def directions(sample: Sample) -> Notice | None:
    """An antenna's gain and its position are told apart only by paths from several directions."""
    if sample.model.misfit is not None:  # Training has allowed for that.
        return None
    fit, system = sample.strongest_paths[0], sample.data.system
    strong = fit.present & (fit.energies >= 0.03 * fit.energies.max(axis=1, keepdims=True))
    cosines = system.cosines(fit.coordinates[strong], BS)
    distinct = len(layouts.distinct_directions(cosines, _FEWEST_DIRECTIONS))
    main = system.cosines(fit.strongest, BS)
    is_narrow = "crosstalk" in sample.model.hardware.bs.more and is_one_direction(main)
    if (distinct >= _FEWEST_DIRECTIONS and not is_narrow) or system.extents[BS] == 1:
        return None
    few = "mostly from one direction" if is_narrow else f"from only {distinct} distinct directions"
    message = (
        f"Paths reach the BS {few}. Those directions are too few to calibrate from, so the "
        "calibration holds only for them. Observe from more places, or use model=nominal."
    )
    return Notice("directions", message, Effect.WEAKENS)
