"""What each release stored and exported. tests/released is never edited, only added to."""

import csv
import json
import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest
from helpers import DOUBLE, ROOT, metrics, stored
from released import program, program_0_2, program_0_3

from mompnet_cli.cli.main import main
from mompnet_cli.localization.positions import Locations
from mompnet_cli.physics.hardware import block_name
from mompnet_cli.storage.dataset import open_dataset, open_truth
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.paths import read_progress, read_trace
from mompnet_cli.storage.results import read_results

RELEASED = ROOT / "tests" / "released"
PROGRAMS = {
    "0.1.0": lambda: program.surface(*program.main()),
    "0.2.0": lambda: program_0_2.main()[0],
    "0.3.0": lambda: program_0_3.main()[0],
}
# The keys of `no_fix` in metrics.json, by the value of `fix_status`.
NO_FIX = {
    1: "no path with a direction and a delay was found",
    2: "no point at the users' height fits the path",
    3: "the path is too weak for its range, so it is reflected or longer than c/Δf",
    4: "it is outside the sector",
    5: "a grating lobe fits as well",
    6: "a check on the data failed",
    7: "the paths fit several places on the map",
    8: "the paths fit no place on the map",
    9: "the observation does not fit the model",
    10: "the path is too strong for its range, so it may be another transmitter's",
    11: "without a clock, the paths give a direction but no range",
}


def every(pattern):
    return sorted(str(path.relative_to(RELEASED)) for path in RELEASED.glob(f"*/*/{pattern}"))


def folders_with(file):
    return [str(Path(name).parent) for name in every(file)]


def dotted_keys(tree):
    """Which reasons `no_fix` lists depends on the data, so those have a test of their own."""
    inner = (
        f"{key}.{name}"
        for key, branch in tree.items()
        if isinstance(branch, dict) and key != "no_fix"
        for name in dotted_keys(branch)
    )
    return {*tree, *inner}


def cells(file):
    def value(text):
        with suppress(ValueError):
            return float(text)
        return text

    return [value(text) for row in csv.reader(file.read_text().splitlines()) for text in row]


def copied(name, tmp_path):
    return shutil.copytree(RELEASED / name, tmp_path / name)


def run(command, folder, *overrides):
    assert main([command, f"run_dir={folder}", *overrides]) == 0


def assert_holds_every_array_of(before, after):
    with h5py.File(before) as old, h5py.File(after) as new:
        old.visititems(lambda name, item: None if name in new else pytest.fail(name))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("release", PROGRAMS)
def test_the_released_program_runs_and_no_name_or_parameter_has_gone(release):
    now = PROGRAMS[release]()
    # The class `Calibration` called itself Model before 0.3.0.
    now |= {name.replace("a Calibration", "a Model"): v for name, v in now.items()}
    for name, before in json.loads((RELEASED / release / "surface.json").read_text()).items():
        assert name in now
        by_position = [p[0] for p in before or [] if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in now[name] or []][: len(by_position)] == by_position, name
        optional = {p[0]: p[2] for p in now[name] or []}
        for parameter, _, had_default in before or []:
            assert optional.pop(parameter) >= had_default, (name, parameter)
        assert before is None or all(optional.values()), name


@pytest.mark.parametrize("name", every("model*.h5"))
def test_a_model_opens_whole(name):
    model = read_model(RELEASED / name)
    with h5py.File(RELEASED / name) as file:
        groups = {step: file[f"history/snapshots/{step}"] for step in file["history/snapshots"]}
        pairs = [(model.snapshots[int(step)], group) for step, group in groups.items()]
        for hardware, group in [(model.hardware, file["hardware"]), *pairs]:
            ours = {
                block_name(axis, block): values
                for axis, blocks in enumerate(hardware.blocks)
                for block, values in blocks.items()
            }
            for block, values in group.items():
                np.testing.assert_array_equal(np.ravel(ours[block]), np.ravel(values[()]))
        for end, state in file["optimizer"].items():
            for key, values in state.items():
                axis = ("bs", "ms", "subcarrier").index(end)
                np.testing.assert_array_equal(model.optimizer[axis][key], values)
        np.testing.assert_array_equal(model.losses, file["history/loss"])
        assert model.anchor_count == (file["anchors/count"][()] if "anchors" in file else 0)
        assert model.kind == file.attrs.get("hardware", "paper")
        assert model.told == json.loads(file.attrs.get("told", json.dumps(model.told)))
        assert len(model.doubts) == len(json.loads(file.attrs.get("notices", "[]")))


@pytest.mark.parametrize(
    ("name", "count"), [("0.1.0/run", 24), ("0.2.0/full", 30), ("0.3.0/full", 30)]
)
def test_paths_and_data_open_whole(name, count):
    folder = RELEASED / name
    links = read_trace(folder / "paths.h5").links
    np.testing.assert_array_equal(links.gains, stored(folder / "paths.h5", "links/gain"))
    assert len(read_progress(folder.parent / "killed/paths.checkpoint.h5").wanted) == count
    path, rows = folder / "dataset.h5", np.arange(count)
    with open_dataset(path) as dataset, open_truth(path) as truth:
        np.testing.assert_array_equal(dataset.data.values[rows], stored(path, "observations"))
        np.testing.assert_array_equal(truth.channels[rows], stored(path, "truth/channels"))
        np.testing.assert_array_equal(truth.links.delays_s, links.delays_s)
    with open_dataset(folder.parent / "imported/dataset.h5") as dataset:
        system = dataset.data.system
        assert (system.missing.tolist(), system.comb) == (([], 2) if "0.3" in name else ([3], 1))


