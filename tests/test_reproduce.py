import base64
import re

import pytest
from helpers import COURTYARD_TRACE, REALISTIC, SYSTEM, metrics, mompnet

from mompnet_cli.maps import cache
from mompnet_cli.reproduction.effects import effects, errors_db
from mompnet_cli.reproduction.figures import won_back
from mompnet_cli.sources import raytracer, scenes
from mompnet_cli.storage.paths import read_trace
from mompnet_cli.storage.results import Results

FIGURES = [
    "angle_delay",
    "nmse",
    "nmse_equal_snr",
    "localization_gain",
    "parameters",
    "localization",
    "localization_map",
    "mod_vs_size",
    "mod_vs_snr",
    "nmse_vs_snr",
    "localization_cdf",
    "effects",
]


def test_the_whole_reproduction_runs_and_is_not_repeated(tmp_path):
    small = f"source={COURTYARD_TRACE}", "reproduce.effect_links=0", "train.epochs=5"
    small += "reproduce.location_draws=2", "reproduce.mod_snrs_db=[10]", "reproduce.ompnet_steps=10"
    mompnet("reproduce", tmp_path, *small, "reproduce.mod_sizes=[30]")
    page = (tmp_path / "report.html").read_text()
    embedded = {
        base64.b64decode(image)
        for image in re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    }
    assert embedded == {(tmp_path / "figures" / f"{name}.png").read_bytes() for name in FIGURES}
    assert all(
        (tmp_path / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in FIGURES
    )
    assert "The paths come from a file" in page and "http" not in re.sub(
        r'src="data:[^"]+"', "", page
    )
    assert (
        f"{metrics(tmp_path / 'offgrid_15db_seed0')['nmse_db']['learned']['pooled']:.1f} dB" in page
    )
    assert "| 130 | 34 | **Not reproduced** |" in (tmp_path / "claims.md").read_text()

    assert [path.parent.name for path in tmp_path.rglob("dataset.h5")] == ["paper_5db_seed0"]

    def written():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.h5")}

    before = written()
    (tmp_path / "figures" / "nmse.png").unlink()
    mompnet("reproduce", tmp_path, *small, "reproduce.mod_sizes=[20]")
    assert [path.name for path, time in written().items() if time != before[path]] == ["mod.h5"]
    assert (tmp_path / "figures" / "nmse.png").exists()


@pytest.mark.slow
def test_without_the_ray_tracer_it_goes_on_with_the_shipped_trace(tmp_path, monkeypatch, capsys):
    def unavailable():
        raise scenes.RayTracerUnavailable("No LLVM.")

    monkeypatch.setattr(raytracer, "load_sionna", unavailable)
    monkeypatch.setattr(cache, "cache_folder", lambda: None)
    mompnet(
        "reproduce",
        tmp_path,
        "reproduce.draws=1",
        "train.epochs=3",
        "reproduce.mod_snrs_db=[10]",
        "reproduce.location_draws=0",
        "reproduce.effect_links=0",
        "reproduce.snrs_db=[5]",
        "reproduce.mod_sizes=[20]",
    )
    printed = capsys.readouterr().out
    for text in (printed, (tmp_path / "report.html").read_text()):
        assert "could not start, so the paths are the shipped" in text
    assert "The map is left out. No LLVM." in printed


@pytest.mark.slow
def test_the_study_of_effects_shows_what_a_whole_calibration_wins_back():
    trace, worlds = read_trace(COURTYARD_TRACE), dict(effects(REALISTIC))
    scores = errors_db(SYSTEM, trace.links, trace.place.site, 0, worlds["All, and timing offsets"])
    assert scores["full"] < scores["ideal"] + 2 < scores["paper"] - 2
    arrays = {name: [value] for name, value in scores.items()} | {"effects": ["All"]}
    (axes,) = won_back(Results(arrays, {"setting": "tiny"}, {}, None)).axes
    assert [line.get_xdata()[0] for line in axes.lines] == list(scores.values())
