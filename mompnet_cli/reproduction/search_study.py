"""The first step of the pursuit: what it sees, and what it costs."""

import time

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import unit
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

_TIMED_ATOMS, _TIMED_OBSERVATIONS = 4, 4  # Budget: the exact search is slow.


def angle_delay_map(
    observation: np.ndarray,
    system: System,
    hardware: Hardware,
    cosines: np.ndarray,
    delays: np.ndarray,
) -> np.ndarray:
    """The energy at each BS cosine and delay, summed over MS antennas, in dB below its peak."""
    bs = unit(hardware.bs.response(cosines[None])[0])
    delay = system.pilots(hardware.clock_offset_ppm).response(delays[None])[0]
    energies = np.sum(np.abs(np.tensordot(bs.conj(), observation @ delay.conj().T, 1)) ** 2, axis=1)
    return 10 * np.log10(energies / energies.max())


def search_seconds(data: Observations, hardware: Hardware, oversampling: int, search: str) -> float:
    """The time to add one atom to one observation, on one core and after compilation."""
    recovery = Recovery(oversampling=oversampling, max_atoms=_TIMED_ATOMS, search=search)
    estimator = PathEstimator(data.system, hardware, recovery)
    rows = np.arange(min(_TIMED_OBSERVATIONS, limits.batch_rows(data.system.shape), len(data)))
    batch = data.values[rows], np.zeros(len(rows)), data.users[rows]
    times = []
    for _ in range(3):
        started = time.perf_counter()
        atoms = estimator.fit(*batch).counts.sum()
        times.append((time.perf_counter() - started) / atoms)
    return min(times[1:])
