"""A user's own analog beams, and how many of them share their noise."""

from dataclasses import replace

import numpy as np

from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.physics.beams import combiner_noise
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.outputs import zero_filled
from mompnet_cli.physics.system import System
from mompnet_cli.sources.arrays import Array

NAMES = {"bs": "combiners", "ms": "precoders"}
_CLEARLY = 0.02  # Chosen: in log-likelihood for each value; closer than this, either choice serves.


def checked_beams(end: str, array: Array, readings: int | None = None) -> np.ndarray:
    """The matrix (antennas, beams), for observations that have so many `readings` at that end."""
    name, title, shape = NAMES[end], end.upper(), array.shape
    shape = (*shape, 1) if len(shape) == 1 else shape
    layout = f"It must be ({title} antennas, {title} beams)"
    require(array.kind in "cfiub", f"{name} does not hold numbers. {layout}.")
    require(
        len(shape) == 2,
        f"{name} has the shape {array.shape}. {layout}, for all observations. If their beams "
        "differ, list every beam once, and put NaN in an observation for those that it lacks.",
    )
    if readings not in (None, shape[1]):
        fix = "Transpose it." if shape[0] == readings else "Check it, and check axes=."
        require(
            False,
            f"{name} has the shape {array.shape}, and the observations have {readings} {title} "
            f"beams. {layout}. {fix}",
        )
    most = limits.MAX_SHAPE[f"{title} antennas"]
    require(
        1 <= min(shape) <= max(shape) <= most, f"{name} is {shape}. {layout}, each 1 to {most}."
    )
    require(shape[0] > 1, f"{name} has one row, and a single antenna has no beams. {layout}.")
    matrix = array.read().astype(complex).reshape(shape)
    require(np.isfinite(matrix).all(), f"{name} holds NaN or infinity. Correct it.")
    sizes = np.linalg.norm(matrix, axis=0)
    require(
        sizes.min() > 1e-6 and sizes.max() < 1e6,
        f"{name} has a beam whose norm is {sizes[np.abs(np.log(sizes + 1e-300)).argmax()]:g}. "
        "Remove it, or scale it to between 1e-6 and 1e6.",
    )
    return matrix


def require_one_polarization_behind_beams(system: System) -> None:
    require(
        not (system.has_beams and system.is_polarized),
        "Analog beams (system.bs_beams, system.ms_beams, combiners, precoders) cannot be combined "
        "with two polarizations. Take one polarization at a time.",
    )


def with_rf_chains(system: System, sample: np.ndarray) -> System:
    """With the number of simultaneous BS beams under which the `sample`'s noise is most likely.

    If it does not show that, as many as the antennas allow are taken to be received at once.
    """
    assert system.combiners is not None
    kept, (antennas, beams) = system.axes[BS].observed, system.combiners.shape
    usual = replace(system, rf_chains=min(antennas, beams))
    y = zero_filled(sample)[:, kept][
        ..., system.observed[np.argsort(system.offsets_hz[system.observed])]
    ]
    y = y[np.all(y.any(axis=(2, 3)), axis=1)].astype(complex)
    if y.shape[3] < FEWEST_SUBCARRIERS or not len(y):
        return usual
    taps = np.fft.ifft(y * np.blackman(y.shape[3] + 2)[1:-1])
    powers = np.sum(np.abs(taps) ** 2, axis=(1, 2))
    quiet = np.take_along_axis(taps, np.argsort(powers)[:, None, None, : y.shape[3] // 3], 3)
    quiet = quiet.reshape(len(y), len(kept), -1)
    quiet /= np.linalg.norm(quiet, axis=(1, 2), keepdims=True) + 1e-300
    seen = np.sum(quiet @ quiet.conj().swapaxes(1, 2), axis=0)

    def cost(chains: int) -> float:
        noise = combiner_noise(system.combiners, chains)[np.ix_(kept, kept)]  # type: ignore[arg-type]
        noise += 1e-6 * np.eye(len(kept))
        level = np.trace(np.linalg.solve(noise, seen)).real + 1e-300
        return np.log(level) + np.linalg.slogdet(noise)[1] / len(kept)

    costs = {n: cost(n) for n in range(1, beams + 1) if n <= 32 or not beams % n}
    best = min(costs, key=costs.__getitem__)
    return (
        usual if costs[best] > cost(usual.rf_chains) - _CLEARLY else replace(system, rf_chains=best)
    )
