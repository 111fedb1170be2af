"""Plant the mistakes that users make, and count the confident positions that are wrong.

    python scripts/mistakes.py source=shipped
    python scripts/mistakes.py scene=munich --seeds 7,8 --only restart,reversed

Each case calibrates on 240 links and estimates them all, with the noise unknown. A position is
confident if it has a fix and a confidence above one half. It is wrong if it is more than 2 m and
more than five stated uncertainties off. Controls hold no mistake. The table gives the share
of the observations that get a confident position, and the share of those that is wrong.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from mompnet_cli import Estimates, Prior, calibrate, estimate
from mompnet_cli.cli.main import main as command
from mompnet_cli.physics.channels import energy, noise_variances
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.layouts import panel
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.physics.simulation import Simulation, add_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.sources.antennas import Design
from mompnet_cli.sources.scene_xml import SceneXml
from mompnet_cli.sources.scenes import scene_file
from mompnet_cli.storage.paths import Trace, read_trace

LINKS, SNR_DB = 240, 15
LINE = System(8, 4, centred(64, 1.44e6))
UTM = np.array([691_230.0, 5_334_870, 412])
MILD = ArrayImpairments(position_spread=0.05)
PLAIN = Impairments(MILD, replace(MILD, gains=False, coupling=False))
RADIO = Impairments(*[replace(MILD, phase_spread_rad=np.pi, delay_spread_ns=2)] * 2)


@dataclass(frozen=True)
class Case:
    """Observations, and what the user tells `calibrate` about them."""

    channels: np.ndarray
    y: np.ndarray
    variance: float
    users_m: np.ndarray
    told: dict
    in_sight: np.ndarray
    earlier: np.ndarray | None = None  # observations to calibrate on in place of `y`

    def telling(self, **told) -> "Case":
        return replace(self, told=self.told | told)

    def through(self, change, seed: int = 1) -> "Case":
        """With `change` applied to the channels, before the noise."""
        channels = change(self.channels).astype(np.complex64)
        rows = np.arange(len(channels))
        return replace(self, y=add_noise(channels, 0 * rows + self.variance, seed, rows))

    def with_anchors(self, change) -> "Case":
        return self.telling(anchors=change(self.told["anchors"]))


def observe(trace: Trace, seed: int, system=LINE, impairments=PLAIN, **told) -> Case:
    rng, site, rows = np.random.default_rng([seed, 11]), trace.place.site, np.arange(LINKS)
    links = trace.links.take(rng.choice(len(trace.links), LINKS, replace=False))
    hardware = impairments.apply(system.nominal(), rng, system)
    channels = Simulation(system, hardware, links, site, 0 * rows)[rows]
    variances = noise_variances(energy(channels), system.observed_size, SNR_DB)
    sighted = Anchors.pick(np.flatnonzero(links.line_of_sight), links.positions_m, site, 5, rng)
    known = {
        "frequencies_hz": trace.carrier_hz + system.offsets_hz,
        "bs_position": site.position_m,
        "bs_antenna_positions": system.bs_layout,
        "estimator": "offgrid",
        "anchors": np.column_stack([sighted.rows, sighted.positions_m]),
    }
    y = add_noise(channels, variances, seed, rows)
    return Case(channels, y, variances[0], links.positions_m, known | told, links.line_of_sight)


def conventions(trace: Trace, seed: int):
    line, radio = observe(trace, seed), observe(trace, seed, LINE, RADIO, hardware="full")
    yield "control: line", line
    yield "control: radio", radio
    yield "antennas in reverse", replace(radio, y=radio.y[:, ::-1])
    yield "ends swapped", replace(radio, y=radio.y.swapaxes(1, 2)).telling(anchors=None)
    yield "anchors: x and y swapped", line.with_anchors(lambda table: table[:, [0, 2, 1, 3]])
    yield "anchors: other coordinates", line.with_anchors(lambda table: table + np.append(0, UTM))
    yield "yaw off by 40°", line.telling(bs_yaw_deg=40)

    ring = Design.on_a_circle(8, 0.5).layout
    circle = observe(trace, seed, replace(LINE, bs_layout=ring))
    yield "control: circle", circle
    yield "circle clockwise", circle.telling(bs_antenna_positions=ring * [1, -1, 1])

    def on_a_panel(stated=None, **built) -> Case:
        true = panel(16, 4, 0.5, **built)
        case = observe(trace, seed, replace(LINE, bs_antennas=16, bs_layout=true), anchors=None)
        return case.telling(bs_antenna_positions=panel(16, 4, 0.5) if stated is None else stated)

    yield "control: panel", on_a_panel()
    yield "panel listed by rows", on_a_panel(order="+y+z")
    yield "panel with wider rows", on_a_panel(vertical_spacing=0.8)
    yield "panel drawn level", on_a_panel(panel(16, 4, 0.5)[:, [1, 2, 0]])


def odd_observations(trace: Trace, seed: int):
    radio = observe(trace, seed, LINE, RADIO, hardware="full")
    rng, rows = np.random.default_rng([seed, 12]), np.arange(LINKS)[:, None, None, None]
    offsets_hz = LINE.offsets_hz
    turns = 1j ** np.repeat(np.append(0, rng.permutation([0, 1, 3])), 2)[:, None, None]
    yield "restart", radio.through(lambda h: h * np.where(rows >= 160, turns, 1))
    yield "restart, then model=", replace(radio.through(lambda h: h * turns), earlier=radio.y)
    flips = np.where(rng.random(rows.shape) < 0.2, 1j ** rng.integers(0, 4, (LINKS, 8, 1, 1)), 1)
    yield "phases flip in single packets", radio.through(lambda h: h * flips)

    loud = rows % 4 == 0
    two = radio.through(lambda h: h * np.where(loud, 10**0.5, 1)).telling(user=loud.ravel())
    yield "control: one user 10 dB louder", two
    other = np.roll(radio.channels, 7, 0) * np.exp(-1j * np.pi * offsets_hz / 1.44e6)
    yield "an interferer", radio.through(lambda h: h + other * (rng.random(rows.shape) < 0.3))
    yield (
        "control: antennas drop out",
        replace(radio, y=radio.y * (rng.random((LINKS, 8, 1, 1)) > 0.02)),
    )
    lost = (rng.random(rows.shape) < 0.2) & (np.arange(4) > 0)[:, None]
    yield "one stream only", replace(radio, y=radio.y * ~lost)
    shifts = np.exp(2j * np.pi * np.outer([0, 200e-9, 0, 0], offsets_hz))
    yield "control: a cyclic shift", radio.through(lambda h: h * shifts)
    yield "antennas are copies", replace(radio, y=radio.y[:, [0, 1, 2, 3, 3, 2, 1, 0]])


def coloured_noise(trace: Trace, seed: int):
    case = observe(trace, seed, replace(LINE, offsets_hz=centred(128, 0.36e6)))
    held = np.repeat(case.y[..., ::2], 2, -1)
    filled = held.copy()
    filled[..., 1:-1:2] = (held[..., :-2:2] + held[..., 2::2]) / 2
    yield "a comb interpolated", replace(case, y=filled)
    yield "a comb held", replace(case, y=held)
    yield "control: only its pilots", replace(case, y=filled).telling(pilots="0::2")


def scenes(trace: Trace, seed: int, folder: Path):
    file, radius_m = scene_file(trace.place.scene), trace.place.radius_m
    case = observe(trace, seed, replace(LINE, bs_antennas=16), scene=file, anchors=None)
    case = case.telling(prior=Prior(1.5, height_spread_m=0.3, radius_m=radius_m))
    yield "control: map", case
    yield (
        "control: map, height off by 0.3 m",
        case.telling(prior=replace(case.told["prior"], height_m=1.2)),
    )

    (folder / "far.xml").write_text(SceneXml.read(file).text(-UTM))
    far = case.telling(scene=folder / "far.xml", bs_position=case.told["bs_position"] + UTM)
    yield "control: map in UTM, on high ground", replace(far, users_m=case.users_m + UTM)

    tree = ElementTree.fromstring(SceneXml.read(file).text(np.array([0, 0, 1e-9])))
    for placement in tree.findall("shape/transform"):
        ElementTree.SubElement(placement, "rotate", x="1", angle="-90")
    (folder / "y_up.xml").write_bytes(ElementTree.tostring(tree))
    yield "map with y up", case.telling(scene=folder / "y_up.xml", bs_position=[0, 30, 30])


def clocks(trace: Trace, seed: int):
    rng, sixteen = np.random.default_rng([seed, 13]), replace(LINE, bs_antennas=16)
    turns = np.exp(2j * np.pi * np.outer(rng.random(LINKS), LINE.offsets_hz / 1.44e6))
    prior, scene = Prior(1.5, radius_m=trace.place.radius_m), scene_file(trace.place.scene)
    line, flat = (
        observe(trace, seed, system, prior=prior).through(lambda h: h * turns[:, None, None])
        for system in (sixteen, replace(sixteen, bs_layout=panel(16, 4, 0.5)))
    )
    yield "no clock, and not said", line
    yield "no clock on the map, and not said", line.telling(scene=scene, anchors=None)
    line, flat = (case.telling(synchronized=False) for case in (line, flat))
    yield "control: no clock, on the map", line.telling(scene=scene)
    yield "no clock, wrong bursts", line.telling(scene=scene, burst=np.arange(LINKS) // 4)
    yield "no clock, yaw off by 3°", line.telling(scene=scene, anchors=None, bs_yaw_deg=3)
    yield "control: no clock, a panel", flat
    by_rows = flat.telling(anchors=None, bs_antenna_positions=panel(16, 4, 0.5, order="+y+z"))
    yield "no clock, panel listed by rows", by_rows


def position_errors(found: Estimates, users_m: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each one's error, whether it is confident, and whether it is confident and wrong."""
    where = found.locations
    errors = np.linalg.norm(found.positions - users_m[:, None], axis=2).min(axis=1)
    confidence = where.confidence if where.map_confidence is None else where.map_confidence
    confident = np.isfinite(errors) & (confidence > 0.5)
    return errors, confident, confident & (errors > 2) & (errors > 5 * where.uncertainty_m)


