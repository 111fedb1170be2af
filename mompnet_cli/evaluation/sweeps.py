"""What tells a sweep's jobs apart, and their means over seeds with confidence intervals."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from mompnet_cli.common.keys import as_typed, flattened
from mompnet_cli.storage.history import NOT_RECORDED

# What each of our seeds draws.
_SEEDS = {
    "seed": "the impairments and the noise",
    "train.seed": "the order of the mini-batches",
    "trace.seed": "the users' positions",
}
_PRESETS = ("experiment", "scene", "impairments")
_NOT_GIVEN = "default"
_NO_SCORES = ("learned_bs", "no_fix")  # entries of metrics.json


class Job(NamedTuple):
    swept: dict[str, str]  # as it was typed
    settings: dict[str, Any]  # every dotted key that its scores depend on
    metrics: dict[str, Any]  # as in metrics.json

    def value(self, key: str) -> str:
        """What its scores were made with, which a later command may have changed."""
        own = [v for name, v in self.settings.items() if key in (name, _without_stage(name))]
        typed = self.swept.get(key, _NOT_GIVEN)
        if not own or own[-1] in (None, NOT_RECORDED):
            return typed
        is_that_file = isinstance(own[-1], str) and PurePath(own[-1]).name == PurePath(typed).name
        return typed if is_that_file else as_typed(own[-1])

    @property
    def seeds(self) -> dict[str, str]:
        """Ours, and any that the user's own code takes as an argument."""
        return {key: self.value(key) for key in [*_SEEDS, *self.settings] if is_seed(key)}

    @property
    def scores(self) -> dict[str, float | None]:
        """By their dotted names. None stands for one that is infinite or undefined."""
        tree = {key: value for key, value in self.metrics.items() if key not in _NO_SCORES}
        return {k: v for k, v in flattened(tree).items() if v is None or type(v) in (int, float)}


def is_seed(key: str) -> bool:
    return key.rpartition(".")[2] == "seed" and not key.startswith("stages.")


def _without_stage(key: str) -> str:
    return key.split(".", 2)[2] if key.startswith("stages.") else key


def telling_keys(jobs: Sequence[Job]) -> list[str]:
    """The swept keys, and every other in which jobs differ, unless it follows from those."""
    swept = sorted({key for job in jobs for key in job.swept})
    presets = [key for key in swept if key in _PRESETS]
    presets += ["version"]  # Earlier releases recorded their keys otherwise.
    others = []
    for key in dict.fromkeys(key for job in jobs for key in job.settings):
        # A key of a stage that a job did not go through tells nothing of that job.
        having = [job for job in jobs if key in job.settings or key.startswith("stages.")]
        causes = swept if _without_stage(key) in swept else presets
        causes = [cause for cause in causes if cause != key and not is_seed(cause)]
        cases = {(*map(job.value, causes), as_typed(job.settings.get(key))) for job in having}
        if not (key in swept or is_seed(key)) and len(cases) > len({case[:-1] for case in cases}):
            others.append(key)
    return swept + others


class SeedMean(NamedTuple):
    setting: tuple[str, ...]  # the value of each key that is no seed
    metric: str
    seeds: int  # that have a finite value
    mean: float
    margin: float  # half the 95% Student interval; NaN with one seed
    is_whole: bool  # whether every seed's value is finite


def by_setting(jobs: Sequence[Job], keys: Sequence[str]) -> dict[tuple[str, ...], list[Job]]:
    """In the order of the `keys`' values. Jobs that are alike even in their seeds count once."""
    groups: dict[tuple[str, ...], dict[tuple, Job]] = defaultdict(dict)
    for job in jobs:
        groups[tuple(map(job.value, keys))][tuple(job.seeds.items())] = job
    order = sorted(groups, key=lambda s: [(isinstance(v, str), v) for v in map(as_number, s)])
    return {setting: list(groups[setting].values()) for setting in order}


def over_seeds(setting: tuple[str, ...], jobs: Sequence[Job]) -> list[SeedMean]:
    samples, means = defaultdict(list), []
    for job in jobs:
        for metric, value in job.scores.items():
            samples[metric].append(value)
    for metric, values in samples.items():
        finite = [value for value in values if value is not None]
        count = len(finite)
        means.append(
            SeedMean(
                setting=setting,
                metric=metric,
                seeds=count,
                mean=float(np.mean(finite)) if finite else np.nan,
                margin=_student(count) * float(np.std(finite, ddof=1)) if count > 1 else np.nan,
                is_whole=count == len(values),
            )
        )
    return means


@cache
def _student(count: int) -> float:
    """Half the 95% interval of the mean of so many samples, in their standard deviations."""
    return float(stats.t.ppf(0.975, count - 1) / np.sqrt(count))


def describe_seeds(groups: Sequence[Sequence[Job]]) -> str:
    """A sentence or two on what the means are taken over."""
    fewest, most = min(map(len, groups)), max(map(len, groups))
    if most == 1:
        return "Each value is that of one job. Sweep seed=0,1,2,3,4 too, to get intervals."
    seeds = dict.fromkeys(key for jobs in groups for key in jobs[0].seeds)
    varied = [key for key in seeds if any(len({j.value(key) for j in jobs}) > 1 for jobs in groups)]
    count = str(most) if fewest == most else f"{fewest} to {most}"
    text = f"Each value is a mean over {count} seeds, with its 95% interval. The seeds vary "
    text += "; ".join(_SEEDS.get(key, key) for key in varied) + "."
    if "trace.seed" not in varied and "trace.seed" in groups[0][0].settings:
        text += " The users' positions are the same for all: trace.seed would vary those."
    return text


def as_number(text: str) -> float | str:
    """`text` as a number if it is one as it stands."""
    try:
        return float(text) if not text.startswith("0") or text[1:2] in ("", ".") else text
    except ValueError:
        return text
