"""A user's own estimators in `evaluate`."""

import sys

import numpy as np
import pytest
from helpers import (
    COURTYARD_TRACE,
    assert_same,
    import_arrays,
    metrics,
    mompnet,
    plant,
    refusal,
    stored,
)

from mompnet_cli import load

QUICK = "evaluate.figures=false", "evaluate.compare=[]"
SPY = """
seen = {}

def same(y, _):
    return y

class Blind:
    def __init__(self, frequencies_hz, scale=1.0):
        self.scale, seen["frequencies_hz"] = scale, frequencies_hz

    def fit(self, observations, user, batches):
        seen.update(observations=observations, user=user, batches=list(batches))

    def __call__(self, calibration, observations):
        seen["calibration"] = calibration
        observations *= self.scale
        return observations

class Taught(Blind):
    def fit(self, channels):
        seen["channels"] = channels

def cheat(observations, channels):
    return channels
"""
BROKEN_NETWORK = """from mompnet_cli import MOMPnet
class Net(MOMPnet):
    def call(self, inputs):
        return x
"""


def baseline(name, target, **arguments):
    keys = {"_target_": f"mine.{target}"} | arguments
    return [f"+evaluate.baselines.{name}.{key}={value}" for key, value in keys.items()]


def test_a_baseline_gets_its_arguments_and_the_inputs_that_it_names(write_module, run_dir, capsys):
    write_module(SPY)
    keys = *baseline("none", "Blind", scale=0), *baseline("taught", "Taught")
    mompnet("evaluate", run_dir, *QUICK, *keys, "+evaluate.baselines.same=mine.same")
    seen, scores, data = sys.modules["mine"].seen, metrics(run_dir), run_dir / "dataset.h5"
    pooled = {name: figures["pooled"] for name, figures in scores["nmse_db"].items()}
    assert pooled["none"] == pytest.approx(0, abs=1e-4)  # It has spoiled only its own copy.
    assert [pooled["taught"], pooled["same"]] == pytest.approx([pooled["ls"]] * 2, abs=1e-4)

    is_training = ~stored(data, "is_test")
    for name, field in [("observations",) * 2, ("channels", "truth/channels"), ("user",) * 2]:
        assert_same(seen[name], stored(data, field)[is_training])
    assert_same(np.concatenate([y for y, _, _ in seen["batches"]]), seen["observations"])
    assert_same(seen["frequencies_hz"], stored(data, "system/frequencies_hz"), 1e-12)
    assert_same(seen["calibration"].hardware.bs.gains, load(run_dir).hardware.bs.gains)
    assert [each["supervised"] for each in scores["baselines"].values()] == [False, True, False]
    assert capsys.readouterr().out.count(" (supervised)") == 1


def test_a_baseline_never_sees_what_it_is_scored_on(write_module, tmp_path, capsys):
    write_module(SPY)
    planted, keys = plant(6), ("model=nominal", *QUICK)
    import_arrays(tmp_path, h=planted.data.values)
    mompnet("evaluate", tmp_path, *keys, *baseline("blind", "Blind"))
    assert metrics(tmp_path)["withheld_db"]["blind"]["pooled"] == pytest.approx(0, abs=1e-6)
    seen, withheld = sys.modules["mine"].seen, stored(tmp_path / "results.h5", "withheld")
    for y in (seen["observations"], seen["batches"][0][0]):
        assert np.flatnonzero(~y.any(axis=(0, 1, 2))).tolist() == withheld.tolist()

    keys += (*baseline("taught", "Taught"),)
    assert "needs true channels" in refusal(capsys, "evaluate", tmp_path, *keys)
    import_arrays(
        tmp_path, "test_fraction=0", observations=planted.data.values, channels=planted.channels
    )
    assert "test_fraction above 0" in refusal(capsys, "evaluate", tmp_path, *keys)


