"""The paper's claims, each beside a measurement and a verdict that is computed from it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Metrics = dict[str, Any]
MAIN_SNR_DB = 5.0


class Claim(NamedTuple):
    paper: str
    measured: str
    rule: str
    holds: list[bool]  # in each draw or setting
    reason: str  # why it can fail

    @property
    def verdict(self) -> str:
        if all(self.holds):
            return "Reproduced"
        return (
            f"Partly ({sum(self.holds)} of {len(self.holds)})"
            if any(self.holds)
            else "Not reproduced"
        )

    @property
    def remark(self) -> str:
        return "" if all(self.holds) else self.reason


def spread(values: Iterable[float | None], spec: str) -> str:
    """The median, and the range in brackets. None stands for infinity, as in metrics.json."""
    ordered = np.array([np.inf if value is None else value for value in values], float)
    middle, low, high = (
        format(v, spec) for v in (np.median(ordered), ordered.min(), ordered.max())
    )
    return middle if low == high else f"{middle} ({low} to {high})"


def pick(runs: Iterable[Metrics], key: str) -> np.ndarray:
    """One dotted entry of each run's metrics; infinite where it is null or absent."""

    def entry(tree: Any) -> float:
        for name in key.split("."):
            tree = (tree or {}).get(name)
        return np.inf if tree is None else tree

    return np.array([entry(run) for run in runs], float)


def _gap(runs: Sequence[Metrics], kind: str = "pooled") -> np.ndarray:
    return pick(runs, f"nmse_db.learned.{kind}") - pick(runs, f"nmse_db.ideal.{kind}")


@dataclass(frozen=True)
class Findings:
    """The stored results that the claims are judged on."""

    paper: Mapping[float, Sequence[Metrics]]  # by SNR, one for each impairment draw
    online: Metrics
    parameter_count: int
    first_pick: Metrics
    mod: Mapping[str, np.ndarray]
    cost: Mapping[str, np.ndarray]

    def claims(self) -> list[Claim]:
        return [
            self._first_pick(),
            self._convergence(),
            Claim(
                "MOMPnet has 130 real parameters",
                str(self.parameter_count),
                "exactly 130",
                [self.parameter_count == 130],
                "The arrays or the users are not the paper's.",
            ),
            *self._parameters(),
            self._localization(),
            self._against_mod("synthetic", "sparse vectors"),
            self._against_mod("snapshots", "ray-traced snapshots"),
            self._training_time(),
            self._online(),
            self._cost(),
        ]

    def _first_pick(self) -> Claim:
        shares = self.first_pick
        return Claim(
            "Unaccounted impairments mislead the first pick",
            f"It moves by over a beam or a delay cell on {shares['nominal']:.1%} of "
            f"{shares['links']} "
            f"clear test links, and on {shares['learned']:.1%} after calibration",
            "more often with nominal than with learned parameters",
            [shares["nominal"] > shares["learned"]],
            "The strongest path survives these impairments on nearly every link.",
        )

    def _convergence(self) -> Claim:
        draws = self.paper[MAIN_SNR_DB]
        others = [
            f"{spread(_gap(runs), '+.2f')} at {snr:g} dB"
            for snr, runs in self.paper.items()
            if snr != MAIN_SNR_DB
        ]
        return Claim(
            "MOMPnet converges to the ideal model",
            f"Pooled NMSE {spread(pick(draws, 'nmse_db.learned.pooled'), '.1f')} dB at 5 dB, from "
            f"{spread(pick(draws, 'nmse_db.nominal.pooled'), '.1f')}. Gap to the true parameters "
            f"{', '.join([spread(_gap(draws), '+.2f'), *others])}; in the paper's mean NMSE, "
            f"{spread(_gap(draws, 'mean'), '+.2f')} at 5 dB",
            "pooled gap at most 0.5 dB",
            [gap <= 0.5 for runs in self.paper.values() for gap in _gap(runs)],
            "Training ended short of the true parameters' error in some runs.",
        )

    def _parameters(self) -> list[Claim]:
        def column(name: str, key: str) -> np.ndarray:
            return pick(self.paper[MAIN_SNR_DB], f"parameters.{name}.{key}")

        def measured(key: str, spec: str, aligned: str = "") -> str:
            before, after = (spread(column(name, key), spec) for name in ("nominal", "learned"))
            text = f"From {before} to {after}"
            return text + (
                f"; aligned, {spread(column('learned', aligned), '.1e')}" if aligned else ""
            )

        unseen = "No observation reveals {}, so that part stays. The aligned error omits it."
        return [
            Claim(
                "Gain MAE falls from 0.06 to 0.01",
                measured("gain_mae", ".3f", "gain_mae_aligned"),
                "rounds to 0.01 or less",
                list(column("learned", "gain_mae") < 0.015),
                unseen.format("a phase ramp across the array"),
            ),
            Claim(
                "Position MAE falls from 1.3e-3 to 7.3e-4 m",
                measured("position_mae_m", ".1e", "position_mae_aligned_m"),
                "at most 7.3e-4 m",
                list(column("learned", "position_mae_m") <= 7.3e-4),
                unseen.format("a shift or a stretch of the array"),
            ),
            Claim(
                "The learned coupling matches the true one",
                "Error: " + measured("coupling_error", ".4f").lower(),
                "within 0.002",
                list(column("learned", "coupling_error") <= 0.002),
                "On a grid, the misfit between atoms and paths biases the coupling slightly.",
            ),
        ]

    def _localization(self) -> Claim:
        def column(name: str, key: str) -> np.ndarray:
            return pick(self.paper[MAIN_SNR_DB], f"localization.{name}.{key}")

        before, after = (column(name, "all.forced_mean_m") for name in ("nominal", "learned"))
        return Claim(
            "Training lowers the mean localization error by 9 m",
            f"By {spread(before - after, '.1f')} m over all links, to {spread(after, '.0f')} m. "
            "With line "
            f"of sight the mean goes from {spread(column('nominal', 'los.forced_mean_m'), '.1f')} "
            "to "
            f"{spread(column('learned', 'los.forced_mean_m'), '.1f')} m",
            "rounds to 9 m or more",
            list(before - after >= 8.5),
            "Links without line of sight decide the mean, and no calibration locates them. "
            "On the others the first pick is rarely spurious, "
            "and the stretch and ramp that training cannot see still bias every angle.",
        )

    def _mod_points(self, data: str, key: str) -> np.ndarray:
        return np.concatenate([self.mod[f"{data}/{sweep}/{key}"] for sweep in ("size", "snr")])

    def _against_mod(self, data: str, name: str) -> Claim:
        lead = self._mod_points(data, "mod") - self._mod_points(data, "ompnet")
        converged = self._mod_points(data, "mod_converged")
        return Claim(
            f"OMPnet is ahead of MOD, on {name}",
            f"By {spread(lead, '.2f')} dB over {len(lead)} sizes and SNRs. "
            f"MOD converged in {converged.sum()} of them",
            "lower mean NMSE at every point",
            list(lead > 0),
            "With enough vectors, MOD's free atoms also adapt to how the data is distributed, "
            "which a physical dictionary cannot.",
        )

    def _training_time(self) -> Claim:
        free, physical = (self.mod[f"synthetic/snr/{name}_seconds"] for name in ("mod", "ompnet"))
        return Claim(
            "OMPnet costs less to train than MOD",
            f"{spread(physical, '.1f')} s against {spread(free, '.1f')} s, "
            f"on {self.mod['sizes'].max()} vectors",
            "less time at every SNR",
            list(physical < free),
            "At this size an iteration of MOD is cheap, and OMPnet's many small steps are not.",
        )

    def _online(self) -> Claim:
        gap = _gap([self.online])[0]
        return Claim(
            "MOMPnet can learn from one observation at a time",
            f"One pass with batches of 1 ends {gap:+.2f} dB from the true parameters' pooled NMSE",
            "gap at most 0.5 dB",
            [gap <= 0.5],
            "One pass over so few observations is too short.",
        )

    def _cost(self) -> Claim:
        atoms, momp, omp = (self.cost[key] for key in ("atoms", "sequential", "exact"))
        more, momp_slower, omp_slower = (values[-1] / values[0] for values in (atoms, momp, omp))
        return Claim(
            "MOMP's cost grows with the sum of the dictionary sizes, OMP's with their product",
            f"{more:,.0f} times the atoms take MOMP {momp_slower:.1f} and OMP {omp_slower:,.0f} "
            f"times as long. At {atoms[-1]:,} atoms a step takes {1e3 * momp[-1]:.2f} against "
            f"{1e3 * omp[-1]:.2f} ms",
            "MOMP grows no faster than the sum, and OMP faster",
            [momp_slower <= more ** (1 / 3) < omp_slower],
            "At these sizes fixed costs hide the search.",
        )


