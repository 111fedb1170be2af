"""How much of an array can be learned, if its paths come from only a few directions.

Each direction then has errors of its own, from the antennas' patterns or from a reflection, and
they do not average out over repeated observations. A rich model would learn them as hardware, and
bend all other directions. So each direction in turn is withheld and predicted from the others.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mompnet_cli.checks.misfits import wavefronts_at_bs
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.learning.initialization.array_fit import ArrayFit, ArrayModel, Match
from mompnet_cli.learning.initialization.chains import chain_gains
from mompnet_cli.learning.initialization.directions import (
    LEAST_MISFIT,
    MOST_ENTRIES,
    POSITION_SPREAD,
    centred,
)
from mompnet_cli.learning.initialization.start import PURE, Arrivals, Start
from mompnet_cli.physics import layouts
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, Hardware
from mompnet_cli.physics.manifold import DOUBLE
from mompnet_cli.physics.vectors import ROUNDING, unit
from mompnet_cli.physics.waves import PLANE

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer

_FEW = 12  # Chosen: with more directions than this, training's own priors are enough.
_ROWS = 96  # Budget: the observations that are looked at.
_ECHO = 0.01  # Chosen: the least share of the strongest path's power in an echo that counts.
_NO_NOISE = 0.2  # Tuned: an impurity. The strongest delays of pure noise have 0.3 or more.
_DAMPINGS = np.geomspace(0.03, 1e-3, 5)  # Budget: of each step of a fit.
_CLEARLY = 2  # Chosen: the standard errors by which a richer model must predict better.


class _Model(NamedTuple):
    learns: str
    held: tuple[str, ...]  # the blocks that stay as designed
    position_spread: float
    is_coupled: bool = False


_MODELS = (
    _Model("gains", ("bs_positions", "bs_coupling", "bs_crosstalk"), 1e-6),
    # The paper's coupling is a single number, which cannot follow the errors of each direction.
    _Model("gains, positions and neighbours' coupling", ("bs_crosstalk",), POSITION_SPREAD),
    _Model("everything", (), POSITION_SPREAD, is_coupled=True),
)


def as_supported(trainer: "Trainer") -> tuple["Trainer", list[Notice]]:
    """One that learns no more of the BS than the directions support, and what that leaves out."""
    system, origin = trainer.data.system, trainer.origin
    live = system.live[BS]
    design = system.designs[BS][live]
    is_plain = design.shape[1] + 2 < len(live) and design.shape[1] < 3 and not system.is_polarized
    if not (is_plain and trainer.can_initialize and not system.further_axes):
        return trainer, []
    hardware, (vectors, impurities, shares) = _arrivals(trainer)
    is_path = (impurities < PURE) & (shares > _ECHO)
    is_path[:, 0] = impurities[:, 0] < 1
    # A cluster or a faint echo gives no clean vector to fit, and yet training learns from it.
    is_scattered = (impurities < _NO_NOISE) & (shares > _ECHO) & ~is_path
    if not is_path.any() or is_scattered.any(axis=1).sum() > _FEW:
        return trainer, []
    vectors, impurities = vectors[is_path].astype(complex), impurities[is_path]
    nominal = ArrayModel(np.eye(len(live), dtype=complex), design)
    gains, match = chain_gains(nominal, vectors, impurities)
    cosines = _together(match.cosines, system.periods[BS])
    if len(groups := layouts.distinct_directions(cosines, _FEW + 1)) > _FEW:
        return trainer, []

    means = np.array([np.linalg.svd(vectors[own], full_matrices=False)[2][0] for own in groups])
    cosines = np.array([np.median(cosines[own], axis=0) for own in groups])
    model, array, misfit = _best_model(nominal._replace(mixing=np.diag(gains)), means, cosines)
    if not set(model.held) & set(trainer.learned):
        return trainer, []
    array, bs = centred(array, cosines, design), hardware.bs
    gains, points = bs.gains.copy(), bs.points.copy()
    gains[0, live] = array.mixing.diagonal()
    points[0, live] = design if "bs_positions" in model.held else array.points
    bs = replace(bs, gains=gains, positions=points.reshape(bs.positions.shape))
    origin = replace(origin, hardware=replace(hardware, bs=bs), misfit=misfit)
    # Spare paths would only follow what the model misses.
    training = trainer.training
    if model is _MODELS[0]:
        most = int(is_path.sum(axis=1).max())
        training = replace(training, max_atoms=min(most, training.max_atoms))
    message = (
        f"Paths reach the BS from only {len(groups)} distinct directions, and a withheld one is "
        f"predicted best if only the antennas' {model.learns} are learned. That misses "
        f"{misfit:.1%} of its power."
        if len(groups) > 1
        else "Paths reach the BS from one direction, so only the antennas' gains are learned."
    )
    effect = Effect.WEAKENS if origin.is_rough else Effect.NONE
    notice = Notice("directions", f"{message} Observe from more places to learn more.", effect)
    return replace(trainer, origin=origin, training=training, held=model.held), [notice]


def _arrivals(trainer: "Trainer") -> tuple[Hardware, Arrivals]:
    """The hardware with any delays of the BS's chains, and what some observations receive."""
    data, origin = trainer.data, trainer.origin
    start = Start.of_the_bs(data, evenly_spaced(trainer.rows, data, _ROWS))
    if origin.recovery.modelled != PLANE:  # Each becomes the plane wave with the same errors.
        seen, axis = wavefronts_at_bs(origin, data, start.rows), data.system.axes[BS]
        errors = seen.received * seen.expected.conj() / (np.abs(seen.expected) ** 2 + ROUNDING)
        vectors = unit(errors * DOUBLE.wave(seen.cosines @ axis.design[axis.live].T))[:, None]
        impurities = (seen.noise * len(axis.live))[:, None]
        return origin.hardware, Arrivals(vectors, impurities, np.ones_like(impurities))
    delays = [name for name in trainer.learned if name == "bs_delays"]
    hardware = start.with_delays(data.system.including(trainer.origin.hardware, delays))
    return hardware, start.arrivals(hardware)[BS]


