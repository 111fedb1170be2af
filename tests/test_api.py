"""The Python API: it gives what the commands give, and explains itself."""

import inspect
import pickle
import re

import hydra
import numpy as np
import pytest
from helpers import COURTYARD_TRACE, ROOT, SINGLE, assert_same, field, mompnet, quietly, stored
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra

import mompnet_cli
from mompnet_cli import Estimator, InputError, Prior, Training, calibrate, estimate, load, simulate
from mompnet_cli.common import parallel
from mompnet_cli.common.notices import Notice

TINY = {"experiment": "tiny", "source": COURTYARD_TRACE}
FIELD = field().shuffled()
SITE = {"frequencies_hz": FIELD.frequencies_hz, "bs_position": [0, 0, 10]}


@pytest.fixture(scope="module")
def calibration():
    prior = Prior(np.float32(1.5), np.array([-80, 80]))
    known = {"noise_variance": FIELD.variance, "anchors": FIELD.anchors(), "prior": prior}
    return calibrate(
        FIELD.y, estimator="offgrid", training=Training(batch_size=30), **known, **SITE
    )


def test_simulate_makes_what_generate_makes(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = {"system": {"bs_rows": 2, "bs_order": "+y+z"}, "snr_db": np.int64(7), "seed": 4}
    data = simulate("trace.links=20", impairments="realistic", **keys, **TINY)
    assert capsys.readouterr().out == "" and not list(tmp_path.iterdir())
    typed = "trace.links=20 impairments=realistic system.bs_rows=2 system.bs_order=+y+z snr_db=7"
    mompnet("generate", tmp_path, f"source={COURTYARD_TRACE}", "seed=4", *typed.split())
    for ours, theirs in [
        (data.observations, "observations"),
        (data.channels, "truth/channels"),
        (data.positions, "truth/positions"),
        (data.user, "user"),
        (data.is_test, "is_test"),
        (data.frequencies_hz, "system/frequencies_hz"),
        (data.setup["bs_antenna_positions"], "system/bs_antenna_positions"),
        (data.hardware.bs.gains, "truth/hardware/bs_gains"),
    ]:
        assert_same(1.0 * ours, 1.0 * stored(tmp_path / "dataset.h5", theirs))
    listed = np.loadtxt(tmp_path / "anchors.csv", delimiter=",", skiprows=1)
    assert_same(data.anchors, listed)
    assert repr(data) == "SimulatedData(20 observations of 8×4×32, 2 users, SNR 7.0 dB)"


def test_simulate_refuses_keys_that_it_cannot_use_and_leaves_a_callers_hydra_alone(tmp_path):
    with pytest.raises(InputError, match="Did you mean snr_db"):
        simulate(snr=3, **TINY)
    with pytest.raises(InputError, match="estimator has no effect"):
        simulate(estimator="offgrid", **TINY)
    (tmp_path / "own.yaml").write_text("answer: 42")
    ConfigStore.instance().store("schema", {"theirs": 1})
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert len(simulate("trace.links=4", **TINY).observations) == 4
        assert hydra.compose("own").answer == 42 and hydra.compose("schema") == {"theirs": 1}
    assert not GlobalHydra.instance().is_initialized()


def test_a_calibration_passes_between_python_and_the_commands(calibration, tmp_path):
    calibration.save(tmp_path / "mine.h5")
    expected = estimate(FIELD.y, calibration, noise_variance=FIELD.variance)
    np.savez(tmp_path / "in.npz", observations=FIELD.y, frequencies_hz=FIELD.frequencies_hz)
    mompnet("import", tmp_path, f"source={tmp_path / 'in.npz'}", f"noise_variance={FIELD.variance}")
    mompnet("estimate", tmp_path, f"model={tmp_path / 'mine.h5'}")
    assert FIELD.error_m(expected.position[:, None]) < 0.1
    np.testing.assert_allclose(
        stored(tmp_path / "estimates.h5", "position"), expected.position, atol=1e-3
    )
    again = estimate(FIELD.y, load(str(tmp_path / "mine.h5")), noise_variance=FIELD.variance)
    assert_same(again.channels, expected.channels)


def test_load_opens_a_runs_folder_and_names_what_is_missing(finished_run):
    gains = stored(finished_run / "model.h5", "hardware/bs_gains")
    np.testing.assert_array_equal(load(finished_run).hardware.bs.gains, gains)
    with pytest.raises(InputError, match="not a model file"):
        load(finished_run / "dataset.h5")


def test_a_calibration_that_an_earlier_release_pickled_still_opens(calibration):
    then = pickle.dumps(calibration, 0).replace(
        b"calibration.model\nCalibration", b"learning.model\nModel"
    )
    assert b"learning.model" in then and repr(pickle.loads(then)) == repr(calibration)
    for module in (b"notices", b"checks.notices"):
        assert pickle.loads(b"cmompnet_cli.%b\nNotice\n." % module) is Notice


def test_one_observation_at_a_time_gives_what_all_at_once_do(calibration):
    whole = estimate(FIELD.y, calibration, noise_variance=FIELD.variance)
    informed = Estimator(calibration, FIELD.y, noise_variance=FIELD.variance)
    bare = Estimator(calibration, axes=["subcarrier", "bs", "ms", "observation"])
    for row in range(0, 60, 7):
        one = informed(FIELD.y[row])
        assert_same(one.channels[0], whole.channels[row])
        assert_same(one.position[0], whole.position[row])
        assert one.locations.confidence[0] == pytest.approx(whole.locations.confidence[row], SINGLE)
        alone = bare(FIELD.y[row].transpose(2, 0, 1))  # It measures the noise itself.
        assert np.linalg.norm(alone.position[0] - FIELD.users_m[row]) < 0.5


LOSSES = {
    "a comb": np.s_[..., 1::2],
    "half of the band": np.s_[..., 16:],
    "antennas": np.s_[:, 3:6],
}


@pytest.mark.parametrize("earlier", [*LOSSES, "two combs"])
@pytest.mark.parametrize("variance", [FIELD.variance, None])
def test_an_estimator_uses_what_its_earlier_observations_lacked(calibration, earlier, variance):
    y = FIELD.y.copy()
    if earlier == "two combs":
        y[::2, ..., ::2] = y[1::2, ..., 1::2] = np.nan
    else:
        y[LOSSES[earlier]] = np.nan
    estimator = quietly(Estimator, calibration, y, noise_variance=variance)[0]
    found, rows = quietly(estimator, FIELD.y[:12])[0], np.s_[:12]
    whole = estimate(FIELD.y[rows], calibration, noise_variance=variance)
    assert FIELD.error_db(np.resize(found.channels, y.shape), rows) < 0.5 + FIELD.error_db(
        np.resize(whole.channels, y.shape), rows
    )
    assert np.nanmedian(np.linalg.norm(found.position - FIELD.users_m[rows], axis=1)) < 0.2


def _interleaved(y):
    y[::2, ..., ::2] = y[1::2, ..., 1::2] = np.nan


def _with_one_empty(y):
    y[1] = 0


def _early(y):
    y *= np.exp(2j * np.pi * 0.5 * np.arange(32))


def _with_guards(y):
    y[..., :3] = 0.3 * (FIELD.y - FIELD.channels)[..., :3]


def _with_a_constant(y):
    y[..., 16] = y[0, ..., 16]


@pytest.mark.parametrize("rows", [np.s_[:1], np.s_[:4], np.s_[::3]])
@pytest.mark.parametrize(
    "change",
    [*LOSSES.values(), _interleaved, _with_one_empty, _early, _with_guards, _with_a_constant],
)
def test_an_estimator_gives_the_channels_and_paths_of_estimate(calibration, change, rows):
    y = FIELD.y.copy()
    change(y) if callable(change) else y.__setitem__(change, np.nan)
    estimators = [quietly(Estimator, calibration, earlier)[0] for earlier in (None, y)]
    for variance in (FIELD.variance, None):
        expected = quietly(estimate, y[rows], calibration, noise_variance=variance)[0]
        for estimator in estimators:
            found = quietly(estimator, y[rows], noise_variance=variance)[0]
            assert_same(found.channels, expected.channels)
            assert_same(found.noise_variances, expected.noise_variances)
            for name in ("counts", "gains", "delays_s", "bs_cosines"):
                assert_same(getattr(found.paths, name), getattr(expected.paths, name))


def test_one_small_observation_leaves_out_the_guards_that_its_calibration_lacked():
    y, guards = FIELD.through(np.arange(32) >= 3)[:, :, :1], np.arange(32) < 3
    known = {"frequencies_hz": FIELD.frequencies_hz, "noise_variance": FIELD.variance}
    model = quietly(calibrate, np.where(guards, np.nan, y), estimator="offgrid", **known)[0]
    for function in (Estimator(model), lambda y, **known: estimate(y, model, **known)):
        found = quietly(function, y[:1], noise_variance=FIELD.variance)[0].channels
        truth = FIELD.channels[:1, :, :1]
        assert np.linalg.norm(found - truth) < 0.1 * np.linalg.norm(truth)


def test_an_estimator_takes_an_empty_observation(calibration):
    found = quietly(Estimator(calibration), 0 * FIELD.y[0])[0]
    assert not found.channels.any() and np.isnan(found.positions).all()


def test_an_estimator_still_leaves_out_guard_subcarriers(calibration):
    y = FIELD.through(np.arange(32) >= 3) * np.where(np.arange(32) < 3, 0.3, 1)
    found = quietly(Estimator, calibration, y, noise_variance=FIELD.variance)[0](y)
    assert FIELD.error_db(found.channels) < -30


def test_one_observation_that_does_not_fit_gets_no_position(calibration):
    estimator = Estimator(calibration, noise_variance=FIELD.variance)
    restarted = FIELD.y[0] * 1j ** np.array([0, 1, 1, 0, 2, 3, 0, 1])[:, None, None]
    found, warned = quietly(estimator, restarted)
    assert np.isnan(found.positions).all() and "does not fit" in warned
    assert "has not seen user guest" in quietly(estimator, FIELD.y[0], user="guest")[1]
    with pytest.raises(InputError, match=r"takes \(8, 4, 32\)"):
        estimator(FIELD.y[:2, :5])
    with pytest.raises(InputError, match="noise_variance is negative"):
        estimator(FIELD.y[0], noise_variance=-1)


def test_what_the_earlier_observations_showed_holds_for_each_later_one(calibration):
    estimator, warned = quietly(
        Estimator, calibration, FIELD.y.conj(), noise_variance=FIELD.variance
    )
    found = quietly(estimator, FIELD.y[0].conj())[0]
    assert warned and found.doubts and np.isnan(found.positions).all()


def test_the_figures_show_the_results_and_display_in_a_notebook(calibration):
    found = estimate(FIELD.y, calibration, noise_variance=FIELD.variance)
    figures = calibration.plot(), found.plot_paths(3), found.plot_positions(FIELD.users_m)
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    gains_db = 20 * np.log10(np.abs(calibration.hardware.bs.gains[0]))
    np.testing.assert_allclose(figures[0].axes[0].lines[0].get_ydata(), gains_db)
    drawn = figures[1].axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(drawn[:, 1], 1e9 * found.paths.delays_s[3, : found.paths.counts[3]])
    np.testing.assert_allclose(figures[2].axes[0].lines[0].get_xydata(), found.position[:, :2])
    results = calibration, calibration.hardware, found, found.paths, found.locations, found.fit
    assert max(len(repr(each)) for each in results) < 140 and "5 anchors" in repr(calibration)


def test_a_misspelt_argument_is_refused():
    with pytest.raises(TypeError, match="Is it bs_position"):
        estimate(FIELD.y, bs_positon=[0, 0, 1])


CALLABLES = [name for name in mompnet_cli.__all__ if callable(getattr(mompnet_cli, name))]
# Of these, only what docs/reference/api.md lists is public.
PARTLY_PUBLIC = {
    "Axis": ["name", "design", "coordinates", "unit", "start"],
    "System": ["bs_antennas", "ms_antennas", "offsets_hz", "further_axes"],
}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_public_name_argument_and_method_is_documented(name):
    value, public = getattr(mompnet_cli, name), PARTLY_PUBLIC.get(name)
    text = inspect.getdoc(value)
    if inspect.isclass(value):
        text += (inspect.getdoc(value.__init__) or "") + inspect.getsource(value)
        for member, own in () if public else vars(value).items():
            assert member.startswith("_") or not callable(own) or own.__doc__, member
    for argument in () if name == "InputError" else public or inspect.signature(value).parameters:
        assert re.search(
            rf"(?m)^    {argument}: [A-Z(\"`]|#:.*\n    {argument}:|{argument}:.*#:", text
        )


@pytest.mark.parametrize("name", CALLABLES)
def test_every_signature_is_short_enough_to_read(name):
    value = getattr(mompnet_cli, name)
    members = [own for member, own in vars(value).items() if inspect.isfunction(own)]
    for function in members if inspect.isclass(value) else [value]:
        for parameter in inspect.signature(function).parameters.values():
            assert len(str(parameter)) < 160, parameter.name


def test_each_numeric_constant_says_where_it_came_from():
    origin = r"# (Derived|Tuned|Chosen|Budget|Rounding|Standard|Paper):"
    for folder in ("checks", "learning", "localization", "maps", "recovery"):
        for file in (ROOT / "mompnet_cli" / folder).rglob("*.py"):
            for lines in re.findall(r"(?m)^((?:#.*\n)*[A-Z_, ]+ = \d+\.\d.*)", file.read_text()):
                assert re.search(origin, lines) or "_FOOT_M" in lines, (file, lines)


def test_several_threads_give_what_one_does(calibration, monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: 4)
    found = []
    for workers in (1, 4):
        monkeypatch.setattr(parallel, "_MAX_WORKERS", workers)
        found.append(
            estimate(np.tile(FIELD.y, (4, 1, 1, 1)), calibration, noise_variance=FIELD.variance)
        )
    assert_same(found[0].channels, found[1].channels)
    assert_same(found[0].positions, found[1].positions)