def score(case: Case) -> dict:
    with warnings.catch_warnings(action="ignore"):
        calibration = calibrate(case.y if case.earlier is None else case.earlier, **case.told)
        found = estimate(case.y, calibration, **{n: case.told.get(n) for n in ("user", "burst")})
    (errors, confident, wrong), where = position_errors(found, case.users_m), found.locations
    return {
        "confident": confident.mean(),
        "wrong": wrong.mean(),
        "within_2": np.mean((errors < 2 * where.uncertainty_m)[confident])
        if confident.any()
        else 1,
        "notices": sorted({doubt.check for doubt in (*calibration.doubts, *found.doubts)}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="+", help="overrides for `mompnet trace`")
    parser.add_argument("--seeds", default="7,8,9")
    parser.add_argument("--only", default="", help="parts of the cases' names, separated by commas")
    options, scores = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        with contextlib.redirect_stdout(io.StringIO()):
            assert command(["trace", f"run_dir={name}", *options.source]) == 0
        trace = read_trace(Path(name, "paths.h5"))
        for seed in map(int, options.seeds.split(",")):
            kinds = [
                kind(trace, seed)
                for kind in (conventions, odd_observations, coloured_noise, clocks)
            ]
            for cases in [*kinds, scenes(trace, seed, Path(name))]:
                for title, case in cases:
                    if any(part in title for part in options.only.split(",")):
                        scores[title].append(each := score(case))
                        print(
                            f"seed={seed} {title}: {each['confident']:.1%} confident, "
                            f"{each['wrong']:.1%} wrong, {each['within_2']:.0%} within two "
                            f"uncertainties, notices {each['notices']}",
                            flush=True,
                        )
    print("\n| Case | Runs with a notice | Confident | Wrong, of those |\n|---|---|---|---|")
    every = [run for runs in scores.values() for run in runs]
    for title, runs in (scores | {"All cases": every}).items():
        confident, wrong = (np.array([run[key] for run in runs]) for key in ("confident", "wrong"))
        noticed, some = sum(bool(run["notices"]) for run in runs), confident > 0
        shares = wrong[some] / confident[some]
        errors = "-"
        if some.any():
            errors = f"{wrong.sum() / confident.sum():.1%} ({min(shares):.1%} to {max(shares):.1%})"
        print(f"| {title} | {noticed} of {len(runs)} | {confident.mean():.0%} | {errors} |")


if __name__ == "__main__":
    main()
