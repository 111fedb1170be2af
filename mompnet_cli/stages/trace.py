"""`mompnet trace`: paths from a scene, or from another source."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.config.idle import OF_PATHS, report_idle
from mompnet_cli.config.schema import Config
from mompnet_cli.physics.ground import Y_UP, has_floor, is_plain_z, seems_y_up
from mompnet_cli.physics.links import PLACE_KEYS, Place, Site
from mompnet_cli.physics.system import DEFAULT_CARRIER_HZ
from mompnet_cli.physics.user_positions import Disc, TraceProgress
from mompnet_cli.sources import raytracer, scenes, tr38901
from mompnet_cli.sources.deepmimo import read_deepmimo
from mompnet_cli.sources.path_table import read_path_table
from mompnet_cli.stages.checkpoints import checkpointing
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.paths import Trace, read_progress, read_trace, write_progress, write_trace

_SCENE_LINKS = 1500  # Paper: 1000 for training and 500 for testing.
_BYTES_A_LINK = 200_000  # Derived: 480 rays of TR 38.901, with the copies that are made of them.


def run(config: Config) -> None:
    """Write paths.h5, unless it is there already from the same settings."""
    shard, shards = config.trace.shard, config.trace.shards
    path = config.folder / ("paths.h5" if shards == 1 else f"paths.shard-{shard}-of-{shards}.h5")
    origin = provenance(config)
    report_idle(config, OF_PATHS)
    if hdf5.is_current(path, "paths", origin, verify=True):
        console.say(f"{path} is up to date.")
        return
    checkpoint = path.with_suffix(".checkpoint.h5")
    trace = find_paths(config, checkpoint, origin)
    write_trace(path, trace, origin)
    checkpoint.unlink(missing_ok=True)
    links = trace.links
    located = np.isfinite(links.positions_m).any()
    console.say(
        f"Wrote {path}: {len(links)} links at {trace.carrier_hz / 1e9:g} GHz, "
        f"{links.path_counts.mean():.1f} paths a link"
        + (f", {links.line_of_sight.sum()} with line of sight." if located else ", no positions.")
    )


def find_paths(config: Config, checkpoint: Path, origin: hdf5.Provenance) -> Trace:
    if config.source:
        is_whole = config.trace.shards == 1
        require(is_whole, "Only a traced scene splits into shards. Remove trace.shards.")
        model = tr38901.model_named(config.source)
        return _from_model(config, model) if model else _from_source(config)
    try:
        with scenes.tracing():
            return _from_scene(config, checkpoint, origin)
    except scenes.RayTracerUnavailable as error:
        advice = "Or add source=shipped to use the Étoile trace that comes with mompnet."
        raise error.advising(advice) from error


def provenance(config: Config) -> hdf5.Provenance:
    """The settings and the files that the paths depend on. Files count by content, not by name."""
    settings, inputs = config.select("trace", "carrier_hz", *PLACE_KEYS), {}
    if model := tr38901.model_named(config.source):
        settings["source"] = model
    elif config.source:
        source = _source(config)
        files = sorted(f for f in source.iterdir() if f.is_file()) if source.is_dir() else [source]
        settings["source"] = source.name
        inputs["source"] = hdf5.digest(map(hdf5.file_digest, files))
    else:
        settings["scene"] = asdict(config.scene)
        if config.scene.file:
            file = scenes.scene_file(config.scene.choice)
            settings["scene"]["file"] = file.name
            inputs["scene"] = hdf5.digest(map(hdf5.file_digest, scenes.scene_files(file)))
    return hdf5.Provenance(settings, inputs, {"trace": config.stated("trace")})


def _from_model(config: Config, model: str) -> Trace:
    settings, spread_s = config.trace, 1e-9 * config.trace.delay_spread_ns
    count, carrier_hz = settings.links or _SCENE_LINKS, config.carrier_hz or DEFAULT_CARRIER_HZ
    limits.check_memory(_BYTES_A_LINK * count, f"{count:,} links of {model}", "Lower trace.links.")
    links, site = tr38901.draw(model, count, carrier_hz, spread_s, settings.seed)
    return Trace(links, config.setup.applied_to(Place(site, name=model)), carrier_hz)


def _source(config: Config) -> Path:
    source = SHIPPED_TRACE if config.source == "shipped" else Path(str(config.source)).expanduser()
    require(
        source.exists(),
        f"There is no {source}. source= takes a CSV path table, a DeepMIMO folder, "
        f"a paths.h5, `shipped`, or one of {', '.join(tr38901.MODELS)}.",
    )
    return source


def _from_scene(config: Config, checkpoint: Path, origin: hdf5.Provenance) -> Trace:
    scene, settings = config.scene, config.trace
    position = config.bs_position or scene.bs_position
    require(position, "This scene has no base station yet. Add bs_position=[x,y,z].")
    place = Place(Site(np.array(position, float)), name=scene.name, credit=scene.credit)
    place = config.setup.applied_to(place)
    if scene.file:
        place = replace(place, name=Path(scene.file).stem, credit="", file=scene.choice)
    shards = np.array_split(np.arange(settings.links or _SCENE_LINKS), settings.shards)
    wanted, receivers = shards[settings.shard], settings.receivers_per_call
    require(len(wanted), "There are more shards than links. Lower trace.shards.")
    fix = "Lower trace.rays or trace.receivers_per_call."
    limits.check_memory(raytracer.memory_bytes(settings), "The ray tracer", fix)
    carrier_hz = config.carrier_hz or DEFAULT_CARRIER_HZ
    tracer = raytracer.RayTracer(scenes.scene_file(scene.choice), carrier_hz, place.site.position_m)
    disc = Disc(np.append(place.site.position_m[:2], place.user_height_m), scene.radius_m)
    disc, place = _on_the_ground(tracer, disc, place)

    advice, progress = _if_unreached(tracer, place.site.position_m), TraceProgress.start(wanted)
    if hdf5.is_current(checkpoint, "survey", origin, verify=True):
        progress = read_progress(checkpoint)
        console.say(f"Resuming with {len(progress.found)} of {len(wanted)} links.")
    save = partial(write_progress, checkpoint, provenance=origin)
    with (
        console.progress("Tracing", len(wanted), len(progress.found)) as advance,
        checkpointing(save, config.checkpoint_s) as keep,
    ):
        while not progress.finished:
            before, solve = len(progress.found), partial(tracer.trace, solver=settings)
            progress = progress.advance(solve, disc, settings.seed, receivers, advice)
            keep(progress)
            advance(len(progress.found) - before)
    outlines = tracer.outlines(place.ground_m + place.user_height_m, disc.centre_m, scene.radius_m)
    place = replace(place, radius_m=scene.radius_m, outlines_m=outlines)
    return Trace(progress.result(), place, carrier_hz)


def _if_unreached(tracer: raytracer.RayTracer, bs: np.ndarray) -> str:
    (roof,) = tracer.roof_m(bs[None, :2])
    if roof > bs[2]:
        return (
            f"It is under a roof at z = {roof:.1f} m. If it should stand outdoors, raise it, as "
            f"with bs_position=[{bs[0]:.10g},{bs[1]:.10g},{roof + 15:.0f}]. If it belongs indoors, "
            "lower scene.radius_m to the size of its room."
        )
    return "Check bs_position, user_height_m and scene.radius_m."


def _on_the_ground(tracer: raytracer.RayTracer, disc: Disc, place: Place) -> tuple[Disc, Place]:
    """Unless the ground is level and at z = 0, users stand at their height above it."""
    (disc, ground), bs = tracer.standing_area(disc), place.site.position_m
    if seems_y_up(tracer.triangles_m):
        console.notice(Y_UP)
    (below,) = tracer.ground_m(bs[None, :2])
    require(
        not below > bs[2] or not has_floor(ground),
        f"The base station is at z = {bs[2]:g} m, and the ground there at {below:.1f} m. "
        "Raise it, as with "
        f"bs_position=[{bs[0]:.10g},{bs[1]:.10g},{tracer.roof_m(bs[None, :2])[0] + 15:.0f}].",
    )
    if disc.bounds_m is not None:
        console.say("The scene is smaller than scene.radius_m, so users keep to its floor.")
    if is_plain_z(ground, place.user_height_m):
        return disc, place
    low, middle, high = np.nanpercentile(ground, [5, 50, 95])
    console.say(
        f"The ground lies at z = {' to '.join(dict.fromkeys([f'{low:z.1f}', f'{high:z.1f}']))} m, "
        f"so users stand {place.user_height_m:g} m above it."
    )
    place = replace(place, ground_m=float(middle), height_spread_m=_spread(ground))
    return replace(disc, ground_m=tracer.ground_m), place


def _spread(heights: np.ndarray) -> float:
    """The RMS about the median."""
    return float(np.sqrt(np.nanmean((heights - np.nanmedian(heights)) ** 2)))


def _from_source(config: Config) -> Trace:
    source = _source(config)
    is_ours = source.suffix in (".h5", ".hdf5")
    trace = read_trace(source) if is_ours else _from_other_tracer(config, source)
    fixed = [
        ("carrier_hz", config.carrier_hz, trace.carrier_hz),
        ("bs_position", config.bs_position, trace.place.site.position_m.round(3).tolist()),
    ]
    for key, given, stored in fixed:
        require(
            given is None or np.allclose(given, stored, rtol=1e-6, atol=1e-2),
            f"{source.name} was traced with {key}={stored}, not {given}. Leave {key} out.",
        )
    links, count = trace.links.without_doubles(), config.trace.links or len(trace.links)
    if doubled := len(trace.links.gains) - len(links.gains):
        console.notice(
            f"{source.name} lists {doubled} paths twice, which would make them 6 dB too strong. "
            "The duplicates are dropped."
        )
    require(
        count <= len(links),
        f"{source.name} has {len(links)} links, fewer than trace.links={count}.",
    )
    rng = np.random.default_rng(config.trace.seed)
    rows = np.sort(rng.choice(len(links), count, replace=False))
    return replace(trace, links=links.take(rows), place=config.setup.applied_to(trace.place))


def _from_other_tracer(config: Config, source: Path) -> Trace:
    position = None if config.bs_position is None else np.array(config.bs_position, float)
    if source.is_dir():
        imported = read_deepmimo(source, config.trace.pair, config.folder)
    else:
        imported = read_path_table(source, position)
    links = imported.links
    for message in imported.notices:
        console.notice(message)
    if imported.bs_position_m is not None:
        position = imported.bs_position_m
        console.say(f"Base station at {(position.round(2) + 0).tolist()} m.")
    elif np.isfinite(links.positions_m).any():
        console.notice(
            "The paths do not show where the base station is, "
            "so the users' positions are left out. Add bs_position=[x,y,z]."
        )
        links = replace(links, positions_m=np.full_like(links.positions_m, np.nan))
    carrier_hz = imported.carrier_hz or config.carrier_hz
    if carrier_hz is None:
        console.notice(
            f"{source.name} does not state its carrier, so 28 GHz is assumed. Set carrier_hz."
        )
    place = Place(Site(np.zeros(3) if position is None else position), name=source.stem)
    heights = links.positions_m[:, 2]
    if np.isfinite(heights).any():
        middle = float(np.nanmedian(heights))
        place = replace(place, user_height_m=middle, height_spread_m=_spread(heights))
    yaws = np.random.default_rng([config.trace.seed, 1]).uniform(0, 2 * np.pi, len(links))
    return Trace(replace(links, yaws_rad=yaws), place, carrier_hz or DEFAULT_CARRIER_HZ)
