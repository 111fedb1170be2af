"""The way from measured values to `Observations`, for `import`, the API and the Sionna block."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import split_rows
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.noise import NoiseMeter
from mompnet_cli.sources.beams import with_rf_chains
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.noise_levels import measure_noise, white_part
from mompnet_cli.sources.pilot_patterns import still_lacking, with_combs, with_window
from mompnet_cli.sources.screening import Screened, screen

Made = TypeVar("Made")
_SAMPLE = 48  # Budget: the observations that show the noise and the delays.
_REMEMBERED = 8  # Budget: the patterns of pilots and antennas whose dictionaries are kept.


class Reading(NamedTuple):
    data: Observations
    values: Screened
    sample: np.ndarray  # some of the observations
    notices: list[Notice]  # those that bear on every later result


@dataclass(frozen=True)
class Reader:
    """Finds what observations lack, the comb of their pilots, their delays' window and their noise.

    Equal values give an equal result, however many calls came before.
    """

    design: System  # the arrays, the subcarriers and the beams
    pilots: np.ndarray | bool = True  # the subcarriers that the user wants kept
    known: System | None = None  # as earlier observations showed it, such as a calibration's
    finds_rf_chains: bool = False
    memory_mb: int = limits.DEFAULT_MEMORY_MB
    _systems: dict[tuple, tuple[System, NoiseMeter]] = field(default_factory=dict, init=False)

    def read(self, fields: Fields, variances: np.ndarray | None) -> Reading:
        """The observations of `fields`. Without `variances`, their noise is measured."""
        tensor, design = fields.tensor, self.design
        require(
            variances is None or (variances >= 0).all(),
            "noise_variance is negative. Give the power of one value's noise, not decibels.",
        )
        rows = np.arange(tensor.shape[0])
        batches = split_rows(rows, limits.batch_rows(tensor.shape[1:], self.memory_mb))
        has_beams = [beams is not None for beams in (design.combiners, design.precoders)]
        values = screen(tensor, batches, self.pilots, has_beams, fields.notify)
        values = self._without_old_gaps(values, variances)
        sample, (dead_bs, dead_ms, missing) = values.sample(_SAMPLE), values.unused
        system = replace(
            design, dead_bs=dead_bs, dead_ms=dead_ms, missing=missing, comb=1, first_delay_s=0.0
        )
        system = with_rf_chains(system, sample) if self.finds_rf_chains else system
        system, notices = with_combs(self._shared(system)[0], values, batches)
        known_s = self.known.first_delay_s if self.known else None
        system = self._shared(with_window(self._shared(system)[0], sample, known_s))[0]
        if variances is None:
            white, factor, coloured = (
                white_part(system, sample) if sample.any() else (system, 1, [])
            )
            variances = factor * measure_noise(
                self._shared(white)[1], values, batches, fields.notify
            )
            notices += coloured
        labels, users = fields.users()
        variances = np.full(len(rows), variances, float)
        data = Observations(
            system=system,
            values=values,
            noise_variances=variances,
            users=users,
            labels=labels,
            bursts=fields.bursts(),
            memory_mb=self.memory_mb,
            recordings=fields.recordings(),
        )
        return Reading(data, values, sample, notices)

    def with_pilots(self, pilots: np.ndarray) -> System:
        """For observations whose pilots are known beforehand: `pilots` is (pattern, subcarrier)."""
        system = replace(self.design, missing=np.flatnonzero(~pilots.any(axis=0)))
        lattice = system.axes[DELAY].lattice
        return replace(
            system, comb=max(lattice.comb(pilots[:, system.observed]), 1) if lattice else 1
        )

    def _without_old_gaps(self, values: Screened, variances: np.ndarray | None) -> Screened:
        """A few observations may not show that a guard subcarrier holds only noise."""
        known = self.known
        if known is None or known.observed_shape != self.design.observed_shape:
            return values
        lacked = known.dead_bs, known.dead_ms, known.missing
        if all({*old} <= {*new} for old, new in zip(lacked, values.unused, strict=True)):
            return values
        known = replace(self.design, dead_bs=lacked[0], dead_ms=lacked[1], missing=lacked[2])
        sample = values.sample(_SAMPLE)
        variances = self._shared(known)[1].measure(sample)[:, 0] if variances is None else variances
        lacking = still_lacking(known, sample, variances.mean())
        return replace(values, unused=list(map(np.union1d, lacking, values.unused)))

    def _shared(self, system: System) -> tuple[System, NoiseMeter]:
        """The first that equalled `system`, with all that it has computed, and its noise meter."""
        return remembered(
            self._systems, system, lambda first: (first, NoiseMeter(first.measurement))
        )


def remembered(store: dict[tuple, Made], system: System, make: Callable[[System], Made]) -> Made:
    """What `make` gives for `system`. All in one `store` differ only in what the data showed."""
    lacking = (tuple(each) for each in (system.dead_bs, system.dead_ms, system.missing))
    key = *lacking, system.comb, system.first_delay_s, system.rf_chains
    if (made := store.get(key)) is None:
        made = store[key] = make(system)
        for old in list(store)[:-_REMEMBERED]:
            store.pop(old, None)
    return made
