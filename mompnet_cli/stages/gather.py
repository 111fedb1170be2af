"""`mompnet gather`: a sweep's metrics as a figure and as tables."""

import json
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.keys import flattened
from mompnet_cli.common.notices import from_records
from mompnet_cli.common.wording import some
from mompnet_cli.config import recorded
from mompnet_cli.config.schema import Config, GatherConfig
from mompnet_cli.evaluation import sweeps
from mompnet_cli.evaluation.estimators import SUPERVISED
from mompnet_cli.evaluation.sweeps import Job, SeedMean, as_number
from mompnet_cli.plots import sweep, sweep_tables
from mompnet_cli.plots.curves import Chart, panels_of
from mompnet_cli.plots.style import save, styled
from mompnet_cli.plots.wording import axis_label
from mompnet_cli.stages.folder import Contents
from mompnet_cli.stages.sweep_jobs import JobFolder
from mompnet_cli.storage import atomic
from mompnet_cli.storage.hdf5 import parsing
from mompnet_cli.storage.tables import write_csv

# These decide which scores there are, and change none of them.
_IDLE = {f"evaluate.{name}" for name in ("details", "figures", "compare", "curve_points")}


def run(config: Config) -> None:
    folder, jobs = config.folder, _read_jobs(config.folder)
    keys = sweeps.telling_keys(jobs)
    settings = [key for key in keys if key != "run_dir" and not sweeps.is_seed(key)]
    groups = sweeps.by_setting(jobs, settings)
    means = [mean for setting, own in groups.items() for mean in sweeps.over_seeds(setting, own)]
    chart = _chart(config.gather, settings, groups, means)
    caption = sweeps.describe_seeds(list(groups.values()))

    _write_csv_files(folder, jobs, keys, settings, [mean for mean in means if mean.seeds])
    stem = folder / "figures" / "sweep"
    with styled(sweep.IN_PRINT):
        save(sweep.figure_of(chart, config.gather.width_in), stem)
    atomic.write_bytes(stem.with_suffix(".dat"), sweep_tables.for_pgfplots(chart, caption).encode())
    atomic.write_bytes(stem.with_suffix(".tex"), sweep_tables.for_latex(chart, caption).encode())
    for panel in chart.panels:
        console.table(panel.label, [chart.x_label, *chart.xs], sweep_tables.rows_of(panel))
    console.say(f"\n{caption}")
    console.say(
        f"Wrote {stem}.pdf, .png, .dat for pgfplots and .tex, and sweep.csv and jobs.csv with "
        f"every metric of the {len(jobs)} jobs."
    )


def _chart(
    asked: GatherConfig, keys: list[str], groups: dict[tuple, list[Job]], means: list[SeedMean]
) -> Chart:
    shown, names = [], list(dict.fromkeys(mean.metric for mean in means))
    for pattern in asked.patterns:
        matching = [mean for mean in means if fnmatchcase(mean.metric, pattern)]
        require(
            matching,
            f"No metric matches gather.metric={pattern}. "
            f"The jobs have {', '.join(names[2:8])} and more.",
        )
        shown += matching
    if partial := [mean.metric for mean in shown if not mean.is_whole]:
        console.notice(
            f"{some(dict.fromkeys(partial))} is infinite or undefined for some seeds, as a "
            "median is if most users have no position. Those points are left out of the figure."
        )
    x_key = asked.x or ("snr_db" if "snr_db" in keys else next(iter(keys), None))
    require(
        x_key is None or x_key in keys,
        f"gather.x={x_key} was not swept. Choose from: {', '.join(keys) or 'nothing'}.",
    )
    jobs = [own[0] for own in groups.values()]
    xs = [x for (x,) in sweeps.by_setting(jobs, [x_key])] if x_key else [""]
    metrics = {setting: own[0].metrics for setting, own in groups.items()}
    panels = panels_of(shown, keys, x_key, xs, metrics, asked.labels)
    require(panels, "No point is left to draw. Choose another gather.metric.")
    require(
        len(asked.y_labels) in (0, len(panels)),
        f"gather.y_labels must have a label for each of the {len(panels)} panels.",
    )
    for index, label in enumerate(asked.y_labels):
        panels[index] = panels[index]._replace(label=label)
    drawn = (curve.estimator.removesuffix(SUPERVISED) for each in panels for curve in each.curves)
    usable = {*xs, *drawn, *sum(groups, ())}
    if unused := sorted(asked.labels.keys() - usable):
        console.notice(
            f"gather.labels.{unused[0]} names nothing. Choose from: {some(sorted(usable), 20)}."
        )
    x_label = asked.x_label or axis_label(x_key or "")
    return Chart(x_label, [asked.labels.get(x, x) for x in xs], panels)


def _write_csv_files(
    folder: Path, jobs: list[Job], keys: list[str], settings: list[str], means: list[SeedMean]
) -> None:
    names = list(dict.fromkeys(mean.metric for mean in means))
    write_csv(
        folder / "jobs.csv",
        [*keys, *names],
        ([*(as_number(job.value(k)) for k in keys), *map(job.scores.get, names)] for job in jobs),
    )
    rows = []
    for each in means:
        ends = [each.mean - each.margin, each.mean + each.margin] if each.seeds > 1 else ["", ""]
        rows.append([*map(as_number, each.setting), each.metric, each.seeds, each.mean, *ends])
    header = [*settings, "metric", "seeds", "mean", "low_95", "high_95"]
    write_csv(folder / "sweep.csv", header, rows)


def _read_jobs(folder: Path) -> list[Job]:
    """Those that have finished, and whose scores are current."""
    jobs, remarks, firsts = [], defaultdict(list), dict[tuple, str]()
    for record in (JobFolder.read(file.parent) for file in sorted(folder.glob("*/job.json"))):
        contents, name = Contents.of(record.folder), record.folder.name
        scores = record.folder / "metrics.json"
        if not record.finished:
            remarks["Left out, because the last command there has not finished."].append(name)
        elif contents.has_stale("results") or (scores.is_file() and record.is_outdated(contents)):
            remark = "Left out as stale: the data or the model has changed since evaluate."
            remarks[remark].append(name)
        elif scores.is_file():
            with parsing(scores):
                metrics = json.loads(scores.read_text("utf-8"))
                for notice in from_records(metrics.get("notices", [])):
                    # The first notice of each check stands for the like ones of other jobs.
                    remark = firsts.setdefault((notice.check, notice.effect), str(notice))
                    remarks[remark].append(name)
            jobs.append(Job(record.swept, _settings(contents), metrics))
    for remark, names in remarks.items():
        console.notice(f"{some(names, 10)}: {remark}")
    require(
        jobs,
        f"{folder} holds no evaluated jobs that are current. Run `mompnet run --multirun ...` or "
        "`mompnet evaluate --multirun ...` with this run_dir first.",
    )
    return jobs


def _settings(contents: Contents) -> dict[str, object]:
    if (header := contents.headers.get("results")) is None:  # Only metrics.json was kept.
        return {}
    history = header.provenance.history if header.has_history else contents.history()
    keys = flattened(recorded.settings(history))
    return {key: keys[key] for key in keys if key not in _IDLE} | {"version": header.version}