def test_beams_polarizations_and_bursts_open_whole():
    beams, adrift = (RELEASED / "0.3.0" / name / "dataset.h5" for name in ("beams", "adrift"))
    with open_dataset(beams) as dataset:
        system = dataset.data.system
        np.testing.assert_array_equal(system.combiners, stored(beams, "system/combiners"))
        assert system.rf_chains == 2
    with open_dataset(adrift) as dataset, open_truth(adrift) as truth:
        for ours, name in [
            (dataset.data.system.bs_slants_deg, "system/bs_slants_deg"),
            (dataset.data.system.ms_slants_deg, "system/ms_slants_deg"),
            (dataset.data.bursts, "burst"),
            (truth.timing_offsets_s, "truth/timing_offset"),
            (truth.links.horizontal_gains, "truth/links/horizontal_gain"),
        ]:
            np.testing.assert_array_equal(ours, stored(adrift, name))


def test_results_open_whole():
    for name in every("results.h5"):
        assert read_results(RELEASED / name).metrics == metrics((RELEASED / name).parent)
    for name, array in [("angle_delay", "nominal/map"), ("mod", "sizes"), ("cost", "exact")]:
        path = RELEASED / "0.1.0" / "studies" / f"{name}.h5"
        np.testing.assert_array_equal(read_results(path)[array], stored(path, array))


@pytest.mark.parametrize("name", folders_with("estimates.h5"))
def test_its_model_gives_the_estimates_that_it_gave(name, tmp_path, request):
    if "panel" in name:  # Its model locates with the map.
        request.getfixturevalue("ray_tracer")
    run("estimate", copied(name, tmp_path))
    before, after = (folder / name / "estimates.h5" for folder in (RELEASED, tmp_path))
    ours, theirs = stored(after, "channels"), stored(before, "channels")
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    gaps = np.linalg.norm(stored(after, "positions") - stored(before, "positions"), axis=2)
    located = np.isfinite(stored(before, "positions")[..., 0])
    assert np.nanmedian(gaps) < 0.01 and np.isfinite(gaps[located]).mean() > 0.8
    assert_holds_every_array_of(before, after)


@pytest.mark.parametrize("name", folders_with("corrected.h5"))
def test_its_corrected_observations_are_made_again_and_can_be_imported(name, tmp_path):
    run("correct", copied(name, tmp_path))
    before, after = (folder / name / "corrected.h5" for folder in (RELEASED, tmp_path))
    ours, theirs = stored(after, "observations"), stored(before, "observations")
    assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)
    assert_holds_every_array_of(before, after)
    run("import", tmp_path, f"source={before}")
    np.testing.assert_array_equal(stored(tmp_path / "dataset.h5", "observations"), theirs)


@pytest.mark.parametrize("name", folders_with("results.h5"))
def test_every_later_stage_takes_its_files(name, tmp_path):
    folder = copied(name, tmp_path)
    run("evaluate", folder, "evaluate.figures=false", "localization.map=false")
    before, after = metrics(RELEASED / name), metrics(folder)
    assert not {key for key in dotted_keys(before) - dotted_keys(after) if "map" not in key}
    score = "withheld_db" if "imported" in name else "nmse_db"
    is_off_grid = after["estimator"] == "offgrid"  # That adds back what nominal hardware misses.
    for estimator, figures in before[score].items():
        change = after[score][estimator]["pooled"] - figures["pooled"]
        may_gain = estimator in ("lmmse", "wiener") or (estimator == "nominal" and is_off_grid)
        assert change < 1 and (change > -1 or may_gain)
    run("export", folder)
    old, new = (cells(f / name / "calibration.csv") for f in (RELEASED, tmp_path))
    for ours, theirs in zip(new, old, strict=True):
        assert ours == (
            theirs if isinstance(theirs, str) else pytest.approx(theirs, DOUBLE, DOUBLE)
        )
    run("train", folder, f"model={RELEASED / name}", "train.epochs=1", "localization.map=false")


def test_the_reasons_for_no_position_keep_their_codes_and_their_words():
    for code, reason in NO_FIX.items():
        nothing = np.zeros(1)
        found = Locations(np.zeros((1, 2, 3)), np.array([code]), nothing, nothing, nothing)
        assert found.reasons() == {reason: 1}
    for name in every("metrics.json"):
        assert set(metrics((RELEASED / name).parent).get("no_fix", ())) <= set(NO_FIX.values())


def test_its_traces_are_merged_and_impaired(tmp_path):
    folder = copied("0.1.0/shards", tmp_path)
    run("merge", folder)
    run("impair", folder, "users=2")
    assert len(stored(folder / "dataset.h5", "user")) == 4


@pytest.mark.filterwarnings("ignore:This file from mompnet 0.2.0")
@pytest.mark.parametrize("name", every("*.keras"))
def test_a_keras_model_opens_with_each_weight_in_its_place(name):
    net = keras.models.load_model(RELEASED / name)
    expected = dict(np.load((RELEASED / name).with_suffix(".npz")))
    assert {v.name for v in net.trainable_variables} == set(expected.pop("trainable"))
    assert set(net.hardware) == set(expected)
    for block, values in expected.items():
        np.testing.assert_array_equal(net.hardware[block], values)
