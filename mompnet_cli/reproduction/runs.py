"""The pipeline runs behind the figures, each in a folder of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.reproduction import relocation
from mompnet_cli.reproduction.numbers import MAIN_SNR_DB
from mompnet_cli.stages import evaluate, impair, record, train
from mompnet_cli.stages.folder import Contents, tidy
from mompnet_cli.storage import atomic, own_files
from mompnet_cli.storage.tables import has_anchors

BySnr = dict[float, list[Config]]


@dataclass
class Runs:
    """The config of each run, by SNR and then by impairment draw."""

    paper: BySnr = field(default_factory=dict)
    offgrid: BySnr = field(default_factory=dict)
    equal_snr: BySnr = field(default_factory=dict)
    online: BySnr = field(default_factory=dict)


def run_all(config: Config) -> Runs:
    runs = Runs()
    for snr_db in sorted({MAIN_SNR_DB, *config.reproduce.snrs_db}):
        for draw in range(config.reproduce.draws if snr_db == MAIN_SNR_DB else 1):
            is_main = (snr_db, draw) == (MAIN_SNR_DB, 0)
            compare = ["nominal", "ideal", "false_alarm", "lmmse", "wiener", "bounds"]
            with _trained(config, "paper", snr_db, draw, compare, keep_data=is_main) as paper:
                runs.paper.setdefault(snr_db, []).append(paper)
                runs.offgrid.setdefault(snr_db, []).append(_offgrid(paper))
                if is_main:
                    one_by_one = replace(paper.train, batch_size=1, epochs=1, shuffle=False)
                    online = _on_same_data(replace(paper, train=one_by_one), "online", ["ideal"])
                    (online.folder / "dataset.h5").unlink()
                    runs.online[snr_db] = [online]
        equal = replace(config, noise="per_observation")
        with _trained(equal, "equal_snr", snr_db, 0, ["nominal", "ideal"]) as run:
            runs.equal_snr[snr_db] = [run]
    return runs


@contextmanager
def _trained(
    config: Config, name: str, snr_db: float, draw: int, compare: list[str], keep_data: bool = False
) -> Iterator[Config]:
    """A run as the paper's. Its data set is then deleted: it is large, and quickly made again."""
    seed, points = config.seed + draw, 0 if draw else config.reproduce.curve_points
    run = replace(
        config,
        run_dir=str(config.folder / f"{name}_{snr_db:g}db_seed{seed}"),
        seed=seed,
        snr_db=float(snr_db),
        train=replace(config.train, optimizer="adam", seed=seed),
        evaluate=Evaluation(compare, points, figures=False),
    )
    console.say(f"\n{run.folder.name}")
    before = Contents.of(run.folder)
    atomic.share(config.folder / "paths.h5", run.folder / "paths.h5")
    impair.run(run)
    _train_and_evaluate(run, before)
    yield run
    if not keep_data:
        (run.folder / "dataset.h5").unlink()


def _offgrid(paper: Config) -> Config:
    surveyed = has_anchors(paper.folder / "anchors.csv")
    training = replace(paper.train, optimizer="gauss_newton")
    run = replace(paper, anchors="simulated" if surveyed else None, train=training)
    run = run.with_keys({"estimator": "offgrid"})
    run = _on_same_data(run, "offgrid", [])
    if surveyed and run.snr_db == MAIN_SNR_DB:
        relocation.with_other_anchors(run)
    if run.snr_db == MAIN_SNR_DB:
        relocation.with_the_map(run)
    (run.folder / "dataset.h5").unlink()
    return run


def _on_same_data(paper: Config, name: str, compare: list[str]) -> Config:
    """Train and evaluate again on the data set in the folder of `paper`."""
    folder = paper.folder.with_name(paper.folder.name.replace("paper", name))
    run = replace(paper, run_dir=str(folder), evaluate=Evaluation(compare, figures=False))
    console.say(f"\n{folder.name}")
    before = Contents.of(folder)
    atomic.share(paper.folder / "dataset.h5", folder / "dataset.h5")
    own_files.write(folder / "anchors.csv", (paper.folder / "anchors.csv").read_bytes())
    _train_and_evaluate(run, before)
    return run


def _train_and_evaluate(run: Config, before: Contents) -> None:
    """`before` is what its folder held before its data set was made."""
    train.run(run)
    evaluate.run(run, quiet=True)
    after = tidy(before)
    record.announce(before, after)
    record.write_config(after)