def beyond_the_paper(
    paper: Mapping[float, Sequence[Metrics]], offgrid: Mapping[float, Sequence[Metrics]]
) -> list[tuple[str, str]]:
    """The off-grid estimator's figures, each with a description."""
    rows = [
        (
            f"Pooled NMSE at {snr:g} dB",
            f"{spread(pick(runs, 'nmse_db.learned.pooled'), '.1f')} dB; the paper's estimator "
            f"{np.median(pick(paper[snr], 'nmse_db.learned.pooled')):.1f}, the Cramér-Rao bound "
            f"{np.median(pick(paper[snr], 'nmse_db.crb.pooled')):.1f}",
        )
        for snr, runs in offgrid.items()
    ]
    draws = offgrid[MAIN_SNR_DB]

    def located(key: str, spec: str) -> str:
        return spread(pick(draws, f"localization.learned.{key}"), spec)

    mean_gain = pick(paper[MAIN_SNR_DB], "nmse_db.learned.mean") - pick(
        draws, "nmse_db.learned.mean"
    )
    return [
        *rows,
        (
            "Mean of per-link NMSE at 5 dB",
            f"{spread(mean_gain, '.1f')} dB below the paper's estimator",
        ),
        ("Anchors used", spread(pick(draws, "anchors"), ".0f")),
        (
            "Line-of-sight error at 5 dB",
            f"median {located('los.median_m', '.3f')} m, "
            f"90th percentile {located('los.p90_m', '.2f')} m",
        ),
        (
            "Links with a fix",
            f"{located('los.fix_rate', '.1%')} with line of sight, "
            f"{located('nlos.fix_rate', '.1%')} without",
        ),
        (
            "Errors within one and two stated uncertainties",
            f"{located('uncertainty.within_1', '.0%')} and "
            f"{located('uncertainty.within_2', '.0%')}",
        ),
        (
            "Line of sight told correctly",
            f"{located('confidence.accuracy', '.1%')}, "
            f"Brier score {located('confidence.brier', '.3f')}",
        ),
    ]