def _together(cosines: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Of each direction's aliases, the one with which all of them span least."""
    ordered = np.sort(cosines % periods, axis=0)
    gaps = np.diff(ordered, axis=0, prepend=ordered[-1:] - periods)
    lowest = np.take_along_axis(ordered - gaps / 2, gaps.argmax(axis=0)[None], 0)
    together = (cosines - lowest) % periods
    middle = together.mean(axis=0)
    return together - middle + wrapped(lowest + middle, periods)


def _best_model(
    start: ArrayModel, vectors: np.ndarray, cosines: np.ndarray
) -> tuple[_Model, ArrayModel, float]:
    """The model to keep, its fit to all `vectors`, and the share of a withheld one it misses."""
    count, antennas = vectors.shape
    if count == 1:  # Nothing shows how well the gains hold elsewhere.
        return _MODELS[0], start, 1.0
    weight = antennas / (Match.near(start, vectors, cosines).misfits.mean() + LEAST_MISFIT)

    def fitted(model: _Model, among: np.ndarray) -> ArrayModel:
        width = max(MOST_ENTRIES // antennas, 3) if model.is_coupled else 1
        array_fit, array, at = ArrayFit.of(start.points, width), start, cosines[among]
        for damping in _DAMPINGS:
            match = Match.near(array, vectors[among], at)
            at, weights = match.cosines, np.full(len(at), weight)
            spread = model.position_spread
            array = array_fit.step(array, match, weights, damping, array_fit.loose, spread)
        return array

    def withheld(model: _Model) -> np.ndarray:
        arrays = (fitted(model, ~own) for own in np.eye(count, dtype=bool))
        each = zip(arrays, vectors[:, None], cosines[:, None], strict=True)
        return np.concatenate([Match.near(array, v, at).misfits for array, v, at in each])

    best, least = _MODELS[0], withheld(_MODELS[0])
    for model in _MODELS[1:] if count > 2 else ():
        misfits = withheld(model)
        gains = np.log((least + LEAST_MISFIT) / (misfits + LEAST_MISFIT))
        # Once positions have shown that the errors are the array's, coupling need only not hurt.
        margin = _CLEARLY * gains.std(ddof=1) / np.sqrt(count)
        if gains.mean() > (margin if best is _MODELS[0] else -margin):
            best, least = model, misfits
    return best, fitted(best, np.ones(count, bool)), float(np.median(least))
