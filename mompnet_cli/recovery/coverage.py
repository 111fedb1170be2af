"""What follows for an observation's paths from the pilots and beams that it has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.combs import comb_steps
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.fit import Fit

EARLIEST = 1 / 6  # Chosen: of its period, the most by which a window begins before zero.
_BLIND = 1e-3  # Chosen: of a bandwidth; with less, a coordinate is as good as unknown.


def windows(system: System, periods: np.ndarray) -> np.ndarray:
    """Where the window of delays begins, for observations whose delays have these `periods`."""
    return np.maximum(system.first_delay_s * system.pilot_spacing_hz, -EARLIEST * periods)


def late_shares(system: System, fit: Fit) -> np.ndarray:
    """Of each observation's path energy, (n,), that lies in the last quarter of its window."""
    periods = fit.periods[:, None]
    is_late = fit.coordinates[..., -1] - windows(system, periods) > 0.75 * periods
    return np.sum(fit.energies * is_late, axis=1) / (fit.energies.sum(axis=1) + 1e-300)


def delay_periods(system: System, masks: np.ndarray | None) -> np.ndarray:
    """Of the delay coordinate, (n,) for the pilots in `masks` (n, S), or (1,) for all pilots."""
    if system.slots is None or masks is None:
        return np.full(1, float(system.comb))
    return system.comb / np.maximum(comb_steps(system.slots, masks > 0), 1)


def in_window(fit: Fit, system: System, masks: np.ndarray | None) -> Fit:
    """With each delay moved by whole periods into its window, for the pilots in `masks` (n, S).

    That turns the path by one phase on all of those pilots, which its gain takes back.
    """
    if system.slots is None or (masks is None and not system.first_delay_s):
        return fit
    periods = delay_periods(system, masks)[:, None]
    starts = windows(system, periods)
    is_moved = fit.present & ((periods < 1) | ((periods == 1) & (starts < 0)))
    shifts = is_moved * periods * np.floor((fit.coordinates[..., -1] - starts) / periods)
    coordinates = fit.coordinates.copy()
    coordinates[..., -1] -= shifts
    turns = (
        system.designs[DELAY][system.observed[[0] if masks is None else masks.argmax(1)]] * shifts
    )
    gains, periods = fit.scaled(np.exp(2j * np.pi * turns)), fit.periods * periods.clip(max=1)[:, 0]
    return replace(fit, coordinates=coordinates, gains=gains, periods=periods)


def with_blurs(
    fit: Fit, system: System, manifolds: Sequence[Manifold], bandwidths: Sequence[np.ndarray]
) -> Fit:
    """From how fast the strongest path's response turns on its observation's own `manifolds`."""
    main = fit.coordinates[np.arange(len(fit.counts)), fit.energies.argmax(axis=1), None]
    blurs = fit.blurs.copy()
    for axis, (manifold, columns) in enumerate(zip(manifolds, system.columns, strict=True)):
        if manifold.gaps is not None or axis in system.hidden_ends:
            stack = manifold.with_slopes(manifold.waves(main[..., columns], SINGLE), SINGLE)
            response, slopes = stack[0].astype(complex), stack[1:]
            power = np.vecdot(response, response).real + 1e-30
            along = np.abs(np.vecdot(response, slopes) / power) ** 2
            own = np.sqrt(np.maximum(np.vecdot(slopes, slopes).real / power - along, 0))
            usual = bandwidths[axis].mean(axis=0) + 1e-30
            blurs[..., columns] = 1 / np.maximum(np.moveaxis(own, 0, 2) / usual, _BLIND)
    return replace(fit, blurs=blurs)


def delay_grid(
    system: System, columns: np.ndarray, period: float, oversampling: float
) -> np.ndarray:
    """The window's delays, `oversampling` for each that the subcarriers `columns` resolve."""
    count = round(oversampling * (round(period * np.ptp(system.designs[DELAY][columns, 0])) + 1))
    return period * np.arange(count) / count + windows(system, np.array(period))
