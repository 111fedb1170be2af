"""The pipeline runs behind the figures, each in a folder of its own."""

from dataclasses import dataclass, replace

from mompnet_cli import console
from mompnet_cli.config.schema import Config, EvaluateConfig
from mompnet_cli.evaluation.claims import MAIN_SNR_DB
from mompnet_cli.stages import evaluate, impair, train
from mompnet_cli.storage import atomic


@dataclass(frozen=True)
class Runs:
    """The config of each run, by SNR and then by impairment draw."""

    paper: dict[float, list[Config]]
    offgrid: dict[float, list[Config]]
    online: Config


def run_all(config: Config) -> Runs:
    paper: dict[float, list[Config]] = {}
    for snr_db in sorted({MAIN_SNR_DB, *config.reproduce.snrs_db}):
        draws = config.reproduce.draws if snr_db == MAIN_SNR_DB else 1
        paper[snr_db] = [_paper(config, snr_db, draw) for draw in range(draws)]
    first = paper[MAIN_SNR_DB][0]
    one_by_one = replace(first.train, batch_size=1, epochs=1, shuffle=False)
    online = _on_same_data(replace(first, train=one_by_one), "online", ["ideal"])
    offgrid = {snr: [_offgrid(run) for run in runs] for snr, runs in paper.items()}
    return Runs(paper, offgrid, online)


def _paper(config: Config, snr_db: float, draw: int) -> Config:
    seed = config.seed + draw
    run = replace(
        config,
        run_dir=str(config.folder / f"paper_{snr_db:g}db_seed{seed}"),
        seed=seed,
        snr_db=float(snr_db),
        train=replace(config.train, optimizer="adam", seed=seed),
        evaluate=EvaluateConfig(
            curve_points=0 if draw else config.reproduce.curve_points, figures=False
        ),
    )
    console.say(f"\n{run.folder.name}")
    atomic.share(config.folder / "paths.h5", run.folder / "paths.h5")
    impair.run(run)
    train.run(run)
    evaluate.run(run, quiet=True)
    return run


def _offgrid(paper: Config) -> Config:
    surveyed = len((paper.folder / "anchors.csv").read_bytes().splitlines()) > 1
    training = replace(paper.train, optimizer="gauss_newton")
    run = replace(
        paper, estimator="offgrid", anchors="simulated" if surveyed else None, train=training
    )
    return _on_same_data(run, "offgrid", [])


def _on_same_data(paper: Config, name: str, compare: list[str]) -> Config:
    """Train and evaluate again on the data set in the folder of `paper`."""
    folder = paper.folder.with_name(paper.folder.name.replace("paper", name))
    run = replace(paper, run_dir=str(folder), evaluate=EvaluateConfig(compare, figures=False))
    console.say(f"\n{folder.name}")
    for file in ("dataset.h5", "anchors.csv"):
        atomic.share(paper.folder / file, folder / file)
    train.run(run)
    evaluate.run(run, quiet=True)
    return run
