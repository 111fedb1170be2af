"""Whether the analog beams can see every direction, and tell all of them apart."""

import numpy as np

from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import AXES, BS
from mompnet_cli.physics.manifold import SINGLE
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import unit

_DEAF = 0.05  # Chosen: a direction is unseen 13 dB below the mean gain.
_SECTOR = 0.03  # Chosen: of all directions. Random beams have a few narrow dips.
# Tuned: squared correlations. Directions that the antennas tell apart, and that the beams do not.
_APART, _ALIKE = 0.2, 0.8
_FEWEST = 5  # Tuned: with fewer beams, two paths often look like one from a third direction.
# Budget: the directions that are tried for each beamwidth, and in all.
_OVERSAMPLING, _MOST_DIRECTIONS = 4, 1024


def codebook_notices(sample: Sample) -> list[Notice]:
    system, notices = sample.data.system, []
    for axis in system.hidden_ends:
        if finding := _finding(system, axis):
            message = (
                f"The {AXES[axis].upper()}'s {len(system.axes[axis])} beams {finding}, so "
                "some channels can be far off at the antennas. Use more beams, or beams with "
                "random phases."
            )
            is_risky = axis == BS and sample.prior.sector_deg is None
            notices.append(Notice("codebook", message, Effect.WEAKENS if is_risky else Effect.NONE))
    return notices


def _finding(system: System, axis: int) -> str | None:
    design = system.designs[axis]
    grid = layouts.direction_grid(design, _OVERSAMPLING)
    grid = grid[:: -(-len(grid) // _MOST_DIRECTIONS)]
    waves = unit(SINGLE.wave(grid @ design.T))
    seen = system.axes[axis].apply(waves, 1)
    gains = np.vecdot(seen, seen).real
    if (is_deaf := gains < _DEAF * gains.mean()).mean() > _SECTOR:
        worst = _named(grid[gains.argmin()])
        return f"hardly hear {is_deaf.mean():.0%} of all directions, such as {worst}"
    grid, waves, seen = grid[~is_deaf], waves[~is_deaf], unit(seen[~is_deaf])
    at_antennas, at_beams = (np.abs(each.conj() @ each.T) ** 2 for each in (waves, seen))
    confusions = at_beams * (at_antennas < _APART)
    if confusions.max() < _ALIKE:
        is_enough = seen.shape[1] >= min(_FEWEST, len(design))
        return None if is_enough else "are too few to tell two directions from a third"
    first, second = np.unravel_index(confusions.argmax(), confusions.shape)
    return f"can hardly tell {_named(grid[first])} from {_named(grid[second])}"


def _named(cosines: np.ndarray) -> str:
    if len(cosines) == 1:
        return f"{np.degrees(np.arcsin(np.clip(cosines[0], -1, 1))):.0f}° off broadside"
    return f"the direction cosines ({', '.join(f'{each:.2f}' for each in cosines)})"
