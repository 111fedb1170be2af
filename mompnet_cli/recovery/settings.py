"""How channels are estimated. Kept apart from TensorFlow, so that files and configs can name it."""

from dataclasses import dataclass

from mompnet_cli import limits
from mompnet_cli.errors import require

ESTIMATORS = ("paper", "offgrid")


@dataclass(frozen=True)
class Recovery:
    """The estimator and its settings. The defaults are the paper's."""

    estimator: str = "paper"
    oversampling: int = 10  # dictionary atoms for each element
    max_atoms: int = 30
    sweeps: int = 2
    search: str = "sequential"  # paper: MOMP's search, or OMP's `exact` one
    false_alarm_rate: float = 0.05  # offgrid: the chance of a path on an observation of noise

    def __post_init__(self) -> None:
        for key, holds, allowed in [
            ("estimator", self.estimator in ESTIMATORS, "paper or offgrid"),
            ("oversampling", 1 <= self.oversampling <= 100, "from 1 to 100"),
            ("max_atoms", 1 <= self.max_atoms <= limits.MAX_ATOMS, f"from 1 to {limits.MAX_ATOMS}"),
            ("sweeps", 0 <= self.sweeps <= 100, "from 0 to 100"),
            ("search", self.search in ("sequential", "exact"), "sequential or exact"),
            ("false_alarm_rate", 1e-12 <= self.false_alarm_rate <= 0.5, "from 1e-12 to 0.5"),
        ]:
            require(holds, f"{key} must be {allowed}, not {getattr(self, key)}.")
