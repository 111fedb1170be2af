"""A calibration: learned hardware, and what is needed to use it or to train it further."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS, HardwareModel
from mompnet_cli.calibration.recordings import Recordings
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.wording import by, some
from mompnet_cli.physics.hardware import BS, MS, Aperture, Hardware, block_name, names_of
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.physics.waves import Waves
from mompnet_cli.recovery.settings import Recovery

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Tuned: a wavefront is distorted if no plane wave explains all but this share of its power.
DISTORTED = 0.02


@dataclass(frozen=True)
class Anchoring:
    """How well anchors, or a map, have fixed the scale and linear-phase ambiguities of the BS."""

    count: int  # 0 for a map
    # (2, 2) of the remaining scale and offset of the cosines; (C, C + 1, C + 1) with C axes
    covariance: np.ndarray
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of all that were given
    range_std_m: float = 0.0  # what the common delays leave
    # With crosstalk: the cosines' error along each of `distortion_terms`, for which
    # `covariance` then has rows too.
    bend: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    # In place of `range_std_m` for the users who have anchors of their own, by label.
    user_range_stds_m: dict[str, float] = field(default_factory=dict)
    positions_m: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # of the `rows`
    directions: np.ndarray | None = None  # as in `Anchors`


@dataclass(frozen=True)
class Calibration:
    """The hardware that MOMPnet has learned, and what is needed to use it or to train it further.

    It comes from `calibrate` or `load`. `hardware.bs.gains[0]`, for example, holds the complex gain
    of each BS antenna.
    """

    system: System  #: The arrays and the pilots, as designed.
    labels: list[str]  #: The users, in the order of the devices in `hardware.ms`.
    hardware: Hardware  #: The learned parameters.
    recovery: Recovery = field(default_factory=Recovery)  #: The estimator that goes with them.
    anchoring: Anchoring | None = None  #: What anchors have fixed, if there were any.
    #: The optimizer's state for each axis, from which training can continue.
    optimizer: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)
    losses: np.ndarray = field(default_factory=lambda: np.zeros(0))  #: Of each training step.
    snapshots: dict[int, Hardware] = field(default_factory=dict)  #: After some of those steps.
    told: dict[str, Any] = field(default_factory=dict)  #: The settings that estimates inherit.
    #: The observations that were kept from training, to check it on.
    check_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    doubts: tuple[Notice, ...] = ()  #: The notices of its checks.
    kind: str = "paper"  #: The value of `hardware` that it was trained with.
    #: If it was learned from few directions: the share of a withheld one's power that it misses.
    misfit: float | None = None
    recordings: Recordings | None = None  #: The chains' state in each recording, if it had labels.

    def __post_init__(self) -> None:
        object.__setattr__(self, "hardware", self.system.placed(self.hardware))
        if self.system.is_polarized:  # Only that estimator gives a path several gains.
            object.__setattr__(self, "recovery", replace(self.recovery, estimator="offgrid"))

    def __repr__(self) -> str:
        fixed_by = f"{self.anchor_count} anchors" if self.anchor_count else "a map"
        return (
            f"Calibration({by(self.system.shape)}, {len(self.labels)} users, "
            f"hardware={self.kind!r}, estimator={self.recovery.estimator!r}, "
            f"{fixed_by if self.anchoring else 'no anchors'}, {len(self.doubts)} notices)"
        )

    def save(self, path: str | Path) -> None:
        """Write a model.h5 for `load` or for a command's `model=`, to a file or into a folder."""
        from mompnet_cli.storage.model import model_file, write_model

        write_model(model_file(path), self)

    def plot(self, truth: Hardware | None = None) -> "Figure":
        """Draw the BS's parameters, beside the `truth` if it is known, as it is in a simulation."""
        from mompnet_cli.plots import calibration, style

        return style.for_notebook(calibration.calibration, self.system, self.hardware, truth)

    def as_kind(self, kind: str | None) -> Self:
        """With that hardware model, and with the estimator that it implies."""
        if kind in (None, self.kind):
            return self
        require(
            kind in HARDWARE_MODELS, f"hardware must be {' or '.join(HARDWARE_MODELS)}, not {kind}."
        )
        require(
            self.kind == "paper",
            f"The model has hardware={self.kind}, and cannot go back to {kind}. Leave hardware "
            "out, or start from model=nominal.",
        )
        return replace(
            self, kind=kind, recovery=replace(self.recovery, **HARDWARE_MODELS[kind].recovery)
        )

    @classmethod
    def nominal(cls, system: System, labels: list[str], recovery: Recovery) -> Self:
        """The hardware as designed, for users with these `labels`."""
        return cls(system, labels, system.nominal(len(labels)), recovery)

    @property
    def hardware_model(self) -> HardwareModel:
        """The settings that go with `kind`, and with any beams at the BS."""
        own = HARDWARE_MODELS[self.kind]
        return own.behind_beams() if BS in self.system.hidden_ends else own

    @property
    def is_whole(self) -> bool:
        """Whether it was trained with `hardware="full"`."""
        return self.kind == "full"

    @property
    def anchor_count(self) -> int:
        """How many anchors were applied."""
        return self.anchoring.count if self.anchoring else 0

    @cached_property
    def is_nominal(self) -> bool:
        """Whether the BS is still exactly as designed."""
        designed = self.system.nominal(1, names_of(self.hardware)).bs.to_vector()
        return np.array_equal(self.hardware.bs.to_vector(), designed)

    @property
    def is_rough(self) -> bool:
        """Whether the BS is nominal, or is known to miss a good part of a wavefront."""
        return self.is_nominal or (self.misfit or 0) > DISTORTED

    @property
    def may_split_paths(self) -> bool:
        """Whether what the BS's model leaves out may make several paths of one."""
        return self.is_nominal or self.misfit is not None

    @property
    def is_self_calibrated(self) -> bool:
        """Whether the BS's gains and positions were learned, with no help from anchors."""
        is_learned = {"bs_gains", "bs_positions"} <= set(self.learned_blocks)
        return is_learned and self.misfit is None and not (self.anchoring or self.recordings)

    @property
    def learned_blocks(self) -> list[str]:
        """The blocks that are not as designed, by their names in `Training.learn`."""
        designed = self.system.nominal(1, names_of(self.hardware)).blocks
        return [
            block_name(axis, name)
            for axis, values in enumerate(self.hardware.blocks)
            for name in values
            if (values[name] != designed[axis][name]).any()
        ]

    def for_data(self, data: Observations) -> Self:
        """To estimate with: for the users and the pilots of `data`, and without its history."""
        start = {step: each for step, each in self.snapshots.items() if step < 1}
        own = replace(self, snapshots=start, optimizer={}).for_users(data.labels)
        return replace(own, system=data.system)

    def off_grid(self) -> Self:
        """With the off-grid estimator, unless it finds its paths off the grid already."""
        if not self.recovery.method.on_grid:
            return self
        return replace(self, recovery=self.recovery.overridden("offgrid"))

    def prober(self, most: int, diffuse: bool = False) -> Self:
        """With an off-grid estimator of so many paths, whatever the settings of its own."""
        own = self.recovery
        plain = Recovery(
            "offgrid", max_atoms=most, diffuse=diffuse, reach=own.reach, waves=own.waves
        )
        return replace(self, recovery=plain)

    def with_waves(self, waves: Waves) -> Self:
        """For its estimator to model, if that is off the grid."""
        return replace(self, recovery=replace(self.recovery, waves=waves))

    def redirected_bs(self, stretch: np.ndarray, offset: np.ndarray) -> Aperture:
        """As `Aperture.redirected`. The squint of that offset goes into any cables' delays."""
        bs = self.hardware.bs
        if self.recovery.modelled.squint and "delays" in bs.more:
            bs = bs.delayed(-1e9 * bs.points @ offset / self.system.carrier_hz)
        return bs.redirected(stretch, offset)

    def for_other_data(self) -> Self:
        """Without what refers to the rows of the data set that it was trained on."""
        none = np.zeros(0, int)
        anchoring = self.anchoring and replace(
            self.anchoring, rows=none, positions_m=np.zeros((0, 3)), directions=None
        )
        return replace(self, anchoring=anchoring, check_rows=none)

    def check_fits(self, system: System) -> None:
        """Refuse data from other arrays or another band. The pilots may differ."""
        carrier_hz = self.system.carrier_hz
        within = max(1e-2, np.abs(self.system.offsets_hz).max() / carrier_hz)
        for name, ours, theirs, tolerance in [
            ("BS antennas", self.system.bs_antennas, system.bs_antennas, 0),
            ("MS antennas", self.system.ms_antennas, system.ms_antennas, 0),
            ("wavelengths between BS antennas", self.system.bs_spacing, system.bs_spacing, 1e-6),
            ("wavelengths between MS antennas", self.system.ms_spacing, system.ms_spacing, 1e-6),
            ("GHz as its carrier", carrier_hz / 1e9, system.carrier_hz / 1e9, within),
        ]:
            require(
                abs(ours - theirs) <= tolerance * ours,
                f"The model has {ours:g} {name} and the data has {theirs:g}. "
                "Train on this data, or use model=nominal.",
            )
        for end, ours_at, theirs_at in zip(
            ("BS", "MS"), self.system.layouts, system.layouts, strict=True
        ):
            require(
                np.allclose(ours_at, theirs_at, atol=1e-3),
                f"The model's {end} antennas are laid out otherwise than the data's. Import the "
                f"data with the same {end.lower()}_antenna_positions or "
                f"system.{end.lower()}_rows, or train on it.",
            )
        require(
            all(map(np.array_equal, self.system.port_groups, system.port_groups)),
            "The model's ports have other polarizations than the data's. Import the data with the "
            "same bs_slants_deg and ms_slants_deg, or train on it.",
        )
        require(
            system.models(self.hardware),
            "The model has a delay for each antenna's cable, which cannot be removed behind this "
            "data's beams. Train on this data, or use a model with hardware=paper.",
        )

    def unseen_notice(self, labels: list[str]) -> str | None:
        """What to tell someone whose data has users that the model lacks."""
        unseen = sorted(set(labels) - set(self.labels))
        if not unseen:
            return None
        return (
            f"The model has not seen user {some(unseen)}: they get the learned BS and a nominal MS."
        )

    def unseen_doubts(self, labels: list[str]) -> list[Notice]:
        """The same as a list of no notice or one."""
        return [Notice("users", notice) for notice in [self.unseen_notice(labels)] if notice]

    def for_users(self, labels: list[str]) -> Self:
        """The model with exactly these users. Those it has not seen get a nominal MS."""
        if labels == self.labels:
            return self
        index = {label: row for row, label in enumerate(self.labels)}
        rows = np.array([index.get(label, len(index)) for label in labels])

        def pick(known: np.ndarray, unknown: np.ndarray) -> np.ndarray:
            return np.concatenate([known, unknown])[rows]

        ideal = self.system.nominal(1, names_of(self.hardware)).ms.blocks

        def rearranged(hardware: Hardware) -> Hardware:
            known = hardware.ms.blocks
            return replace(hardware, ms=Aperture.of({n: pick(known[n], ideal[n]) for n in known}))

        optimizer = dict(self.optimizer)
        if MS in optimizer:
            optimizer[MS] = {k: pick(v, np.zeros_like(v[:1])) for k, v in optimizer[MS].items()}
        return replace(
            self,
            labels=labels,
            hardware=rearranged(self.hardware),
            optimizer=optimizer,
            snapshots={step: rearranged(hardware) for step, hardware in self.snapshots.items()},
        )


def overruled(estimator: str | None, system: System) -> list[Notice]:
    """A notice if that `estimator` was asked for, and cannot be used."""
    if estimator in (None, "offgrid") or not system.is_polarized:
        return []
    message = (
        f"estimator={estimator} has no effect with two polarizations. Only the off-grid estimator "
        "fits those, so it is used."
    )
    return [Notice("estimator", message)]


Model = Calibration  # as pickles of earlier releases call it
