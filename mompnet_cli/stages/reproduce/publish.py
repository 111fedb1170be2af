"""Figures and the report, from stored results alone."""

import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from omegaconf import OmegaConf

from mompnet_cli import __version__, console
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.claims import MAIN_SNR_DB, Findings, beyond_the_paper
from mompnet_cli.plots import angle_delay, arrays, localization, mod, nmse, report
from mompnet_cli.plots.style import save, styled
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.stages.reproduce.runs import Runs
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.results import Results, read_results

_LIBRARIES = ("tensorflow", "sionna-rt", "numpy", "scipy", "h5py", "hydra-core", "matplotlib")
_SETTINGS = ("seed", "users", "noise", "system", "impairments", "train", "reproduce")


def publish(config: Config, runs: Runs, origin: str) -> None:
    paper, offgrid = (
        {
            snr: [read_results(run.folder / "results.h5") for run in draws]
            for snr, draws in group.items()
        }
        for group in (runs.paper, runs.offgrid)
    )
    studies = {
        name: read_results(config.folder / "studies" / f"{name}.h5")
        for name in ("angle_delay", "mod", "cost")
    }
    _draw(config.folder / "figures", paper, offgrid, studies)

    paper_metrics, offgrid_metrics = (
        {snr: [results.metrics for results in draws] for snr, draws in group.items()}
        for group in (paper, offgrid)
    )
    first, sizes = runs.paper[MAIN_SNR_DB][0], config.system
    masks = first.train.masks(sizes.bs_antennas, sizes.ms_antennas, sizes.subcarriers)
    findings = Findings(
        paper=paper_metrics,
        online=read_results(runs.online.folder / "results.h5").metrics,
        parameter_count=int(masks[0].sum() + config.users * masks[1].sum() + masks[2].sum()),
        first_pick=studies["angle_delay"].metrics,
        mod=studies["mod"].arrays,
        cost=studies["cost"].arrays,
    )
    place = paper[MAIN_SNR_DB][0].place
    assert place is not None
    settings = first.select(*_SETTINGS) | {"recovery": asdict(first.recovery_from(Recovery()))}
    page = report.Report(
        claims=findings.claims(),
        beyond=beyond_the_paper(paper_metrics, offgrid_metrics),
        origin=origin,
        place=place,
        draws=config.reproduce.draws,
        settings=OmegaConf.to_yaml(
            settings | hdf5.header(config.folder / "paths.h5", "paths").provenance.config
        ),
        versions={"mompnet": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    )
    atomic.write_bytes(config.folder / "report.html", page.html(config.folder / "figures").encode())
    atomic.write_bytes(config.folder / "claims.md", page.markdown().encode())
    console.table(
        "The paper's claims", ["", "verdict"], [[c.paper, c.verdict] for c in page.claims]
    )
    console.say(f"\n{origin}\nWrote {config.folder / 'report.html'}, claims.md and figures/.")


def _draw(
    folder: Path,
    paper: dict[float, list[Results]],
    offgrid: dict[float, list[Results]],
    studies: dict[str, Results],
) -> None:
    main = paper[MAIN_SNR_DB][0]
    with styled():
        figures = {
            "angle_delay": angle_delay.maps(studies["angle_delay"]),
            "nmse": nmse.along_training({snr: draws[0] for snr, draws in paper.items()}),
            "parameters": arrays.parameters(main),
            "localization": localization.before_and_after(main),
            "mod_vs_size": mod.against_size(studies["mod"]),
            "mod_vs_snr": mod.against_snr(studies["mod"]),
            "nmse_vs_snr": nmse.against_snr(paper, offgrid),
            "localization_cdf": localization.beyond_the_paper(
                paper[MAIN_SNR_DB], offgrid[MAIN_SNR_DB]
            ),
        }
        for name, figure in figures.items():
            save(figure, folder / name)
