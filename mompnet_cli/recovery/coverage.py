"""What follows for an observation's paths from the pilots and beams that it has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.fit import Fit

_BLIND = 1e-3  # Chosen: of a bandwidth; with less, a coordinate is as good as unknown.


def late_shares(system: System, fit: Fit) -> np.ndarray:
    """Of each observation's path energy, (n,), that lies in the last quarter of its window."""
    periods = fit.periods[:, None]
    is_late = system.delays(fit.coordinates) - system.axes[DELAY].window(periods) > 0.75 * periods
    return np.sum(fit.energies * is_late, axis=1) / (fit.energies.sum(axis=1) + 1e-300)


def in_window(fit: Fit, outputs: Outputs) -> Fit:
    """With each delay moved by whole periods into the window of its observation's pilots.

    That turns the path by one phase on all of those pilots, which its gain takes back. Ports on
    different combs would turn by different phases, so a search with holes keeps to the window.
    """
    pilots, column = outputs.shared.axes[DELAY], outputs.shared.columns[DELAY].start
    if pilots.lattice is None or not (outputs.has_gaps or pilots.start):
        return fit
    periods, firsts, is_product = np.empty((3, len(fit.counts), 1))
    for rows, own in outputs.groups():
        periods[rows], is_product[rows] = own.period(DELAY), own.holes is None
        firsts[rows] = pilots.design[own.axes[DELAY].observed[0]]
    starts, coordinates = pilots.window(periods), fit.coordinates.copy()
    is_moved = is_product * fit.present * ((periods < 1) | ((periods == 1) & (starts < 0)))
    shifts = is_moved * periods * np.floor((coordinates[..., column] - starts) / periods)
    coordinates[..., column] -= shifts
    gains = fit.scaled(np.exp(2j * np.pi * firsts * shifts))
    return replace(fit, coordinates=coordinates, gains=gains, periods=periods[:, 0].clip(max=1))


def with_blurs(
    fit: Fit, outputs: Outputs, manifolds: Sequence[Manifold], bandwidths: Sequence[np.ndarray]
) -> Fit:
    """From how fast the strongest path's response turns in its own observation."""
    main, blurs, shared = fit.strongest[:, None], fit.blurs.copy(), outputs.shared
    for axis, manifold in enumerate(outputs.manifolds(manifolds)):
        if manifold is not manifolds[axis] or shared.axes[axis].hides_elements:
            columns = shared.columns[axis]
            stack = manifold.with_slopes(manifold.waves(main[..., columns], SINGLE), SINGLE)
            response, slopes = stack[0].astype(complex), stack[1:]
            power = np.vecdot(response, response).real + 1e-30
            along = np.abs(np.vecdot(response, slopes) / power) ** 2
            own = np.sqrt(np.maximum(np.vecdot(slopes, slopes).real / power - along, 0))
            usual = bandwidths[axis].mean(axis=0) + 1e-30
            blurs[..., columns] = 1 / np.maximum(np.moveaxis(own, 0, 2) / usual, _BLIND)
    return replace(fit, blurs=blurs)
