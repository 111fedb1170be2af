"""The classical estimators of the AoA: a beamformer and MUSIC, with the phases from anchors.

Both take the antennas to stand as designed, and look for a single source.
"""

from collections.abc import Callable

import numpy as np

from mompnet_cli.localization.evidence import nearest_wave
from mompnet_cli.physics import layouts
from mompnet_cli.physics.fourier import Spreading
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.manifold import DOUBLE, Manifold
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import unit

_OVERSAMPLING = 4  # Budget: the directions and delays that are tried, for each that is resolved.


def _principal(snapshots: np.ndarray) -> np.ndarray:
    """The first eigenvector of the covariance of each (antennas, snapshots)."""
    return np.linalg.eigh(snapshots @ snapshots.conj().mT)[1][..., -1]


def _for_the_beamformer(system: System, outputs: np.ndarray) -> np.ndarray:
    """The phases at the strongest delay. On measured arrays that is better than with amplitudes."""
    pilots = system.axes[DELAY]
    grid = pilots.grid(_OVERSAMPLING)[:, 0]
    spreading = Spreading.of(pilots.design[pilots.observed, 0], grid[0])
    vectors = []
    for one in outputs:
        taps = spreading.spectra(one.reshape(-1, one.shape[2]), len(grid))
        strongest = taps[:, np.sum(np.abs(taps) ** 2, axis=0).argmax()]
        vectors.append(_principal(strongest.reshape(one.shape[:2]).astype(complex)))
    return np.exp(1j * np.angle(vectors)) * outputs.any(axis=(2, 3))


def _for_music(_: System, outputs: np.ndarray) -> np.ndarray:
    """The signal subspace of the covariance over the subcarriers and the MS's antennas. What is
    farthest from the noise subspace is nearest to this."""
    return _principal(outputs.reshape(*outputs.shape[:2], -1).astype(complex))


Method = Callable[[System, np.ndarray], np.ndarray]  # from the outputs to wavefronts (n, bs)
METHODS: dict[str, Method] = {"beamformer": _for_the_beamformer, "music": _for_music}


def classical_cosines(
    method: Method, data: Observations, rows: np.ndarray, anchors: Anchors | None, site: Site
) -> np.ndarray:
    """Of the given `rows`, (n, C). With two polarizations, only the first one's ports are used."""
    system = data.system
    ports = system.port_groups[BS][0, system.live[BS]]
    design = system.designs[BS][system.live[BS][ports]]

    def wavefronts(y: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return unit(method(system, system.observe(y).values[:, ports]))

    phases = np.ones(len(design), complex)
    if anchors is not None:
        true = anchors.view(site)[1] @ system.array_axes[BS].T
        turns = data.collect(wavefronts, anchors.rows) * DOUBLE.wave(-true @ design.T)
        phases = np.exp(1j * np.angle(_principal(turns.T)))
    array, vectors = Manifold(phases[None], design[None]), data.collect(wavefronts, rows)
    grid = layouts.direction_grid(design, _OVERSAMPLING)
    best = np.abs(vectors @ array.response(grid[None])[0].conj().T).argmax(axis=1)
    return nearest_wave(array, grid[best], vectors)[0]
