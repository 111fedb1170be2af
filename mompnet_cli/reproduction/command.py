"""`mompnet reproduce`: every experiment, figure and claim of the paper, and what goes past it."""

from dataclasses import replace

from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.config.idle import OF_SIMULATION, report_idle
from mompnet_cli.config.schema import Config
from mompnet_cli.reproduction import publish, runs, studies
from mompnet_cli.reproduction.numbers import MAIN_SNR_DB
from mompnet_cli.sources.scenes import RayTracerUnavailable
from mompnet_cli.sources.settings import TraceConfig
from mompnet_cli.stages import trace
from mompnet_cli.stages.folder import OF_REPRODUCE, set_aside


def run(config: Config) -> None:
    """Stages whose inputs have not changed are skipped; figures are always drawn afresh."""
    sizes = config.system
    require(
        min(sizes.bs_antennas, sizes.subcarriers) > 4 and config.test_fraction > 0,
        "reproduce needs over 4 BS antennas and subcarriers, and a test_fraction above 0.",
    )
    require(
        sizes.bs_rows == sizes.ms_rows == 1
        and not sizes.bs_circle
        and not (sizes.bs_beams or sizes.ms_beams)
        and sizes.codebook == "random",
        "The paper's studies use ULAs without beams. Score other arrays with `mompnet run`.",
    )
    require(
        not config.distortions() and sizes.waves == "plane",
        "The paper's studies have no distortions or exact waves. Score those with `mompnet run`.",
    )
    config = replace(
        config, reuse=True, hardware=None, model=None, anchors=None, estimator=None, finder={}
    )
    require(
        config.localization.synchronized,
        "The paper's studies need synchronized clocks. Leave localization.synchronized out.",
    )
    config = replace(config, localization=replace(config.localization, map=False))
    origin = _trace(config)
    set_aside(config.folder, *OF_REPRODUCE)
    report_idle(config, OF_SIMULATION)
    config = replace(config, typed=())  # Each run would say the same.
    done = runs.run_all(config)
    studies.run_all(done.paper[MAIN_SNR_DB][0], config.folder / "studies")
    publish.publish(config, done, origin)


def _trace(config: Config) -> str:
    """Get the paths, and say where they came from."""
    try:
        trace.run(config)
    except RayTracerUnavailable as error:
        origin = "The ray tracer could not start, so the paths are the shipped Étoile trace."
        console.notice(f"{error}\n{origin}")
        config = replace(config, bs_position=None, carrier_hz=None, user_height_m=None, typed=())
        trace.run(replace(config, source="shipped", trace=TraceConfig(links=config.trace.links)))
        return origin
    if config.source == "shipped":
        return "The paths are the shipped Étoile trace."
    traced = "The paths were traced with Sionna RT for this report."
    return "The paths come from a file." if config.source else traced
