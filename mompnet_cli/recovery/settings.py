"""How channels are estimated. Apart from the kernels, so that files and configs can name it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mompnet_cli.common import limits
from mompnet_cli.common.keys import check_keys, documented, key
from mompnet_cli.common.plugins import Call, module_of
from mompnet_cli.physics.waves import PLANE, Waves


class Method(NamedTuple):
    """A way to find paths."""

    module: str  # of `mompnet_cli.recovery`, with a function `pursue`
    on_grid: bool  # whether several atoms may share one physical path


METHODS = {"paper": Method("momp", on_grid=True), "offgrid": Method("offgrid", on_grid=False)}


@documented
@dataclass(frozen=True)
class Recovery:
    """The estimator and its settings. The defaults are the paper's."""

    estimator: str = key("paper", "`paper` for MOMP on a grid, or `offgrid`.", tuple(METHODS))
    oversampling: int = key(10, "Dictionary atoms for each antenna or subcarrier.", (1, 100))
    max_atoms: int = key(30, "The most atoms, or paths, in an estimate.", (1, limits.MAX_ATOMS))
    sweeps: int = key(2, "How often step 4 of the paper's Table I refines an atom.", (0, 100))
    search: str = key(
        "sequential", "MOMP's `sequential` search, or OMP's `exact` one.", ("sequential", "exact")
    )
    false_alarm_rate: float = key(0.05, "The chance of finding a path in pure noise.", (1e-12, 0.5))
    stop: str = key(
        "residual",
        "On the grid, stop when the `residual` is only noise, or at the `false_alarm` rate.",
        ("residual", "false_alarm"),
    )
    diffuse: bool = key(False, "Also estimate scattering that no few paths describe.")
    reach: float = key(1.0, "The largest direction cosine that is searched.", (1, 2))
    finder: Any = key(None, "A function of your own that finds the paths, in the place of ours.")
    withhold: bool = key(
        True,
        "Measure the error in gaps and behind beams, by estimating once more without some outputs.",
    )
    #: Those that the off-grid estimator models, once observations have shown them.
    waves: Waves | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_keys(self)
        if isinstance(self.waves, dict):
            object.__setattr__(self, "waves", Waves(**self.waves))
        if callable(self.finder) and not isinstance(self.finder, Call):
            own = getattr(self.finder, "func", self.finder)
            name = f"{module_of(own)}.{getattr(own, '__name__', type(own).__name__)}"
            object.__setattr__(self, "finder", Call(f"The finder {name}", name, self.finder))

    def stored(self) -> dict[str, Any]:
        """As files hold it. Of a finder they hold only the name, which loads nothing."""
        finder, waves = getattr(self.finder, "name", self.finder), self.waves
        values = vars(self) | {"finder": finder, "waves": waves and waves._asdict()}
        return {name: value for name, value in values.items() if value is not None}

    def overridden(self, estimator: "str | Recovery | None") -> "Recovery":
        """By another estimator's name, or as a whole."""
        if isinstance(estimator, str):
            return replace(self, estimator=estimator, finder=None)
        return replace(estimator, waves=estimator.waves or self.waves) if estimator else self

    @property
    def can_curve(self) -> bool:
        """The paper's estimator and a user's finder know only plane waves."""
        return not self.method.on_grid and self.finder is None

    @property
    def modelled(self) -> Waves:
        return self.waves if self.waves and self.can_curve else PLANE

    @property
    def method(self) -> Method:
        """The entry of `METHODS` that `estimator` names."""
        return METHODS[self.estimator]

    @property
    def stops_at_threshold(self) -> bool:
        """Whether the false-alarm rate ends the search."""
        return self.stop == "false_alarm" or not self.method.on_grid
