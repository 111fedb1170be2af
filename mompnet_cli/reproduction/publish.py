"""Figures and the report, from stored results alone."""

from dataclasses import asdict
from pathlib import Path

from omegaconf import OmegaConf

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.plots import arrays, localization, nmse
from mompnet_cli.plots.style import save, styled
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.reproduction import report, summary
from mompnet_cli.reproduction.claims import Findings
from mompnet_cli.reproduction.figures import angle_delay, mod
from mompnet_cli.reproduction.figures.draws import localization_gain
from mompnet_cli.reproduction.figures.effects import won_back
from mompnet_cli.reproduction.numbers import MAIN_SNR_DB, Metrics
from mompnet_cli.reproduction.runs import Runs
from mompnet_cli.stages.record import versions
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.results import Results, read_results

_SETTINGS = ("seed", "users", "noise", "system", "impairments", "train", "reproduce")


def publish(config: Config, runs: Runs, origin: str) -> None:
    paper, offgrid, equal_snr, online = (
        {
            snr: [read_results(run.folder / "results.h5") for run in draws]
            for snr, draws in group.items()
        }
        for group in (runs.paper, runs.offgrid, runs.equal_snr, runs.online)
    )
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
        online=online[MAIN_SNR_DB][0].metrics,
        parameter_count=read_model(first.folder / "model.h5").hardware.count(first.train.learn),
        draws=studies["draws"].arrays,
        mod=studies["mod"].arrays,
        cost=studies["cost"].arrays,
    )
    place = paper[MAIN_SNR_DB][0].place
    assert place is not None
    settings = first.select(*_SETTINGS) | {"recovery": asdict(first.recovery_from(Recovery()))}
    page = report.Report(
        claims=findings.claims(),
        headlines=summary.headlines(findings),
        steps=summary.steps(findings),
        beyond=summary.beyond_the_paper(findings),
        origin=origin,
        place=place,
        draws=config.reproduce.draws,
        settings=OmegaConf.to_yaml(
            settings | hdf5.header(config.folder / "paths.h5", "paths").provenance.config
        ),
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


def _metrics(runs: dict[float, list[Results]]) -> dict[float, list[Metrics]]:
    return {snr: [results.metrics for results in draws] for snr, draws in runs.items()}


def _draw(
    folder: Path,
    paper: dict[float, list[Results]],
    offgrid: dict[float, list[Results]],
    equal_snr: dict[float, list[Results]],
    mapped: list[Results],
    studies: dict[str, Results],
) -> None:
    main = paper[MAIN_SNR_DB][0]
    with styled():
        figures = {
            "angle_delay": angle_delay.maps(studies["angle_delay"]),
            "nmse": nmse.along_training({snr: draws[0] for snr, draws in paper.items()}),
            "nmse_equal_snr": nmse.along_training(
                {snr: r[0] for snr, r in equal_snr.items()}, ["mean"]
            ),
            "parameters": arrays.parameters(main),
            "localization": localization.before_and_after(main),
            "localization_map": localization.with_the_map(
                offgrid[MAIN_SNR_DB][0], next(iter(mapped), None)
            ),
            "localization_gain": localization_gain(studies["draws"]),
            "mod_vs_size": mod.against_size(studies["mod"]),
            "mod_vs_snr": mod.against_snr(studies["mod"]),
            "nmse_vs_snr": nmse.against_snr(paper, offgrid),
            "effects": won_back(studies["effects"]),
            "localization_cdf": localization.beyond_the_paper(
                paper[MAIN_SNR_DB], offgrid[MAIN_SNR_DB]
            ),
        }
        for name, figure in figures.items():
            save(figure, folder / name)
