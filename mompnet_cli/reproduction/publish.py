"""Figures and the report, from stored results alone."""

from pathlib import Path

from omegaconf import OmegaConf

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.plots import arrays, localization, nmse
from mompnet_cli.plots.style import save, styled
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.reproduction import figures, report, summary
from mompnet_cli.reproduction.claims import Findings
from mompnet_cli.reproduction.numbers import MAIN_SNR_DB, Metrics
from mompnet_cli.reproduction.runs import BySnr, Runs
from mompnet_cli.stages.record import versions
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.results import Results, read_results

Stored = dict[float, list[Results]]  # by SNR, and then by draw
_SETTINGS = ("seed", "users", "noise", "system", "impairments", "train", "reproduce")


def publish(config: Config, runs: Runs, origin: str) -> None:
    paper, offgrid, equal_snr = map(_results, (runs.paper, runs.offgrid, runs.equal_snr))
    studies = {
        name: read_results(config.folder / "studies" / f"{name}.h5")
        for name in ("angle_delay", "draws", "mod", "effects", "cost")
    }
    maps = [run.folder / "mapped.h5" for run in runs.offgrid[MAIN_SNR_DB]]
    mapped = [read_results(path) for path in maps if path.exists()]
    _draw(config.folder / "figures", paper, offgrid, equal_snr, mapped, studies)

    first = runs.paper[MAIN_SNR_DB][0]
    surveys = [run.folder / "surveyed.h5" for run in runs.offgrid[MAIN_SNR_DB] if run.anchors]
    findings = Findings(
        paper=_metrics(paper),
        equal_snr=_metrics(equal_snr),
        offgrid=_metrics(offgrid),
        surveyed=[read_results(path).metrics for path in surveys],
        mapped=[results.metrics for results in mapped],
        online=_results(runs.online)[MAIN_SNR_DB][0].metrics,
        parameter_count=read_model(first.folder / "model.h5").hardware.count(first.train.learn),
        draws=studies["draws"].arrays,
        mod=studies["mod"].arrays,
        cost=studies["cost"].arrays,
    )
    place = paper[MAIN_SNR_DB][0].place
    assert place is not None
    settings = first.select(*_SETTINGS) | {"recovery": first.recovery_from(Recovery()).stored()}
    settings |= hdf5.header(config.folder / "paths.h5", "paths").provenance.config
    page = report.Report(
        claims=findings.claims(),
        headlines=summary.headlines(findings),
        steps=summary.steps(findings),
        beyond=summary.beyond_the_paper(findings),
        origin=origin,
        place=place,
        draws=config.reproduce.draws,
        settings=OmegaConf.to_yaml(settings),
        versions=versions(),
    )
    atomic.write_bytes(config.folder / "report.html", page.html(config.folder / "figures").encode())
    atomic.write_bytes(config.folder / "claims.md", page.markdown().encode())
    console.table(
        "The paper's claims",
        ["", "paper", "ours", "verdict"],
        [[c.title.replace("`", ""), c.theirs, c.ours, c.verdict] for c in page.claims],
    )
    console.say("\n" + "\n".join(page.headlines))
    console.say(f"\n{origin}\nWrote {config.folder / 'report.html'}, claims.md and figures/.")


def _results(runs: BySnr) -> Stored:
    return {snr: [read_results(run.folder / "results.h5") for run in runs[snr]] for snr in runs}


def _metrics(runs: Stored) -> dict[float, list[Metrics]]:
    return {snr: [results.metrics for results in draws] for snr, draws in runs.items()}


def _draw(
    folder: Path,
    paper: Stored,
    offgrid: Stored,
    equal_snr: Stored,
    mapped: list[Results],
    studies: dict[str, Results],
) -> None:
    draws, ours = paper[MAIN_SNR_DB], offgrid[MAIN_SNR_DB]
    first = {snr: runs[0] for snr, runs in paper.items()}
    first_equal = {snr: runs[0] for snr, runs in equal_snr.items()}
    with styled():
        drawn = {
            "angle_delay": figures.angle_delay(studies["angle_delay"]),
            "nmse": nmse.along_training(first),
            "nmse_equal_snr": nmse.along_training(first_equal, ["mean"]),
            "parameters": arrays.parameters(draws[0]),
            "localization": localization.before_and_after(draws[0]),
            "localization_map": localization.with_the_map(ours[0], next(iter(mapped), None)),
            "localization_gain": figures.localization_gain(studies["draws"]),
            "mod_vs_size": figures.mod_against_size(studies["mod"]),
            "mod_vs_snr": figures.against_mod(studies["mod"], "snr", "SNR (dB)"),
            "nmse_vs_snr": nmse.against_snr(paper, offgrid),
            "effects": figures.won_back(studies["effects"]),
            "localization_cdf": localization.beyond_the_paper(draws, ours),
        }
        for name, figure in drawn.items():
            save(figure, folder / name)
