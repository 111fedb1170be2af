"""Update rules. Each keeps its state per device and touches only the devices with derivatives."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.learning.gauss_newton.priors import GroupPrior

State = dict[str, np.ndarray]

_MOMENTUM, _SMOOTHING = 0.7, 0.95  # Tuned: short memories for Adam, since a run is under 100 steps.
_MEMORY = 3  # Tuned: the i-th observation weighs i to this power.
# Derived: the mean weight of the observations so far, over that of the last.
REMEMBERED = 1 / (_MEMORY + 1)
_PRIOR = 1 / 0.2**2  # Chosen: parameters are expected within about 0.2 of where they start.
_DAMPING = 1e-4  # Tuned: that of Gauss-Newton, as a share of the mean information.
_LONGEST_STEP = 0.2  # Tuned: in gain or in wavelengths: beyond it the linearization is worthless.


class Derivatives(NamedTuple):
    """What some observations say about the parameters of one axis, summed for each device."""

    devices: np.ndarray  # (V,) those that the observations came through, in ascending order
    counts: np.ndarray  # (V,) observations of each
    descent: np.ndarray  # (V, P) minus half the gradient of the cost
    curvature: np.ndarray | None  # (V, P, P), if asked for

    def joined(self, other: "Derivatives") -> "Derivatives":
        devices = np.union1d(self.devices, other.devices)

        def total(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            result = np.zeros((len(devices), *ours.shape[1:]), ours.dtype)
            result[devices.searchsorted(self.devices)] = ours
            result[devices.searchsorted(other.devices)] += theirs
            return result

        pairs = zip(self[1:], other[1:], strict=True)
        return Derivatives(devices, *(None if a is None else total(a, b) for a, b in pairs))  # type: ignore[arg-type]


def initial_state(devices: int, parameters: int, second_order: bool) -> State:
    """The state of one axis before any observation."""
    state = {"seen": np.zeros(devices)}
    if second_order:
        return state | {"information": np.zeros((devices, parameters, parameters))}
    moments = {name: np.zeros((devices, parameters)) for name in ("mean", "square")}
    return state | moments | {"steps": np.zeros(devices)}


def adam_step(state: State, derivatives: Derivatives, mask: np.ndarray, rate: float) -> np.ndarray:
    """The paper's mini-batch gradient descent: Adam's step for each device of `derivatives`."""
    rows, first, second = derivatives.devices, _MOMENTUM, _SMOOTHING
    descent = mask * derivatives.descent / derivatives.counts[:, None]
    state["seen"][rows] += derivatives.counts
    state["steps"][rows] += 1
    state["mean"][rows] += (1 - first) * (descent - state["mean"][rows])
    state["square"][rows] += (1 - second) * (descent**2 - state["square"][rows])
    steps = state["steps"][rows, None]
    mean = state["mean"][rows] / (1 - first**steps)
    square = state["square"][rows] / (1 - second**steps)
    return rate * mean / (np.sqrt(square) + 1e-10)


def gauss_newton_step(
    state: State, derivatives: Derivatives, mask: np.ndarray, prior: GroupPrior | None = None
) -> np.ndarray:
    """A recursive Gauss-Newton step for each device: (G3) in equations.md.

    Information accumulates as in recursive least squares, so steps shrink by themselves and a
    batch may be a single observation. Later observations weigh more, which forgets those that
    were linearized far from the answer.
    """
    rows, seen = derivatives.devices, state["seen"][derivatives.devices]
    kept = (seen / (seen + derivatives.counts)) ** _MEMORY
    state["seen"][rows] += derivatives.counts
    state["information"][rows] = (
        kept[:, None, None] * state["information"][rows] + derivatives.curvature
    )

    information = state["information"][np.ix_(rows, mask, mask)]
    # Damping keeps the steps out of the directions that no data can see.
    damping = _PRIOR + _DAMPING * np.einsum("vpp->v", information) / mask.sum()
    np.einsum("vpp->vp", information)[:] += damping[:, None]
    step = np.zeros_like(derivatives.descent)
    if prior is None:
        step[:, mask] = np.linalg.solve(information, derivatives.descent[:, mask, None])[..., 0]
        return shortened(step)
    for place, row in enumerate(rows):
        memory = {name: state[name][row] for name in prior.MEMORY}
        memory["pull"] *= kept[place]
        descent = derivatives.descent[place]
        step[place] = prior.step(
            place, mask, memory, information[place], damping[place], descent, shortened
        )
    return step


def shortened(steps: np.ndarray, longest: np.ndarray | float = _LONGEST_STEP) -> np.ndarray:
    return steps / np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / longest, 1)
