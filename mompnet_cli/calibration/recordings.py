"""The state of the BS's chains in each recording. Between two, the radio may have restarted.

A state is a known factor on each value of an observation. With it taken out, all recordings look
like one, so nothing else needs to know of them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mompnet_cli.physics.manifold import SINGLE
from mompnet_cli.physics.observations import Observations, OnDemand, Rows


@dataclass(frozen=True)
class Recordings:
    """Chain b multiplies what it receives at the frequency f by exp(jφ - j2π (f - f₀) d)."""

    labels: list[str]  #: Of the R recordings.
    phases_rad: np.ndarray  #: φ, (R, bs).
    delays_ns: np.ndarray  #: d, (R, bs).
    #: (R,) Whether an anchor has told its phases from a direction, and its delays from a range.
    is_anchored: np.ndarray
    reference_hz: float  #: f₀.

    def __repr__(self) -> str:
        return f"Recordings({len(self.labels)}, {self.is_anchored.sum()} with an anchor)"

    def including(self, labels: list[str]) -> Self:
        """With chains that do nothing for any of these `labels` that are new."""
        new = [label for label in labels if label not in self.labels]
        return replace(
            self,
            labels=self.labels + new,
            phases_rad=np.pad(self.phases_rad, [(0, len(new)), (0, 0)]),
            delays_ns=np.pad(self.delays_ns, [(0, len(new)), (0, 0)]),
            is_anchored=np.pad(self.is_anchored, (0, len(new))),
        )

    def of_rows(self, data: Observations) -> np.ndarray:
        """The index of each observation's recording. Data without labels is one, called ""."""
        index = {label: place for place, label in enumerate(self.labels)}
        return np.array([*map(index.__getitem__, labels_of(data).tolist())])

    def factors(self, indices: np.ndarray, data: Observations) -> np.ndarray:
        """For observations of these recordings, (n, bs, 1, subcarrier)."""
        own, back = np.unique(indices, return_inverse=True)
        offsets_ghz = 1e-9 * (data.system.frequencies_hz - self.reference_hz)
        cycles = self.phases_rad[own, :, None] / (2 * np.pi)
        return SINGLE.wave(cycles - self.delays_ns[own, :, None] * offsets_ghz)[back, :, None]

    def taken_out(self, values: Rows, data: Observations) -> Rows:
        """Of the observations of `data`, or of its true channels."""
        indices = self.of_rows(data)
        return OnDemand(lambda rows: values[rows] * self.factors(indices[rows], data).conj())

    def aligned(self, data: Observations) -> Observations:
        return replace(data, values=self.taken_out(data.values, data))


def labels_of(data: Observations) -> np.ndarray:
    return np.full(len(data), "") if data.recordings is None else data.recordings
