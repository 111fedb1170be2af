"""The manual's examples run, and what its pages point to exists."""

import re
import runpy

import matplotlib.image
import pytest
from helpers import ROOT

from mompnet_cli.sources.tr38901 import load_phy

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("data/*.md"), *ROOT.glob("docs/**/*.md")]
# From the numbers that each example prints, in their order.
RESULTS = {
    "quick_start": lambda *n: n[-1] < n[-2] - 12,
    "from_matlab": lambda *n: n[-4:-2] == pytest.approx(n[-2:], abs=0.003),
    "own_baseline": lambda *n: all(n[8 + i] < n[4 + i] < n[i] for i in range(4)),
    "keras_network": lambda before, after: after < before - 10,
    "hybrid_beams": lambda *n: n[-1] < -27,
    "sionna_link": lambda *n: all(n[6 + i] < n[3 + i] < 0.8 * n[i] for i in range(3)),
    "map_positions": lambda *n: n[0] < 0.1 and n[3] < 1 and n[4] > 85,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [path.stem for path in sorted(ROOT.glob("docs/examples/*.py"))])
def test_an_example_prints_and_draws_its_result(name, tmp_path, monkeypatch, capsys, request):
    if name == "map_positions":
        request.getfixturevalue("ray_tracer")
    if name == "sionna_link":
        load_phy()  # The example's own import of Sionna would need LLVM.
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))
    assert RESULTS[name](*map(float, re.findall(r"-?\d+\.?\d*", capsys.readouterr().out)))
    assert matplotlib.image.imread(f"{name}.png").std() > 0
    assert f"({name}.py)" in (ROOT / "docs" / "examples" / "README.md").read_text()


def test_every_link_leads_to_a_file_and_a_heading():
    def slugs(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in PAGES:
        for file, slug in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists() and (not slug or slug in slugs(target)), (page.name, file, slug)


def test_the_map_of_the_paper_names_code_that_exists():
    page = (ROOT / "docs" / "paper.md").read_text()
    for name, file in re.findall(r"(?:`(\w+)` in )?`([\w/]+\.py)`", page):
        assert re.search(rf"(def|class) {name}", (ROOT / "mompnet_cli" / file).read_text())