def test_a_subclass_of_mompnet_is_trained_and_its_hardware_scored_and_located(
    write_module, tmp_path
):
    write_module("""
    import tensorflow as tf
    from mompnet_cli import MOMPnet

    class Scaled(MOMPnet):
        def __init__(self, start, **keywords):
            super().__init__(**keywords)
            Scaled.scale = self.scale = self.add_weight((), "ones")
            self.scale.assign(start)

        def call(self, inputs):
            return super().call(inputs) * tf.cast(self.scale, tf.complex64)
    """)
    own = baseline("scaled", "Scaled", start=0.7, batch_size=20, epochs=40, learning_rate=0.07)
    keys = f"source={COURTYARD_TRACE}", "anchors=simulated", "evaluate.figures=false"
    mompnet("run", tmp_path, *keys, *own)
    scores = metrics(tmp_path)
    assert sys.modules["mine"].Scaled.scale.numpy() == pytest.approx(1, abs=0.05)
    assert scores["nmse_db"]["scaled"]["pooled"] < scores["nmse_db"]["learned"]["pooled"] + 1
    errors = {name: own["gain_mae_aligned"] for name, own in scores["parameters"].items()}
    assert errors["scaled"] < errors["nominal"] / 3
    medians = {name: own["los"]["median_m"] for name, own in scores["localization"].items()}
    assert medians["scaled"] < 2 * medians["learned"]
    assert (
        "scaled" in scores["withheld_antennas_db"]
        and not scores["baselines"]["scaled"]["supervised"]
    )


def test_a_baselines_calibration_gets_the_same_anchors(write_module, run_dir):
    write_module("""
    from dataclasses import replace

    class Askew:
        def __init__(self, calibration):
            bs = calibration.hardware.bs.redirected(1.05, 0.1)
            self.own = replace(calibration, hardware=replace(calibration.hardware, bs=bs))

        def __call__(self, observations):
            return observations

        def calibration(self):
            return self.own
    """)
    mompnet("train", run_dir, "anchors=simulated", "estimator=offgrid", "train.epochs=8")
    mompnet("evaluate", run_dir, *QUICK, *baseline("askew", "Askew"))
    ours, theirs = (each["los"]["median_m"] for each in metrics(run_dir)["localization"].values())
    assert theirs == pytest.approx(ours, abs=0.05)


@pytest.mark.parametrize(
    ("code", "target", "cause"),
    [
        ("def f(y, v): return y[0]", "a=mine.f", "returned complex64 of shape (8, 4, 32)"),
        ("def f(y, v): pass", "a=mine.f", "returned nothing"),
        ("def f(y, v): return y * float('nan')", "a=mine.f", "NaN"),
        ("def f(y, v):\n return 1 / 0", "a=mine.f", "ZeroDivisionError at mine.py, line 2"),
        ("def f(y): return y", "a=mine.f", "takes 1 positional argument"),
        ("def f(", "a=mine.f", "SyntaxError"),
        ("", "a=mine.f", "has no function f"),
        ("", "a=absent.f", "working folder"),
        ("", "ideal=mine.f", "cannot be called ideal"),
        ("", "a._target_=mine", "must be written module.function"),
        (SPY, "a._target_=mine.cheat", "asks for channels, which is none of calibration,"),
        (
            BROKEN_NETWORK,
            "a._target_=mine.Net",
            "at mine.py, line 4: name 'x' is not defined. HYDRA",
        ),
        ("class A: pass", "a._target_=mine.A", "Give it a method __call__"),
        ("import sys\ndef f(): sys.exit(0)", "a._target_=mine.f", "SystemExit at mine.py, line 2"),
    ],
)
def test_a_faulty_baseline_gets_one_line(code, target, cause, write_module, run_dir, capsys):
    write_module(code)
    assert cause in refusal(capsys, "evaluate", run_dir, *QUICK, f"+evaluate.baselines.{target}")


def test_a_wrong_name_is_refused_before_any_stage_runs(write_module, tmp_path, capsys):
    write_module("")
    assert "no function f" in refusal(capsys, "run", tmp_path / "run", *baseline("a", "f"))
    assert not list(tmp_path.glob("run/*.h5"))
